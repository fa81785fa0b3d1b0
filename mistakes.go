package session

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"net/netip"
	"net/url"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/session/session/internal/jsonloss"
	"github.com/session/session/internal/testctx"
)

// This file finds the mistakes in set-up or use that would end in a silent logout or a
// lost value. Each is logged once for a manager, and none is refused: the program may be
// one that works well enough. Headers that a client can forge decide only these warnings.

// A warning is a mistake that could repeat with every request.
type warning uint8

const (
	warnPlainHTTP warning = iota
	warnDomain
	warnPath
	warnSameSite
	warnLateLoad
	warnBypassed
	warnLateAddress
	warnProxyAddress
	warnIdleOption
	warnRecentLogin
	warnWatchInterval
	warningCount
)

const giveAUnit = "if that is not meant, give it a unit, as in 30*time.Minute"

var warnings = [warningCount]string{
	warnPlainHTTP: "session: the cookie is Secure, but this request came over plain HTTP; " +
		"browsers will drop it, unless a proxy in front serves HTTPS",
	warnDomain: "session: Config.Cookie.Domain does not cover this request's host, so browsers will drop the cookie; " +
		"leave Domain empty or set it to a parent of the host, or have a proxy in front send X-Forwarded-Host",
	warnPath: "session: this request is outside Config.Cookie.Path, so browsers will not send the cookie back here; " +
		"set Path to cover all of the app, or have a proxy that strips it send X-Forwarded-Prefix",
	warnSameSite: "session: a navigation from another site started a session, and because of Config.Cookie.SameSite " +
		"it came without the visitor's cookie, which the new one replaces; write nothing on such a page, " +
		"or first send the browser on to a page of your own site",
	warnLateLoad: "session: the first Load came after the response began, so the page went out without " +
		"Vary and Cache-Control, and a cache may show it to others; wrap the handler in Preload",
	warnBypassed: "session: the response was written past the middleware's ResponseWriter, so it has no " +
		"session cookie and no cache headers; use the framework's adapter (ginsession, echo4session " +
		"or echo5session; see docs/routers.md), or wrap the whole router in Middleware",
	warnLateAddress: "session: RemoteAddr or User-Agent was changed inside the middleware, so Config.TrackClients " +
		"will take the owner for another client; set Config.ClientIP for the address, and change User-Agent outside the session's middleware",
	warnProxyAddress: "session: a login came through a proxy, so Config.TrackClients sees the proxy's address " +
		"and not the client's; set Config.ClientIP, as to session.ForwardedFor()",
	warnIdleOption: "session: a login's Idle is longer than its session lasts, so it has no effect; " +
		"add Remember, or raise Config.Lifetime",
	warnRecentLogin:   "session: RequireRecentLogin's maxAge is under a second, so it turns every user away; " + giveAUnit,
	warnWatchInterval: "session: Watch's interval is very short, and each time it reads the store; " + giveAUnit,
}

// warn logs w the first time.
func (op *operation) warn(w warning, args ...any) {
	if !op.m.warned[w].Swap(true) {
		op.log(slog.LevelWarn, warnings[w], args...)
	}
}

// warnOfDuration logs w the first time, for a call that has no operation.
func (m *Manager) warnOfDuration(ctx context.Context, w warning, d time.Duration) {
	if !m.warned[w].Swap(true) {
		m.log(ctx, slog.LevelWarn, warnings[w], "duration", d)
	}
}

// lacksUnit reports whether a duration that may well be under a second looks like a bare
// number. Nobody who forgets the unit writes 500000000, but 5000000 may be microseconds.
func lacksUnit(d time.Duration) bool {
	return d < 10*time.Millisecond || d < time.Second && d%time.Millisecond != 0
}

