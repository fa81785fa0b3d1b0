package model

import (
	"bytes"
	"context"
	"runtime"
	"slices"
	"time"

	"github.com/session/session"
)

// goroutine names the calling goroutine. Nothing else tells a request's own store calls
// from those that the manager makes beside it, with the same context values.
func goroutine() string {
	var buf [32]byte
	name, _, _ := bytes.Cut(buf[:runtime.Stack(buf[:], false)], []byte("["))
	return string(name)
}

// A lateCall is a store call from a goroutine of a manager's own. That goroutine touches
// nothing of the model: it waits while the scheduler makes the call for it.
type lateCall struct {
	ctx        context.Context
	method, id string
	goroutine  string
	sent       time.Time
	run        func() error
	answer     chan error
}

// route runs a call, or hands it to the scheduler if it comes from a manager's goroutine.
func (s *scheduledStore) route(ctx context.Context, method, id string, run func() error) error {
	a := actorOf(ctx)
	if a == nil && method == "Get" { // an audit
		return run()
	}
	c := &lateCall{ctx, method, id, goroutine(), time.Now(), run, make(chan error)}
	if a != nil && a.goroutine == c.goroutine || c.goroutine == s.w.goroutine {
		return run()
	}
	s.mu.Lock()
	s.lateCalls = append(s.lateCalls, c)
	s.mu.Unlock()
	select {
	case err := <-c.answer:
		return err
	case <-s.stopped:
		return errStore
	}
}

// takeLateCalls removes and returns the waiting calls that match, oldest first.
func (s *scheduledStore) takeLateCalls(match func(*lateCall) bool) (taken []*lateCall) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.lateCalls = slices.DeleteFunc(s.lateCalls, func(c *lateCall) bool {
		if !match(c) {
			return false
		}
		taken = append(taken, c)
		return true
	})
	return taken
}

// A lateWrite stores a debt's activity, on the manager's goroutine.
type lateWrite struct {
	bystander
	debt   *debt
	token  *token
	seen   snapshot
	usedAt time.Time
	began  time.Time
	next   *lateCall

	wrote, foundEnd bool
}

// startLateWrite makes an actor of the goroutine that has made its first call.
func (w *world) startLateWrite(c *lateCall) {
	var sh *share
	if a := actorOf(c.ctx); a != nil {
		if r, ok := a.caller.(*request); ok {
			sh = r.owed
		}
	}
	switch {
	case sh == nil || sh.session.record.ID != c.id:
		w.failf("a manager called %s by itself, for a request that owes no activity", c.method)
		return
	case sh.write != nil:
		w.failf("a manager has two writes of one session's activity under way")
		return
	case !slices.Contains(w.debts, sh.debt):
		w.failf("a manager wrote activity that was written, carried or dropped before")
		return
	case sh.writer != nil:
		w.reach(usedDuringWrite)
	case !sh.mayStart(), sh.saving():
		w.failf("activity is written while a save of #%d could still carry it", sh.request.actor.number)
	case !sh.needsWrite(c.sent) && !sh.session.withdrawn:
		w.failf("activity is written that #%d has carried, or whose session it knows to have ended", sh.request.actor.number)
	}
	w.reachIf(sh.writer == nil && !sh.responded() && sh.slow > 0, writtenWhenOverdue)

	l := &lateWrite{bystander: bystander{w: w}, debt: sh.debt, token: sh.token, seen: sh.seen, usedAt: sh.usedAt, began: c.sent}
	sh.writer, sh.write = sh, l
	w.started++
	a := &actor{caller: l, in: sh.in, number: w.started, hangUp: sh.request.actor.hangUp, stop: func() {}}
	a.pause = func(struct{}) bool { return true } // the goroutine has waited for its turn already
	a.resume = func() (struct{}, bool) { return struct{}{}, l.goOn(a) }
	w.actors = append(w.actors, a)
	w.t.Logf("#%d writes the activity of #%d", a.number, sh.request.actor.number)
	l.await(a, c)
}

// await checks the write's next call, which then waits for its turn.
func (l *lateWrite) await(a *actor, c *lateCall) {
	l.next, a.next = c, c.method
	if deadline, _ := c.ctx.Deadline(); !deadline.Equal(l.began.Add(a.in.StoreTimeout)) {
		l.w.failf("a write of activity may take %v, want StoreTimeout", deadline.Sub(l.began))
	}
	if l.over() || c.method == "Update" && !c.sent.Before(l.seen.expiresAt) && !l.debt.session.withdrawn {
		l.w.failf("a write of activity calls %s with nothing left to do, or for a session that has expired", c.method)
	}
}

func (l *lateWrite) over() bool {
	return l.wrote || l.broken || l.foundEnd || !l.debt.in.activityDue(l.debt.session, l.seen, l.usedAt)
}

// goOn makes the waiting call, and reports whether the goroutine has made another.
func (l *lateWrite) goOn(a *actor) bool {
	w, d, last := l.w, l.debt, l.next
	last.answer <- last.run()
	time.Sleep(tick / 5) // longer than its pause before a retry
	if next := w.store.takeLateCalls(func(c *lateCall) bool { return c.goroutine == last.goroutine }); len(next) > 0 {
		l.await(a, next[0])
		return true
	}
	if !l.over() {
		w.failf("a write of activity gave up on a healthy store")
	}
	if l.broken {
		w.reach(lateWriteFailed)
		d.in.troubled = d.session
	}
	if d.write = nil; d.usedAt.Equal(l.usedAt) {
		w.forget(d)
	}
	return false
}

func (l *lateWrite) read(s *modelSession) {
	if s.live() && l.token.current() && l.debt.in.reads(s) {
		l.seen = l.token.snapshot()
		l.w.reachIf(l.over(), lateWriteOvertaken)
		return
	}
	l.foundEnd = true
	l.w.reachIf(s.fate != open, lateWriteFoundEnd)
	l.w.reachIf(s.fate == open && s.expired(), lateWriteFoundExpiry)
	l.w.reachIf(s.live() && !l.token.current(), lateWriteFoundRenewal)
}

// updated changes nothing but the session's times, so an audit shows any write that was undone.
func (l *lateWrite) updated(s *modelSession, rec session.Record, _ time.Time) {
	w, in := l.w, l.debt.in
	if s != l.debt.session || !l.token.current() || !in.activityDue(s, l.token.snapshot(), l.usedAt) {
		w.failf("activity was written under a token that had stopped working, or when it was not due")
	}
	l.wrote, s.lastSeen = true, later(s.lastSeen, l.usedAt)
	if s.expiresAt = in.expiryIfUsedAt(s, s.lastSeen); !rec.ExpiresAt.Equal(s.expiresAt) {
		w.failf("the write of a use at %v moved the expiry from %v to %v, want %v", l.usedAt, s.record.ExpiresAt, rec.ExpiresAt, s.expiresAt)
	}
	w.reach(writtenLate)
	w.reachIf(s.idle > 0, ownIdleSlid)
	w.reachIf(l.next.sent.After(l.began) || l.seen != l.debt.writer.seen, lateWriteRetried)
	w.reachIf(in.troubled != nil && in.troubled != s, writtenAfterOthersFailure)
	w.reachIf(slices.ContainsFunc(w.debtsOn(in), func(d *debt) bool { return d.write != nil && d.write.began.Before(l.began) }), writtenPastOthersWrite)
}

// lateWrites returns the writes of activity that are under way.
func (w *world) lateWrites() []*actor {
	return slices.DeleteFunc(slices.Clone(w.actors), func(a *actor) bool {
		_, late := a.caller.(*lateWrite)
		return !late
	})
}
