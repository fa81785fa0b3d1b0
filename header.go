package session

import (
	"cmp"
	"log/slog"
	"net/http"
	"strings"
)

// completeHeader adds the session's cookies and cache rules to the response.
func (x *exchange) completeHeader() {
	s := &x.session
	s.mu.Lock()
	read, loggedIn := s.state != stateUnloaded, s.rec.UserID != ""
	out := setCookies{
		token: cmp.Or(s.loginCookies.token, s.cookies.token),
		login: cmp.Or(s.loginCookies.login, s.cookies.login),
	}
	issued := out.token != "" && s.state == stateLive
	s.loginCookies = setCookies{} // the login can no longer be taken back
	s.mu.Unlock()

	if !read {
		return
	}
	h := x.rw.Header()
	fresh := []string{"Cookie", "no-store"} // one allocation for both
	if vary := h["Vary"]; len(vary) == 0 {
		h["Vary"] = fresh[:1:1]
	} else if !variesByCookie(vary) {
		h["Vary"] = append(vary, "Cookie")
	}
	for _, line := range [...]string{out.token, out.login} {
		if line != "" {
			h["Set-Cookie"] = append(h["Set-Cookie"], line)
			x.protect(line)
		}
	}
	// A shared cache that kept our cookie would hand the session to others.
	if out.token != "" || loggedIn && len(h["Cache-Control"]) == 0 {
		h["Cache-Control"] = fresh[1:]
	}

	if m := s.m; issued && !m.warnedInsecure.Load() && !keepsSecureCookies(&x.req) && !m.warnedInsecure.Swap(true) {
		m.log(x.req.Context(), slog.LevelWarn, "session: the cookie is Secure, but this request came over plain HTTP; "+
			"browsers will drop it, unless a proxy in front serves HTTPS")
	}
}

func variesByCookie(vary []string) bool {
	for _, line := range vary {
		for name := range strings.SplitSeq(line, ",") {
			if name = strings.TrimSpace(name); name == "*" || strings.EqualFold(name, "Cookie") {
				return true
			}
		}
	}
	return false
}

// protect tells other managers around this one to keep a Set-Cookie line even
// if their own save fails, since the change that it stands for is stored.
func (x *exchange) protect(line string) {
	if outer, ok := unwrapTo[interface{ keepCookie(string) }](x.rw); ok {
		outer.keepCookie(line)
	}
}

func (x *exchange) keepCookie(line string) {
	x.kept = append(x.kept, headerField{"Set-Cookie", []string{line}})
	x.protect(line)
}

type headerField struct {
	name   string
	values []string
}

// snapshot is a shallow copy of h in one allocation, which Header.Clone is not.
func snapshot(h http.Header) []headerField {
	fields := make([]headerField, 0, len(h))
	for name, values := range h {
		fields = append(fields, headerField{name, values})
	}
	return fields
}

// restoreHeader removes what the handler put in the header, which describes a
// response that will not be sent. What outer middleware set stays.
func (x *exchange) restoreHeader() {
	h := x.rw.Header()
	clear(h)
	for _, f := range x.kept {
		h[f.name] = append(h[f.name], f.values...)
	}
	h.Set("Cache-Control", "no-store")
}