// checkConfig looks at the Config that New was given, without its defaults.
func (m *Manager) checkConfig(cfg *Config) {
	warn := func(field, format string, args ...any) {
		m.log(context.Background(), slog.LevelWarn, configError(field, format, args...).Error())
	}
	for _, d := range []struct {
		field    string
		value    time.Duration
		tooShort bool
	}{
		{"Lifetime", cfg.Lifetime, cfg.Lifetime < time.Minute},
		{"IdleTimeout", cfg.IdleTimeout, cfg.IdleTimeout < time.Minute},
		{"RememberGuests", cfg.RememberGuests, cfg.RememberGuests < time.Second},
		{"StoreTimeout", cfg.StoreTimeout, lacksUnit(cfg.StoreTimeout)},
	} {
		if d.value > 0 && d.tooShort {
			warn(d.field, "is only %v; %s", d.value, giveAUnit)
		}
	}
	if cfg.IdleTimeout > m.cfg.Lifetime {
		warn("IdleTimeout", "is %v, but Config.Lifetime ends a session after %v however active it is; raise Lifetime", cfg.IdleTimeout, m.cfg.Lifetime)
	}
	for i, key := range cfg.SigningKeys {
		if plainlyNotRandom(key) {
			warn(fmt.Sprintf("SigningKeys[%d]", i), "is not random, so it may be guessed; %s", howToMakeKey)
		}
	}
	path := m.tokenCookie.template.Path
	if short := strings.TrimSuffix(path, "/"); short != "" && short != path {
		warn("Cookie.Path", "ends in a slash, so browsers will not send the cookie to %[1]s; use %[1]q", short)
	}
	if cfg.DevicePath != "" && pathCovers(strings.TrimSuffix(cfg.DevicePath, "/"), path) {
		warn("DevicePath", "has the app's pages below it, for which browsers refresh no proof, so bound users will be logged out; "+
			"leave it empty, or use a path that has no pages, like /auth/device")
	}
}

// plainlyNotRandom reports whether a key repeats itself, counts up, is padded or is a
// placeholder.
// Less than one random key in a million is taken for one, also in hex or base64.
func plainlyNotRandom(key []byte) bool {
	for period := 1; period <= len(key)/2; period++ {
		if bytes.Equal(key[period:], key[:len(key)-period]) {
			return true
		}
	}
	run := 1
	for i := 1; i < len(key); i++ {
		if run++; key[i] != key[i-1]+1 {
			run = 1
		} else if run >= len(key)*3/4 {
			return true
		}
	}
	if slices.ContainsFunc(key, func(b byte) bool { return bytes.Count(key, []byte{b}) > len(key)/2 }) {
		return true
	}
	return slices.ContainsFunc([]string{"secret", "change", "password", "example", "session", "signing", "insecure", "32-byte", "32 byte"}, func(word string) bool {
		return bytes.Contains(bytes.ToLower(key), []byte(word))
	})
}

// cookieRisks are the reasons why a cookie that is set in answer to a request would not
// work. They are found when the request arrives, and reported only if one is set.
type cookieRisks uint8

const (
	riskPlainHTTP cookieRisks = 1 << iota
	riskDomain
	riskPath
	riskSameSite
)

func (m *Manager) cookieRisksOf(r *http.Request) (risks cookieRisks) {
	c := &m.tokenCookie.template
	if !overHTTPS(r) {
		risks |= riskPlainHTTP
	}
	if c.Domain != "" && !m.warned[warnDomain].Load() && outsideDomain(r, c.Domain) {
		risks |= riskDomain
	}
	if c.Path != "/" && !m.warned[warnPath].Load() && outsidePath(r, c.Path) {
		risks |= riskPath
	}
	if risks&(riskDomain|riskPath) != 0 && testctx.IsMarked(r.Context()) {
		risks &^= riskDomain | riskPath
	}
	if withheldBySameSite(r, c.SameSite) {
		risks |= riskSameSite
	}
	return risks
}

