package record

import (
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/session/session/internal/format"
)

// MaxClientLen bounds a stored user agent or address, since the client chooses them.
const MaxClientLen = 255

// maxEarlierNetworks is enough for IPv4 and IPv6 at home and at work, beside the login's own.
const maxEarlierNetworks = 4

// SetClient notes the client of r's login, and the networks of earlier logins that it carries.
func (r *Record) SetClient(c format.Client, carried string) {
	r.UserAgent, r.IP = []byte(c.UserAgent), []byte(c.IP)
	if carried == "" {
		return
	}
	own := networkOf(c.IP).String()
	earlier := slices.DeleteFunc(strings.Fields(carried), func(network string) bool { return network == own })
	extra := r.Extra()
	extra.Networks = strings.Join(earlier[:min(len(earlier), maxEarlierNetworks)], " ")
	r.SetExtra(extra)
}

// loginNetworks returns the networks on which the user has proved who they are, newest
// first. One that was only seen may be a thief's, and is never among them.
func (r *Record) loginNetworks() []string {
	networks := strings.Fields(r.Extra().Networks)
	if own := networkOf(string(r.IP)); own.IsValid() {
		return slices.Insert(networks, 0, own.String())
	}
	return networks
}

// ElsewhereDue reports whether a use by c at now is to be noted as one from elsewhere.
// At most one a minute is, however many clients have a copy of the cookie.
func (r *Record) ElsewhereDue(c format.Client, now time.Time) bool {
	if r.UserID == "" || string(r.UserAgent) == c.UserAgent && string(r.IP) == c.IP {
		return false
	}
	ownersBrowser := sameBrowser(string(r.UserAgent), c.UserAgent)
	if ownersBrowser && (sameNetwork(string(r.IP), c.IP) || slices.Contains(r.loginNetworks(), networkOf(c.IP).String())) {
		return false
	}
	last := r.Extra().Elsewhere
	switch {
	case last.SeenAt == 0:
		return true
	case time.Duration(now.UnixNano()-last.SeenAt) < time.Minute, SameClient(last, c):
		return false
	}
	// The owner's browser on its other network must not erase what looks more like a thief.
	return !ownersBrowser || sameBrowser(string(r.UserAgent), last.UserAgent)
}

// MarkElsewhere notes that c used the session at now.
func (r *Record) MarkElsewhere(c format.Client, now time.Time) {
	extra := r.Extra()
	c.SeenAt = now.UnixNano()
	extra.Elsewhere = c
	r.SetExtra(extra)
}

// SameClient reports whether a and b look like one browser on one network.
func SameClient(a, b format.Client) bool {
	return sameNetwork(a.IP, b.IP) && sameBrowser(a.UserAgent, b.UserAgent)
}

// sameNetwork allows for the new addresses that a provider or an operating system
// hands out. What is no address, such as a Unix socket's name, is compared as text.
func sameNetwork(a, b string) bool {
	return a == b || networkOf(a).IsValid() && networkOf(a) == networkOf(b)
}

// networkOf returns the /24 or /48 of an address, or else an invalid prefix.
func networkOf(ip string) netip.Prefix {
	addr, _ := netip.ParseAddr(ip)
	bits := 48
	if addr = addr.Unmap(); addr.Is4() {
		bits = 24
	}
	network, _ := addr.Prefix(bits)
	return network
}

// sameBrowser allows for updates of the browser and of its operating system.
func sameBrowser(a, b string) bool {
	if a == b || playsMediaFor(a, b) || playsMediaFor(b, a) {
		return true
	}
	// Of two that were cut short, the one with longer numbers has lost more of its end.
	cut := min(len(a), len(b)) > MaxClientLen-16
	a, b = withoutVersions(a), withoutVersions(b)
	if cut && min(len(a), len(b)) > MaxClientLen/4 {
		return strings.HasPrefix(a, b) || strings.HasPrefix(b, a)
	}
	return a == b
}

// playsMediaFor reports whether player is what fetches video and audio, with the page's
// cookies, for that browser. It does so for Safari, and for every browser on iOS.
func playsMediaFor(player, browser string) bool {
	return strings.HasPrefix(player, "AppleCoreMedia/") &&
		strings.Contains(browser, "Mac OS X") && !strings.Contains(browser, "Chrome/") && !strings.Contains(browser, "Firefox/")
}

// androidBuild matches an ID such as Build/AP4A.250205.002, whose letters change with a release.
var androidBuild = regexp.MustCompile(`Build/[^;)]*`)

// withoutVersions drops an Android build's ID, and each digit with the letters, digits,
// dots and underscores that follow it, as in 140.0.1, 17_4 and 15E148.
func withoutVersions(userAgent string) string {
	userAgent = androidBuild.ReplaceAllLiteralString(userAgent, "Build/")
	inVersion := false
	return strings.Map(func(c rune) rune {
		inVersion = unicode.IsDigit(c) || inVersion && (unicode.IsLetter(c) || c == '.' || c == '_')
		if inVersion {
			return -1
		}
		return c
	}, userAgent)
}
