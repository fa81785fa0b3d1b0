package session

import (
	"log/slog"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
)

// A warning is a mistake in set-up that would repeat with every request.
type warning uint8

const (
	warnPlainHTTP warning = iota
	warnLateLoad
	warnBypassed
	warningCount
)

var warnings = [warningCount]string{
	warnPlainHTTP: "session: the cookie is Secure, but this request came over plain HTTP; " +
		"browsers will drop it, unless a proxy in front serves HTTPS",
	warnLateLoad: "session: the first Load came after the response began, so the page went out without " +
		"Vary and Cache-Control, and a cache may show it to others; wrap the handler in Preload",
	warnBypassed: "session: the response was written past the middleware's ResponseWriter, so it has no " +
		"session cookie and no cache headers; wrap the whole router in Middleware, or make the " +
		"framework write through the writer that Middleware passes on (for Gin, see docs/routers.md)",
}

// warn logs w the first time.
func (op *operation) warn(w warning) {
	if !op.m.warned[w].Swap(true) {
		op.log(slog.LevelWarn, warnings[w])
	}
}

// checkHTTPS warns if the browser will not keep the cookie that it is about to get.
// A Set may run beside a goroutine that edits the request's header, so this reads
// that only if inner middleware has rewritten the host.
func (req *request) checkHTTPS(op *operation) {
	r := &req.handlerCopy
	if req.mayBePlainHTTP(op.m) && (r.Host == req.host || !overHTTPS(r)) {
		op.warn(warnPlainHTTP)
	}
}

// checkHTTPSAtLogin is checkHTTPS for a login, which reads the header in any case.
func (req *request) checkHTTPSAtLogin(op *operation) {
	if req.mayBePlainHTTP(op.m) && !overHTTPS(&req.handlerCopy) {
		op.warn(warnPlainHTTP)
	}
}

func (req *request) mayBePlainHTTP(m *Manager) bool {
	r := &req.handlerCopy
	return !req.https && !m.warned[warnPlainHTTP].Load() && r.TLS == nil && !isLoopback(r.Host)
}

func isLoopback(hostPort string) bool {
	host := strings.ToLower((&url.URL{Host: hostPort}).Hostname())
	if host == "localhost" || strings.HasSuffix(host, ".localhost") {
		return true
	}
	addr, err := netip.ParseAddr(host)
	return err == nil && addr.IsLoopback()
}

// overHTTPS trusts headers, and so may only decide a warning.
func overHTTPS(r *http.Request) bool {
	if r.TLS != nil {
		return true
	}
	// The first element of each header describes the browser's own hop.
	if lines := r.Header["X-Forwarded-Proto"]; len(lines) > 0 {
		if first, _, _ := strings.Cut(lines[0], ","); strings.EqualFold(strings.TrimSpace(first), "https") {
			return true
		}
	}
	if lines := r.Header["Forwarded"]; len(lines) > 0 {
		first, _, _ := strings.Cut(lines[0], ",")
		return strings.Contains(strings.ReplaceAll(strings.ToLower(first), `"`, ""), "proto=https")
	}
	return false
}