// checkCookieScope warns if the browser will drop, or not send back, the cookie that it
// is about to get.
func (req *request) checkCookieScope(op *operation) {
	if req.risks&(riskDomain|riskPath) == 0 {
		return
	}
	c := &op.m.tokenCookie.template
	if hasCookie(req.cookies, c.Name) { // so it does come back
		return
	}
	if req.risks&riskDomain != 0 {
		op.warn(warnDomain, "domain", c.Domain, "host", bounded(req.host))
	}
	if req.risks&riskPath != 0 {
		op.warn(warnPath, "path", c.Path)
	}
}

// checkSameSite warns of a first write whose cookie may replace that of a login.
func (req *request) checkSameSite(op *operation) {
	if req.risks&riskSameSite != 0 && !hasCookie(req.cookies, op.m.CookieName()) {
		op.warn(warnSameSite)
	}
}

// checkHTTPS warns if the browser will not keep a Secure cookie. A Set may run beside a
// goroutine that edits the request's header, so this reads that only if inner
// middleware has rewritten the host.
func (req *request) checkHTTPS(op *operation) {
	r := &req.handlerCopy
	if req.mayBePlainHTTP(op.m) && (r.Host == req.host || !overHTTPS(r)) {
		op.warn(warnPlainHTTP)
	}
}

func (req *request) mayBePlainHTTP(m *Manager) bool {
	r := &req.handlerCopy
	return req.risks&riskPlainHTTP != 0 && !m.warned[warnPlainHTTP].Load() && r.TLS == nil && !isLoopback(r.Host)
}

// checkLogin makes all checks for a login, which reads the request's header in any case.
func (s *Session) checkLogin(op *operation, l *login) {
	req, cfg := s.req, &s.m.cfg
	if req.mayBePlainHTTP(s.m) && !overHTTPS(&req.handlerCopy) {
		op.warn(warnPlainHTTP)
	}
	req.checkCookieScope(op)
	if cfg.TrackClients && l.rec.ElsewhereDue(req.extra.client, time.Now()) {
		op.warn(warnLateAddress)
	}
	if cfg.TrackClients && cfg.ClientIP == nil && cameThroughProxy(&req.handlerCopy) {
		op.warn(warnProxyAddress)
	}
	if lifetime := cmp.Or(l.remember, l.carried.Options.Remember, cfg.Lifetime); l.idle > lifetime {
		op.warn(warnIdleOption, "idle", l.idle, "lifetime", lifetime)
	}
	for _, lost := range l.lostFields {
		op.atEnd(func() { s.m.warnLostFields(&req.ctx, lost) })
	}
}

// cameThroughProxy reports whether r's peer is on the server's own network, and says that
// it speaks for another address.
func cameThroughProxy(r *http.Request) bool {
	peer := parseHop(r.RemoteAddr)
	client := parseHop(cmp.Or(firstHop(r, "X-Forwarded-For"), firstHop(r, "X-Real-Ip"), forwarded(r, "for")))
	return client.IsValid() && client != peer && (peer.IsLoopback() || peer.IsPrivate() || !peer.IsValid())
}

// outsideDomain reports whether the host that the browser asked for is not under
// domain. A proxy may have replaced the Host header.
func outsideDomain(r *http.Request, domain string) bool {
	domain = strings.ToLower(strings.TrimPrefix(domain, "."))
	covered := func(hostPort string) bool {
		host := hostname(hostPort)
		// No browser shares a cookie among all of a top-level domain.
		return host == domain || strings.HasSuffix(host, "."+domain) && strings.Contains(domain, ".")
	}
	return !covered(cmp.Or(firstHop(r, "X-Forwarded-Host"), forwarded(r, "host"), r.Host)) && !covered(ownPage(r).Host)
}

// outsidePath reports whether the browser asked for a URL that is not under the cookie's
// path. A proxy may have stripped that path.
func outsidePath(r *http.Request, path string) bool {
	requested := r.URL
	if u, err := url.ParseRequestURI(r.RequestURI); err == nil { // as it was before any StripPrefix
		requested = u
	}
	stripped := strings.TrimSuffix(firstHop(r, "X-Forwarded-Prefix"), "/")
	return !pathCovers(path, stripped+requested.EscapedPath()) && !pathCovers(path, ownPage(r).EscapedPath())
}

