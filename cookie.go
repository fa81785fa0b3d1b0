package session

import (
	"cmp"
	"net/http"
	"net/netip"
	"net/textproto"
	"net/url"
	"strings"
	"time"
)

const (
	hostPrefix        = "__Host-"
	securePrefix      = "__Secure-"
	loginCookieSuffix = ".login"

	// maxCookies bounds the store calls that one request can cause.
	maxCookies = 8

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
	signer     *signer
}

func newCookie(template http.Cookie, keys [][]byte) *cookie {
	attributes := strings.TrimPrefix(template.String(), template.Name+"=")
	return &cookie{template, attributes, newSigner(template.Name, keys)}
}

// find appends to values the cookie's values in the Cookie header lines. It
// stops at one more than maxCookies. [http.Request.CookiesNamed] would find
// none in a header with over 3000 parts, and allocates for each part.
func (c *cookie) find(values, lines []string) []string {
	for _, line := range lines {
		for part := range strings.SplitSeq(line, ";") {
			// Only ASCII space is trimmed: browsers let other hosts set a name
			// that has Unicode space before its prefix.
			name, value, _ := strings.Cut(part, "=")
			if textproto.TrimString(name) != c.template.Name {
				continue
			}
			value = textproto.TrimString(value)
			if len(value) > 1 && value[0] == '"' && value[len(value)-1] == '"' {
				value = value[1 : len(value)-1]
			}
			if value == "" {
				continue
			}
			if values = append(values, value); len(values) > maxCookies {
				return values
			}
		}
	}
	return values
}

// issue makes a new token for r. It returns the Set-Cookie line, and the hash
// for r to keep.
func (c *cookie) issue(r *record, now time.Time) (string, digest, error) {
	t := newToken(r.ID)
	value, err := c.signer.sign(t)
	if r.kind != kindRemembered {
		return c.template.Name + "=" + value + c.attributes, t.hash(), err
	}
	out := c.template
	out.Value = value
	out.MaxAge = max(1, int(r.Deadline.Sub(now).Round(time.Second)/time.Second))
	return out.String(), t.hash(), err
}

// deletion returns the Set-Cookie line that removes the cookie.
func (c *cookie) deletion() string {
	out := c.template
	out.MaxAge = -1
	return out.String()
}

// setCookies are the Set-Cookie lines for a response. "" leaves a cookie as it is.
type setCookies struct{ token, login string }

// keepsSecureCookies reports whether the browser behind r seems to be one that
// stores a Secure cookie. It trusts headers, and so may only decide a warning.
func keepsSecureCookies(r *http.Request) bool {
	if r.TLS != nil {
		return true
	}
	host := strings.ToLower((&url.URL{Host: r.Host}).Hostname())
	if host == "localhost" || strings.HasSuffix(host, ".localhost") {
		return true
	}
	if addr, err := netip.ParseAddr(host); err == nil && addr.IsLoopback() {
		return true
	}
	// The first element of each header describes the browser's own hop.
	first := func(name string) string {
		element, _, _ := strings.Cut(r.Header.Get(name), ",")
		return strings.ToLower(strings.TrimSpace(element))
	}
	return first("X-Forwarded-Proto") == "https" ||
		strings.Contains(strings.ReplaceAll(first("Forwarded"), `"`, ""), "proto=https")
}
