package session

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"
)

// errRetry is an attempt's way to ask for another. Callers never see it.
var errRetry = errors.New("session: try again")

const (
	minBackoff = 100 * time.Microsecond
	maxBackoff = 50 * time.Millisecond
)

// An operation is one call of the API on its way through the store. It holds
// all its store calls and retries to one StoreTimeout.
type operation struct {
	m   *Manager
	ctx context.Context // the caller's

	// Each of these is zero until it is needed.
	clock    time.Time // as read since the last wait
	deadline time.Time
	storeCtx context.Context
	cancel   context.CancelFunc
}

func (m *Manager) begin(ctx context.Context) *operation { return &operation{m: m, ctx: ctx} }

func (op *operation) end() {
	if op.cancel != nil {
		op.cancel()
	}
}

// now reads the clock once for all the checks between two waits. Whatever may
// take a while must call waited.
func (op *operation) now() time.Time {
	if op.clock.IsZero() {
		op.clock = time.Now()
	}
	return op.clock
}

func (op *operation) waited() { op.clock = time.Time{} }

func (op *operation) timeLeft() time.Duration {
	if op.deadline.IsZero() {
		op.deadline = time.Now().Add(op.m.cfg.StoreTimeout)
	}
	return time.Until(op.deadline)
}

// context returns the context for a store call. It has the caller's values but
// not its cancellation, so that hanging up cannot stop a save or a logout.
func (op *operation) context() context.Context {
	op.waited()
	if _, ok := op.m.cfg.Store.(*MemoryStore); ok {
		return op.ctx // it never blocks, and a timer would cost more than the call
	}
	if op.storeCtx == nil {
		// The session is locked while the store runs. Hiding it keeps a store's
		// logging or tracing hook from calling Load and waiting for itself.
		ctx := context.WithValue(context.WithoutCancel(op.ctx), contextKey{op.m}, nil)
		op.storeCtx, op.cancel = context.WithTimeout(ctx, op.timeLeft())
	}
	return op.storeCtx
}

// retry calls attempt until it returns something other than errRetry. The
// random pauses spread out writers that keep colliding.
func (op *operation) retry(attempt func() error) error {
	for backoff := time.Duration(0); ; backoff = min(max(2*backoff, minBackoff), maxBackoff) {
		if err := attempt(); err != errRetry {
			return err
		}
		time.Sleep(min(rand.N(backoff+1), op.timeLeft()))
		op.waited()
	}
}

// lostRace returns errRetry, or a final error if the time is up.
func (op *operation) lostRace() error {
	if op.timeLeft() > 0 {
		return errRetry
	}
	return storeFailed("Update", fmt.Errorf("%w until StoreTimeout: %w", ErrConflict, context.DeadlineExceeded))
}

// get reads a record into r, undecoded. It returns ErrNotFound itself if the
// record is absent, or expired whatever the store thinks.
func (op *operation) get(id string, r *record) error {
	stored, err := op.m.cfg.Store.Get(op.context(), id)
	if errors.Is(err, ErrNotFound) || err == nil && stored.expired(op.now()) {
		return ErrNotFound
	}
	*r = record{Record: stored}
	return storeFailed("Get", err)
}

// create stores r as a new record.
func (op *operation) create(r *record) error {
	r.encode()
	r.Version = newVersion()
	return storeFailed("Create", op.m.cfg.Store.Create(op.context(), r.Record))
}

// update stores r over the version that it was read as. It returns ErrNotFound
// itself if the record is gone, and errRetry if another write came first.
func (op *operation) update(r *record) error {
	prev := r.Version
	r.encode()
	r.Version = newVersion()
	err := op.m.cfg.Store.Update(op.context(), r.Record, prev)
	switch {
	case errors.Is(err, ErrConflict):
		return op.lostRace()
	case errors.Is(err, ErrNotFound):
		return ErrNotFound
	}
	return storeFailed("Update", err)
}

func (op *operation) delete(id string) error {
	return storeFailed("Delete", op.m.cfg.Store.Delete(op.context(), id))
}

// newVersion has to differ from other writers' versions, not to be secret.
func newVersion() int64 { return 1 + rand.Int64N(1<<53) }