// pathCovers applies a browser's rule for a cookie's path.
func pathCovers(prefix, path string) bool {
	rest, ok := strings.CutPrefix(path, prefix)
	return ok && (rest == "" || rest[0] == '/' || strings.HasSuffix(prefix, "/"))
}

// ownPage returns the URL of the page that made the request, as far as it is known to be
// of the same origin, or else an empty one.
func ownPage(r *http.Request) *url.URL {
	if site := r.Header.Get("Sec-Fetch-Site"); site == "" || site == "same-origin" {
		if u, err := url.Parse(cmp.Or(r.Referer(), r.Header.Get("Origin"))); err == nil {
			return u
		}
	}
	return &url.URL{}
}

// withheldBySameSite reports whether r is a navigation to which a browser would not add
// our cookie, though it accepts a new one in the answer.
func withheldBySameSite(r *http.Request, mode http.SameSite) bool {
	if mode == http.SameSiteNoneMode || mode == http.SameSiteLaxMode && r.Method != http.MethodPost {
		return false
	}
	return r.Header.Get("Sec-Fetch-Site") == "cross-site" && r.Header.Get("Sec-Fetch-Mode") == "navigate" &&
		cmp.Or(r.Header.Get("Sec-Fetch-Dest"), "document") == "document"
}

func hostname(hostPort string) string { return strings.ToLower((&url.URL{Host: hostPort}).Hostname()) }

func isLoopback(hostPort string) bool {
	host := hostname(hostPort)
	if host == "localhost" || strings.HasSuffix(host, ".localhost") {
		return true
	}
	addr, err := netip.ParseAddr(host)
	return err == nil && addr.IsLoopback()
}

func overHTTPS(r *http.Request) bool {
	return r.TLS != nil || strings.EqualFold(firstHop(r, "X-Forwarded-Proto"), "https") || strings.EqualFold(forwarded(r, "proto"), "https")
}

// firstHop returns the first element of a proxy's header, which describes the browser's
// own connection. The name must be in canonical form.
func firstHop(r *http.Request, name string) string {
	lines := r.Header[name]
	if len(lines) == 0 {
		return ""
	}
	first, _, _ := strings.Cut(lines[0], ",")
	return strings.TrimSpace(first)
}

// forwarded returns a parameter of the first hop in the Forwarded header, or "".
func forwarded(r *http.Request, parameter string) string {
	hop := firstHop(r, "Forwarded")
	if hop == "" {
		return ""
	}
	for pair := range strings.SplitSeq(hop, ";") {
		if name, value, _ := strings.Cut(strings.TrimSpace(pair), "="); strings.EqualFold(name, parameter) {
			return strings.Trim(value, `"`)
		}
	}
	return ""
}

// lostFields are the fields of a value that hold something, and that its JSON lacks.
type lostFields struct {
	losses    []jsonloss.Loss
	key       string
	valueType reflect.Type
}

// findLostFields returns nil if JSON, which must be able to encode v, keeps all of it.
func (k Key[T]) findLostFields(v T) *lostFields {
	t := reflect.TypeFor[T]()
	if !jsonloss.Possible(t) {
		return nil
	}
	losses := jsonloss.Find(reflect.ValueOf(new(v)).Elem())
	if len(losses) == 0 {
		return nil
	}
	return &lostFields{losses, string(k), t}
}

func (m *Manager) warnLostFields(ctx context.Context, lost *lostFields) {
	for _, loss := range lost.losses {
		if _, warned := m.warnedTypes.LoadOrStore([2]reflect.Type{lost.valueType, loss.Struct}, true); !warned {
			m.log(ctx, slog.LevelWarn, "session: JSON leaves out a field of this value, so it will come back empty; "+
				"export the field under a name of its own, or tag it `json:\"-\"` if that is meant",
				"key", lost.key, "type", loss.Struct.String(), "field", loss.Field)
		}
	}
}
