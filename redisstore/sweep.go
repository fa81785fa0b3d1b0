package redisstore

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/session/session"
	"github.com/session/session/internal/dispatch"
)

// A sweep enters every record in its user's mirror, and prunes the mirrors, which
// no TTL removes. A record may be missing there if an older release wrote it, or
// if maxmemory-policy was another at the time. The instances share the work
// through one key, "TIME EVICTED ERA", which tells of the last complete sweep.

const (
	sweepPause = 10 * time.Minute

	// sweepTrust is how long List relies on a sweep. It is longer than sweepPause,
	// so that in an app with traffic no List has to wait.
	sweepTrust = time.Hour

	// sweepTimeout ends a sweep of a stuck server.
	sweepTimeout = 10 * time.Minute

	// retryPause is the least time from the start of a failed sweep to the next.
	retryPause = 2 * time.Second

	// maxHeader is more than the first line of a record takes.
	maxHeader = 1024
)

type sweep struct {
	start time.Time
	done  chan struct{} // closed once err is set
	err   error
}

func (w *sweep) running() bool {
	select {
	case <-w.done:
		return false
	default:
		return true
	}
}

func (w *sweep) wait(ctx context.Context) error {
	select {
	case <-w.done:
		return w.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// sweeping reports whether List waits for a sweep.
func (s *Store) sweeping() bool {
	servers := s.lastSurvey.Load()
	return servers != nil && servers.awaited != nil && servers.awaited.running()
}

// mirrorField has no version, since a sweep cannot know the one that a record
// was created with.
func mirrorField(id string) string { return "0:" + id }

// sweepIfDue starts a sweep if the last is old. It completes servers.
func (s *Store) sweepIfDue(ctx context.Context, servers *survey) error {
	note, err := s.client.Get(redis.WithoutCache(ctx), s.key(sweptKind, "")).Result()
	if err != nil && !errors.Is(err, redis.Nil) {
		return err
	}
	servers.note = note
	var (
		when    int64
		evicted bool
		era     string
	)
	_, _ = fmt.Sscan(note, &when, &evicted, &era) // A damaged note is of no era.
	age := time.Since(time.UnixMilli(when))
	switch {
	case era != servers.era, servers.evicted && (!evicted || age > sweepTrust):
		servers.awaited = s.startSweep(servers)
	case age > sweepPause:
		s.startSweep(servers)
	}
	return nil
}

// startSweep returns a new sweep, unless one is running or has just failed.
func (s *Store) startSweep(servers *survey) *sweep {
	s.sweepMu.Lock()
	defer s.sweepMu.Unlock()
	if w := s.sweep; w != nil && (w.running() || w.err != nil && time.Since(w.start) < retryPause) {
		return w
	}
	w := &sweep{start: time.Now(), done: make(chan struct{})}
	note := fmt.Sprintf("%d %t %s", w.start.UnixMilli(), servers.evicted, servers.era)
	s.sweep = w
	go func() {
		defer close(w.done)
		ctx, cancel := context.WithTimeout(context.Background(), sweepTimeout)
		defer cancel()
		w.err = dispatch.Contain(func() error { return s.runSweep(ctx, note) })
		if w.err != nil && !errors.Is(w.err, redis.ErrClosed) {
			s.log.Error(ctx, "session: redisstore: could not sweep the users' indexes", "error", w.err)
		}
	}()
	return w
}

// runSweep leaves note once the sweep is complete.
func (s *Store) runSweep(ctx context.Context, note string) error {
	err := s.scanSteadily(ctx, func() error {
		// Pruning comes first, since a full Redis may need the room.
		if err := s.pruneAll(ctx, mirrorKind); err != nil {
			return err
		}
		return s.scan(ctx, func(keys []string) error { return s.mirror(ctx, keys) }, recordKind)
	})
	if err != nil {
		return err
	}
	return s.client.Set(ctx, s.key(sweptKind, ""), note, 0).Err()
}

// mirror enters the records with these keys in their users' mirrors.
func (s *Store) mirror(ctx context.Context, keys []string) error {
	starts, err := pipeline(ctx, s, keys, func(p redis.Pipeliner, key string) *redis.StringCmd {
		return p.GetRange(ctx, key, 0, maxHeader)
	})
	if err != nil {
		return err
	}
	var records []session.Record
	for i, key := range keys {
		id, _ := s.name(recordKind, key)
		if r, ok := parse(id, []byte(starts[i].Val())); ok && r.UserID != "" {
			records = append(records, r)
		}
	}
	_, err = pipeline(ctx, s, records, func(p redis.Pipeliner, r session.Record) *redis.BoolCmd {
		return p.HSetNX(ctx, s.key(mirrorKind, r.UserID), mirrorField(r.ID), 0)
	})
	return err
}
