package model

import (
	"slices"
	"time"

	"github.com/session/session"
)

const useAttempts = 3 // a Load or Touch gives up after losing this many races

// idleRule returns s's idle timeout on this instance, which is negative if there
// is none, and the interval at which activity is recorded.
func (in *instance) idleRule(s *modelSession) (idle, every time.Duration) {
	switch {
	case s.idle > 0:
		return s.idle, min(s.idle/30, time.Minute)
	case s.remember > 0, in.IdleTimeout < 0:
		return -1, time.Minute
	}
	return in.IdleTimeout, min(in.IdleTimeout/30, time.Minute)
}

func (in *instance) expiryIfUsedAt(s *modelSession, t time.Time) time.Time {
	if idle, _ := in.idleRule(s); idle > 0 {
		return earlier(t.Add(idle).Truncate(time.Millisecond), s.deadline)
	}
	return s.deadline
}

// activityDue reports whether a use at that time is worth a write to s, which was last seen as v.
func (in *instance) activityDue(s *modelSession, v snapshot, at time.Time) bool {
	_, every := in.idleRule(s)
	return at.Sub(v.lastSeen) >= every || in.expiryIfUsedAt(s, v.lastSeen).After(v.expiresAt)
}

// active reports whether the call in progress counts as activity.
func (r *request) active() bool { return !r.passive || r.call.verb == touch }

// used checks what a write does to the expiry.
func (r *request) used(s *modelSession, rec session.Record, sent time.Time) {
	if r.active() {
		s.lastSeen, s.expiresAt = sent, r.in.expiryIfUsedAt(s, sent)
	}
	if !rec.ExpiresAt.Equal(s.expiresAt) {
		r.w.failf("%s (passive: %v) at %v moved the expiry from %v to %v, want %v", r.call.verb, r.passive, sent, s.record.ExpiresAt, rec.ExpiresAt, s.expiresAt)
	}
}

// A use is what a Load or Touch has to record.
type use struct{ activity, client bool }

// due returns what the call in progress has to record now, by what it has seen.
func (r *request) due() use {
	if r.call.verb == load && r.counted {
		return use{}
	}
	s := r.token.session
	_, every := r.in.idleRule(s)
	u := use{r.active() && r.in.activityDue(s, r.seen, time.Now()), r.sightingDue(time.Now())}
	r.w.reachIf(u.activity && time.Since(r.seen.lastSeen) < every, idleRaised)
	return u
}

// aboutToExpire reports whether the session is in the last third of its idle time or its last
// 15 seconds, or looks expired.
func (r *request) aboutToExpire() bool {
	end := r.seen.expiresAt
	left := time.Until(end)
	return left <= 0 || end.Before(r.token.session.deadline) && left < max(end.Sub(r.seen.lastSeen)/3, 15*time.Second)
}

// beginUse decides, once for a Load or Touch, how long it may wait for the store.
func (r *request) beginUse() {
	c := &r.call
	if !c.usedAt.IsZero() {
		return
	}
	c.usedAt = time.Now()
	switch u, limit := r.due(), c.began.Add(r.in.StoreTimeout); {
	case c.verb == touch, u.activity && r.aboutToExpire():
		r.w.reachIf(c.verb == load, loadWaited)
		c.urgent, c.deadline = true, limit
	case u.client:
		c.deadline = earlier(limit, c.usedAt.Add(r.in.StoreTimeout/5))
	}
}

// recordsUse reports whether the call's store calls are those of recording a use.
func (r *request) recordsUse() bool {
	return (r.call.verb == load || r.call.verb == touch) && r.token != nil
}

// sending checks that recording a use is needed, and cannot hold a page up for long.
func (r *request) sending(method string, deadline time.Time) {
	c := &r.call
	if method == "List" {
		c.debts = r.w.debtsOn(r.in)
		c.blurred = slices.ContainsFunc(c.debts, (*debt).blursList)
	}
	if c.usedStore = true; !r.recordsUse() {
		return
	}
	if c.unsure && c.use.client { // a read that learns the outcome may have all the time that is left
		return
	}
	if r.beginUse(); c.deadline.IsZero() {
		r.w.failf("a page waits for the store's %s, to record a use that could be put off", method)
	} else if !deadline.Equal(c.deadline) {
		r.w.failf("%s may wait %v for the store to record a use, want %v", c.verb, time.Until(deadline), time.Until(c.deadline))
	}
	if method != "Update" {
		return
	}
	if c.use = r.due(); c.use == (use{}) {
		r.w.failf("%s (passive: %v) writes %v after the last use, with nothing due", c.verb, r.passive, time.Since(r.seen.lastSeen))
	}
}

// recorded follows a write of nothing but a use.
func (r *request) recorded(s *modelSession, sent time.Time) {
	c := &r.call
	c.wrote = true
	r.w.reachIf(c.use.activity && s.idle > 0, ownIdleSlid)
	r.w.reachIf(c.verb == touch, touchRecorded)
	r.w.reachIf(c.verb == touch && r.passive, touchRecordedWhenPassive)
	if c.use.client {
		r.sighted(s, sent)
	}
}

// checkRecorded follows a Load or Touch that succeeded.
func (r *request) checkRecorded() {
	c := &r.call
	if r.token == nil {
		return
	}
	r.beginUse()
	if !c.wrote && !c.broken && c.races < useAttempts {
		if u := r.due(); u.client || u.activity && c.urgent {
			r.w.failf("%s did not record %+v, %v after the last use", c.verb, u, time.Since(r.seen.lastSeen))
		}
	}
	if c.urgent || r.counted || !r.in.activityDue(r.token.session, r.seen, c.usedAt) {
		return
	}
	if r.passive {
		r.w.reach(passiveOwedNothing)
		return
	}
	r.w.reachIf(c.broken, owedAfterSighting)
	r.owe(c.usedAt)
}

// checkLastSeen expects the request's Info to show its use, stored or not.
func (r *request) checkLastSeen() {
	if r.token == nil {
		return
	}
	want := r.seen
	if r.owed != nil && r.uses(r.owed.session) {
		want = r.owed.shownIn(want)
	}
	if got := r.session.Info(); !sameTime(got.LastSeenAt, want.lastSeen) || !sameTime(got.ExpiresAt, want.expiresAt) {
		r.w.failf("after %s Info is %+v, want a use at %v and an end at %v", r.call.verb, got, want.lastSeen, want.expiresAt)
	}
}
