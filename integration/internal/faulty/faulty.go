// Package faulty has the store with which the integration tests inject a fault.
package faulty

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"

	"github.com/session/session"
)

// ErrDown is the error of a call that Fail has named.
var ErrDown = errors.New("the store is down")

// A Call is a method of session.Store.
type Call string

// These are all the calls.
const (
	Create    Call = "Create"
	Get       Call = "Get"
	Update    Call = "Update"
	Delete    Call = "Delete"
	List      Call = "List"
	DeleteAll Call = "DeleteAll"
)

// A Store passes each call on to a real store, unless it has been told to fail it.
// Any goroutine may tell it.
type Store struct {
	real session.Store
	hook atomic.Pointer[func(Call) error]
}

// New returns a Store over a new MemoryStore.
func New() *Store { return Wrap(session.NewMemoryStore(session.MemoryConfig{})) }

// Wrap returns a Store over store.
func Wrap(store session.Store) *Store { return &Store{real: store} }

// Before has f run before each call, in place of any earlier fault. If f returns an
// error, so does the call, and it does not reach the real store.
func (s *Store) Before(f func(Call) error) { s.hook.Store(&f) }

// Fail makes these calls return ErrDown, and all others work.
func (s *Store) Fail(calls ...Call) {
	s.Before(func(call Call) error {
		if slices.Contains(calls, call) {
			return ErrDown
		}
		return nil
	})
}

// Mend makes every call work.
func (s *Store) Mend() { s.hook.Store(nil) }

func (s *Store) fault(call Call) error {
	if f := s.hook.Load(); f != nil {
		return (*f)(call)
	}
	return nil
}

// Create implements session.Store.
func (s *Store) Create(ctx context.Context, r session.Record) error {
	if err := s.fault(Create); err != nil {
		return err
	}
	return s.real.Create(ctx, r)
}

// Get implements session.Store.
func (s *Store) Get(ctx context.Context, id string) (session.Record, error) {
	if err := s.fault(Get); err != nil {
		return session.Record{}, err
	}
	return s.real.Get(ctx, id)
}

// Update implements session.Store.
func (s *Store) Update(ctx context.Context, r session.Record, prev int64) error {
	if err := s.fault(Update); err != nil {
		return err
	}
	return s.real.Update(ctx, r, prev)
}

// Delete implements session.Store.
func (s *Store) Delete(ctx context.Context, id string) error {
	if err := s.fault(Delete); err != nil {
		return err
	}
	return s.real.Delete(ctx, id)
}

// List implements session.Store.
func (s *Store) List(ctx context.Context, userID string) ([]session.Record, error) {
	if err := s.fault(List); err != nil {
		return nil, err
	}
	return s.real.List(ctx, userID)
}

// DeleteAll implements session.Store.
func (s *Store) DeleteAll(ctx context.Context) error {
	if err := s.fault(DeleteAll); err != nil {
		return err
	}
	return s.real.DeleteAll(ctx)
}
