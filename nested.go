package session

import (
	"net/http"
	"slices"

	"github.com/session/session/internal/dbsc"
	"github.com/session/session/internal/response"
)

// This file is for middleware inside middleware: ours twice, or two managers'.

// serves reports whether r is the request that s belongs to, or a part of it, and
// not one that merely borrowed its context.
func (s *Session) serves(w http.ResponseWriter, r *http.Request) bool {
	var p phase
	s.locked(func() { p = s.out.phase })
	if p == phaseFinished || !s.req.hasToken(s.m, r) {
		return false
	}
	return p == phaseOpen || r.RequestURI == s.req.uri || s.writesThrough(w)
}

// serveAgain notices the failures that the outer middleware may not see: a panic
// that is recovered between the two, and the status of a sub-request.
func (s *Session) serveAgain(next http.Handler, w http.ResponseWriter, r *http.Request) {
	var earlier *grant
	var hadChanges bool
	s.locked(func() { earlier, hadChanges = s.out.login, s.view.changed() })
	var own *response.Writer // nil if this is the outer response
	if !s.writesThrough(w) {
		w, own = response.Track(w)
	}

	returned := false
	defer func() {
		var loggedIn, finished bool
		s.locked(func() { loggedIn, finished = s.out.login != earlier, s.out.phase == phaseFinished })
		// A sub-request's failure leaves alone what the request did before it.
		whole := own == nil
		if !returned && (whole || !hadChanges) {
			s.dropUnsaved(errPanicked)
		}
		if broke := !returned || !whole && failed(response.Status(own)); broke && (whole || loggedIn) {
			s.withdraw(errFailed)
		}
		if returned && finished {
			s.saveLate(true)
		}
	}()
	next.ServeHTTP(w, r)
	returned = true
}

func (s *Session) writesThrough(w http.ResponseWriter) bool {
	x, ok := response.HookOf[*exchange](w)
	return ok && &x.session == s
}

// tellOuter tells the manager around this one, if there is one, what is in the header
// now. That one may yet fail, and clear it.
func (x *exchange) tellOuter(r reply, chosen response.Privacy) {
	var outer *Session
	if beneath, ok := response.Outer[*exchange](&x.writer); ok {
		outer = &beneath.session
	} else if r.privacy == response.SetsCookie || r.inner.sessions != nil {
		// The writer may be TimeoutHandler's, whose header is copied, or a sub-request's.
		outer, _ = x.request.ctx.Context.Value(anyManager).(*Session)
		chosen = response.Unrelated
	}
	if outer != nil {
		outer.locked(func() { outer.out.enclose(append(slices.Clip(r.inner.sessions), &x.session), chosen) })
	}
}

// withdrawInner takes the cookies of other managers inside this one out of h, and
// withdraws their logins: to them the request had seemed to succeed. It returns what
// must still go out, since the changes that it stands for are stored.
func withdrawInner(h http.Header, inner []*Session) (rest []reply) {
	for _, s := range inner {
		var r reply
		s.locked(func() { r = s.out.reply() })
		sent := append(r.lines(), r.offer)
		ours := func(line string) bool { return slices.Contains(sent, line) }
		if !slices.ContainsFunc(h["Set-Cookie"], ours) {
			continue // it answered on another response
		}
		for _, name := range []string{"Set-Cookie", dbsc.HeaderRegistration} {
			if h[name] != nil {
				h[name] = slices.DeleteFunc(slices.Clone(h[name]), ours)
			}
		}
		s.withdraw(errFailed)
		s.locked(func() { rest = append(rest, s.out.reply()) })
	}
	return rest
}
