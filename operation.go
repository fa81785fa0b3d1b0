package session

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"time"
)

// errRetry is an attempt's way to ask for another. Callers never see it.
var errRetry = errors.New("session: try again")

const minBackoff, maxBackoff = 100 * time.Microsecond, 50 * time.Millisecond

// An operation is one call of the API. It holds all its waits and retries to one
// StoreTimeout, and belongs to the calling goroutine.
type operation struct {
	m     *Manager
	ctx   context.Context // the caller's
	after []func()

	reserved time.Duration // the end of the time limit, kept for a later step

	// checked is when a record was last seen not to have expired, and so counts
	// as the time of its use. Reading the clock again would cost a write 3%.
	checked time.Time

	// Each of these is zero until it is needed.
	deadline time.Time
	storeCtx context.Context
	cancel   context.CancelFunc
}

func (m *Manager) begin(ctx context.Context) *operation { return &operation{m: m, ctx: ctx} }

// end runs what was put off.
func (op *operation) end() {
	if op.cancel != nil {
		op.cancel()
	}
	for _, f := range op.after {
		f()
	}
}

// later puts f off until the operation holds nothing. Event and log handlers may
// call back into the session, and may be slow.
func (op *operation) later(f func()) { op.after = append(op.after, f) }

func (op *operation) emit(kind EventKind, id, userID string) {
	if m, ctx := op.m, op.ctx; m.cfg.OnEvent != nil {
		op.later(func() { m.emit(ctx, Event{kind, id, userID}) })
	}
}

func (op *operation) log(level slog.Level, msg string, args ...any) {
	m, ctx := op.m, op.ctx
	op.later(func() { m.log(ctx, level, msg, args...) })
}

// warn logs w the first time.
func (op *operation) warn(w warning) {
	if !op.m.warned[w].Swap(true) {
		op.log(slog.LevelWarn, warnings[w])
	}
}

func (op *operation) timeLeft() time.Duration {
	if op.deadline.IsZero() {
		op.deadline = time.Now().Add(op.m.cfg.StoreTimeout)
	}
	return time.Until(op.deadline) - op.reserved
}

// reserve keeps the last fifths of the time limit from the store calls that
// follow. A write that times out then leaves time to deal with its outcome.
func (op *operation) reserve(fifths int) {
	if op.cancel != nil {
		op.cancel()
	}
	op.reserved, op.storeCtx, op.cancel = op.m.cfg.StoreTimeout/5*time.Duration(fifths), nil, nil
}

// inMemory reports whether the store is one that never blocks.
func (op *operation) inMemory() bool {
	_, ok := op.m.cfg.Store.(*MemoryStore)
	return ok
}

// context returns the context for a store call. It has the caller's values but
// not its cancellation, so that hanging up cannot stop a save or a logout.
func (op *operation) context() context.Context {
	if op.inMemory() {
		return op.ctx // a timer would cost more than the call
	}
	if op.storeCtx == nil {
		op.bind(context.WithoutCancel(op.ctx))
	}
	return op.storeCtx
}

// limit makes the operation end with its caller's context, or within d.
func (op *operation) limit(d time.Duration) {
	op.deadline = time.Now().Add(min(d, op.m.cfg.StoreTimeout))
	op.bind(op.ctx)
}

func (op *operation) bind(ctx context.Context) {
	// Hiding the session keeps a store's logging or tracing hook from calling
	// Load, and waiting for the call that it is part of.
	op.storeCtx, op.cancel = context.WithTimeout(context.WithValue(ctx, contextKey{op.m}, nil), op.timeLeft())
}

// retry calls attempt until it returns something other than errRetry. The
// random pauses spread out writers that keep colliding.
func (op *operation) retry(attempt func() error) error {
	for backoff := time.Duration(0); ; backoff = min(max(2*backoff, minBackoff), maxBackoff) {
		if err := attempt(); err != errRetry {
			return err
		}
		time.Sleep(min(rand.N(backoff+1), op.timeLeft()))
	}
}

// lostRace returns errRetry, or a final error if the time is up.
func (op *operation) lostRace() error {
	if op.timeLeft() > 0 {
		return errRetry
	}
	return storeFailed("Update", fmt.Errorf("%w until StoreTimeout: %w", ErrConflict, context.DeadlineExceeded))
}

// now is the time to note a use with.
func (op *operation) now() time.Time {
	if op.checked.IsZero() {
		return time.Now()
	}
	return op.checked
}

// expired reads the clock, and checks r by it.
func (op *operation) expired(r *Record) bool {
	op.checked = time.Now()
	return r.expired(op.checked)
}
