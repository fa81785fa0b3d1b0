package model

import (
	"context"
	"slices"

	"github.com/session/session"
)

// A ledger sets the events about one session against what happened to it.
type ledger struct {
	causes []session.EventKind // the ways in which somebody has ended it
	owed   bool                // one of them ended it while it lived, and got the store's answer
	told   []session.EventKind // the events that have reported its end
}

func (l *ledger) ended(cause session.EventKind, knowingly bool) {
	l.causes, l.owed = withOne(l.causes, cause), l.owed || knowingly
}

var endEvents = map[session.EventKind]*situation{
	session.EventLogout:    logoutReported,
	session.EventRevoked:   revocationReported,
	session.EventEvicted:   evictionReported,
	session.EventReplaced:  replacementReported,
	session.EventWithdrawn: withdrawalReported,
}

// onEvent checks that an event is true.
func (w *world) onEvent(ctx context.Context, e session.Event) {
	a := w.running
	if a == nil { // an audit
		return
	}
	w.t.Logf("#%d event %s", a.number, e.Kind)
	a.events = append(a.events, e)
	if ctx.Err() != nil {
		w.failf("the event %q has a context that is cancelled", e.Kind)
	}
	s := w.session(e.ID)
	if s == nil {
		if e.ID != "" || e.Kind != session.EventRejected && e.Kind != session.EventRevoked {
			w.failf("the event %+v names no session", e)
		}
		return
	}
	if e.UserID != s.user && !s.edited {
		w.failf("the event %+v is about a session of %q", e, s.user)
	}
	if reported, ends := endEvents[e.Kind]; ends {
		w.reach(reported)
		s.told = append(s.told, e.Kind)
		// A login whose cookie was withheld is over even if its record stays.
		// After a failed Delete, nothing tells who ended a session that is gone.
		unsure := s.deleteFailed && (s.fate == deleted || s.expired())
		if e.Kind != session.EventWithdrawn && !unsure && !slices.Contains(s.causes, e.Kind) {
			w.failf("the event %q is about a session that was ended by %q", e.Kind, s.causes)
		}
	}
}

// expectEvents checks how many events of a kind the running actor has caused since
// this was last asked.
func (w *world) expectEvents(kind session.EventKind, want int) {
	a, before := w.running, len(w.running.events)
	a.events = slices.DeleteFunc(a.events, func(e session.Event) bool { return e.Kind == kind })
	if got := before - len(a.events); got != want {
		w.failf("there were %d events %q, want %d", got, kind, want)
	}
}

func oneIf(ok bool) int {
	if ok {
		return 1
	}
	return 0
}

// auditEvents checks, when nothing is in flight, that the end of a login was reported.
func (w *world) auditEvents(s *modelSession) {
	if s.loggedIn && s.owed && len(s.told) == 0 {
		w.failf("a login was ended by %q, and no event says so", s.causes)
	}
	deletedAsWithdrawn := s.loggedIn && slices.Contains(s.causes, session.EventWithdrawn)
	if !s.withdrawn && (deletedAsWithdrawn || slices.Contains(s.told, session.EventWithdrawn)) {
		w.failf("a login was withdrawn, though its request lost no change and did not fail")
	}
}
