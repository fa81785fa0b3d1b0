package record

import (
	"net/netip"
	"strings"
	"time"
	"unicode"

	"github.com/session/session/internal/format"
)

// MaxClientLen bounds a stored user agent or address, since the client chooses them.
const MaxClientLen = 255

// ElsewhereDue reports whether a use by c at now is to be noted as one from elsewhere.
// At most one a minute is, however many clients have a copy of the cookie.
func (r *Record) ElsewhereDue(c format.Client, now time.Time) bool {
	if r.UserID == "" || string(r.UserAgent) == c.UserAgent && string(r.IP) == c.IP {
		return false
	}
	if last := r.Extra().Elsewhere; last.SeenAt != 0 {
		if time.Duration(now.UnixNano()-last.SeenAt) < time.Minute || SameClient(last, c) {
			return false
		}
	}
	return !SameClient(format.Client{UserAgent: string(r.UserAgent), IP: string(r.IP)}, c)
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
	if a == b {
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

// withoutVersions drops each digit with the letters, digits, dots and underscores that
// follow it, as in 140.0.1, 17_4 and 15E148.
func withoutVersions(userAgent string) string {
	inVersion := false
	return strings.Map(func(c rune) rune {
		inVersion = unicode.IsDigit(c) || inVersion && (unicode.IsLetter(c) || c == '.' || c == '_')
		if inVersion {
			return -1
		}
		return c
	}, userAgent)
}
