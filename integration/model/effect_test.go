package model

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/session/session"
)

// A call is a step in progress, and what the store has done for it so far.
type call struct {
	step
	began     time.Time
	cancelled bool  // the client had hung up when it began, or when a login stored its record
	knew      queue // the stored messages that the request had seen when it began

	use      use       // what its last write set out to record
	usedAt   time.Time // when a Load or Touch had its session
	urgent   bool      // it has to wait until its activity is stored
	deadline time.Time // for recording a use; zero if it may not wait at all
	sighting sighting  // the client that it has recorded

	sightingAnswered bool // and the store has said so

	interrupted bool // another goroutine has withdrawn the login meanwhile

	usedStore bool
	races     int  // that its writes lost
	broken    bool // a store call failed
	unsure    bool // that call was an Update, so the next read is to learn its outcome
	confirmed bool // that read showed the call's write
	foundEnd  bool // it found the request's token dead

	wrote     bool            // its change is stored
	undone    bool            // a Renew has put the old token back
	gone      bool            // a Logout deleted a record, or found none
	ended     []*modelSession // the live sessions that a login or logout ended
	issued    *token          // the request's token if the call succeeds
	kept      legacy          // what a login took from the request's own session
	given     changes         // what a login was given by With
	got, want value           // the result of an Update or a Pop

	eviction
}

// usable reports whether the request may write under its token now.
func (r *request) usable() bool {
	if r.token == nil {
		return false
	}
	s := r.token.session
	// A session may be bound after the request came, with the login's first proof.
	proven := s.device == nil || s.loginBy == r || slices.ContainsFunc(r.sent.proofs, func(p *proof) bool { return p.session == s && !p.foreign })
	return s.live() && r.token.current() && r.in.reads(s) && proven
}

func (r *request) fresh() bool               { return r.token == nil && r.blocked == nil }
func (r *request) uses(s *modelSession) bool { return r.token != nil && r.token.session == s }
func (r *request) hold(s *modelSession)      { r.held = withOne(r.held, s) }

func (r *request) holds(s *modelSession) bool { return r.uses(s) || slices.Contains(r.held, s) }

// stored returns the values that a write by r would be merged into now.
func (r *request) stored() values {
	if r.token == nil {
		return values{}
	}
	return r.token.values
}

// sees returns the values that the request should see.
func (r *request) sees() values { return r.seen.values.with(r.pending) }

func (r *request) disturbed(method string, err error) {
	switch c := &r.call; {
	case errors.Is(err, session.ErrConflict):
		c.races++
	case method == "Delete" && c.verb != login && c.verb != logout: // clearing away a failed login
	case method == "List" || c.ranked:
		r.w.reach(evictionDisturbed)
		c.hindered = true // which must not fail the login
	default:
		c.broken, c.unsure = true, method == "Update"
		if !r.resolved {
			r.verdicts = nil
		}
	}
}

func (r *request) read(s *modelSession) {
	c := &r.call
	switch {
	case !r.resolved:
		r.lookUp(s)
	case c.verb == logout:
		c.gone = c.gone || r.holds(s) && !s.stored()
	case c.unsure:
		c.unsure = false
		c.confirmed = c.wrote && r.uses(s) && s.stored() && r.in.reads(s) && (c.verb == login || s.live()) &&
			(c.verb != load || s.elsewhere == c.sighting)
	case c.verb == renew && c.wrote: // it is undoing itself
	case r.uses(s) && r.usable():
		r.seen = r.token.snapshot()
	case r.uses(s):
		r.learnOfEnd()
	}
}

// learnOfEnd follows a request that finds its token dead. It sends no cookie from
// then on, since that could overwrite a live one.
func (r *request) learnOfEnd() {
	t, s := r.token, r.token.session
	r.w.reachIf(s.fate == open && s.expired(), expiredInFlight)
	r.w.reachIf(s.fate != open, endedInFlight)
	r.w.reachIf(s.live() && t.current() && r.in.reads(s), boundInFlight)
	r.hold(s)
	r.token, r.blocked, r.marker = nil, session.ErrEnded, nil
	if s.fate == replaced && s.stored() && t.current() && r.in.reads(s) {
		r.marker = s
	}
	r.retract()
	r.call.foundEnd = true
	if !s.stored() || (cookies{}).judge(t, r.in, time.Now()) == justLeft {
		r.login = nil // nothing is left to withdraw
	}
	if r.call.verb == load && r.session == nil {
		r.seen = snapshot{} // the handler has seen nothing of it
	}
}

