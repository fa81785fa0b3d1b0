package apitest

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/session/session"
)

// A spyStore records the calls to a real store and injects faults. Like a store
// on the network, it fails when its context has ended.
type spyStore struct {
	session.Store

	mu    sync.Mutex
	calls []string
	hook  hook
}

// A hook stands in for a call, and may make it with real.
type hook func(ctx context.Context, call string, real func() error) error

func (s *spyStore) intercept(h hook) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.hook = h
}

func (s *spyStore) heal() { s.intercept(nil) }

// fail makes the named calls fail, or all of them.
func (s *spyStore) fail(calls ...string) {
	s.intercept(func(_ context.Context, call string, real func() error) error {
		if len(calls) == 0 || slices.Contains(calls, call) {
			return errDown
		}
		return real()
	})
}

// freeze makes every call wait for its context to end.
func (s *spyStore) freeze() {
	s.intercept(func(ctx context.Context, _ string, _ func() error) error {
		<-ctx.Done()
		return ctx.Err()
	})
}

// once replaces the next call with the given name.
func (s *spyStore) once(name string, f func(real func() error) error) {
	var used atomic.Bool
	s.intercept(func(_ context.Context, call string, real func() error) error {
		if call == name && !used.Swap(true) {
			return f(real)
		}
		return real()
	})
}

// before runs f just before the next call with the given name.
func (s *spyStore) before(name string, f func()) {
	s.once(name, func(real func() error) error { f(); return real() })
}

// loseAnswer applies the next call with the given name, and reports a failure.
func (s *spyStore) loseAnswer(name string) {
	s.once(name, func(real func() error) error { _ = real(); return errDown })
}

// failOnce fails the next call with the given name, without applying it.
func (s *spyStore) failOnce(name string) { s.once(name, func(func() error) error { return errDown }) }

// hang makes the next call with the given name wait for its context to end.
func (s *spyStore) hang(name string, apply bool) {
	var used atomic.Bool
	s.intercept(func(ctx context.Context, call string, real func() error) error {
		if call != name || used.Swap(true) {
			return real()
		}
		if apply {
			_ = real()
		}
		<-ctx.Done()
		return ctx.Err()
	})
}

// takeCalls returns the calls since it was last called.
func (s *spyStore) takeCalls() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	calls := s.calls
	s.calls = nil
	return calls
}

func (s *spyStore) call(ctx context.Context, name string, real func() error) error {
	s.mu.Lock()
	s.calls = append(s.calls, name)
	h := s.hook
	s.mu.Unlock()
	if err := ctx.Err(); err != nil {
		return err
	}
	if h != nil {
		return h(ctx, name, real)
	}
	return real()
}

func (s *spyStore) Create(ctx context.Context, r session.Record) error {
	return s.call(ctx, "Create", func() error { return s.Store.Create(ctx, r) })
}

func (s *spyStore) Get(ctx context.Context, id string) (r session.Record, err error) {
	err = s.call(ctx, "Get", func() error { r, err = s.Store.Get(ctx, id); return err })
	return r, err
}

func (s *spyStore) Update(ctx context.Context, r session.Record, prev int64) error {
	return s.call(ctx, "Update", func() error { return s.Store.Update(ctx, r, prev) })
}

func (s *spyStore) Delete(ctx context.Context, id string) error {
	return s.call(ctx, "Delete", func() error { return s.Store.Delete(ctx, id) })
}

func (s *spyStore) List(ctx context.Context, userID string) (rs []session.Record, err error) {
	err = s.call(ctx, "List", func() error { rs, err = s.Store.List(ctx, userID); return err })
	return rs, err
}

func (s *spyStore) DeleteAll(ctx context.Context) error {
	return s.call(ctx, "DeleteAll", func() error { return s.Store.DeleteAll(ctx) })
}

// A hoardingStore breaks the contract: it hands back and updates expired records.
type hoardingStore struct {
	session.Store
	expiry sync.Map
}

func (s *hoardingStore) hide(r session.Record) session.Record {
	s.expiry.Store(r.ID, r.ExpiresAt)
	r.ExpiresAt = time.Now().AddDate(10, 0, 0)
	return r
}

func (s *hoardingStore) restore(r session.Record) session.Record {
	if at, ok := s.expiry.Load(r.ID); ok {
		r.ExpiresAt = at.(time.Time)
	}
	return r
}

func (s *hoardingStore) Create(ctx context.Context, r session.Record) error {
	return s.Store.Create(ctx, s.hide(r))
}

func (s *hoardingStore) Update(ctx context.Context, r session.Record, prev int64) error {
	return s.Store.Update(ctx, s.hide(r), prev)
}

func (s *hoardingStore) Get(ctx context.Context, id string) (session.Record, error) {
	r, err := s.Store.Get(ctx, id)
	return s.restore(r), err
}

func (s *hoardingStore) List(ctx context.Context, userID string) ([]session.Record, error) {
	records, err := s.Store.List(ctx, userID)
	for i := range records {
		records[i] = s.restore(records[i])
	}
	return records, err
}
