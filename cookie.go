package session

import (
	"cmp"
	"iter"
	"net/http"
	"net/textproto"
	"slices"
	"strings"
	"time"

	"github.com/session/session/internal/dbsc"
	"github.com/session/session/internal/format"
	"github.com/session/session/internal/record"
	"github.com/session/session/internal/response"
	"github.com/session/session/internal/signing"
)

const (
	hostPrefix        = "__Host-"
	securePrefix      = "__Secure-"
	loginCookieSuffix = ".login"

	// These bound the store calls, and the checks of a signature, that the
	// cookies of one name can cause.
	maxCookies = 8
	maxChecks  = 64

	// Browsers drop a cookie over 4096 bytes, and an attribute over 1024.
	maxNameLen = 256
	maxPathLen = 1024
)

// CookieConfig sets the name and scope of the session cookie. The cookie is
// always Secure and HttpOnly.
type CookieConfig struct {
	// Name is the cookie's name, "session" if empty. It gets the prefix
	// __Host-, which stops other hosts from setting it, or __Secure- if there
	// is a Domain or a Path other than "/". A name that has either prefix
	// keeps it.
	Name string

	// Domain shares the cookie with that domain and all its subdomains, any of
	// which can then read and replace it. Path limits the cookie to part of
	// the site, and is "/" if empty.
	Domain, Path string

	// SameSite is Lax if it is zero or [http.SameSiteDefaultMode].
	SameSite http.SameSite

	// Partitioned keeps a separate cookie for each site that embeds the app.
	// Use it with [http.SameSiteNoneMode].
	Partitioned bool
}

// template checks c and returns the cookie that it describes, without a value.
func (c CookieConfig) template() (http.Cookie, error) {
	t := http.Cookie{
		Name:        cmp.Or(c.Name, "session"),
		Domain:      c.Domain,
		Path:        cmp.Or(c.Path, "/"),
		SameSite:    c.SameSite,
		Partitioned: c.Partitioned,
		Secure:      true,
		HttpOnly:    true,
	}
	if t.SameSite == 0 || t.SameSite == http.SameSiteDefaultMode {
		t.SameSite = http.SameSiteLaxMode
	}
	hostOnly := t.Domain == "" && t.Path == "/"

	switch {
	case (&http.Cookie{Name: t.Name}).Valid() != nil || len(t.Name) > maxNameLen:
		return t, configError("Cookie.Name", "%q is not a cookie name; use up to %d ASCII letters, digits, '-' and '_'", t.Name, maxNameLen)
	case strings.HasSuffix(t.Name, loginCookieSuffix):
		return t, configError("Cookie.Name", "ends in %q, as LoginSecret's cookies do; choose another", loginCookieSuffix)
	case (&http.Cookie{Name: t.Name, Domain: t.Domain}).Valid() != nil:
		return t, configError("Cookie.Domain", "%q is not a domain; use one like example.com, with no scheme or port", t.Domain)
	case t.Valid() != nil || t.Path[0] != '/' || len(t.Path) > maxPathLen:
		return t, configError("Cookie.Path", "%q is not a cookie path; start it with '/' and percent-encode it", t.Path)
	case t.SameSite < http.SameSiteLaxMode || t.SameSite > http.SameSiteNoneMode:
		return t, configError("Cookie.SameSite", "is %d; use one of net/http's SameSite constants", t.SameSite)
	case strings.HasPrefix(t.Name, hostPrefix) && !hostOnly:
		return t, configError("Cookie.Name", "starts with %s, which browsers refuse with a Cookie.Domain or a Cookie.Path other than \"/\"; leave out the prefix", hostPrefix)
	case strings.HasPrefix(t.Name, hostPrefix), strings.HasPrefix(t.Name, securePrefix):
	case hostOnly:
		t.Name = hostPrefix + t.Name
	default:
		t.Name = securePrefix + t.Name
	}
	return t, nil
}

// A cookie reads and writes one of a manager's cookies.
type cookie struct {
	template   http.Cookie
	attributes string // of template, as they follow the value
	signer     *signing.Signer[record.Claim]
}

func newCookie(template http.Cookie, keys [][]byte) *cookie {
	attributes := strings.TrimPrefix(template.String(), template.Name+"=")
	return &cookie{template, attributes, signing.New(template.Name, keys, parseToken)}
}

// cookieValues yields a cookie's values in the Cookie header lines.
// [http.Request.CookiesNamed] would find none in a header with over 3000 parts,
// and allocates for each part.
func cookieValues(lines []string, want string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for _, line := range lines {
			for part := range strings.SplitSeq(line, ";") {
				// Only ASCII space is trimmed: browsers let other hosts set a name
				// that has Unicode space before its prefix.
				name, value, _ := strings.Cut(part, "=")
				if textproto.TrimString(name) != want {
					continue
				}
				value = textproto.TrimString(value)
				if len(value) > 1 && value[0] == '"' && value[len(value)-1] == '"' {
					value = value[1 : len(value)-1]
				}
				if value != "" && !yield(value) {
					return
				}
			}
		}
	}
}

