package model

import (
	"context"
	"errors"
	"net/http"
	"slices"

	"github.com/session/session"
)

// saved checks a step at which the middleware saves by itself, and the header if
// that step sent it. Once the header is out, only the store shows a failure.
func (r *request) saved() {
	c := &r.call
	switch failure := r.response.Code == http.StatusServiceUnavailable; {
	case r.pending == changes{}:
		if c.wrote || failure && !r.headerSent {
			r.w.failf("a request with nothing to save wrote, or failed")
		}
	case failure, r.headerSent && c.broken && r.blocked == nil:
		r.returned(errStore)
	case c.broken && r.blocked == nil:
		r.w.failf("the save failed, and the handler's response went out")
	default:
		r.returned(r.blocked)
	}
	if !r.headerSent {
		r.checkHeader()
	}
}

// returned checks the result of the call in progress against what the store did.
func (r *request) returned(err error) {
	c, w := &r.call, r.w
	w.t.Logf("#%d %s: %v", w.running.number, c.step, err)
	newToken := c.verb == login || c.verb == renew
	needsCookie := newToken || r.fresh() && (c.verb == set || c.verb == update)
	w.expectEvents(session.EventLogin, oneIf(err == nil && c.verb == login))
	w.expectEvents(session.EventRenewed, oneIf(err == nil && c.verb == renew && c.wrote))
	w.expectEvents(session.EventCreated, oneIf(!newToken && c.issued != nil && !c.broken))
	r.checkSightingReported()

	switch {
	case c.interrupted:
		r.checkInterrupted(err)
		return
	case c.badWith:
		w.reach(givenValueRefused)
		if err == nil || c.usedStore {
			w.failf("a login with a value that Set would refuse used the store, or returned %v", err)
		}
		return
	// Until can pass between two attempts. As after a hang-up, the session that was open must stay.
	case c.verb == login && err != nil && r.untilPassed() && !c.wrote:
		w.reach(untilRefused)
		return
	case needsCookie && r.headerSent:
		w.reach(tooLateForCookie)
		if !errors.Is(err, session.ErrHeaderSent) || c.wrote {
			w.failf("%s needs a cookie after the header, and returned %v", c.verb, err)
		}
		return
	case newToken && errors.Is(err, context.Canceled):
		r.gaveUp()
	case r.blocked != nil && errors.Is(err, r.blocked):
		r.refused()
	case c.verb == save && !c.broken && r.blocked == nil && r.lost.after(r.pending) != losses{}:
		w.reach(saveKeptFailing)
		if err == nil {
			w.failf("Save returned nil after a change was lost")
		}
		r.succeeded()
	case err != nil:
		r.failed(err)
	case !r.resolved:
		w.failf("%s succeeded without an answer from the store", c.verb)
	default:
		r.succeeded()
	}
	r.counted = r.counted || c.verb == load && r.resolved
}

// gaveUp follows a login or Renew for a client that hung up.
func (r *request) gaveUp() {
	c := &r.call
	r.w.reachIf(c.verb == login, loginCancelled)
	r.w.reachIf(c.undone, renewUndone)
	stands := c.wrote && (c.verb == login || !c.undone && !c.broken && c.issued.session.live() && r.in.reads(c.issued.session))
	if r.ctx.Err() == nil || stands {
		r.w.failf("%s returned context.Canceled without cause, or changed the session", c.verb)
	}
}

// refused follows a call that found its session ended or unproven.
func (r *request) refused() {
	switch c := &r.call; {
	case c.wrote && c.verb != renew, c.verb == login, c.verb == logout, c.verb == set, c.verb == load && r.blocked == session.ErrEnded:
		r.w.failf("%s returned %q without cause", c.verb, r.blocked)
	case c.verb == touch:
		r.w.reach(touchFoundEnd)
	// What is unsaved when the header goes out is given up only when the handler returns.
	case c.verb == update, c.verb == pop, c.verb == save, c.verb == returns, c.verb.savesItself() && c.foundEnd:
		r.withdrawIfLost()
	}
}

// withdrawIfLost follows a call that failed. Only the loss of a change withdraws a login.
func (r *request) withdrawIfLost() {
	c := &r.call
	lost := r.pending != changes{}
	if c.verb == pop {
		lost = r.sees().keyed[c.key] != value{} || r.blocked == nil && r.pending.keyed[c.key] != nil
	}
	if lost || c.verb == update {
		r.withdraw()
	}
	r.w.reachIf(r.login != nil, loginOutlivedFailure)
}

// failed follows a call whose change may or may not be stored, and is not tried again.
func (r *request) failed(err error) {
	c := &r.call
	if !c.broken || c.confirmed {
		r.w.failf("%s failed with no cause in the store: %v", c.verb, err)
	}
	switch {
	case c.verb == save, c.verb.savesItself():
		r.withdrawIfLost()
		r.lost, r.pending = r.lost.and(r.pending), changes{}
	case c.verb == update, c.verb == pop:
		r.withdrawIfLost()
		r.lost.keys[c.key], r.pending.keyed[c.key] = r.lost.keys[c.key] || r.pending.keyed[c.key] != nil, nil
	case c.verb == logout:
		r.w.reachIf(r.login != nil, logoutFailedAfterLogin)
		r.withdraw()
	case (c.verb == login || c.verb == renew) && c.unsure:
		r.w.failf("%s did not read the record to learn the outcome of its write", c.verb)
	case c.verb == load && r.resolved:
		r.w.failf("Load failed because it could not record activity: %v", err)
	}
}

