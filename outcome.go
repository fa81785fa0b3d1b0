package session

import (
	"cmp"
	"slices"

	"github.com/session/session/internal/response"
)

// A phase is how far the response has come.
type phase uint8

const (
	phaseOpen     phase = iota // cookies can still be added
	phaseSealed                // the header is out
	phaseFinished              // the middleware has returned, and saves no more
)

// A progress is how far ErrorHandler has come.
type progress uint8

const (
	handlerUnused progress = iota
	handlerRunning
	handlerUsed
)

// An outcome is what the session adds to the response. It knows nothing of
// values. Its methods need the session's lock.
type outcome struct {
	phase        phase
	errorHandler progress
	privacy      response.Privacy
	withdrew     bool // a login was taken back, and nothing has come after it

	tokens tokenLines // these go out whatever happens
	proofs []string   // as do these, which delete proof cookies
	login  *grant     // this request's login, while it stands

	litter []litter
	nested *nested // nil in most requests
}

// nested is what other managers inside this one have put in the header.
type nested struct {
	sessions []*Session
	privacy  response.Privacy // for which they chose its Cache-Control, if the app did not
}

// litter is a record that must go, and that one try did not delete.
type litter struct {
	held
	owesEvent bool // its EventWithdrawn waits for that
}

// A grant is a login that can still be taken back. Its lines replace the
// outcome's own.
type grant struct {
	held
	tokens tokenLines
	proofs []string // delete the old proof cookies
	proof  string   // sets the first new one
	offer  string   // invites the browser to bind the session

	// EventWithdrawn must not overtake EventLogin, so the later of two goroutines sends it.
	announced, withdrawn bool
}

// A reply is the outcome as it goes into the header.
type reply struct {
	privacy response.Privacy
	tokens  tokenLines
	proofs  []string
	offer   string
	inner   nested
}

// lines returns the Set-Cookie lines.
func (r *reply) lines() []string {
	lines := append(append(make([]string, 0, 2+len(r.proofs)), r.tokens.token, r.tokens.secret), r.proofs...)
	return slices.DeleteFunc(lines, func(line string) bool { return line == "" })
}

func (o *outcome) open() bool { return o.phase == phaseOpen }

// depend notes that the response may show something of a session.
func (o *outcome) depend(p response.Privacy) {
	if o.open() {
		o.privacy = max(o.privacy, p)
	}
}

// missedHeader reports whether the header went out as if no session were used.
func (o *outcome) missedHeader() bool { return !o.open() && o.privacy == response.Unrelated }

// enclose notes the reply of another manager inside this one.
func (o *outcome) enclose(sessions []*Session, p response.Privacy) {
	if old := o.inner(); o.open() {
		o.nested = &nested{slices.Concat(old.sessions, sessions), max(old.privacy, p)}
	}
}

func (o *outcome) inner() nested {
	if o.nested == nil {
		return nested{}
	}
	return *o.nested
}

// show is depend for a stored session.
func (o *outcome) show(userID string) {
	if o.depend(response.Private); userID != "" {
		o.depend(response.Secret)
	}
}

// issue adds the cookies of a first write or a Renew.
func (o *outcome) issue(lines tokenLines) {
	target := &o.tokens
	if o.login != nil {
		target = &o.login.tokens // still those of a login that can be taken back
	}
	*target, o.withdrew = tokenLines{lines.token, cmp.Or(lines.secret, target.secret)}, false
}

// logIn makes g this request's login, in place of any earlier one.
func (o *outcome) logIn(g *grant) {
	if o.login != nil {
		g.proofs = union(o.login.proofs, g.proofs)
	}
	o.login, o.withdrew = g, false
	o.show(g.userID)
}

// logOut replaces all cookies so far with the given ones.
func (o *outcome) logOut(lines tokenLines, proofs []string) {
	if o.login != nil {
		proofs = union(o.login.proofs, proofs)
	}
	o.tokens, o.login, o.withdrew = lines, nil, false
	o.dropProofs(proofs)
}

func (o *outcome) dropProofs(lines []string) { o.proofs = union(o.proofs, lines) }

// dropTokens drops the cookies of a token that has stopped working, since they could
// overwrite a live one. If its record is gone, there is no login to take back.
func (o *outcome) dropTokens(gone bool) {
	o.tokens = tokenLines{}
	if gone {
		o.login = nil
	} else if o.login != nil {
		g := o.login
		g.tokens, g.proofs, g.proof, g.offer = tokenLines{}, nil, "", ""
	}
}

// withdraw takes back this request's login and returns it, if there is one.
func (o *outcome) withdraw() *grant {
	g := o.login
	if g != nil {
		o.login, o.withdrew = nil, true
	}
	return g
}

// seal decides the response. From here on no call can add a cookie.
func (o *outcome) seal() reply {
	o.phase = max(o.phase, phaseSealed)
	return o.reply()
}

func (o *outcome) reply() reply {
	r := reply{privacy: o.privacy, tokens: o.tokens, proofs: o.proofs, inner: o.inner()}
	if g := o.login; g != nil {
		r.tokens, r.proofs, r.offer = g.tokens, union(r.proofs, g.proofs), g.offer
		if g.proof != "" {
			r.proofs = append(slices.Clip(r.proofs), g.proof)
		}
	}
	if r.tokens.token != "" || len(r.proofs) > 0 {
		r.privacy = response.SetsCookie
	}
	return r
}

func (o *outcome) finish() { o.phase = phaseFinished }

// leave notes a record to delete when the handler has returned.
func (o *outcome) leave(l litter) { o.litter = append(o.litter, l) }

func (o *outcome) takeLitter() []litter {
	litter := o.litter
	o.litter = nil
	return litter
}

// enterErrorHandler reports whether ErrorHandler may run, which it may once.
func (o *outcome) enterErrorHandler() bool {
	if o.errorHandler != handlerUnused {
		return false
	}
	o.errorHandler = handlerRunning
	return true
}

func (o *outcome) leaveErrorHandler() { o.errorHandler = handlerUsed }

func union(a, b []string) []string {
	for _, line := range b {
		if !slices.Contains(a, line) {
			a = append(slices.Clip(a), line)
		}
	}
	return a
}
