package redisstore

import (
	"cmp"
	"context"
	"errors"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/session/session"
)

// On one server, one script writes a record and its index entries. In a cluster
// they are in different slots, and the order of the steps must keep every live
// record listed:
//
//  1. The entry is added, with the record's deadline as its value.
//  2. The record is written, never more than once.
//  3. The entry's value is set to 0: this Create will write nothing more.

// enter adds an entry to an index, or to a mirror if life is 0.
const enter = `
local function enter(key, field, value, life)
	redis.call('HSET', key, field, value)
	if life ~= '0' and redis.call('PTTL', key) < tonumber(life) then redis.call('PEXPIRE', key, life) end
end`

// KEYS: an index or a mirror. ARGV: enter's. It returns the number of entries.
var entryScript = newScript(enter + `
enter(KEYS[1], ARGV[1], ARGV[2], ARGV[3])
return redis.call('HLEN', KEYS[1])`)

// KEYS: the record, and perhaps its index and mirror. ARGV: the value, its TTL,
// its version, whether it may have been sent before, then a field and a life for
// each further key. It returns the number of entries in the last of those.
var createScript = newScript(enter + `
local start = redis.call('GETRANGE', KEYS[1], 0, 63)
if start ~= '' then return string.match(start, '^%d+') == ARGV[3] and 0 or -1 end
if ARGV[4] == '1' and redis.call('EXISTS', KEYS[1]) == 1 then return -2 end
for i = 2, #KEYS do enter(KEYS[i], ARGV[2*i+1], '0', ARGV[2*i+2]) end
redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
return #KEYS > 1 and redis.call('HLEN', KEYS[#KEYS]) or 0`)

// A listing is where a record is entered.
type listing struct {
	key, field string
	life       int64
}

// Create implements [session.Store]. On one server it takes one round trip.
func (s *Store) Create(ctx context.Context, r session.Record) error {
	if r.UserID == "" {
		_, err := s.createRecord(ctx, r, nil)
		return failed(err)
	}
	servers := s.recentSurvey(ctx)
	listings := []listing{{s.key(indexKind, r.UserID), strconv.FormatInt(r.Version, 10) + ":" + r.ID, ttl(r.Deadline.Add(clockSlack))}}
	if servers.mirrored {
		listings = append(listings, listing{s.key(mirrorKind, r.UserID), mirrorField(r.ID), 0})
	}
	create := s.createRecord
	if !servers.single || s.sharded.Load() {
		create = s.createInSteps
	}
	size, err := create(ctx, r, listings)
	if err != nil && redis.HasErrorPrefix(err, "CROSSSLOT") {
		s.sharded.Store(true) // Some managed clusters pass for one server.
		size, err = s.createInSteps(ctx, r, listings)
	}
	if size > 0 {
		s.tidy(ctx, listings, size)
	}
	return failed(err)
}

// createRecord writes r and its listings in one step, and returns the size of the last.
func (s *Store) createRecord(ctx context.Context, r session.Record, listings []listing) (size int64, err error) {
	start := time.Now()
	err = s.insist(ctx, func(doubt error) (err error) {
		if doubt != nil && time.Since(start) > tombstoneLife/2 {
			return doubt // Nothing might show any more that it was written and deleted.
		}
		keys, args := []string{s.key(recordKind, r.ID)}, []any{encode(r), ttl(r.ExpiresAt), r.Version, doubt != nil}
		for _, l := range listings {
			keys, args = append(keys, l.key), append(args, l.field, l.life)
		}
		if size, err = s.eval(ctx, createScript, keys, args...); size < 0 {
			return cmp.Or(doubt, verdict(size))
		}
		return err
	})
	return size, err
}

func (s *Store) createInSteps(ctx context.Context, r session.Record, listings []listing) (size int64, err error) {
	setEntries := func(value int64) error {
		return s.insist(ctx, func(error) (err error) {
			for _, l := range listings {
				if size, err = s.eval(ctx, entryScript, []string{l.key}, l.field, value, l.life); err != nil {
					break
				}
			}
			return err
		})
	}
	if err := setEntries(r.Deadline.UnixMilli()); err != nil {
		return 0, err
	}
	announced := size
	if _, err = s.createRecord(ctx, r, nil); err != nil && !errors.Is(err, session.ErrConflict) {
		return 0, err
	}
	_ = setEntries(0) // A failure leaves an entry that is pruned only after its deadline.
	return announced, err
}
