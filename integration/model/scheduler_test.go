package model

import (
	"context"
	"errors"
	"iter"
	"slices"
	"sync"
	"time"

	"github.com/session/session"
)

type fault string

const (
	healthy    fault = "none"
	refuse     fault = "fail before the call"
	loseAnswer fault = "fail after the call"
	disconnect fault = "the client hangs up"
)

var errStore = errors.New("the store is unreachable")

// A caller follows the store calls of one actor in the model.
type caller interface {
	// sending reports a store call as it is made, before its turn.
	sending(method string, deadline time.Time)
	// disturbed reports a store call that failed or lost a race.
	disturbed(method string, err error)
	// read reports that the caller has learned the state of s.
	read(s *modelSession)
	listed(user string)
	// created and updated report a write that was sent at the given time.
	created(r session.Record, sent time.Time) *modelSession
	updated(s *modelSession, r session.Record, sent time.Time)
	// deleting returns the event that goes with the deletion, or "" if the caller
	// has no right to it.
	deleting(s *modelSession) session.EventKind
}

// An actor is a request, a revocation, a device's POST or a write of activity, which runs
// only during its turns.
type actor struct {
	caller
	in        *instance
	number    int
	goroutine string
	resume    func() (struct{}, bool)
	stop      func()
	pause     func(struct{}) bool
	hangUp    context.CancelFunc
	fault     fault  // for its next store call
	next      string // that call's method; "" before its first turn
	events    []session.Event
	done      bool
}

type actorKey struct{}

// actorOf returns the actor that ctx comes from, or nil for an audit's.
func actorOf(ctx context.Context) *actor {
	a, _ := ctx.Value(actorKey{}).(*actor)
	return a
}

// start runs body up to its first store call.
func (w *world) start(c caller, in *instance, body func(context.Context)) *actor {
	w.started++
	ctx, cancel := context.WithCancel(context.Background())
	a := &actor{caller: c, in: in, number: w.started, hangUp: cancel}
	a.resume, a.stop = iter.Pull(func(pause func(struct{}) bool) {
		a.pause, a.goroutine = pause, goroutine()
		body(context.WithValue(ctx, actorKey{}, a))
	})
	w.actors = append(w.actors, a)
	w.turn(a, healthy)
	return a
}

// turn makes the store call that a is waiting for, and runs a up to its next one.
func (w *world) turn(a *actor, f fault) {
	if r, ok := a.caller.(*request); ok && a.next != "" {
		w.decideDebtsFor(r)
	}
	end := time.Now().Add(tick)
	a.fault, w.running = f, a
	if f == disconnect {
		w.t.Logf("#%d %s", a.number, f)
		a.hangUp()
	}
	_, more := a.resume()
	a.done, w.running = !more, nil
	if a.done {
		w.actors = slices.DeleteFunc(w.actors, func(other *actor) bool { return other == a })
	}
	w.sleep(time.Until(end))
}

// sleep lets time pass, in which the managers' timers may start writes.
func (w *world) sleep(d time.Duration) {
	time.Sleep(d)
	w.followDebts()
	w.verify()
}

func (w *world) finish(a *actor) {
	for !a.done {
		w.turn(a, healthy)
	}
}

// stop unwinds the actors that a failed history leaves behind.
func (w *world) stop() {
	close(w.store.stopped)
	for _, a := range slices.Backward(w.actors) { // a handler waits for its second goroutine
		w.running = a
		a.stop()
	}
}

// A scheduledStore holds each call until its actor's turn, injects that turn's
// fault, and tells the model what was applied.
type scheduledStore struct {
	w              *world
	real           session.Store
	returnsExpired bool // as a store with a slow clock does
	stopped        chan struct{}

	mu        sync.Mutex
	lateCalls []*lateCall // that the scheduler has not seen yet
}

func (s *scheduledStore) call(ctx context.Context, method, id string, apply func(*actor) error) error {
	w, a, writes := s.w, s.w.running, method != "Get" && method != "List"
	if a == nil {
		w.failf("a passive request that only reads called %s", method)
		return errStore
	}
	deadline, _ := ctx.Deadline()
	a.sending(method, deadline)
	a.next = method
	if !a.pause(struct{}{}) {
		return errStore
	}
	w.calls++

	err := ctx.Err()
	switch {
	case err == context.Canceled:
		w.failf("a client that hung up stopped a store's %s", method)
	case err != nil:
		w.reach(storeTimedOut)
	case a.fault == refuse, a.fault == loseAnswer && !writes:
		w.reachIf(writes, writeRefused)
		err = errStore
	default:
		err = apply(a)
		w.reachIf(errors.Is(err, session.ErrConflict), conflict)
		if a.fault == loseAnswer {
			w.reachIf(err == nil, answerLost)
			err = errStore
		}
	}
	if errors.Is(err, session.ErrNotFound) && writes {
		a.read(w.session(id))
	} else if err != nil && !errors.Is(err, session.ErrNotFound) {
		a.disturbed(method, err)
	}
	w.t.Logf("#%d store.%s(%d): %v (fault: %s)", a.number, method, slices.Index(w.sessions, w.session(id)), err, a.fault)
	return err
}