func (r *request) succeeded() {
	c := &r.call
	switch c.verb {
	case set, remove, add, take:
	case login:
		r.loggedIn()
	case logout:
		r.loggedOut()
	case load:
		if r.blocked == session.ErrUnproven {
			r.w.failf("Load succeeded for a device that has not proved itself")
		}
		r.checkRecorded()
	default:
		if r.blocked != nil {
			r.w.failf("%s succeeded, want %q", c.verb, r.blocked)
		}
		r.accepted()
	}
}

// accepted follows a call that needs a session which has not ended.
func (r *request) accepted() {
	switch r.call.verb {
	case touch:
		r.checkRecorded()
	case update, pop:
		r.modified()
	case renew:
		r.renewed()
	default:
		r.acknowledged(r.stored().with(r.pending))
		r.lost, r.pending = r.lost.after(r.pending), changes{}
	}
}

// acknowledged checks a call that reported success. If it wrote nothing, the
// store must hold want already.
func (r *request) acknowledged(want values) {
	switch c := &r.call; {
	case c.issued != nil:
		r.adopt(c.issued)
		r.issue(c.issued)
	case c.wrote:
	case r.token != nil && !r.usable():
		r.w.failf("%s succeeded under a dead token", c.verb)
	case want != r.stored():
		r.w.failf("an acknowledged write was lost: %s succeeded and stored nothing", c.verb)
	}
}

func (r *request) modified() {
	c := &r.call
	after := r.stored()
	if !c.wrote {
		if c.want = after.with(r.pending).keyed[c.key]; c.verb == update {
			c.want = c.want.incremented(c.user)
			after.keyed[c.key] = c.want
		} else if (c.want != value{}) {
			after.keyed[c.key] = value{}
		}
	}
	r.acknowledged(after)
	if c.got != c.want {
		r.w.failf("a write was lost or repeated: %s returned %+v, want %+v", c.verb, c.got, c.want)
	}
	if c.verb == pop && (c.got == value{}) {
		return // it changed nothing, so a Delete before it is still to be saved
	}
	r.w.reachIf(c.verb == pop, valuePopped)
	r.pending.keyed[c.key], r.lost.keys[c.key] = nil, false
}

func (r *request) renewed() {
	c := &r.call
	switch {
	case c.cancelled, c.wrote && r.ctx.Err() != nil:
		r.w.failf("Renew succeeded for a client that hung up")
	case r.token == nil:
	case !c.wrote, c.broken && !c.confirmed:
		r.w.failf("Renew succeeded, and had no sign that its token works")
	default:
		r.w.reachIf(c.confirmed, renewConfirmed)
		r.w.reachIf(r.in.LoginSecret && c.issued.session.user != "", secretRenewed)
		r.adopt(c.issued)
		r.issue(c.issued)
	}
}

func (r *request) loggedOut() {
	r.w.reachIf(r.headerSent && len(r.call.ended) > 0, lateLogout)
	r.checkAllEnded()
	own := r.ownMessages()
	switch {
	case r.cookieIsDead && r.fresh():
		r.w.reach(deadCookieDeleted)
		for _, t := range r.sent.tokens {
			r.staleProofs = withOne(r.staleProofs, t.session)
		}
		fallthrough
	case r.call.gone:
		r.blocked, r.cookie = nil, &setCookie{clearsSecret: r.in.LoginSecret}
	case !r.fresh(): // a login replaced the session, and the jar may hold its cookie
		r.blocked = session.ErrEnded
		r.retract()
	}
	r.token, r.held, r.marker, r.login, r.loginCookie = nil, nil, nil, nil, nil
	r.seen, r.pending, r.lost = snapshot{}, changes{}, losses{}
	r.enqueue(own)
	r.w.reachIf(r.pending.added != "", ownMessageCrossedLogout)
}

// checkAllEnded follows a login or logout that succeeded.
func (r *request) checkAllEnded() {
	if r.token != nil && r.token.session.live() || slices.ContainsFunc(r.held, (*modelSession).live) {
		r.w.failf("%s left alive a session that the request has a token for", r.call.verb)
	}
	r.w.reachIf(len(r.call.ended) > 1, severalEnded)
	r.w.reachIf(len(r.call.ended) > 0 && r.blocked == session.ErrUnproven, unprovenEnded)
	for _, s := range r.call.ended {
		if r.sent.hasProof(s) {
			r.staleProofs = withOne(r.staleProofs, s)
		}
	}
}

func (r *request) adopt(t *token) { r.token, r.blocked, r.seen = t, nil, t.snapshot() }

// checkView expects the session as the request last read or wrote it, with the
// request's own changes on top.
func (r *request) checkView() {
	if r.session == nil {
		return
	}
	if got, want := r.w.look(r.session), (view{r.seen.user, r.sees().keyed}); got != want {
		r.w.failf("a write was lost or made up: after %s a request sees %+v, want %+v", r.call.verb, got, want)
	}
	r.checkLastSeen()
}

// finished checks what a request leaves behind.
func (r *request) finished() {
	r.w.expectEvents(session.EventRejected, oneIf(r.rejected))
	for _, s := range r.w.sessions {
		if s.loginBy == r && (s.withdrawn || !s.loggedIn) && s.live() && !s.deleteFailed {
			r.w.failf("a login failed or was withdrawn, and its record stays")
		}
	}
}
