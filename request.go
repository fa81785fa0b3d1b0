package session

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/session/session/internal/dbsc"
)

const maxDetailLen = 255 // of a user agent or an address

// A request is what the middleware received. The handler may change its own
// request from any goroutine, so what we need later is taken before it runs.
type request struct {
	ctx       requestContext
	host, uri string
	cookies   []string       // the header's lines
	device    *deviceHeaders // nil in most requests
	passive   bool           // it is not activity
	https     bool

	// handlers is the handler's copy, as inner middleware has changed it. Only
	// the handler's own calls may read it.
	handlers http.Request
}

// deviceHeaders are what a proof is judged by, besides its cookie.
type deviceHeaders struct {
	arrived time.Time // a proof may expire during a long upload
	skipped []string
}

func (m *Manager) receive(req *request, r *http.Request, s *Session) {
	req.ctx = requestContext{r.Context(), s}
	req.host, req.uri, req.cookies = r.Host, r.RequestURI, r.Header["Cookie"]
	if skipped := r.Header[dbsc.HeaderSkipped]; skipped != nil || m.cfg.BindDevices {
		req.device = &deviceHeaders{time.Now(), skipped}
	}
	req.passive = m.cfg.Passive != nil && m.cfg.Passive(r)
	req.https = overHTTPS(r)
	req.handlers = *r.WithContext(&req.ctx)
}

func (req *request) deviceHeaders() deviceHeaders {
	if req.device == nil {
		return deviceHeaders{arrived: time.Now()}
	}
	return *req.device
}

// A requestContext is context.WithValue without an allocation of its own, which
// is a tenth of the cost of a request that does not use its session.
type requestContext struct {
	context.Context
	s *Session
}

func (c *requestContext) Value(key any) any {
	if k, ok := key.(contextKey); ok && (k.m == c.s.m || k == anyManager) {
		return c.s
	}
	return c.Context.Value(key)
}

// String keeps fmt from reading the fields of a context that is in use.
func (c *requestContext) String() string { return fmt.Sprintf("%T.WithSession", c.Context) }

// hasToken reports whether r has the same session cookies as req.
func (req *request) hasToken(m *Manager, r *http.Request) bool {
	ours := func(lines []string) []string {
		values := slices.Sorted(cookieValues(lines, m.tokenCookie.template.Name))
		return slices.AppendSeq(slices.Compact(values), cookieValues(lines, m.tokenCookie.template.Name+loginCookieSuffix))
	}
	lines := r.Header["Cookie"]
	return slices.Equal(req.cookies, lines) || slices.Equal(ours(req.cookies), ours(lines))
}

// client returns the user agent and the address, bounded since the client chose them.
func (req *request) client() (userAgent, ip []byte) {
	addr := req.handlers.RemoteAddr
	if host, _, err := net.SplitHostPort(addr); err == nil {
		addr = host
	}
	return detail(req.handlers.UserAgent()), detail(addr)
}

func detail(text string) []byte {
	if text = text[:min(len(text), maxDetailLen)]; !utf8.ValidString(text) { // far cheaper than the repair
		text = strings.ToValidUTF8(text, "")
	}
	return []byte(text)
}

// checkHTTPS warns if the browser will not keep the cookie that it is about to get.
// A Set may run beside a goroutine that edits the header, so only a login reads that
// again, unless inner middleware has rewritten the host too.
func (req *request) checkHTTPS(op *operation, login bool) {
	r := &req.handlers
	if req.https || op.m.warned[warnPlainHTTP].Load() || r.TLS != nil || isLoopback(r.Host) {
		return
	}
	if reread := login || r.Host != req.host; !reread || !overHTTPS(r) {
		op.warn(warnPlainHTTP)
	}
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
