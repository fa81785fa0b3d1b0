// Package redisstore keeps sessions in Redis 6.2 or later: one server,
// Sentinel or Cluster.
//
//	store, err := redisstore.New(client, redisstore.Config{})
//	sessions, err := session.New(session.Config{Store: store, SigningKeys: keys})
//
// A logged-in session opens only while its user's index lists it. So revocation
// holds under every maxmemory-policy, and when Redis evicts a session or an
// index, that is a logout. What Redis forgets in a crash or a failover, a logout
// included, the store forgets too.
package redisstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/session/session"
	"github.com/session/session/internal/quietlog"
)

// Config configures a [Store]. The zero value is ready to use.
type Config struct {
	// Prefix starts every key. Each app needs its own; one prefix may start
	// with another. The default is "session:".
	Prefix string

	// Batch lets calls that wait at the same moment share one pipeline. A lone
	// call goes at once. The client's hooks do not see the requests' contexts in
	// a shared pipeline.
	Batch bool

	// Logger reports what no caller can be told, such as a damaged value, once
	// a minute at most. If nil, [slog.Default] is used.
	Logger *slog.Logger
}

// A Store is a [session.Store] in Redis. It has nothing to close.
type Store struct {
	client redis.UniversalClient
	prefix string
	log    *quietlog.Log

	batch  bool
	queues *sync.Map // from a route to its *queue
	hints  *hints

	shardedAt atomic.Int64 // when one script last failed to reach both a record and its index, in Unix seconds
	noHExists atomic.Bool  // the ACL does not allow HEXISTS
}

var _ session.Store = (*Store)(nil)

// New returns a store that uses client, which is a [*redis.Client] or a
// [*redis.ClusterClient]. It refuses a client that reads from replicas, where a
// session that was logged out could still be found, and bypasses a client-side
// cache for the same reason.
//
// Redis need not be up. New contacts it only for a Sentinel client, for a
// second at most, to see that it leads to the master.
func New(client redis.UniversalClient, cfg Config) (*Store, error) {
	if err := checkClient(client); err != nil {
		return nil, failed(err)
	}
	return &Store{
		client: client,
		prefix: cmp.Or(cfg.Prefix, "session:"),
		log:    quietlog.New(cfg.Logger),
		batch:  cfg.Batch,
		queues: new(sync.Map),
		hints:  &hints{byID: make(map[string]hint)},
	}, nil
}

// ARGV: the value, its TTL, its version, the previous version, the time, the deadline.
// The DEL of an absent key is there to fail on a replica, which may only be behind.
//
// The record's expiry less its TTL is about the time by its last writer's clock. Past the
// deadline, the script changes nothing and answers with that time.
//
// A full Redis refuses a SET, unless the script has already written. So if the data
// is no longer than before, a PEXPIRE goes first.
var updateScript = newScript(`
local version, expires = string.match(redis.call('GETRANGE', KEYS[1], 0, 63), '^(%d+) (%d+) ')
if not version and redis.call('EXISTS', KEYS[1]) == 0 then redis.call('DEL', KEYS[1]) end
if not version or tonumber(expires) <= tonumber(ARGV[5]) then return -2 end
if version == ARGV[3] then return 0 end
if version ~= ARGV[4] then return -1 end
local now = expires - redis.call('PTTL', KEYS[1])
if now > tonumber(ARGV[6]) then return now end
if not redis.pcall('SET', KEYS[1], ARGV[1], 'PX', ARGV[2]).err then return 0 end
local last = #ARGV[1] - #ARGV[3] + #version - 1
if redis.call('GETRANGE', KEYS[1], last, last) ~= '' then redis.call('PEXPIRE', KEYS[1], ARGV[2]) end
redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
return 0`)

// tombstoneLife is for how many milliseconds a deleted record's key stays, empty, so
// that its Create cannot bring it back by sending it again.
const tombstoneLife = "4000"

// This works on a full Redis, which allows a DEL, and then the rest of the script.
var deleteScript = newScript(`
if redis.call('DEL', KEYS[1]) == 1 then redis.call('SET', KEYS[1], '', 'PX', ` + tombstoneLife + `) end
return 0`)

