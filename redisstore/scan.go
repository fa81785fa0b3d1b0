package redisstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/session/session"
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
	_, err := persist(ctx, s, func() (none struct{}, _ error) {
		// A scan misses keys if another server takes over in a failover, or if their
		// slot moves. So there are two, and the second finds what the first missed.
		errScan := s.scan(ctx, s.clear, recordKind)
		errSlots := s.eachMaster(ctx, func(master *redis.Client) error { return s.checkSlots(ctx, master) })
		if err := cmp.Or(errSlots, errScan); err != nil {
			return none, err
		}
		return none, s.scan(ctx, s.clear, recordKind, sweptKind, indexKind, mirrorKind)
	})
	if errors.Is(err, context.DeadlineExceeded) {
		err = fmt.Errorf("each call scans the whole database from its start, so a large one needs more time; "+
			"call RevokeAll on a Manager with a longer Config.StoreTimeout: %w", err)
	}
	return failed(err)
}

// Count returns how many sessions have not expired, for a gauge. It scans the whole
// database of every master, so call it once a minute or so, and not for each request.
// A session whose index Redis has evicted is counted until it expires.
func (s *Store) Count(ctx context.Context) (session.Counts, error) {
	const maxFirstLine = 1 << 10 // room for the longest user ID, with each byte escaped
	counts, err := persist(ctx, s, func() (session.Counts, error) {
		var loggedIn, guests atomic.Int64
		err := s.scan(ctx, func(ctx context.Context, _ kind, keys []string) error {
			starts, err := pipeline(ctx, s, keys, func(p redis.Pipeliner, key string) *redis.StringCmd { return p.GetRange(ctx, key, 0, maxFirstLine) })
			for _, start := range starts {
				if r, _ := parse("", []byte(start.Val())); r.ExpiresAt.After(time.Now()) && r.UserID == "" {
					guests.Add(1)
				} else if r.ExpiresAt.After(time.Now()) {
					loggedIn.Add(1)
				}
			}
			return err
		}, recordKind)
		return session.Counts{LoggedIn: loggedIn.Load(), Guests: guests.Load()}, err
	})
	return counts, failed(err)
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

// scan hands the store's keys of these kinds to f, a few at a time, for all masters at once.
func (s *Store) scan(ctx context.Context, f func(context.Context, kind, []string) error, kinds ...kind) error {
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
				own := slices.DeleteFunc(slices.Clone(keys), func(key string) bool { return !s.owns(k, key) })
				if err := f(ctx, k, own); err != nil {
					return err
				}
			}
			if cursor = next; cursor == 0 {
				return nil
			}
		}
	})
}

// clear deletes keys, which are of kind k. An index it only prunes, so that a
// login made meanwhile stays listed: an instance that runs an older version of this
// package would open it anyway.
func (s *Store) clear(ctx context.Context, k kind, keys []string) error {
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
