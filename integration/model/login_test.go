package model

import (
	"cmp"
	"slices"
	"time"

	"github.com/session/session"
	"pgregory.net/rapid"
)

const labelPrefix = "label of "

// terms are the options that Reauth keeps. Each is zero if it was not given.
type terms struct {
	remember, idle time.Duration
	label          string
}

// options are those of one login. The times are relative to its start.
type options struct {
	terms
	carry  keySet
	reauth bool
	until  time.Duration
	auth   time.Duration
}

const never = time.Duration(-1 << 63) // as options.auth, the zero time

func drawOptions(t *rapid.T) options {
	o := options{reauth: pick(t, "Reauth", false, false, true)}
	for i := range o.carry {
		o.carry[i] = rapid.Bool().Draw(t, "Carry")
	}
	o.remember = pick(t, "Remember", 0, 0, 3000*time.Second, 700*time.Second)
	if pick(t, "more options", false, true) {
		o.idle = pick(t, "Idle", 0, 40*time.Second, 2000*time.Second)
		o.label = pick(t, "Label", "", labelPrefix+"one", labelPrefix+"two")
		o.until = pick(t, "Until", 0, 0, 90*time.Second, 9000*time.Second, time.Second, -time.Second)
		o.auth = pick(t, "AuthTime", 0, -time.Hour, -20*time.Second, never, time.Hour)
	}
	return o
}

func (o options) loginOptions(now time.Time) []session.LoginOption {
	var opts []session.LoginOption
	add := func(given bool, opt session.LoginOption) {
		if given {
			opts = append(opts, opt)
		}
	}
	for i, carry := range o.carry {
		add(carry, session.Carry(keys[i]))
	}
	add(o.reauth, session.Reauth())
	add(o.remember != 0, session.Remember(o.remember))
	add(o.idle != 0, session.Idle(o.idle))
	add(o.label != "", session.Label(o.label))
	add(o.until != 0, session.Until(now.Add(o.until)))
	add(o.auth != 0, session.AuthTime(o.authTime(now)))
	return opts
}

func (o options) authTime(now time.Time) time.Time {
	if o.auth == never {
		return time.Time{}
	}
	return now.Add(o.auth)
}

func (c *call) untilPassed() bool { return c.until != 0 && passed(c.began.Add(c.until), time.Now()) }

// A legacy is what a login keeps of the session before it.
type legacy struct {
	values values
	terms  terms
}

// inherit returns what the login in progress would keep now.
func (r *request) inherit() legacy {
	c := &r.call
	owner, all := "", legacy{values: r.stored().with(r.pending)}
	switch {
	case r.token != nil:
		owner, all.terms = r.token.session.user, r.token.session.terms
	case r.blocked == nil:
	case r.marker != nil && r.marker.heir == c.user: // a double click
		owner, all = r.marker.user, r.marker.legacy
	default:
		r.w.reachIf(r.marker != nil && r.marker.legacy != legacy{}, otherUsersClick)
		return legacy{}
	}
	switch {
	case owner == c.user && c.reauth:
		return all
	case owner == c.user, owner == "":
		return legacy{values: all.values.only(c.carry)}
	}
	r.w.reachIf(c.reauth || all.values.only(c.carry) != values{}, carryRefused)
	return legacy{}
}

func (o options) termsAfter(kept terms) terms {
	return terms{cmp.Or(o.remember, kept.remember), cmp.Or(o.idle, kept.idle), cmp.Or(o.label, kept.label)}
}

// stage follows the creation of a login's record, and returns its deadline. Its
// values are settled when the old session ends.
func (r *request) stage(s *modelSession) time.Time {
	c := &r.call
	s.user, s.loginBy, s.terms = c.user, r, c.termsAfter(r.inherit().terms)
	s.newOption = s.idle != 0 || s.label != "" || c.until != 0 || c.auth != 0
	c.issued, c.cancelled = s.issue(r.in, values{}), r.ctx.Err() != nil
	if r.in.MaxPerUser > 0 && r.token != nil && r.token.session.user == c.user {
		s.predecessor = r.token.session
	}
	if c.auth < 0 {
		s.authTime = c.authTime(c.began)
	} else if c.auth > 0 {
		s.authTime = earlier(c.authTime(c.began), s.began)
	}

	deadline := s.began.Add(cmp.Or(s.remember, r.in.Lifetime))
	if until := c.began.Add(c.until); c.until != 0 && until.Before(deadline) {
		r.w.reach(untilShortened)
		return until
	}
	return deadline
}

