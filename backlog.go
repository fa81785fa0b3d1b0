package session

import (
	"context"
	"errors"
	"fmt"
	"net"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"github.com/session/session/internal/record"
)

// This file holds the activity that a manager has seen and not stored yet, and writes it
// where no request waits for it.

const (
	maxLateWrites = 1 << 10 // under way at once; others wait for their turn
	maxDebts      = 1 << 14 // past this, a use goes unrecorded, as if its write had failed
)

var errBacklogFull = errors.New("session: the store is too far behind")

// A debt is one session's activity that the store does not have yet. All requests that
// load the session meanwhile share it.
type debt struct {
	id, userID string
	usedAt     atomic.Int64 // Unix nanoseconds

	// backlog.mu guards these until the debt is released. Then they are its write's.
	timer    *time.Timer // releases it, if no request does so first
	released bool        // its write has been asked for, or is not needed
	ctx      context.Context
	rec      *record.Record // to build the write on
}

// showIn adds the activity to r, which must be the caller's own copy.
func (d *debt) showIn(r *record.Record, idleTimeout time.Duration) {
	if at := time.Unix(0, d.usedAt.Load()); r.ActivityDue(at, idleTimeout) {
		r.MarkActive(at, idleTimeout)
	}
}

// A backlog is a manager's debts. Without any, it has no goroutine and no timer.
type backlog struct {
	m *Manager

	mu      sync.Mutex
	debts   map[string]*debt // by session
	writing int
	waiting []*debt // released while maxLateWrites were under way, oldest first
}

// add notes that r's session was used at now. Unless the debt is released within
// lateWriteDelay, overdue is called. It returns nil if the backlog is full.
func (b *backlog) add(r *record.Record, now time.Time, overdue func()) *debt {
	b.mu.Lock()
	defer b.mu.Unlock()
	if d := b.debts[r.ID]; d != nil {
		known := *r
		if d.showIn(&known, b.m.cfg.IdleTimeout); known.ActivityDue(now, b.m.cfg.IdleTimeout) {
			d.usedAt.Store(now.UnixNano())
		}
		return d
	}
	if len(b.debts) >= maxDebts {
		return nil
	}
	d := &debt{id: r.ID, userID: r.UserID, timer: time.AfterFunc(lateWriteDelay, overdue)}
	d.usedAt.Store(now.UnixNano())
	b.debts[d.id] = d
	return d
}

// release starts d's write, unless another request has. The caller knows the session's
// record as r, which is nil if the session has ended.
func (b *backlog) release(ctx context.Context, d *debt, r *record.Record) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if d.released {
		return
	}
	d.timer.Stop()
	d.released, d.timer = true, nil // the timer holds on to its request
	if r == nil || !r.ActivityDue(time.Unix(0, d.usedAt.Load()), b.m.cfg.IdleTimeout) {
		delete(b.debts, d.id)
		return
	}
	d.ctx, d.rec = ctx, r
	b.waiting = append(b.waiting, d)
	b.startNext()
}

// startNext starts the write that has waited longest, if there is room for one.
func (b *backlog) startNext() {
	if len(b.waiting) > 0 && b.writing < maxLateWrites {
		b.writing++
		go b.write(b.waiting[0])
		b.waiting[0], b.waiting = nil, b.waiting[1:]
	}
}

func (b *backlog) write(d *debt) {
	usedAt := d.usedAt.Load()
	defer b.finish(d, usedAt)
	defer func() {
		if p := recover(); p != nil { // no net/http is above this goroutine to keep the process running
			b.m.logUnrecorded(d.ctx, d.id, fmt.Errorf("panic: %v\n%s", p, debug.Stack()))
		}
	}()
	op := b.m.newOperation(d.ctx)
	defer op.end()
	if err := op.storeActivity(d.rec, time.Unix(0, usedAt)); err != nil && err != ErrNotFound {
		b.m.logUnrecorded(d.ctx, d.id, err)
	}
}

// finish follows the write of a use. If that has failed, the session's next load owes
// the activity again.
func (b *backlog) finish(d *debt, usedAt int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.writing--
	if d.usedAt.Load() == usedAt {
		delete(b.debts, d.id)
	} else { // the session was used again meanwhile
		b.waiting = append(b.waiting, d)
	}
	b.startNext()
}

// of returns the debts of a user's sessions, by session.
func (b *backlog) of(userID string) map[string]*debt {
	b.mu.Lock()
	defer b.mu.Unlock()
	debts := map[string]*debt{}
	for id, d := range b.debts {
		if d.userID == userID {
			debts[id] = d
		}
	}
	return debts
}

// storeActivity records that r's session was used at the given time, unless another write
// has done so, or the token that used it has stopped working.
func (op *operation) storeActivity(r *record.Record, at time.Time) error {
	claim, idleTimeout := r.Claim(), op.m.cfg.IdleTimeout
	return op.retry(func() (err error) {
		if r == nil {
			var verdict record.Verdict
			if r, verdict, err = op.lookUp(claim); verdict != record.Live {
				return err
			}
		}
		if !r.ActivityDue(at, idleTimeout) || r.Expired(time.Now()) {
			return nil
		}
		next := *r
		next.MarkActive(at, idleTimeout)
		r = nil // another attempt must read it first
		return op.update(&next)
	})
}

// logUnrecorded reports a use that could not be stored, once a minute at most. An app that
// has closed its store is shutting down, and needs no telling.
func (m *Manager) logUnrecorded(ctx context.Context, id string, err error) {
	if !errors.Is(err, net.ErrClosed) {
		m.quietLog.Error(ctx, "session: could not record activity", "id", id, "error", err)
	}
}
