// Package device is the server's side of device binding: it offers a binding, checks
// proof cookies, and answers the browser's own POSTs. It knows nothing of managers,
// records or stores, and reaches sessions only through [Sessions].
package device

import (
	"cmp"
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
	proofMaxAge      = 8 * time.Minute  // shorter, since a proxy may hold back a request that has it
	registrationLife = 2 * time.Minute
	challengeLife    = time.Minute

	proofInfix = ".proof."
)

// A Binder binds the sessions of one cookie.
type Binder struct {
	tickets    *dbsc.Tickets
	template   http.Cookie // of a proof cookie, whose name goes on with its session's ID
	attributes string      // of template; Chromium refreshes without end if the two differ

	path  string   // of the endpoint, as the browser is told
	paths []string // as a request may show it, unescaped
	clean bool     // a browser would send path unchanged
}

// New returns a Binder for the session cookie. An endpoint of "" means one under the
// cookie's path.
func New(signingKeys [][]byte, session http.Cookie, endpoint string) (*Binder, error) {
	tickets, err := dbsc.NewTickets(signingKeys, session.Name)
	if err != nil {
		return nil, err
	}
	b := &Binder{tickets: tickets, template: session, path: endpoint}
	b.template.Name, b.template.Partitioned = session.Name+proofInfix, false
	b.attributes = strings.TrimPrefix(b.template.String(), b.template.Name+"=; ")

	if b.path == "" {
		sum := sha256.Sum256([]byte(session.Name))
		leaf := "/device-session-" + hex.EncodeToString(sum[:4])
		b.paths = []string{leaf} // behind a proxy that strips the cookie's path
		b.path = path.Join(session.Path, leaf)
	}
	u, err := url.ParseRequestURI(b.path)
	b.clean = err == nil && b.path[0] == '/' && u.EscapedPath() == b.path &&
		path.Clean(u.Path) == cmp.Or(strings.TrimSuffix(u.Path, "/"), "/")
	if b.clean {
		b.paths = append(b.paths, u.Path)
	}
	return b, nil
}

// Endpoint returns the path of the browser's POSTs, and whether it is clean and
// percent-encoded, as it must be to work.
func (b *Binder) Endpoint() (path string, clean bool) { return b.path, b.clean }

// Handles reports whether r is one of the protocol's own requests.
func (b *Binder) Handles(r *http.Request) bool {
	if r.Method != http.MethodPost || r.Header[dbsc.HeaderResponse] == nil && r.Header[dbsc.HeaderID] == nil {
		return false
	}
	return slices.Contains(b.paths, r.URL.Path) || r.RequestURI == b.path // the latter behind StripPrefix
}

// Offer returns the header value that invites a browser to bind a session.
func (b *Binder) Offer(id string, now time.Time) string {
	return dbsc.Offer(b.path, b.tickets.Issue(dbsc.Registration, id, now.Add(registrationLife)))
}

// Cookie returns a session's proof cookie, without a value. With one name for
// all, the browser's old bindings would fight the new one.
func (b *Binder) Cookie(id string) http.Cookie {
	c := b.template
	c.Name += id[:min(len(id), 16)]
	return c
}

// Proof returns the Set-Cookie line of a fresh proof.
func (b *Binder) Proof(id string, now time.Time) string {
	c := b.Cookie(id)
	c.Value, c.MaxAge = b.tickets.Issue(dbsc.Proof, id, now.Add(proofLife)), int(proofMaxAge/time.Second)
	return c.String()
}

// Accepts reports whether a proof cookie's value is valid for that session at now.
func (b *Binder) Accepts(value, id string, now time.Time) bool {
	return b.tickets.Check(dbsc.Proof, value, now) == id
}
