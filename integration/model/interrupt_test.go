package model

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/session/session"
)

// An interruption is a handler's second goroutine, which answers 500 while the first is in a
// store call. That withdraws the request's login under the call.
type interruption struct {
	bystander
	login *modelSession
}

func (i *interruption) deleting(s *modelSession) session.EventKind {
	if s != i.login {
		return ""
	}
	return session.EventWithdrawn
}

// interrupt lets the call go on before or after the login's record is deleted.
func (w *world) interrupt() {
	r := w.newRequest(&browser{}, cookies{})
	r.script = []step{{verb: login, user: pick(w.t, "user", users...)}}
	calls := pick(w.t, "calls", []verb{set, save}, []verb{save}, []verb{renew}, []verb{update})
	for _, v := range append(calls, dawdle) { // the handler waits for its goroutine
		r.script = append(r.script, step{verb: v})
	}
	first := w.send(r)
	for r.login == nil {
		w.turn(first, healthy)
	}

	second := w.start(&interruption{bystander{w: w}, r.login}, r.in, func(context.Context) {
		r.call.interrupted = true
		r.withdraw()
		r.writer.WriteHeader(http.StatusInternalServerError)
		r.checkHeader()
	})
	for r.call.verb != dawdle {
		if a := pick(w.t, "goroutine", first, second); !a.done {
			w.turn(a, faults.Draw(w.t, "fault"))
		} else {
			w.turn(first, healthy)
		}
	}
	w.finish(second)
	w.finish(first)
}

// updatedWithdrawn follows a write that was on its way when its login was withdrawn. Nobody has
// a token for that session, so only its times can be seen.
func (r *request) updatedWithdrawn(s *modelSession, rec session.Record, sent time.Time) {
	if c := &r.call; !c.wrote {
		c.wrote = true
		r.used(s, rec, sent)
	} else if c.verb != renew { // which undoes itself
		r.w.failf("%s wrote again to a session that its request has withdrawn", c.verb)
	}
}

// checkInterrupted follows a call whose login was withdrawn under it.
func (r *request) checkInterrupted(err error) {
	r.w.reach(withdrawnUnderCall)
	if err == nil || !r.call.broken && !errors.Is(err, session.ErrEnded) {
		r.w.failf("%s returned %v, though its login was withdrawn meanwhile", r.call.verb, err)
	}
}
