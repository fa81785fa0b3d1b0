package model

import (
	"cmp"
	"net/http"
	"slices"
	"strings"
	"time"
)

// A reply is what a request's response should carry.
type reply struct {
	headerSent bool

	cookie      *setCookie    // goes out whatever happens
	loginCookie *setCookie    // goes out instead, unless the request fails
	login       *modelSession // the request's login, until it is withdrawn

	// The sessions whose proof cookie is to be deleted.
	refusedProofs, staleProofs []*modelSession
}

// A setCookie is a response's effect on the session's cookies. A nil token removes
// that cookie.
type setCookie struct {
	token        *token
	clearsSecret bool
}

// issue follows a first write or a Renew.
func (r *reply) issue(t *token) {
	if r.login != nil {
		r.loginCookie = &setCookie{token: t}
	} else {
		r.cookie = &setCookie{t, r.cookie != nil && r.cookie.clearsSecret}
	}
}

func (r *reply) retract() { r.cookie, r.loginCookie, r.staleProofs = nil, nil, nil }

// checkHeader checks the response's header, and sends it on its way.
func (r *request) checkHeader() {
	r.headerSent = true
	h := r.response.Header()
	got := r.w.parseCookies(h)
	d := delivery{order: r.w.calls, setCookie: cmp.Or(r.loginCookie, r.cookie)}
	d.secret = r.checkTokens(got, d.setCookie)
	r.checkDeviceHeaders(h, got, &d)
	for name := range got {
		r.w.failf("the response has a cookie %s that it should not have", name)
	}
	if r.ctx.Err() == nil {
		r.browser.inTransit = append(r.browser.inTransit, d)
	}
}

// parseCookies returns a response's cookies by name, after the checks that hold for all.
func (w *world) parseCookies(h http.Header) map[string]*http.Cookie {
	got := map[string]*http.Cookie{}
	for _, line := range h["Set-Cookie"] {
		c, err := http.ParseSetCookie(line)
		if err != nil || got[c.Name] != nil || !c.Secure || !c.HttpOnly || strings.Contains(c.Value, "--") {
			w.failf("the cookie %q is malformed, unsafe or sent twice", line)
			continue
		}
		got[c.Name] = c
	}
	if len(got) > 0 && h.Get("Cache-Control") != "private, no-store" {
		w.failf("a response with a cookie has Cache-Control %q", h.Get("Cache-Control"))
	}
	return got
}

// take removes a cookie from got, and returns its value. It must be there, and set
// a session's cookie or, if s is nil, delete it.
func (w *world) take(got map[string]*http.Cookie, name string, s *modelSession) string {
	c := got[name]
	delete(got, name)
	switch {
	case c == nil:
		w.failf("the response lacks the cookie %s", name)
		return ""
	case (c.MaxAge < 0) != (s == nil):
		w.failf("the cookie %s has Max-Age %d; is it to be deleted: %v", name, c.MaxAge, s == nil)
	case s != nil && ((c.MaxAge > 0) != (s.remember > 0) || time.Duration(c.MaxAge-1)*time.Second > s.deadline.Sub(s.began)):
		w.failf("the cookie %s has Max-Age %d, for a session with %+v", name, c.MaxAge, s.terms)
	case c.MaxAge > 0 && time.Duration(c.MaxAge+1)*time.Second < time.Until(s.deadline):
		w.failf("the cookie %s has Max-Age %d, and so ends before its session", name, c.MaxAge)
	}
	return c.Value
}

// checkTokens checks the token's and the secret's cookie, and returns a new secret.
func (r *request) checkTokens(got map[string]*http.Cookie, want *setCookie) *secret {
	if want == nil {
		return nil
	}
	if want.clearsSecret {
		r.w.take(got, secretName, nil)
	}
	t := want.token
	if t == nil {
		r.w.take(got, tokenName, nil)
		return nil
	}
	t.cookie = r.w.take(got, tokenName, t.session)
	r.w.issued, r.w.unaudited = append(r.w.issued, t), append(r.w.unaudited, t.session)
	if !r.in.LoginSecret || t.session.user == "" {
		return nil
	}
	t.secret.cookie = r.w.take(got, secretName, t.session)
	return t.secret
}

// checkDeviceHeaders checks the offer and the proof cookies.
func (r *request) checkDeviceHeaders(h http.Header, got map[string]*http.Cookie, d *delivery) {
	for _, p := range r.sent.proofs {
		s, c := p.session, got[p.name]
		due := slices.Contains(r.refusedProofs, s) || slices.Contains(r.staleProofs, s)
		if !slices.Contains(d.dropped, s) && (due || c != nil && !s.live()) {
			r.w.reach(proofDeleted)
			r.w.take(got, p.name, nil)
			d.dropped = append(d.dropped, s)
		}
	}
	// The browser may have the proof of a session that this request has ended, and not have sent it.
	for _, s := range r.w.sessions {
		if len(s.proofs) > 0 && !s.live() && got[s.proofs[0].name] != nil {
			r.w.take(got, s.proofs[0].name, nil)
		}
	}

	offered := h.Get("Secure-Session-Registration")
	if want := r.loginCookie != nil && r.in.BindDevices; (offered != "") != want {
		r.w.failf("the response offers %q; is it a login's with BindDevices: %v", offered, want)
	} else if want {
		s := r.login
		d.proof = r.w.takeProof(got, s, s.began)
		d.offer = &offer{session: s, challenge: parameter(offered, "challenge"), browser: r.browser}
		r.w.offers = append(r.w.offers, d.offer)
	}
}
