package redisstore

import (
	"context"
	"math/bits"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/session/session"
	"github.com/session/session/internal/dispatch"
)

// A user's index is a hash with an entry for each session, and a logged-in record
// opens only while it has one. Only Create adds an entry, and never ahead of the
// record, so an entry whose record is absent can be removed.

const (
	// clockSlack is how far the clocks of an app's instances may differ before an
	// index could expire ahead of one of its records.
	clockSlack = 10 * time.Minute

	// tidyWait is how long a call waits for the tidying that it has started.
	tidyWait = 100 * time.Millisecond
)

// An entry is a field of an index or a mirror, with its value. The field is "0:ID".
// v0.1.0 and v0.2.0 put the record's first version in place of the 0.
type entry struct{ key, field, value string }

// entryOf returns the entry that Create writes for r. An anonymous record has none.
func (s *Store) entryOf(r session.Record) entry {
	if r.UserID == "" {
		return entry{}
	}
	return entry{key: s.key(indexKind, r.UserID), field: "0:" + r.ID}
}

func (e entry) id() string {
	_, id, _ := strings.Cut(e.field, ":")
	return id
}

// final reports whether the entry can be pruned if its record is absent. v0.1.0
// and v0.2.0 add the entry first, with the deadline as its value until the record is written.
func (e entry) final() bool {
	deadline, _ := strconv.ParseInt(e.value, 10, 64)
	return time.Since(time.UnixMilli(deadline)) > clockSlack
}

// entries returns all entries of the indexes or mirrors with these keys.
func (s *Store) entries(ctx context.Context, keys ...string) ([]entry, error) {
	replies, err := pipeline(ctx, s, keys, func(p redis.Pipeliner, key string) *redis.MapStringStringCmd {
		return p.HGetAll(ctx, key)
	})
	var all []entry
	for i, reply := range replies {
		for field, value := range reply.Val() {
			all = append(all, entry{keys[i], field, value})
		}
	}
	return all, err
}

// follow returns the stored values that entries lead to, by ID. It prunes the entries
// that lead nowhere. Redis drops an index with its last entry.
func (s *Store) follow(ctx context.Context, entries []entry) (map[string]string, error) {
	replies, err := pipeline(ctx, s, entries, func(p redis.Pipeliner, e entry) *redis.StringCmd {
		return p.Get(ctx, s.key(recordKind, e.id()))
	})
	values := make(map[string]string, len(replies))
	var dead []entry
	for i, reply := range replies {
		if e := entries[i]; reply.Val() != "" {
			values[e.id()] = reply.Val()
		} else if e.final() {
			dead = append(dead, e)
		}
	}
	// A failure only leaves litter.
	_, _ = pipeline(ctx, s, dead, func(p redis.Pipeliner, e entry) *redis.IntCmd { return p.HDel(ctx, e.key, e.field) })
	return values, err
}

// List implements [session.Store]. It returns no expired record.
func (s *Store) List(ctx context.Context, userID string) ([]session.Record, error) {
	if userID == "" {
		return nil, nil
	}
	records, err := persist(ctx, s, func() ([]session.Record, error) { return s.list(ctx, userID) })
	return records, failed(err)
}

// list also prunes the user's index and mirror, and gives the mirror a TTL that
// outlasts its sessions.
func (s *Store) list(ctx context.Context, userID string) (records []session.Record, _ error) {
	mirror, last := s.key(mirrorKind, userID), time.Now().UnixMilli()
	entries, err := s.entries(ctx, s.key(indexKind, userID), mirror)
	if err != nil {
		return nil, err
	}
	values, err := s.follow(ctx, entries)
	if err != nil {
		return nil, err
	}
	for id, value := range values {
		// The ID may have been used again, by another user.
		if r, err := s.decode(ctx, id, []byte(value)); err == nil && r.UserID == userID {
			records, last = append(records, r), max(last, r.Deadline.UnixMilli())
		}
	}
	if slices.ContainsFunc(entries, func(e entry) bool { return e.key == mirror }) {
		s.client.Do(ctx, "pexpire", mirror, ttl(time.UnixMilli(last).Add(clockSlack))) // The list is right without it.
	}
	return records, nil
}

// tidy runs f, which removes litter and may fail. After tidyWait it leaves f to finish
// by itself, since f may need a master that hangs and the caller does not.
func tidy(ctx context.Context, f func(context.Context)) {
	waiting, cancel := context.WithTimeout(ctx, tidyWait)
	defer cancel()
	_, _ = dispatch.Await(waiting, func() (none struct{}, _ error) { f(context.WithoutCancel(ctx)); return none, nil })
}

// expireMirror sees to it that the user's mirror, if there is one, has a TTL.
func (s *Store) expireMirror(ctx context.Context, userID string) {
	tidy(ctx, func(ctx context.Context) {
		const none = -1
		if s.client.PTTL(ctx, s.key(mirrorKind, userID)).Val() == none {
			_, _ = s.list(ctx, userID)
		}
	})
}

// trim prunes the entries of ended sessions, when a login has brought an index to
// this size. Most logins pay nothing: only each time the index has grown by a step
// does it check a few entries, and four steps' worth more if one of those is dead.
// That keeps the dead entries at about a quarter of a large index.
func (s *Store) trim(ctx context.Context, index string, size int64) {
	const few, leastStep, mostStep = 8, 16, 256
	step := min(max(1<<bits.Len64(uint64(size))/16, leastStep), mostStep)
	if size <= 0 || size%int64(step) != 0 {
		return
	}
	tidy(ctx, func(ctx context.Context) {
		for _, n := range [...]int{few, 4 * step} {
			var sample []entry
			for _, pair := range s.client.HRandFieldWithValues(ctx, index, n).Val() {
				sample = append(sample, entry{index, pair.Key, pair.Value})
			}
			if values, err := s.follow(ctx, sample); err != nil || len(values) == len(sample) {
				return
			}
		}
	})
}
