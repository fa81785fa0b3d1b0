// Package redisstore keeps sessions in Redis 6.2 or later: one server,
// Sentinel or Cluster.
//
//	store, err := redisstore.New(client, redisstore.Config{})
//	sessions, err := session.New(session.Config{Store: store, SigningKeys: keys})
//
// Run Redis with maxmemory-policy noeviction: a session whose index was
// evicted cannot be listed or revoked by user. What Redis forgets in a crash
// or a failover, a logout included, the store forgets too.
package redisstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/session/session"
)

// Config configures a [Store]. The zero value is ready to use.
type Config struct {
	// Prefix starts every key. Each app needs its own; one prefix may start
	// with another. The default is "session:".
	Prefix string
}

// A Store is a [session.Store] in Redis. It has nothing to close.
type Store struct {
	client redis.UniversalClient
	prefix string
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
		return nil, fmt.Errorf("session: redisstore: %w", err)
	}
	return &Store{client: client, prefix: cmp.Or(cfg.Prefix, "session:")}, nil
}

// Both scripts read only the start of the record, which holds its version and
// expiry, and answer with one of these.
const (
	_ = iota // written
	conflict
	notFound
)

// ARGV: the value, its TTL, its version.
var createScript = newScript(`
if redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2], 'NX') then return 0 end
if string.match(redis.call('GETRANGE', KEYS[1], 0, 63), '^%d+') == ARGV[3] then return 0 end
return 1`)

// ARGV: the value, its TTL, its version, the previous version, the time.
var updateScript = newScript(`
local version, expires = string.match(redis.call('GETRANGE', KEYS[1], 0, 63), '^(%d+) (%d+) ')
if not version or tonumber(expires) <= tonumber(ARGV[5]) then return 2 end
if version == ARGV[3] then return 0 end
if version ~= ARGV[4] then return 1 end
redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
return 0`)

// Create implements [session.Store].
func (s *Store) Create(ctx context.Context, r session.Record) error {
	return do(ctx, func(ctx context.Context) error {
		if r.UserID == "" {
			return s.write(ctx, createScript, r)
		}
		if err := s.announce(ctx, r); err != nil {
			return err
		}
		err := s.write(ctx, createScript, r)
		if err == nil || errors.Is(err, session.ErrConflict) {
			// The record is listed already, so a failure here only leaves litter.
			_ = s.settle(ctx, r)
		}
		return err
	})
}

// Get implements [session.Store], in one round trip.
func (s *Store) Get(ctx context.Context, id string) (session.Record, error) {
	return await(ctx, func(ctx context.Context) (session.Record, error) {
		return decode(id, s.client.Get(ctx, s.key(recordKind, id)))
	})
}

// Update implements [session.Store], in one round trip.
func (s *Store) Update(ctx context.Context, r session.Record, prev int64) error {
	return do(ctx, func(ctx context.Context) error {
		send := func() error { return s.write(ctx, updateScript, r, prev, time.Now().UnixMilli()) }
		err := send()
		// A second try cannot apply the write twice. Only its success tells us
		// anything: a conflict may be with a write on top of the first try.
		if err != nil && !isVerdict(err) && ctx.Err() == nil && send() == nil {
			return nil
		}
		return err
	})
}

// Delete implements [session.Store].
func (s *Store) Delete(ctx context.Context, id string) error {
	return do(ctx, func(ctx context.Context) error { return s.client.Del(ctx, s.key(recordKind, id)).Err() })
}

func (s *Store) write(ctx context.Context, sc script, r session.Record, more ...any) error {
	args := append([]any{encode(r), ttl(r.ExpiresAt), r.Version}, more...)
	verdict, err := sc.runOnce(ctx, s.client, s.key(recordKind, r.ID), args...).Int()
	switch {
	case err != nil:
		return err
	case verdict == conflict:
		return session.ErrConflict
	case verdict == notFound:
		return session.ErrNotFound
	}
	return nil
}

// ttl returns the milliseconds until t, rounded up and at least 1. Redis is
// given durations, never times, so its clock need not agree with the app's.
func ttl(t time.Time) int64 {
	return max(t.UnixMilli()-time.Now().UnixMilli(), 1)
}

// isVerdict reports whether err is an answer in the Store contract's terms,
// rather than a failure.
func isVerdict(err error) bool {
	return errors.Is(err, session.ErrConflict) || errors.Is(err, session.ErrNotFound)
}
