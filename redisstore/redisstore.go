// Package redisstore keeps sessions in Redis 6.2 or later: one server,
// Sentinel or Cluster.
//
//	store, err := redisstore.New(client, redisstore.Config{})
//	sessions, err := session.New(session.Config{Store: store, SigningKeys: keys})
//
// Run Redis with maxmemory-policy noeviction or a volatile one. Under an allkeys
// policy it may evict a user's index, so once it has evicted anything, listing
// and revoking by user fail. What Redis forgets in a crash or a failover, a
// logout included, the store forgets too.
package redisstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/session/session"
	"github.com/session/session/internal/dispatch"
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
	queues *sync.Map // from a master's address to its *queue

	surveys    *dispatch.Queue[struct{}, *survey]
	lastSurvey atomic.Pointer[survey]
	resurvey   dispatch.Chore
	sharded    atomic.Bool // the server has refused a script with keys in several slots

	sweepMu sync.Mutex
	sweep   *sweep // the running or last one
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
	s := &Store{client: client, prefix: cmp.Or(cfg.Prefix, "session:"), log: quietlog.New(cfg.Logger), batch: cfg.Batch, queues: new(sync.Map)}
	s.surveys = dispatch.NewQueue(dispatch.Overlapping, s.surveyForAll)
	return s, nil
}

// The scripts that write a record read only its start, which holds its version
// and expiry. They answer with one of these, or with 0 or more for success.
const (
	conflict = -1
	notFound = -2
)

func verdict(n int64) error {
	switch n {
	case conflict:
		return session.ErrConflict
	case notFound:
		return session.ErrNotFound
	}
	return nil
}

// ARGV: the value, its TTL, its version, the previous version, the time.
// The DEL changes nothing. It fails on a replica, which may merely lack the record.
var updateScript = newScript(`
local version, expires = string.match(redis.call('GETRANGE', KEYS[1], 0, 63), '^(%d+) (%d+) ')
if not version and redis.call('EXISTS', KEYS[1]) == 0 then redis.call('DEL', KEYS[1]) end
if not version or tonumber(expires) <= tonumber(ARGV[5]) then return -2 end
if version == ARGV[3] then return 0 end
if version ~= ARGV[4] then return -1 end
redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
return 0`)

// tombstoneLife is how long a deleted record's key stays, empty, so that its
// Create cannot bring it back by sending it again.
const tombstoneLife = 4 * time.Second

// ARGV: the tombstone's TTL. A full Redis refuses only a script's first write,
// and never a DEL.
var deleteScript = newScript(`
if redis.call('DEL', KEYS[1]) == 1 then redis.call('SET', KEYS[1], '', 'PX', ARGV[1]) end
return 0`)

// Get implements [session.Store], in one round trip.
func (s *Store) Get(ctx context.Context, id string) (session.Record, error) {
	key := s.key(recordKind, id)
	var value []byte
	err := s.insist(ctx, func(error) error {
		cmd := redis.NewStringCmd(ctx, "get", key)
		err := s.send(ctx, key, cmd)
		if err == nil {
			value, err = cmd.Bytes()
		}
		return err
	})
	if err != nil && !errors.Is(err, redis.Nil) {
		return session.Record{}, failed(err)
	}
	return s.decode(ctx, id, value)
}

// Update implements [session.Store], in one round trip.
func (s *Store) Update(ctx context.Context, r session.Record, prev int64) error {
	keys, value := []string{s.key(recordKind, r.ID)}, encode(r)
	return failed(s.insist(ctx, func(doubt error) error {
		n, err := s.eval(ctx, updateScript, keys, value, ttl(r.ExpiresAt), r.Version, prev, time.Now().UnixMilli())
		if n == conflict && doubt != nil {
			// A second try cannot apply the write twice, but its conflict may be
			// with a write on top of the first try.
			return doubt
		}
		return cmp.Or(err, verdict(n))
	}))
}

// Delete implements [session.Store], in one round trip.
func (s *Store) Delete(ctx context.Context, id string) error {
	return failed(s.insist(ctx, func(error) error {
		_, err := s.eval(ctx, deleteScript, []string{s.key(recordKind, id)}, tombstoneLife.Milliseconds())
		return err
	}))
}

// ttl returns the milliseconds until t, rounded up and at least 1. Redis is
// given durations, never times, so its clock need not agree with the app's.
func ttl(t time.Time) int64 {
	return max(t.UnixMilli()-time.Now().UnixMilli(), 1)
}

// failed names this package in an error that is not an answer in the terms of
// the Store contract.
func failed(err error) error {
	if err == nil || errors.Is(err, session.ErrConflict) || errors.Is(err, session.ErrNotFound) {
		return err
	}
	return fmt.Errorf("session: redisstore: %w", err)
}
