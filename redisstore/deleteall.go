package redisstore

import (
	"context"
	"slices"
	"strings"

	"github.com/redis/go-redis/v9"
)

// scanCount is how many keys Redis looks at in one step of a scan.
const scanCount = 1000

var globEscaper = strings.NewReplacer(`\`, `\\`, `*`, `\*`, `?`, `\?`, `[`, `\[`, `]`, `\]`)

// DeleteAll implements [session.Store]. It scans every master, and deletes as
// it goes, so that a call that runs out of time leaves less for the next.
func (s *Store) DeleteAll(ctx context.Context) error {
	return do(ctx, func(ctx context.Context) error {
		err := s.scan(ctx, recordKind, func(keys []string) error {
			_, err := pipeline(ctx, s.client, keys, func(p redis.Pipeliner, key string) *redis.IntCmd {
				return p.Del(ctx, key)
			})
			return err
		})
		if err != nil {
			return err
		}
		// Deleting the indexes outright would hide a session created meanwhile.
		return s.scan(ctx, indexKind, func(keys []string) error {
			entries, err := s.entries(ctx, keys...)
			if err != nil {
				return err
			}
			return s.prune(ctx, entries)
		})
	})
}

// scan calls f with batches of the store's keys of one kind, in parallel for
// the masters of a cluster.
func (s *Store) scan(ctx context.Context, k kind, f func(keys []string) error) error {
	pattern := globEscaper.Replace(s.prefix) + string(k) + "*"
	scanMaster := func(ctx context.Context, master *redis.Client) error {
		for cursor := uint64(0); ; {
			keys, next, err := master.Scan(ctx, cursor, pattern, scanCount).Result()
			if err == nil {
				err = f(slices.DeleteFunc(keys, func(key string) bool { return !s.owns(k, key) }))
			}
			if err != nil || next == 0 {
				return err
			}
			cursor = next
		}
	}
	if cluster, ok := s.client.(*redis.ClusterClient); ok {
		return cluster.ForEachMaster(ctx, scanMaster)
	}
	return scanMaster(ctx, s.client.(*redis.Client))
}