// replace follows a login that turns an old record into a marker.
func (r *request) replace(s *modelSession, marker session.Record, sent time.Time) {
	c := &r.call
	if c.issued == nil || c.cancelled {
		r.w.failf("a login ended the old session before it had a new one, or after the client hung up")
	}
	if !sameTime(marker.ExpiresAt, earlier(sent.Add(grace), s.record.Deadline)) {
		r.w.failf("a marker made at %v lasts until %v", sent, marker.ExpiresAt)
	}
	if r.uses(s) {
		if !r.usable() {
			r.w.failf("a login inherited from a session that the request's token does not open")
		}
		c.wrote, c.kept = true, r.inherit()
		s.heir, s.legacy, s.newOption = c.user, c.kept, s.newOption || c.reauth
	}
	s.fate, c.ended = replaced, append(c.ended, s)
}

func (r *request) loggedIn() {
	c, w := &r.call, r.w
	if c.issued == nil || c.cancelled || c.until < 0 {
		w.failf("a login succeeded with nothing stored, for a client that hung up, or after its Until")
		return
	}
	s := c.issued.session
	if !c.wrote {
		c.kept = r.inherit()
		w.reachIf(r.blocked != nil && c.kept != legacy{}, doubleClickCarried)
	}
	if want := c.termsAfter(c.kept.terms); s.terms != want {
		w.failf("a login has the terms %+v of a session that ended before it, want %+v", s.terms, want)
	}
	w.reachIf(c.kept.values != values{}, valueCarried)
	w.reachIf(c.kept.terms != terms{}, reauthKeptTerms)
	w.reachIf(c.confirmed, loginConfirmed)
	for _, old := range c.ended {
		old.owed = true
	}
	r.checkAllEnded()
	r.checkEviction()

	s.loggedIn, c.issued.versions[0] = true, c.kept.values
	r.adopt(c.issued)
	r.held, r.marker, r.pending, r.lost = nil, nil, changes{}, keySet{}
	r.login, r.loginCookie = s, &setCookie{token: c.issued}
}

// takeBack follows a request that has failed after its login.
func (r *request) takeBack() {
	s := r.login
	if s == nil {
		return
	}
	r.w.reachIf(!r.headerSent, loginWithheld)
	r.w.reachIf(r.headerSent && r.token != nil, loginTakenBackLate)
	s.withdrawn, r.login, r.loginCookie, r.staleProofs = true, nil, nil, nil
	if r.token != nil {
		r.hold(s)
		r.token, r.blocked, r.shown, r.pending = nil, session.ErrEnded, nil, changes{}
	}
}

// An eviction is how a login applies MaxPerUser.
type eviction struct {
	ranked   bool // it has listed the user's sessions since it stored its own
	victims  []*modelSession
	hindered bool // by the store
}

// listed names the victims: all but the newest login and the most recently used. A
// session that a login is about to replace takes no place, and shares that login's lot.
func (r *request) listed(user string) {
	c := &r.call
	if c.verb != login || user != c.user || r.in.MaxPerUser == 0 {
		r.w.failf("%s listed the sessions of %q", c.verb, user)
		return
	}
	if c.ranked = c.issued != nil; !c.ranked {
		return
	}
	all := r.w.byRecentUse(r.in, user)
	heirIn := func(heirs []*modelSession, old *modelSession) bool {
		return slices.ContainsFunc(heirs, func(s *modelSession) bool { return s.predecessor == old && time.Since(s.began) < grace })
	}
	sessions := slices.DeleteFunc(slices.Clone(all), func(s *modelSession) bool { return heirIn(all, s) })
	r.w.reachIf(len(sessions) < len(all), countedAsOne)
	if len(sessions) <= r.in.MaxPerUser {
		return
	}
	newest := slices.MaxFunc(sessions, func(a, b *modelSession) int { return a.began.Compare(b.began) })
	r.w.reachIf(newest != c.issued.session, loginsCompeted)
	r.w.reachIf(!slices.Contains(sessions[:r.in.MaxPerUser], newest), newestNotBusiest)
	stay := append(slices.DeleteFunc(sessions, func(s *modelSession) bool { return s == newest })[:r.in.MaxPerUser-1], newest)
	c.victims = slices.DeleteFunc(all, func(s *modelSession) bool { return slices.Contains(stay, s) || heirIn(stay, s) })
}

func (r *request) checkEviction() {
	c := &r.call
	if r.in.MaxPerUser > 0 && !c.hindered && (!c.ranked || slices.ContainsFunc(c.victims, (*modelSession).live)) {
		r.w.failf("a login left its user more sessions than MaxPerUser")
	}
}
