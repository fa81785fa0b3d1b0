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
	limit          int64 // Until, in Unix milliseconds
}

// options are those of one login. The times are relative to its start.
type options struct {
	terms
	carry   names
	with    [len(keys)]int // how many values it is given for each key
	badWith bool           // and one that Set would refuse
	reauth  bool
	until   time.Duration
	auth    time.Duration
}

const never = time.Duration(-1 << 63) // as options.auth, the zero time

func drawOptions(t *rapid.T) options {
	o := options{reauth: pick(t, "Reauth", false, false, true)}
	for i := range keys {
		o.carry.keys[i] = rapid.Bool().Draw(t, "Carry")
	}
	for i := range flashes {
		o.carry.flashes[i] = rapid.Bool().Draw(t, "Carry")
	}
	if pick(t, "With", false, true, false) {
		o.with[index(t, "key", len(keys))] = pick(t, "values", 1, 2)
		o.badWith = pick(t, "bad value", false, false, false, false, false, false, true, false, false)
	}
	o.remember = pick(t, "Remember", 0, 0, 3000*time.Second, 700*time.Second)
	if pick(t, "more options", false, true) {
		o.idle = pick(t, "Idle", 0, 40*time.Second, 2000*time.Second)
		o.label = pick(t, "Label", "", labelPrefix+"one", labelPrefix+"two")
		o.until = pick(t, "Until", 0, 200*time.Second, 0, 90*time.Second, 9000*time.Second, time.Second, -time.Second)
		o.auth = pick(t, "AuthTime", 0, -time.Hour, -20*time.Second, never, time.Hour)
	}
	return o
}

