package model

import (
	"time"

	"github.com/session/session"
)

const (
	usePause    = 5 * time.Second // after the store has failed to record a use
	useAttempts = 3               // a Load or Touch gives up after losing this many races
)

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
	early, raised := time.Since(r.seen.lastSeen) < every, r.in.expiryIfUsedAt(s, r.seen.lastSeen).After(r.seen.expiresAt)
	u := use{r.active() && (!early || raised), r.sightingDue(time.Now())}
	r.w.reachIf(u.activity && early, idleRaised)
	if u == (use{}) || !time.Now().Before(r.in.pausedUntil) {
		return u
	}
	if !r.urgent() {
		r.w.reach(usePaused)
		return use{}
	}
	r.w.reach(pauseOverridden)
	return u
}

// urgent reports whether the call could save a session that is about to expire: one in
// the last third of its idle time, or its last 15 seconds.
func (r *request) urgent() bool {
	end := r.seen.expiresAt
	return r.active() && end.Before(r.token.session.deadline) && time.Until(end) < max(end.Sub(r.seen.lastSeen)/3, 15*time.Second)
}

// recordsUse reports whether the call's store calls are those of recording a use.
func (r *request) recordsUse() bool {
	return (r.call.verb == load || r.call.verb == touch) && r.token != nil
}

// sending checks that recording a use is needed, and cannot hold a page up for long.
func (r *request) sending(method string, deadline time.Time) {
	c := &r.call
	if c.usedStore = true; !r.recordsUse() {
		return
	}
	if c.unsure && c.use.client { // a read that learns the outcome may have all the time that is left
		return
	}
	if c.deadline.IsZero() {
		c.deadline = c.began.Add(r.in.StoreTimeout)
		if !r.urgent() {
			c.deadline = earlier(c.deadline, time.Now().Add(r.in.StoreTimeout/5))
		}
	}
	if !deadline.Equal(c.deadline) {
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
	if r.token == nil || c.wrote || c.broken || c.races >= useAttempts {
		return
	}
	if u := r.due(); u != (use{}) {
		r.w.failf("%s did not record %+v, %v after the last use", c.verb, u, time.Since(r.seen.lastSeen))
	}
}
