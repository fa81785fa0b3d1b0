package main

import (
	"cmp"
	"sync"

	"github.com/medama-io/go-useragent"

	"github.com/session/session"
)

var userAgents = sync.OnceValue(useragent.NewParser)

// deviceName names a client as people do: "Firefox on Linux". A client that is no
// known browser, such as curl, keeps the name that it gave itself.
func deviceName(userAgent string) string {
	parsed := userAgents().Parse(userAgent)
	browser, system := parsed.Browser().String(), parsed.OS().String()
	if browser == "" || system == "" {
		return cmp.Or(userAgent, "Unknown browser")
	}
	return browser + " on " + system
}

// usedElsewhere reports whether a client other than the login's has used the session.
func usedElsewhere(info session.Info) bool { return !info.Elsewhere.SeenAt.IsZero() }
