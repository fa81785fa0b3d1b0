package session

import (
	"crypto/sha256"
	"encoding/hex"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/session/session/internal/dbsc"
)

const (
	proofLife        = 10 * time.Minute // how long a copy of a bound session's cookies works
	registrationLife = 2 * time.Minute
	challengeLife    = time.Minute

	proofInfix = ".proof."
)

// A binder makes and checks what device binding sends to the browser. It does no I/O.
type binder struct {
	tickets    *dbsc.Tickets
	template   http.Cookie // of a proof cookie, whose name goes on with its session's ID
	attributes string      // of template; Chromium refreshes without end if the two differ

	path  string   // as the browser is told
	paths []string // as a request may show it, unescaped
}

func newBinder(cfg *Config, session http.Cookie) (*binder, error) {
	tickets, err := dbsc.NewTickets(cfg.SigningKeys, session.Name)
	if err != nil {
		return nil, err
	}
	b := &binder{tickets: tickets, template: session, path: cfg.DevicePath}
	b.template.Name, b.template.Partitioned = session.Name+proofInfix, false
	b.attributes = strings.TrimPrefix(b.template.String(), b.template.Name+"=; ")

	if b.path == "" {
		sum := sha256.Sum256([]byte(session.Name))
		leaf := "/device-session-" + hex.EncodeToString(sum[:4])
		b.paths = []string{leaf} // behind a proxy that strips Cookie.Path
		b.path = path.Join(session.Path, leaf)
	}
	u, err := url.ParseRequestURI(b.path)
	if err == nil && b.path[0] == '/' && u.EscapedPath() == b.path && path.Clean(u.Path) == strings.TrimSuffix(u.Path, "/") {
		b.paths = append(b.paths, u.Path)
	} else if cfg.DevicePath != "" || cfg.BindDevices {
		return nil, configError("DevicePath", "%q is not a clean, percent-encoded path; use one like /auth/device", b.path)
	}
	return b, nil
}

// claims reports whether r is one of the protocol's own requests.
func (b *binder) claims(r *http.Request) bool {
	if r.Method != http.MethodPost || r.Header[dbsc.HeaderResponse] == nil && r.Header[dbsc.HeaderID] == nil {
		return false
	}
	return slices.Contains(b.paths, r.URL.Path) || r.RequestURI == b.path // the latter behind StripPrefix
}

// cookie returns a session's proof cookie, without a value. With one name for
// all, the browser's old bindings would fight the new one.
func (b *binder) cookie(id string) http.Cookie {
	c := b.template
	c.Name += id[:min(len(id), 16)]
	return c
}

// proof returns the Set-Cookie line of a fresh proof.
func (b *binder) proof(id string, now time.Time) string {
	c := b.cookie(id)
	c.Value, c.MaxAge = b.tickets.Issue(dbsc.Proof, id, now.Add(proofLife)), int(proofLife/time.Second)
	return c.String()
}

func (b *binder) deletion(id string) string { return deletion(b.cookie(id)) }

// deletionFor returns the line that deletes an ended session's proof cookie, if the
// browser may have one.
func (b *binder) deletionFor(req *request, h held) []string {
	for range cookieValues(req.cookies, b.cookie(h.id).Name) {
		h.bound = true
	}
	if !h.bound {
		return nil
	}
	return []string{b.deletion(h.id)}
}

// offer returns the header value that invites a browser to bind a session.
func (b *binder) offer(id string, now time.Time) string {
	return dbsc.Offer(b.path, b.tickets.Issue(dbsc.Registration, id, now.Add(registrationLife)))
}

// judge returns what the token of a bound session is worth with the request's
// proof cookie, and whether that cookie was refused.
//
// A passing failure must not look like "no session": one write would replace the
// session cookie for good. A lost key must not look like a failure: the user could
// not log in again.
func (b *binder) judge(req *request, id string, now time.Time) (_ standing, refused bool) {
	checks := 0
	for value := range cookieValues(req.cookies, b.cookie(id).Name) {
		if checks++; checks > maxChecks {
			break
		}
		if b.tickets.Check(dbsc.Proof, value, now) == id {
			return standingLive, false
		}
	}
	if checks > 0 || dbsc.Skipped(req.deviceHeaders().skipped, id) {
		return standingUnproven, checks > 0
	}
	return standingIncomplete, false
}
