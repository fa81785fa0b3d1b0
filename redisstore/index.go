package redisstore

import (
	"context"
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
// Commits 119cbe4 and dfbad5b put the record's first version in place of the 0.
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

// final reports whether no record can still follow the entry. Commits 119cbe4 and
// dfbad5b add it first, with the deadline as its value until the record is written.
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

// tidy runs f, which removes litter and may fail. It leaves f to finish by itself
// after tidyWait, since f may need a master that hangs and the caller does not.
func tidy(ctx context.Context, f func(context.Context) error) {
	waiting, cancel := context.WithTimeout(ctx, tidyWait)
	defer cancel()
	_ = await(waiting, func() error { return f(context.WithoutCancel(ctx)) })
}

// trim is called when a login has brought an index to this size. At each step
// of growth it checks a few entries, and four steps' worth if one of those is dead.
// So about a quarter of a large index is dead, and most logins pay nothing.
func (s *Store) trim(ctx context.Context, index string, size int64) {
	const few, leastStep, mostStep = 8, 16, 256
	step := min(max(1<<bits.Len64(uint64(size))/16, leastStep), mostStep)
	if size <= 0 || size%int64(step) != 0 {
		return
	}
	tidy(ctx, func(ctx context.Context) error {
		dead, err := s.pruneSample(ctx, index, few)
		if dead > 0 {
			_, err = s.pruneSample(ctx, index, 4*step)
		}
		return err
	})
}

func (s *Store) pruneSample(ctx context.Context, index string, size int) (int, error) {
	pairs, err := s.client.HRandFieldWithValues(ctx, index, size).Result()
	if err != nil {
		return 0, err
	}
	sample := make([]entry, len(pairs))
	for i, pair := range pairs {
		sample[i] = entry{index, pair.Key, pair.Value}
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

// List implements [session.Store]. It returns no expired record.
func (s *Store) List(ctx context.Context, userID string) ([]session.Record, error) {
	if userID == "" {
		return nil, nil
	}
	mirror := s.key(mirrorKind, userID)
	records, err := dispatch.Await(ctx, func() (records []session.Record, err error) {
		var entries []entry
		err = s.insist(ctx, func(error) (err error) {
			if entries, err = s.entries(ctx, s.key(indexKind, userID), mirror); err == nil {
				records, err = s.records(ctx, userID, entries)
			}
			return err
		})
		if err == nil && slices.ContainsFunc(entries, func(e entry) bool { return e.key == mirror }) {
			// A mirror has no TTL at first. It gets one that outlasts its sessions.
			last := time.Now()
			for _, r := range records {
				if r.Deadline.After(last) {
					last = r.Deadline
				}
			}
			s.client.Do(ctx, "pexpire", mirror, ttl(last.Add(clockSlack))) // The list is right without it.
		}
		return records, err
	})
	return records, failed(err)
}

// expireMirror sees to it that the user's mirror, if there is one, has a TTL.
func (s *Store) expireMirror(ctx context.Context, userID string) {
	tidy(ctx, func(ctx context.Context) error {
		const none = -1
		life, err := s.client.PTTL(ctx, s.key(mirrorKind, userID)).Result()
		if life == none {
			_, err = s.List(ctx, userID)
		}
		return err
	})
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
		// The ID may have been used again, by another user.
		if r, err := s.decode(ctx, id, value); err != nil {
			absent = append(absent, byID[id]...)
		} else if r.UserID == userID {
			records = append(records, r)
		}
	}
	_, _ = s.prune(ctx, absent) // The list is right without it.
	return records, nil
}