// Get implements [session.Store]. It takes one round trip, and one more for a
// logged-in session that this store has not seen lately.
func (s *Store) Get(ctx context.Context, id string) (session.Record, error) {
	r, err := insist(ctx, s, func(error) (session.Record, error) { return s.get(ctx, id) })
	if err != nil {
		return session.Record{}, failed(err)
	}
	return r, nil
}

func (s *Store) get(ctx context.Context, id string) (session.Record, error) {
	key, hint := s.key(recordKind, id), s.hints.get(id)
	cmd := redis.NewStringCmd(ctx, "get", key)
	listed, err := s.sendAndCheck(ctx, key, cmd, hint.entry)
	if err != nil && !errors.Is(err, redis.Nil) {
		return session.Record{}, err
	}
	value, _ := cmd.Bytes()
	r, err := s.decode(ctx, id, value)
	if err != nil || r.UserID == "" || listed && r.UserID == hint.userID {
		return r, err
	}
	return r, s.findEntry(ctx, r)
}

// Update implements [session.Store], in one round trip. It never writes to an
// index, so it cannot bring back a record that its index has lost.
func (s *Store) Update(ctx context.Context, r session.Record, prev int64) error {
	hint := s.hints.get(r.ID)
	if hint.userID != r.UserID {
		hint.entry = s.entryOf(r)
	}
	listed, err := s.update(ctx, r, prev, hint.entry, time.Now())
	if listed || r.UserID == "" || err != nil && !errors.Is(err, session.ErrConflict) {
		return failed(err)
	}
	// The check did not find the entry. List decides whether there is one, because
	// unlike a read it never asks a server that a failover has demoted.
	records, errList := s.List(ctx, r.UserID)
	if errList != nil || slices.ContainsFunc(records, func(other session.Record) bool { return other.ID == r.ID }) {
		return cmp.Or(errList, err)
	}
	_ = s.Delete(ctx, r.ID) // If this fails, the record still opens nothing here.
	return session.ErrNotFound
}

// update gives Redis the call's deadline, so that a write that a stall has held up is
// not applied after the call has failed. It takes now for the time by the record's clock.
func (s *Store) update(ctx context.Context, r session.Record, prev int64, e entry, now time.Time) (listed bool, _ error) {
	deadline := int64(math.MaxInt64)
	if end, ok := ctx.Deadline(); ok {
		deadline = now.Add(time.Until(end)).UnixMilli()
	}
	late, listed, err := s.eval(ctx, updateScript, e, []string{s.key(recordKind, r.ID)},
		encode(r), ttl(r.ExpiresAt), r.Version, prev, time.Now().UnixMilli(), deadline)
	if err == nil && late > 0 { // The call still waits, so the last writer's clock is ahead of ours.
		return s.update(ctx, r, prev, e, time.UnixMilli(late))
	}
	return listed, err
}

// Delete implements [session.Store], in one round trip.
func (s *Store) Delete(ctx context.Context, id string) error {
	_, _, err := s.eval(ctx, deleteScript, entry{}, []string{s.key(recordKind, id)})
	return failed(err)
}

// ttl returns the milliseconds until t, rounded up and at least 1. Redis is
// given durations, never times, so its clock need not agree with the app's.
func ttl(t time.Time) int64 {
	return max(t.UnixMilli()-time.Now().UnixMilli(), 1)
}

// failed names this package in an error that is not an answer in the terms of
// the Store contract. That of a closed client matches [net.ErrClosed].
func failed(err error) error {
	if err == nil || errors.Is(err, session.ErrConflict) || errors.Is(err, session.ErrNotFound) {
		return err
	}
	if errors.Is(err, redis.ErrClosed) {
		err = fmt.Errorf("%w: %w", err, net.ErrClosed)
	} else if strings.Contains(err.Error(), "OOM command not allowed") {
		err = fmt.Errorf("%w%.0w", err, session.ErrStoreFull) // without its text, which is about the memory store
	}
	return fmt.Errorf("session: redisstore: %w", err)
}
