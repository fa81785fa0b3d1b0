package session

import (
	"context"
	"errors"
	"log/slog"
)

// Why a request's changes or login were given up.
var (
	errPanicked = errors.New("session: the handler panicked")
	errFailed   = errors.New("session: the request failed")
)

// dropChanges gives up changes that could not be stored, and takes back the login
// that they may have been meant to restrict. Until the header is out, a failure does
// that even if it lost nothing.
func (s *Session) dropChanges(op *operation, cause error, drop func(*view, error) bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if lost := drop(&s.view, cause); lost || s.out.open() {
		s.withdrawLocked(op, cause)
	}
}

// withdrawLocked takes back the request's login, if it has one: a request that fails
// may not have stored a value that restricts it, such as "needs second factor". The
// cookie is withheld at once, and the record deleted when op ends.
func (s *Session) withdrawLocked(op *operation, cause error) {
	g := s.out.withdraw()
	if g == nil {
		return
	}
	s.view.withdraw(g.held, cause)
	ctx, sent := op.ctx, !s.out.open()
	op.later(func() {
		// The call that failed may have used up its own time.
		op := s.m.begin(ctx)
		defer op.end()
		err := op.delete(g.id)
		finished := false
		s.locked(func() {
			over := err == nil || !sent // else the browser has a cookie that works
			if g.withdrawn = over; over && g.announced {
				op.emit(EventWithdrawn, g.id, g.userID)
			}
			// A store that hangs is worth a second wait only for that.
			if !over || err != nil && !errors.Is(err, context.DeadlineExceeded) {
				s.out.leave(litter{g.held, !over})
			}
			finished = s.out.phase == phaseFinished
		})
		if err != nil {
			op.log(slog.LevelError, "session: could not delete the record of a login that was taken back", "id", g.id, "error", err)
		}
		if finished {
			op.later(s.sweep)
		}
	})
}

// announce reports a login, and then its withdrawal if that has happened meanwhile.
func (s *Session) announce(ctx context.Context, g *grant) {
	s.m.emit(ctx, Event{EventLogin, g.id, g.userID})
	withdrawn := false
	s.locked(func() { g.announced, withdrawn = true, g.withdrawn })
	if withdrawn {
		s.m.emit(ctx, Event{EventWithdrawn, g.id, g.userID})
	}
}

// deleteUnused deletes a record whose token nobody got. One that stays behind opens
// nothing, but is listed, and counts towards MaxPerUser.
func (s *Session) deleteUnused(op *operation, h held) bool {
	op.reserve(0)
	err := op.delete(h.id)
	if err != nil {
		op.log(slog.LevelWarn, "session: could not delete the record of a failed login or write", "id", h.id, "error", err)
	}
	return err == nil
}

// sweep tries once more, with a time limit of its own, to delete what must go.
func (s *Session) sweep() {
	var litter []litter
	s.locked(func() { litter = s.out.takeLitter() })
	op := s.m.begin(&s.req.ctx)
	defer op.end()
	for _, l := range litter {
		if s.deleteUnused(op, l.held) && l.owesEvent {
			op.emit(EventWithdrawn, l.id, l.userID)
		}
	}
}

// dropUnsaved drops the unsaved changes, and with them the login that they followed.
func (s *Session) dropUnsaved(cause error) {
	changed := false
	if s.locked(func() { changed = len(s.view.pending) > 0 }); changed {
		op := s.m.begin(&s.req.ctx)
		defer op.end()
		s.dropChanges(op, cause, (*view).dropPending)
	}
}

// withdraw is withdrawLocked for a caller with neither the lock nor an operation.
func (s *Session) withdraw(cause error) {
	op := s.m.begin(&s.req.ctx)
	defer op.end()
	s.locked(func() { s.withdrawLocked(op, cause) })
}