// loginOptions returns the options of the login in progress, and notes the values that they give.
func (r *request) loginOptions() []session.LoginOption {
	c := &r.call
	o, now := c.options, c.began
	var opts []session.LoginOption
	for i, n := range o.with { // first, so that they do not win merely by coming last
		for range n {
			c.given.keyed[i] = r.w.newValue(c.user)
			opts = append(opts, keys[i].With(*c.given.keyed[i]))
		}
	}
	if o.badWith {
		opts = append(opts, session.Key[string]("text").With("\xff"))
	}
	add := func(given bool, opt session.LoginOption) {
		if given {
			opts = append(opts, opt)
		}
	}
	for i, carry := range o.carry.keys {
		add(carry, session.Carry(keys[i]))
	}
	for i, carry := range o.carry.flashes {
		add(carry, session.Carry(flashes[i]))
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

// untilPassed reports whether the Until that the login in progress has, or keeps, is over.
func (r *request) untilPassed() bool {
	limit := r.call.termsAfter(r.inherit().terms).limit
	return limit != 0 && passed(time.UnixMilli(limit), time.Now())
}

// A legacy is what a login keeps of the session before it.
type legacy struct {
	values   values
	terms    terms
	networks networks
}

// inherit returns what the login in progress would keep now.
func (r *request) inherit() legacy {
	c := &r.call
	owner, all := "", legacy{values: r.stored().with(r.pending)}
	switch {
	case r.token != nil:
		owner, all.terms = r.token.session.user, r.token.session.terms
		all.networks = networks(r.token.session.client.network) + r.token.session.networks
	case r.blocked == nil:
	case r.marker != nil && r.marker.heir == c.user: // a double click
		owner, all = r.marker.user, r.marker.legacy
	default:
		r.w.reachIf(r.marker != nil && r.marker.legacy != legacy{}, otherUsersClick)
		return legacy{}
	}
	switch {
	case owner == c.user && c.reauth:
		if !r.in.TrackClients {
			all.networks = ""
		}
		return all
	case owner == c.user, owner == "":
		return legacy{values: all.values.only(c.carry)}
	}
	r.w.reachIf(c.reauth || all.values.only(c.carry) != values{}, carryRefused)
	return legacy{}
}

func (c *call) termsAfter(kept terms) terms {
	if c.until != 0 {
		kept.limit = c.began.Add(c.until).UnixMilli()
	}
	return terms{cmp.Or(c.remember, kept.remember), cmp.Or(c.idle, kept.idle), cmp.Or(c.label, kept.label), kept.limit}
}

// stage follows the creation of a login's record, and returns its deadline. Its
// values are settled when the old session ends.
func (r *request) stage(s *modelSession) time.Time {
	c := &r.call
	s.user, s.client, s.loginBy, s.terms = c.user, r.client, r, c.termsAfter(r.inherit().terms)
	s.networks = r.earlierNetworks()
	s.newOption = s.networks != "" || s.idle != 0 || s.label != "" || s.limit != 0 || c.auth != 0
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
	if until := time.UnixMilli(s.limit); s.limit != 0 && until.Before(deadline) {
		r.w.reachIf(c.until == 0, reauthKeptUntil)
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
	w.reachIf(c.kept.values.messages != "", messageCarried)
	for i, n := range c.with {
		w.reachIf(n > 0, valueGiven)
		w.reachIf(n > 0 && c.kept.values.keyed[i] != value{}, givenValueWon)
	}
	w.reachIf(c.confirmed, loginConfirmed)
	for _, old := range c.ended {
		old.owed = true
	}
	r.checkAllEnded()
	r.checkEviction()

	own := r.ownMessages().without(c.kept.values.messages)
	w.reachIf(own != "", ownMessageCrossedLogin)
	s.loggedIn, c.issued.values = true, c.kept.values.with(c.given)
	r.adopt(c.issued)
	r.held, r.marker, r.pending, r.lost = nil, nil, changes{}, losses{}
	r.enqueue(own)
	r.login, r.loginCookie = s, &setCookie{token: c.issued}
}

// withdraw follows a request that has failed after its login.
func (r *request) withdraw() {
	s := r.login
	if s == nil {
		return
	}
	r.w.reachIf(!r.headerSent, loginWithheld)
	r.w.reachIf(r.headerSent && r.token != nil, loginWithdrawnLate)
	s.withdrawn, r.login, r.loginCookie, r.staleProofs = true, nil, nil, nil
	r.hold(s)
	r.token, r.blocked, r.seen, r.pending = nil, session.ErrEnded, snapshot{}, changes{}
}

// An eviction is how a login applies MaxPerUser.
type eviction struct {
	ranked   bool // it has listed the user's sessions since it stored its own
	victims  []*modelSession
	hindered bool // by the store

	debts   []*debt // the manager's, when it asked for the list
	blurred bool    // one of them may have been dropped, so any session may be a victim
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
	all := r.w.byRecentUse(r.in, user, c.debts)
	if c.blurred {
		c.victims = all
		return
	}
	heirIn := func(heirs []*modelSession, old *modelSession) bool {
		return slices.ContainsFunc(heirs, func(s *modelSession) bool { return s.predecessor == old && time.Since(s.began) < grace })
	}
	sessions := slices.DeleteFunc(slices.Clone(all), func(s *modelSession) bool { return heirIn(all, s) })
	r.w.reachIf(len(sessions) < len(all), countedAsOne)
	if len(sessions) <= r.in.MaxPerUser {
		return
	}
	newest := slices.MaxFunc(sessions, func(a, b *modelSession) int { return a.began.Compare(b.began) })
	r.w.reachIf(!slices.Equal(all, r.w.byRecentUse(r.in, user, nil)), rankedByDebt)
	r.w.reachIf(newest != c.issued.session, loginsCompeted)
	r.w.reachIf(!slices.Contains(sessions[:r.in.MaxPerUser], newest), newestNotBusiest)
	stay := append(slices.DeleteFunc(sessions, func(s *modelSession) bool { return s == newest })[:r.in.MaxPerUser-1], newest)
	c.victims = slices.DeleteFunc(all, func(s *modelSession) bool { return slices.Contains(stay, s) || heirIn(stay, s) })
}

func (r *request) checkEviction() {
	c := &r.call
	if r.in.MaxPerUser > 0 && !c.hindered && !c.blurred && (!c.ranked || slices.ContainsFunc(c.victims, (*modelSession).live)) {
		r.w.failf("a login left its user more sessions than MaxPerUser")
	}
}
