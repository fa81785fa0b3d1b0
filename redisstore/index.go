package redisstore

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/session/session"
)

// A user's index is a hash with an entry for each Create. It is in another
// cluster slot than the records, so no script can change both, and the order
// of the steps must keep every live record listed:
//
//  1. announce adds the entry, with the record's deadline as its value.
//  2. The record is written, never more than once.
//  3. settle sets the value to 0: this Create will write nothing more.
//
// An entry is removed only if it was settled, or its deadline long past, and
// the record was found absent after that. The field is "VERSION:ID", so a later
// Create with the same ID has an entry of its own.

const (
	// clockSlack is how far the clocks of an app's instances may differ before
	// an index could expire ahead of one of its records.
	clockSlack = 10 * time.Minute

	// sampleSize is how many entries a Create checks. Each Create adds one, so
	// about one entry in sampleSize is dead, at a fixed cost for a login.
	sampleSize = 8
)

// ARGV: the field, its value, the least TTL, how many random entries to return.
var indexScript = newScript(`
redis.call('HSET', KEYS[1], ARGV[1], ARGV[2])
if redis.call('PTTL', KEYS[1]) < tonumber(ARGV[3]) then redis.call('PEXPIRE', KEYS[1], ARGV[3]) end
return redis.call('HRANDFIELD', KEYS[1], ARGV[4], 'WITHVALUES')`)

// An entry is a field of an index, with its value.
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

func (s *Store) announce(ctx context.Context, r session.Record) error {
	_, err := s.setEntry(ctx, r, r.Deadline.UnixMilli(), 0)
	return err
}

func (s *Store) settle(ctx context.Context, r session.Record) error {
	others, err := s.setEntry(ctx, r, 0, sampleSize)
	if err != nil {
		return err
	}
	return s.prune(ctx, others)
}

// setEntry writes r's entry, and returns up to n of the user's other entries.
func (s *Store) setEntry(ctx context.Context, r session.Record, value int64, n int) ([]entry, error) {
	key, field := s.key(indexKind, r.UserID), strconv.FormatInt(r.Version, 10)+":"+r.ID
	pairs, err := indexScript.runOnce(ctx, s.client, key, field, value, ttl(r.Deadline.Add(clockSlack)), n).StringSlice()
	var others []entry
	for pair := range slices.Chunk(pairs, 2) {
		if pair[0] != field {
			others = append(others, entry{key, pair[0], pair[1]})
		}
	}
	return others, err
}

// entries returns all entries of the indexes with these keys.
func (s *Store) entries(ctx context.Context, keys ...string) ([]entry, error) {
	replies, err := pipeline(ctx, s.client, keys, func(p redis.Pipeliner, key string) *redis.MapStringStringCmd {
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

// prune removes those of entries whose records are gone for good. Redis drops
// an index with its last entry.
func (s *Store) prune(ctx context.Context, entries []entry) error {
	entries = slices.DeleteFunc(entries, func(e entry) bool { return !e.final() })
	exists, err := pipeline(ctx, s.client, entries, func(p redis.Pipeliner, e entry) *redis.IntCmd {
		return p.Exists(ctx, s.key(recordKind, e.id()))
	})
	if err != nil {
		return err
	}
	var dead []entry
	for i, e := range entries {
		if exists[i].Val() == 0 {
			dead = append(dead, e)
		}
	}
	_, err = pipeline(ctx, s.client, dead, func(p redis.Pipeliner, e entry) *redis.IntCmd {
		return p.HDel(ctx, e.key, e.field)
	})
	return err
}

// List implements [session.Store]. It returns no expired record.
func (s *Store) List(ctx context.Context, userID string) ([]session.Record, error) {
	if userID == "" {
		return nil, nil
	}
	return await(ctx, func(ctx context.Context) ([]session.Record, error) {
		entries, err := s.entries(ctx, s.key(indexKind, userID))
		if err != nil {
			return nil, err
		}
		replies, err := pipeline(ctx, s.client, entries, func(p redis.Pipeliner, e entry) *redis.StringCmd {
			return p.Get(ctx, s.key(recordKind, e.id()))
		})
		if err != nil {
			return nil, err
		}
		var records []session.Record
		var absent []entry
		listed := make(map[string]bool)
		for i, e := range entries {
			// A Create that found its ID taken leaves a second entry for the
			// record, which may be another user's.
			if r, err := decode(e.id(), replies[i]); err != nil {
				absent = append(absent, e)
			} else if r.UserID == userID && !listed[r.ID] {
				records, listed[r.ID] = append(records, r), true
			}
		}
		_ = s.prune(ctx, absent) // The list is right without it.
		return records, nil
	})
}

// pipeline sends a command for each item, in one round trip to each server. It
// fails unless every command was answered; a missing key is an answer.
func pipeline[T any, C redis.Cmder](ctx context.Context, client redis.UniversalClient, items []T, command func(redis.Pipeliner, T) C) ([]C, error) {
	p := client.Pipeline()
	replies := make([]C, len(items))
	for i, item := range items {
		replies[i] = command(p, item)
	}
	if _, err := p.Exec(ctx); err != nil && !errors.Is(err, redis.Nil) {
		return nil, err
	}
	// Exec returns only the first error, and a missing key may hide a failure.
	for _, reply := range replies {
		if err := reply.Err(); err != nil && !errors.Is(err, redis.Nil) {
			return nil, err
		}
	}
	return replies, nil
}
