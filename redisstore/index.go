package redisstore

import (
	"context"
	"fmt"
	"maps"
	"math/bits"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/session/session"
	"github.com/session/session/internal/dispatch"
)

// A user's index is a hash with an entry for each Create. The field is
// "VERSION:ID", so a later Create with the same ID has an entry of its own. An
// entry is removed only if its Create has finished, or its deadline is long
// past, and the record was found absent after that.

// clockSlack is how far the clocks of an app's instances may differ before an
// index could expire ahead of one of its records.
const clockSlack = 10 * time.Minute

// An entry is a field of an index or a mirror, with its value.
type entry struct{ key, field, value string }

func (e entry) id() string {
	_, id, _ := strings.Cut(e.field, ":")
	return id
}

// final reports whether the entry's Create can no longer write a live record.
func (e entry) final() bool {
	deadline, _ := strconv.ParseInt(e.value, 10, 64)
	return time.Since(time.UnixMilli(deadline)) > clockSlack
}

func (s *Store) entries(ctx context.Context, keys ...string) ([]entry, error) {
	replies, err := pipeline(ctx, s, keys, func(p redis.Pipeliner, key string) *redis.MapStringStringCmd {
		return p.HGetAll(ctx, key)
	})
	if err != nil {
		return nil, err
	}
	var all []entry
	for i, reply := range replies {
		for field, value := range reply.Val() {
			all = append(all, entry{keys[i], field, value})
		}
	}
	return all, nil
}

// tidy is called when a login has brought an index to this size. At each step
// of growth it checks a few entries, and four steps' worth if one of those is dead.
// So about a quarter of a large index is dead, and most logins pay nothing.
func (s *Store) tidy(ctx context.Context, listings []listing, size int64) {
	const few, leastStep, mostStep = 8, 16, 256
	step := min(max(1<<bits.Len64(uint64(size))/16, leastStep), mostStep)
	if size%int64(step) != 0 {
		return
	}
	// The record is listed already, so a failure only leaves litter.
	_ = await(ctx, func() error {
		dead, err := s.pruneSample(ctx, listings, few)
		if dead > 0 {
			_, err = s.pruneSample(ctx, listings, 4*step)
		}
		return err
	})
}

func (s *Store) pruneSample(ctx context.Context, listings []listing, size int) (int, error) {
	replies, err := pipeline(ctx, s, listings, func(p redis.Pipeliner, l listing) *redis.KeyValueSliceCmd {
		return p.HRandFieldWithValues(ctx, l.key, size)
	})
	if err != nil {
		return 0, err
	}
	var sample []entry
	for i, reply := range replies {
		for _, pair := range reply.Val() {
			sample = append(sample, entry{listings[i].key, pair.Key, pair.Value})
		}
	}
	return s.prune(ctx, sample)
}

// prune removes those of entries whose records are gone for good, and returns
// how many. Redis drops an index with its last entry.
func (s *Store) prune(ctx context.Context, entries []entry) (int, error) {
	entries = slices.DeleteFunc(entries, func(e entry) bool { return !e.final() })
	lengths, err := pipeline(ctx, s, entries, func(p redis.Pipeliner, e entry) *redis.IntCmd {
		return p.StrLen(ctx, s.key(recordKind, e.id()))
	})
	if err != nil {
		return 0, err
	}
	var dead []entry
	for i, e := range entries {
		if lengths[i].Val() == 0 {
			dead = append(dead, e)
		}
	}
	_, err = pipeline(ctx, s, dead, func(p redis.Pipeliner, e entry) *redis.IntCmd {
		return p.HDel(ctx, e.key, e.field)
	})
	return len(dead), err
}

// List implements [session.Store]. It returns no expired record. It fails, and
// names the setting, if Redis may have evicted the user's index.
func (s *Store) List(ctx context.Context, userID string) ([]session.Record, error) {
	if userID == "" {
		return nil, nil
	}
	records, err := dispatch.Await(ctx, func() (records []session.Record, err error) {
		err = s.insist(ctx, func(error) error {
			entries, err := s.allEntries(ctx, userID)
			if err == nil {
				records, err = s.records(ctx, userID, entries)
			}
			return err
		})
		return records, err
	})
	if err != nil && ctx.Err() != nil && s.sweeping() {
		err = fmt.Errorf("the users' indexes are being rebuilt, as maxmemory-policy lets Redis evict them; try again shortly: %w", err)
	}
	return records, failed(err)
}

// allEntries returns entries for all of a user's records. It asks what Redis has
// evicted after it has read them, so that no eviction falls in between.
func (s *Store) allEntries(ctx context.Context, userID string) ([]entry, error) {
	for {
		before := s.lastSurvey.Load()
		entries, err := s.entries(ctx, s.key(indexKind, userID), s.key(mirrorKind, userID))
		if err != nil {
			return nil, err
		}
		servers, err := s.surveys.Do(ctx, struct{}{})
		switch {
		case err != nil:
			return nil, err
		case servers.unlistable != nil:
			return nil, servers.unlistable
		case servers.awaited != nil:
			if err := servers.awaited.wait(ctx); err != nil {
				return nil, err
			}
		case !servers.mirrored, before != nil && before.note == servers.note:
			return entries, nil // No sweep has ended since they were read.
		}
	}
}

// records returns the user's live records among those that entries name.
func (s *Store) records(ctx context.Context, userID string, entries []entry) ([]session.Record, error) {
	byID := make(map[string][]entry)
	for _, e := range entries {
		byID[e.id()] = append(byID[e.id()], e)
	}
	ids := slices.Collect(maps.Keys(byID))
	replies, err := pipeline(ctx, s, ids, func(p redis.Pipeliner, id string) *redis.StringCmd {
		return p.Get(ctx, s.key(recordKind, id))
	})
	if err != nil {
		return nil, err
	}
	var records []session.Record
	var absent []entry
	for i, id := range ids {
		value, _ := replies[i].Bytes()
		// A Create that found its ID taken may leave an entry for another user's record.
		if r, err := s.decode(ctx, id, value); err != nil {
			absent = append(absent, byID[id]...)
		} else if r.UserID == userID {
			records = append(records, r)
		}
	}
	_, _ = s.prune(ctx, absent) // The list is right without it.
	return records, nil
}