func (s *scheduledStore) Get(ctx context.Context, id string) (r session.Record, err error) {
	err = s.route(ctx, "Get", id, func() (err error) {
		r, err = s.get(ctx, id)
		return err
	})
	return r, err
}

func (s *scheduledStore) get(ctx context.Context, id string) (r session.Record, err error) {
	get := func() error {
		r, err = s.real.Get(ctx, id)
		if m := s.w.session(id); s.returnsExpired && m != nil && m.fate != deleted && m.expired() {
			r, err = m.record, nil
		}
		return err
	}
	if s.w.running == nil { // an audit
		err = get()
		return r, err
	}
	err = s.call(ctx, "Get", id, func(a *actor) error {
		a.read(s.w.session(id))
		return get()
	})
	return r, err
}

// mostListed keeps a manager from deleting on several goroutines, which turns
// cannot order. A longer List fails.
const mostListed = 16

func (s *scheduledStore) List(ctx context.Context, userID string) (records []session.Record, err error) {
	if s.w.running == nil { // an audit
		return s.real.List(ctx, userID)
	}
	err = s.call(ctx, "List", "", func(a *actor) error {
		if records, err = s.real.List(ctx, userID); len(records) > mostListed {
			return errStore
		}
		a.listed(userID)
		return err
	})
	return records, err
}

func (s *scheduledStore) Create(ctx context.Context, r session.Record) error {
	sent := time.Now()
	return s.call(ctx, "Create", r.ID, func(a *actor) error {
		if s.w.session(r.ID) != nil {
			s.w.failf("an old ID is used for a new record")
		}
		err := s.real.Create(ctx, r)
		if err == nil {
			m := a.created(r, sent)
			s.w.sessions = append(s.w.sessions, m)
			s.w.noteBytes(a.in, m, r.Data)
		}
		return err
	})
}

func (s *scheduledStore) Update(ctx context.Context, r session.Record, prev int64) error {
	return s.route(ctx, "Update", r.ID, func() error { return s.update(ctx, r, prev) })
}

func (s *scheduledStore) update(ctx context.Context, r session.Record, prev int64) error {
	sent := time.Now()
	return s.call(ctx, "Update", r.ID, func(a *actor) error {
		err := s.real.Update(ctx, r, prev)
		if err != nil {
			return err
		}
		m := s.w.session(r.ID)
		if !m.live() || !a.in.reads(m) || !r.Deadline.Equal(m.record.Deadline) {
			s.w.failf("a record that had ended or was corrupt was written again, or its deadline moved")
		}
		a.updated(m, r, sent)
		if m.fate == replaced {
			m.ended(session.EventReplaced, a.fault != loseAnswer)
		}
		m.record = r
		s.w.noteBytes(a.in, m, r.Data)
		s.w.unaudited = append(s.w.unaudited, m)
		return nil
	})
}

func (s *scheduledStore) Delete(ctx context.Context, id string) error {
	inTime := ctx.Err() == nil
	err := s.call(ctx, "Delete", id, func(a *actor) error {
		if m := s.w.session(id); m != nil {
			isSession := m.live() && !a.in.mayHaveRefused(m)
			m.ended(s.deleted(a, m), isSession && a.fault != loseAnswer)
		}
		return s.real.Delete(ctx, id)
	})
	// Withdrawing a login has a time limit of its own.
	if m := s.w.session(id); err != nil && m != nil && (inTime || !m.loggedIn) {
		m.deleteFailed = true
	}
	return err
}

func (s *scheduledStore) DeleteAll(ctx context.Context) error {
	return s.call(ctx, "DeleteAll", "", func(a *actor) error {
		for _, m := range s.w.sessions {
			s.deleted(a, m)
		}
		return s.real.DeleteAll(ctx)
	})
}

func (s *scheduledStore) deleted(c caller, m *modelSession) session.EventKind {
	kind := c.deleting(m)
	if kind == "" && m.live() {
		s.w.failf("a session of %q was deleted by a call that had no right to", m.user)
	}
	m.fate = deleted
	s.w.unaudited = append(s.w.unaudited, m)
	return kind
}

// A bystander is the base of a caller that is not a request with a session. It
// objects to every write.
type bystander struct {
	w      *world
	broken bool // a store call failed
}

func (b *bystander) disturbed(_ string, err error) {
	b.broken = b.broken || !errors.Is(err, session.ErrConflict)
}

func (b *bystander) sending(string, time.Time)                {}
func (b *bystander) read(*modelSession)                       {}
func (b *bystander) listed(string)                            {}
func (b *bystander) deleting(*modelSession) session.EventKind { return "" }

func (b *bystander) created(r session.Record, _ time.Time) *modelSession {
	b.w.failf("a revocation or a device created a record")
	return &modelSession{record: r}
}

func (b *bystander) updated(*modelSession, session.Record, time.Time) {
	b.w.failf("a revocation or a refresh rewrote a record")
}