func (r *request) created(rec session.Record, sent time.Time) *modelSession {
	c := &r.call
	s := &modelSession{record: rec, began: sent, authTime: sent, lastSeen: sent, expiresAt: rec.ExpiresAt, deadline: rec.Deadline}
	var deadline time.Time
	if c.verb == login {
		deadline = r.stage(s)
	} else {
		if !r.fresh() {
			r.w.failf("%s started a session whose cookie would overwrite another", c.verb)
		}
		s.remember, c.issued = r.in.RememberGuests, s.issue(r.in, r.change(values{}))
		deadline = sent.Add(cmp.Or(s.remember, r.in.Lifetime))
		r.w.reachIf(s.remember > 0, guestRemembered)
		if c.issued.values == (values{}) {
			r.w.failf("%s started a session with nothing in it", c.verb)
		}
	}
	if r.headerSent {
		r.w.failf("%s started a session after the header", c.verb)
	}
	if rec.UserID != s.user || !sameTime(rec.Deadline, deadline) || !sameTime(rec.ExpiresAt, r.in.expiryIfUsedAt(s, sent)) {
		r.w.failf("a session for %q begun at %v with %+v is stored for %q until %v, %v at most", s.user, sent, s.terms, rec.UserID, rec.ExpiresAt, rec.Deadline)
	}
	return s
}

func (r *request) updated(s *modelSession, rec session.Record, sent time.Time) {
	c := &r.call
	switch t := r.token; {
	case c.interrupted && r.holds(s):
		r.updatedWithdrawn(s, rec, sent)
	case c.verb == login && r.holds(s):
		r.replace(s, rec, sent)
	case c.verb == renew && c.wrote && r.uses(s):
		if r.ctx.Err() == nil || c.undone || !rec.ExpiresAt.Equal(s.record.ExpiresAt) {
			r.w.failf("Renew wrote again, and not just to undo itself for a client that hung up")
			return
		}
		s.tokens, c.undone = s.tokens[:len(s.tokens)-1], true
	case !r.uses(s) || !r.usable():
		r.w.failf("%s wrote to a session that the request's token does not open", c.verb)
	case c.verb == load, c.verb == touch:
		r.recorded(s, sent)
		r.used(s, rec, sent)
		r.rewrote()
	case c.verb == renew:
		if r.sightingDue(sent) {
			r.sighted(s, sent)
		}
		t.graceEnds, c.issued, c.wrote = sent.Add(grace), s.issue(r.in, t.values), true
		r.used(s, rec, sent)
	default:
		t.values = r.change(t.values)
		r.used(s, rec, sent)
		r.rewrote()
	}
}

// rewrote lets the request see its own write, if the store's answer reaches it.
func (r *request) rewrote() {
	if r.w.running.fault != loseAnswer {
		r.seen = r.token.snapshot()
	}
}

// change returns v after the call in progress.
func (r *request) change(v values) values {
	c := &r.call
	if c.wrote {
		r.w.failf("a write was repeated: one %s was applied twice", c.verb)
	}
	c.wrote = true
	r.w.reachIf(r.headerSent, lateWriteStored)
	r.w.reachIf(r.ctx.Err() != nil, savedAfterHangUp)
	switch old := v.with(r.pending).keyed[c.key]; {
	case c.verb == update:
		c.want = old.incremented(c.user)
		v.keyed[c.key] = c.want
	case c.verb == pop:
		c.want, v.keyed[c.key] = old, value{}
	case c.verb == save, c.verb.savesItself():
		r.countMerge(v.messages)
		v = v.with(r.pending)
	default:
		r.w.failf("%s stored values", c.verb)
	}
	return v
}

func (r *request) deleting(s *modelSession) session.EventKind {
	switch c := &r.call; {
	case c.verb == logout && r.holds(s):
		c.gone = true
		if s.live() {
			c.ended = append(c.ended, s)
		}
		return session.EventLogout
	case slices.Contains(c.victims, s):
		r.w.reachIf(s.live(), evicted)
		return session.EventEvicted
	case c.ranked:
		return ""
	case s.loginBy == r && !s.loggedIn: // nobody has its token
		if c.issued == s.current() {
			c.issued = nil
		}
		return session.EventWithdrawn
	case c.verb == login && r.holds(s) && r.in.mayHaveRefused(s):
		return session.EventReplaced // a corrupt record cannot become a marker
	case s.loginBy == r && (s.withdrawn || c.broken || r.blocked != nil):
		return session.EventWithdrawn
	}
	return ""
}
