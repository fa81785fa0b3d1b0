package model

import (
	"slices"
	"time"
)

// lateWriteDelay is how long a manager waits for a save to carry a request's activity.
const lateWriteDelay = time.Second

// A debt is activity that one manager has seen of a session, and that no page waited for.
// The requests that load the session there share it, until its write is over.
type debt struct {
	in      *instance
	session *modelSession
	usedAt  time.Time
	overdue time.Time
	shares  []*share // oldest first

	writer *share     // the request that its write goes by, once that has started
	write  *lateWrite // nil unless one is under way
}

// A share is one request's part in a debt.
type share struct {
	*debt
	request *request
	token   *token   // the last that the request had for the session
	seen    snapshot // and what it last saw of it
	slow    int      // the request's step when the debt became overdue, or 0

	// While a request is in the middle of a call, nothing shows whether the manager
	// has already dropped a debt that needs no write.
	mayBeDropped bool
}

// owe follows a Load that has left its activity to the manager.
func (r *request) owe(at time.Time) {
	w, s := r.w, r.token.session
	d := w.debtOf(r.in, s)
	switch {
	case d == nil:
		d = &debt{in: r.in, session: s, usedAt: at, overdue: time.Now().Add(lateWriteDelay)}
		w.debts = append(w.debts, d)
	case r.in.activityDue(s, d.shownIn(r.seen), at):
		d.usedAt = at
	}
	w.reachIf(len(d.shares) > 0, debtShared)
	r.owed = &share{debt: d, request: r, token: r.token, seen: r.seen}
	d.shares = append(d.shares, r.owed)
	w.unlisted = append(w.unlisted, d)
}

func (w *world) debtOf(in *instance, s *modelSession) *debt {
	if i := slices.IndexFunc(w.debts, func(d *debt) bool { return d.in == in && d.session == s }); i >= 0 {
		return w.debts[i]
	}
	return nil
}

func (w *world) debtsOn(in *instance) []*debt {
	return slices.DeleteFunc(slices.Clone(w.debts), func(d *debt) bool { return d.in != in })
}

func (w *world) forget(d *debt) {
	w.debts = slices.DeleteFunc(w.debts, func(other *debt) bool { return other == d })
	w.unlisted = append(w.unlisted, d)
}

// shownIn returns a state of the session with the debt's activity in it.
func (d *debt) shownIn(v snapshot) snapshot {
	if d.in.activityDue(d.session, v, d.usedAt) {
		v.lastSeen = later(v.lastSeen, d.usedAt)
		v.expiresAt = d.in.expiryIfUsedAt(d.session, v.lastSeen)
	}
	return v
}

// shown returns s as a manager with these debts lists it.
func shown(s *modelSession, debts []*debt) snapshot {
	v := s.current().snapshot()
	for _, d := range debts {
		if d.session == s {
			v = d.shownIn(v)
		}
	}
	return v
}

// undecided returns a request that may have had the debt dropped, or nil.
func (d *debt) undecided() *request {
	if i := slices.IndexFunc(d.shares, func(sh *share) bool { return sh.mayBeDropped }); i >= 0 && d.writer == nil {
		return d.shares[i].request
	}
	return nil
}

// blursList reports whether there is no telling where List puts the debt's session.
func (d *debt) blursList() bool {
	return d.undecided() != nil && d.session.live() && d.in.activityDue(d.session, d.session.current().snapshot(), d.usedAt)
}

// decideDebtsFor runs other requests on, until it is certain which debt a Load by r would share.
func (w *world) decideDebtsFor(r *request) {
	for !r.counted {
		i := slices.IndexFunc(w.debts, func(d *debt) bool {
			named := d.session.loginBy == r || slices.ContainsFunc(r.sent.tokens, func(t *token) bool { return t.session == d.session })
			return d.in == r.in && named && d.undecided() != nil
		})
		if i < 0 {
			return
		}
		w.turn(w.debts[i].undecided().actor, healthy)
	}
}

// needsWrite reports whether, for all that the request knows, the activity is still to be stored.
func (sh *share) needsWrite(now time.Time) bool {
	return sh.request.uses(sh.session) && sh.unstored(now)
}

func (sh *share) unstored(now time.Time) bool {
	return sh.in.activityDue(sh.session, sh.seen, sh.usedAt) && now.Before(sh.seen.expiresAt)
}

func (sh *share) responded() bool { return sh.request.headerSent || sh.request.actor.done }

// mayStart reports whether the time has come for the write, as far as this request goes.
func (sh *share) mayStart() bool {
	r := sh.request
	// A record that a login has left behind is deleted just before or after the header.
	cleansUp := (r.call.verb.savesItself() || r.call.verb == panics) && r.actor.next == "Delete"
	return sh.responded() || cleansUp || sh.slow > 0
}

// mustStart reports whether the write can wait no longer. An overdue one waits only for
// a call that is under way, since that may carry the activity.
func (sh *share) mustStart() bool {
	r := sh.request
	waits := r.steps == sh.slow && r.call.verb != dawdle && time.Since(sh.overdue) < sh.in.StoreTimeout
	return sh.responded() || sh.slow > 0 && !waits
}

// saving reports whether the request is in the middle of a write that will carry the activity.
func (sh *share) saving() bool {
	r := sh.request
	writes := r.call.verb == save || r.call.verb == touch || r.call.verb == renew || r.call.verb.savesItself()
	return writes && r.actor.next == "Update" && !sh.mustStart()
}

// followDebts runs whenever time has passed. It makes actors of the writes that the managers
// have started, and checks that those are the ones that were due.
func (w *world) followDebts() {
	for _, d := range w.debts {
		if first := d.shares[0]; first.slow == 0 && time.Now().After(d.overdue) {
			first.slow = first.request.steps
		}
		for _, sh := range d.shares {
			if r := sh.request; d.writer == nil && r.uses(d.session) {
				sh.token, sh.seen = r.token, r.seen
			}
		}
	}
	for _, c := range w.store.takeLateCalls(func(*lateCall) bool { return true }) {
		w.startLateWrite(c)
	}
	for _, d := range slices.Clone(w.debts) {
		if d.write == nil {
			w.followUnwritten(d)
		}
	}
}

// followUnwritten checks that a debt has a reason to have no write under way.
func (w *world) followUnwritten(d *debt) {
	if d.writer != nil { // it was used again during its write
		if d.writer.unstored(time.Now()) && !d.session.withdrawn {
			w.failf("a use during the write of an earlier one was not written")
		}
		w.forget(d)
		return
	}
	now := time.Now()
	for _, sh := range d.shares {
		// The model learns that a login was withdrawn only when the call returns.
		unsure := d.session.loginBy == sh.request && !sh.responded()
		sh.mayBeDropped = sh.mayBeDropped || sh.mayStart() && (unsure || !sh.needsWrite(now))
	}
	i := slices.IndexFunc(d.shares, (*share).mustStart)
	if i < 0 {
		return
	}
	r := d.shares[i].request
	if d.undecided() == nil && d.session.live() {
		w.failf("no write has started for the activity of #%d, %v after its load", r.actor.number, time.Since(d.usedAt))
	}
	w.reachIf(r.uses(d.session) && d.session.live(), activityCarried)
	w.reachIf(!r.uses(d.session), debtOfEndedSession)
	w.forget(d)
}
