package main

import (
	"crypto/rand"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/gorilla/securecookie"
)

const (
	pendingPrefix = "__Host-login-" // no other host can set such a cookie
	pendingFor    = 10 * time.Minute

	// Together these keep the Cookie header under the usual 8 KiB.
	maxPending   = 5
	maxReturnLen = 512
)

// A pendingLogin is what one tab needs when it comes back from the provider.
type pendingLogin struct {
	Verifier, Nonce, ReturnTo string
	Age                       ageLimit
	Started                   time.Time
}

// pendingLogins keeps each login in a sealed cookie named after its state. In the
// session it would get lost: another tab's login replaces the session, and a new
// visitor's two tabs can start a session each, of which the browser keeps one.
type pendingLogins struct{ codec *securecookie.SecureCookie }

// newPendingLogins makes keys for this process. Several instances would share them.
func newPendingLogins() pendingLogins {
	codec := securecookie.New(securecookie.GenerateRandomKey(32), securecookie.GenerateRandomKey(32))
	return pendingLogins{codec.MaxAge(int(pendingFor.Seconds()))}
}

// add keeps login, in place of the oldest ones if there are too many. Tabs that
// start at the same moment cannot see each other, so the next start trims those.
func (p pendingLogins) add(w http.ResponseWriter, r *http.Request, login pendingLogin) (state string, err error) {
	state = rand.Text()
	sealed, err := p.codec.Encode(pendingPrefix+state, login)
	if err != nil {
		return "", err
	}
	others := slices.DeleteFunc(r.Cookies(), func(c *http.Cookie) bool { return !strings.HasPrefix(c.Name, pendingPrefix) })
	for len(others) >= maxPending { // browsers list older cookies first
		setCookie(w, others[0].Name, "", -1)
		others = others[1:]
	}
	setCookie(w, pendingPrefix+state, sealed, int(pendingFor.Seconds()))
	return state, nil
}

// take removes and returns the login that this browser started with state.
func (p pendingLogins) take(w http.ResponseWriter, r *http.Request, state string) (login pendingLogin, err error) {
	c, err := r.Cookie(pendingPrefix + state)
	if err != nil {
		return login, err
	}
	setCookie(w, c.Name, "", -1)
	err = p.codec.Decode(c.Name, c.Value, &login)
	return login, err
}

func setCookie(w http.ResponseWriter, name, value string, maxAge int) {
	w.Header().Set("Cache-Control", "private, no-store")
	http.SetCookie(w, &http.Cookie{
		Name: name, Value: value, Path: "/", MaxAge: maxAge,
		Secure: true, HttpOnly: true, SameSite: http.SameSiteLaxMode,
	})
}
