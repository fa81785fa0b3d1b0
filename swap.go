package session

import (
	"bytes"
	"context"
	"errors"

	"github.com/session/session/internal/format"
)

// errOutdated is an attempt's way to ask for the new value. Callers never see it.
var errOutdated = errors.New("session: the value has changed")

// A swap is one Update or Pop.
type swap struct {
	name      string
	pops      bool
	old, next []byte
	refusal   error // what the function returned in place of next
	called    bool
	reread    bool // the store has been read during this call
}

func (w *swap) writes() bool { return w.refusal == nil && (w.old != nil || w.next != nil) }

// modify stores f's result in place of the value that f was given, and calls f
// again if that value has changed meanwhile. f runs with neither lock nor turn.
func (s *Session) modify(ctx context.Context, w swap, f func(old []byte) ([]byte, error)) error {
	op := s.m.begin(ctx)
	defer op.end()
	attempt := func() error { return s.inTurn(op, func() error { return s.trySwap(op, &w) }) }
	err := op.retry(func() error {
		err := attempt()
		if err == errOutdated {
			w.next, w.refusal = f(w.old)
			w.called = true
			err = attempt()
		}
		if err == errOutdated {
			return op.lostRace()
		}
		return err
	})
	if isStoreError(err) || err == ErrEnded {
		s.dropChanges(op, err, func(v *view, _ error) bool { return !w.pops || v.value(w.name) != nil })
	}
	if err != nil {
		return err
	}
	return w.refusal
}

func (s *Session) trySwap(op *operation, w *swap) error {
	s.locked(func() {
		if w.called && !w.writes() && !w.reread {
			s.view.doubt() // with no write to fail, only a read shows that old is current
		}
		w.reread = w.reread || s.view.stale
	})
	r, err := s.sync(op)
	s.locked(func() {
		if now := s.view.value(w.name); err == nil && (!w.called || !bytes.Equal(w.old, now)) {
			w.old, w.called, err = now, false, errOutdated
		} else if err == nil && w.writes() {
			_, err = s.admit(op, w.name, w.next)
		}
		s.view.freezeOne(w.name)
	})
	if err == nil && w.writes() {
		err = s.write(op, r, format.Changes{{Name: w.name, Value: w.next}})
	}
	if isStoreError(err) {
		// An unsaved Set that f built on may be stored now, and must not be again.
		s.dropChanges(op, err, (*view).dropFrozen)
	}
	return err
}