func hasCookie(lines []string, name string) bool {
	for range cookieValues(lines, name) {
		return true
	}
	return false
}

// foundTokens is what a request's cookies of one name amount to.
type foundTokens struct {
	claims    []record.Claim // of those that we signed
	junk      bool           // there are others
	unchecked bool           // there are more than we check
}

// read checks the cookie's values in the Cookie header lines. It appends to claims.
func (c *cookie) read(claims []record.Claim, lines []string) foundTokens {
	var junk, unchecked bool
	checks := 0
	for value := range cookieValues(lines, c.template.Name) {
		if signing.LooksSigned(value) {
			checks++
		}
		if unchecked = checks > maxChecks; unchecked {
			break
		}
		if claim, ok := c.signer.Verify(value); ok {
			claims = append(claims, claim)
		} else {
			junk = true
		}
	}
	return foundTokens{claims, junk, unchecked}
}

// issue makes a new token for r. It returns the Set-Cookie line, and the hash
// for r to keep.
func (c *cookie) issue(r *record.Record, now time.Time) (string, format.Digest, error) {
	t := newToken(r.ID)
	value, err := c.signer.Sign(t)
	if strings.Contains(value, "--") { // common firewall rules take that for SQL
		return c.issue(r, now)
	}
	if r.Kind != format.Remembered {
		return c.template.Name + "=" + value + c.attributes, t.hash(), err
	}
	out := c.template
	out.Value = value
	out.MaxAge = max(1, int(r.Deadline.Sub(now).Round(time.Second)/time.Second))
	return out.String(), t.hash(), err
}

// deletion returns the Set-Cookie line that removes a cookie.
func deletion(c http.Cookie) string {
	c.MaxAge = -1
	return c.String()
}

// cookieLines are the header lines that set or delete a session's cookies. "" leaves
// a cookie as it is.
type cookieLines struct {
	token, secret string       // the session cookie, and LoginSecret's
	device        *deviceLines // replaced, never changed; nil without device binding
}

type deviceLines struct {
	proof, offer   string   // a login's first proof cookie, and its invitation to bind the session
	proofDeletions []string // for the proof cookies of sessions that have ended
}

func (d *deviceLines) orNone() deviceLines {
	if d == nil {
		return deviceLines{}
	}
	return *d
}

func (c *cookieLines) proofDeletions() []string { return c.device.orNone().proofDeletions }

func (c *cookieLines) deleteProofs(lines []string) {
	for _, line := range lines {
		if d := c.device.orNone(); !slices.Contains(d.proofDeletions, line) {
			c.device = &deviceLines{d.proof, d.offer, append(slices.Clip(d.proofDeletions), line)}
		}
	}
}

// setCookies returns the Set-Cookie lines.
func (c *cookieLines) setCookies() []string {
	var lines []string
	for _, line := range [...]string{c.token, c.secret, c.device.orNone().proof} {
		if line != "" {
			lines = append(lines, line)
		}
	}
	return append(lines, c.proofDeletions()...)
}

func (c *cookieLines) addTo(h http.Header) {
	if lines := c.setCookies(); len(lines) > 0 {
		response.Add(h, "Set-Cookie", lines...)
	}
	if offer := c.device.orNone().offer; offer != "" {
		response.Add(h, dbsc.HeaderRegistration, offer)
	}
}

// removeFrom undoes addTo, and reports whether h had any of the cookies.
func (c *cookieLines) removeFrom(h http.Header) bool {
	lines := append(c.setCookies(), c.device.orNone().offer)
	ours := func(line string) bool { return slices.Contains(lines, line) }
	if !slices.ContainsFunc(h["Set-Cookie"], ours) {
		return false
	}
	for _, name := range []string{"Set-Cookie", dbsc.HeaderRegistration} {
		if h[name] != nil {
			h[name] = slices.DeleteFunc(slices.Clone(h[name]), ours)
		}
	}
	return true
}

// issueTokens returns the cookies and the hash of a new token for r. It gives r a new
// login secret if it needs one.
func (m *Manager) issueTokens(r *record.Record, now time.Time) (lines cookieLines, hash format.Digest, err error) {
	r.Key = 0 // the first key signs
	if m.loginCookie != nil && r.UserID != "" {
		var secret format.Digest
		if lines.secret, secret, err = m.loginCookie.issue(r, now); err != nil {
			return lines, hash, err
		}
		r.LoginHash = secret[:]
	}
	lines.token, hash, err = m.tokenCookie.issue(r, now)
	return lines, hash, err
}

// tokenDeletions returns the lines that delete the session cookie and LoginSecret's.
func (m *Manager) tokenDeletions() cookieLines {
	lines := cookieLines{token: deletion(m.tokenCookie.template)}
	if m.loginCookie != nil {
		lines.secret = deletion(m.loginCookie.template)
	}
	return lines
}
