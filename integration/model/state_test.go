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

type (
	values  [len(keys)]value
	keySet  [len(keys)]bool
	changes [len(keys)]*value // a request's unsaved Sets and Deletes, with nil for neither
)

func (v values) with(c changes) values {
	for i, changed := range c {
		if changed != nil {
			v[i] = *changed
		}
	}
	return v
}

func (v values) only(kept keySet) values {
	for i := range v {
		if !kept[i] {
			v[i] = value{}
		}
	}
	return v
}

// A view is what a handler can see of a session.
type view struct {
	user   string
	values values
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

	fate   fate
	tokens []*token       // the last is the current one
	record session.Record // as last stored; only its ID and times are read

	sealed, everPlain, edited bool
	newOption                 bool // its login used one that the first release lacks

	device *devicekey.Key // nil until it is bound
	proofs []*proof

	loginBy      *request // nil for an anonymous session
	loggedIn     bool     // that login returned nil
	withdrawn    bool     // and was taken back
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
	t := &token{session: s, versions: []values{v}}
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
	cookie    string   // "" until a response has shown it
	secret    *secret  // nil if LoginSecret has issued none
	versions  []values // all that the session held while this token opened it
	graceEnds time.Time
}

// A secret is LoginSecret's second cookie.
type secret struct{ cookie string }

func (t *token) values() values { return t.versions[len(t.versions)-1] }
func (t *token) current() bool  { return t.session.current() == t }

func earlier(a, b time.Time) time.Time {
	if a.Before(b) {
		return a
	}
	return b
}

// sameTime compares to the millisecond, which is all that a record keeps.
func sameTime(a, b time.Time) bool { return a.Sub(b).Abs() < time.Millisecond }

// passed reports whether a limit that is kept to the millisecond is over at now.
func passed(limit, now time.Time) bool { return !now.Before(limit.Truncate(time.Millisecond)) }
