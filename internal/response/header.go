package response

import (
	"maps"
	"net/http"
	"slices"
	"strings"
)

// A Privacy says who may keep a response. A greater one is stricter.
type Privacy uint8

// The levels of privacy.
const (
	Unrelated  Privacy = iota // it does not depend on the cookies
	Varying                   // it would differ for a visitor with a session
	Private                   // it is for one browser
	Secret                    // nor should that browser keep it
	SetsCookie                // a cache that kept it would hand out the session
)

// Restrict adds the cache headers for p, and reports whether it set Cache-Control.
// One that is there already stays, unless the response sets a cookie.
func Restrict(h http.Header, p Privacy, status int) bool {
	if p == Unrelated {
		return false
	}
	fresh := []string{"Cookie", "private, no-store"} // some CDNs heed private alone
	// The headers of a 304 replace those of the page that the browser has.
	sets := p == SetsCookie || p > Varying && len(h["Cache-Control"]) == 0 && status != http.StatusNotModified
	if sets {
		maps.DeleteFunc(h, func(name string, _ []string) bool { return directsCaches(name) })
		if h["Cache-Control"] = fresh[1:]; p == Private {
			fresh[1] = "private"
		}
	}
	if !variesByCookie(h["Vary"]) {
		Add(h, "Vary", fresh[:1:1]...)
	}
	return sets
}

// Add adds lines to a header, and keeps their slice. Unlike [http.Header.Add] it never
// writes to the slice in h: the app may share that between responses, and one user
// would get another's cookie.
func Add(h http.Header, name string, lines ...string) {
	if old := h[name]; len(old) > 0 {
		lines = slices.Concat(old, lines)
	}
	h[name] = lines
}

func variesByCookie(vary []string) bool {
	for _, line := range vary {
		for name := range strings.SplitSeq(line, ",") {
			if name = strings.TrimSpace(name); name == "*" || strings.EqualFold(name, "Cookie") {
				return true
			}
		}
	}
	return false
}

// directsCaches reports whether some cache obeys the header, in many cases
// before Cache-Control. A handler may have spelt it in any case.
func directsCaches(name string) bool {
	const targeted = "Cache-Control" // RFC 9213's CDN-Cache-Control, and each vendor's own
	if len(name) >= len(targeted) && strings.EqualFold(name[len(name)-len(targeted):], targeted) {
		return true
	}
	for _, other := range [...]string{"Surrogate-Control", "Edge-Control", "X-Accel-Expires", "Expires"} {
		if strings.EqualFold(name, other) {
			return true
		}
	}
	return false
}

// A Snapshot is a shallow copy of a header in one allocation, which Clone is not.
type Snapshot []field

type field struct {
	name   string
	values []string
}

// Snap returns a Snapshot of h.
func Snap(h http.Header) Snapshot {
	if len(h) == 0 {
		return nil
	}
	fields := make(Snapshot, 0, len(h))
	for name, values := range h {
		fields = append(fields, field{name, values})
	}
	return fields
}

// Restore undoes the changes to h, which describe a response that will not be
// sent. CORS headers stay: without them a script cannot read the one that will.
func (s Snapshot) Restore(h http.Header) {
	maps.DeleteFunc(h, func(name string, _ []string) bool { return !crossOrigin(name) })
	for _, f := range s {
		if _, stayed := h[f.name]; !stayed {
			h[f.name] = slices.Clip(f.values)
		}
	}
}

func crossOrigin(name string) bool {
	name = http.CanonicalHeaderKey(name)
	return strings.HasPrefix(name, "Access-Control-") || name == "Vary" ||
		name == "Timing-Allow-Origin" || name == "Cross-Origin-Resource-Policy"
}

// Reply answers with a status and its standard text.
func Reply(w http.ResponseWriter, status int) { http.Error(w, http.StatusText(status), status) }
