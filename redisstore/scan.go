package redisstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/redis/go-redis/v9"
)

// scanCount is how many keys Redis looks at in one step of a scan.
const scanCount = 1000

// ownSlots finds the asked node's slots in the answer to CLUSTER NODES.
var ownSlots = regexp.MustCompile(`myself.*connected(.*)`)

var globEscaper = strings.NewReplacer(`\`, `\\`, `*`, `\*`, `?`, `\?`, `[`, `\[`, `]`, `\]`)

// DeleteAll implements [session.Store]. It scans the whole database of every
// master, and deletes as it goes. What a call has deleted stays deleted if it runs
// out of time, but the next call starts its scan from the beginning.
func (s *Store) DeleteAll(ctx context.Context) error {
	err := await(ctx, func() error {
		return s.insist(ctx, func(error) error {
			// A scan misses keys if another server takes over in a failover, or if their
			// slot moves. So there are two, and the second finds what the first missed.
			errScan := s.scan(ctx, recordKind)
			errSlots := s.eachMaster(ctx, func(master *redis.Client) error { return s.checkSlots(ctx, master) })
			if err := cmp.Or(errSlots, errScan); err != nil {
				return err
			}
			return s.scan(ctx, recordKind, sweptKind, indexKind, mirrorKind)
		})
	})
	if errors.Is(err, context.DeadlineExceeded) {
		err = fmt.Errorf("each call scans the whole database from its start, so a large one needs more time; "+
			"call RevokeAll on a Manager with a longer Config.StoreTimeout: %w", err)
	}
	return failed(err)
}

// checkSlots fails if a cluster may have keys that a scan of the masters cannot find.
func (s *Store) checkSlots(ctx context.Context, master *redis.Client) error {
	nodes, err := master.ClusterNodes(ctx).Result()
	switch own := ownSlots.FindStringSubmatch(nodes); {
	case err != nil && !answered(err):
		return err
	case own == nil:
		return nil // The server is not in a cluster, or may not tell.
	case s.client == master && own[1] != " 0-16383":
		return errors.New("the server is one of a cluster's; use redis.NewClusterClient")
	case strings.Contains(own[1], "["):
		return errors.New("the cluster is being resharded, so some keys may have been missed; try again when it is done")
	}
	return nil
}

// scan clears the store's keys of these kinds, on all masters.
func (s *Store) scan(ctx context.Context, kinds ...kind) error {
	pattern := globEscaper.Replace(s.prefix) + "*"
	return s.eachMaster(ctx, func(master *redis.Client) error {
		for cursor := uint64(0); ; {
			p := master.Pipeline()
			s.fence(p)
			reply := p.Scan(ctx, cursor, pattern, scanCount)
			if _, err := p.Exec(ctx); err != nil {
				return err
			}
			keys, next := reply.Val()
			for _, k := range kinds {
				if err := s.clear(ctx, k, keys); err != nil {
					return err
				}
			}
			if cursor = next; cursor == 0 {
				return nil
			}
		}
	})
}

// clear deletes those of keys that are of kind k. An index it only prunes, so that a
// login made meanwhile stays listed: an instance that runs an older version of this
// package would open it anyway.
func (s *Store) clear(ctx context.Context, k kind, keys []string) error {
	keys = slices.DeleteFunc(slices.Clone(keys), func(key string) bool { return !s.owns(k, key) })
	if k == recordKind || k == sweptKind {
		_, err := pipeline(ctx, s, keys, func(p redis.Pipeliner, key string) *redis.IntCmd { return p.Del(ctx, key) })
		return err
	}
	entries, err := s.entries(ctx, keys...)
	if err == nil {
		_, err = s.follow(ctx, entries)
	}
	return err
}
