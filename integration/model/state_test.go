package model

import (
	"time"

	"github.com/session/session"
	"github.com/session/session/internal/devicekey"
)

// A value names its writer, so that a leak shows whatever the model expects.
// The zero value stands for an absent one.
type value struct {
	Owner string // "" if it was written before any login
	Stamp int    // unique to one Set
	Count int    // of Updates since that Set
}

func (v value) incremented(owner string) value { return value{owner, v.Stamp, v.Count + 1} }

var keys = [...]session.Key[value]{"a", "b", "c"}

// values are what a session holds.
type values struct {
	keyed    [len(keys)]value
	messages queue
}

// changes are what a request has not saved yet.
type changes struct {
	keyed          [len(keys)]*value // nil for neither a Set nor a Delete
	added, removed queue
}

// names choose some of a session's keys and flashes.
type names struct {
	keys    [len(keys)]bool
	flashes [len(flashes)]bool
}

func (v values) with(c changes) values {
	for i, changed := range c.keyed {
		if changed != nil {
			v.keyed[i] = *changed
		}
	}
	v.messages = v.messages.without(c.removed) + c.added
	return v
}

func (v values) only(kept names) values {
	for i := range v.keyed {
		if !kept.keys[i] {
			v.keyed[i] = value{}
		}
	}
	v.messages = v.messages.where(func(m message) bool { return kept.flashes[flashOf(m)] })
	return v
}

// losses are the changes that were dropped, and not stored since.
type losses struct{ keys [len(keys)]bool }

func (l losses) and(dropped changes) losses {
	for i, changed := range dropped.keyed {
		l.keys[i] = l.keys[i] || changed != nil
	}
	return l
}

func (l losses) after(stored changes) losses {
	for i, changed := range stored.keyed {
		l.keys[i] = l.keys[i] && changed == nil
	}
	return l
}

// A view is what a handler can see of a session without changing it.
type view struct {
	user  string
	keyed [len(keys)]value
}

// A snapshot is a session as a request last read or wrote it.
type snapshot struct {
	user                string
	values              values
	lastSeen, expiresAt time.Time
	elsewhere           sighting
}

type fate int

const (
	open     fate = iota
	replaced      // by a login, which leaves a marker
	deleted
)

// A modelSession is what one session should be.
type modelSession struct {
	user string
	terms
	began, authTime, lastSeen time.Time
	expiresAt, deadline       time.Time // as a manager wrote them, whatever an edit has made of the record

	client    client   // the login's
	networks  networks // of the logins before it
	elsewhere sighting

	fate   fate
	tokens []*token       // the last is the current one
	record session.Record // as last stored; only its ID and times are read

	sealed, everPlain, edited bool
	newOption                 bool // it uses one that v0.1.0 lacks

	device *devicekey.Key // nil until it is bound
	proofs []*proof

	loginBy      *request // nil for an anonymous session
	loggedIn     bool     // that login returned nil
	withdrawn    bool     // and was withdrawn
	deleteFailed bool
	predecessor  *modelSession // the same user's, that its login set out to replace under MaxPerUser

	heir   string // the user whose login replaced it
	legacy legacy // what that login kept

	ledger
}

func (s *modelSession) current() *token { return s.tokens[len(s.tokens)-1] }
func (s *modelSession) expired() bool   { return !time.Now().Before(s.record.ExpiresAt) }
func (s *modelSession) stored() bool    { return s.fate != deleted && !s.expired() }
func (s *modelSession) live() bool      { return s.fate == open && !s.expired() && !s.edited }

// issue makes a new token the current one.
func (s *modelSession) issue(in *instance, v values) *token {
	t := &token{session: s, values: v}
	if in.LoginSecret && s.user != "" {
		t.secret = &secret{}
	} else if len(s.tokens) > 0 {
		t.secret = s.current().secret
	}
	s.tokens = append(s.tokens, t)
	return t
}

// grace is how long a replaced token keeps a request from starting a session.
const grace = 10 * time.Second

type token struct {
	session   *modelSession
	cookie    string  // "" until a response has shown it
	secret    *secret // nil if LoginSecret has issued none
	values    values  // the last that it opened
	graceEnds time.Time
}

// A secret is LoginSecret's second cookie.
type secret struct{ cookie string }

func (t *token) current() bool { return t.session.current() == t }

func (t *token) snapshot() snapshot {
	s := t.session
	return snapshot{s.user, t.values, s.lastSeen, s.expiresAt, s.elsewhere}
}

func earlier(a, b time.Time) time.Time {
	if a.Before(b) {
		return a
	}
	return b
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// sameTime compares to the millisecond, which is all that a record keeps.
func sameTime(a, b time.Time) bool { return a.Sub(b).Abs() < time.Millisecond }

// passed reports whether a limit that is kept to the millisecond is over at now.
func passed(limit, now time.Time) bool { return !now.Before(limit.Truncate(time.Millisecond)) }
