// Package gothsession lets markbates/goth run several logins in one browser at once.
//
// Goth's gothic package needs a store from the start of a login until the provider's
// callback. Set gothic.Store to the result of [NewStore], and start each login with
// [Begin]. When gothic.CompleteUserAuth has returned a user, call the session
// manager's RegenerateOnLogin.
package gothsession

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/gorilla/securecookie"
	"github.com/gorilla/sessions"
	"github.com/markbates/goth/gothic"
)

const (
	cookiePrefix = "__Host-goth-" // the login's state follows
	lifetime     = 600            // seconds
	maxWaiting   = 5              // logins in one browser, so that its Cookie header stays small
	minKeyLen    = 32
)

// stateKey holds the state of the login that a request begins.
type stateKey struct{}

// Begin starts a login, in place of gothic.BeginAuthHandler. It gives the login a
// random state, whatever the URL says, and keeps the rest of the query, such as
// ?provider=. It does not work with a gothic.SetState of your own.
func Begin(w http.ResponseWriter, r *http.Request) {
	state := rand.Text()
	r = r.Clone(context.WithValue(r.Context(), stateKey{}, state))
	query := r.URL.Query()
	query.Set("state", state) // gothic would take one that a link chose
	r.URL.RawQuery = query.Encode()
	w.Header().Set("Cache-Control", "no-store")
	gothic.BeginAuthHandler(w, r)
}

// NewStore returns a store for gothic.Store. It keeps each login in a signed cookie
// of its own, for 10 minutes. A browser's sixth unfinished login ends its oldest.
// It holds nothing else, so keep your own values in the session.
//
// Each key has at least 32 random bytes. The first signs and all verify, so the
// session manager's SigningKeys will do.
func NewStore(keys ...[]byte) (sessions.Store, error) {
	if len(keys) == 0 {
		return nil, errors.New("gothsession: NewStore needs a signing key")
	}
	s := &store{}
	for i, key := range keys {
		if len(key) < minKeyLen {
			return nil, fmt.Errorf("gothsession: key %d has %d bytes; use at least %d from crypto/rand", i, len(key), minKeyLen)
		}
		s.codecs = append(s.codecs, securecookie.New(slices.Clone(key), nil).MaxAge(lifetime))
	}
	return s, nil
}

type store struct{ codecs []securecookie.Codec }

func (s *store) Get(r *http.Request, name string) (*sessions.Session, error) { return s.New(r, name) }

// New returns the login that r belongs to. Without a valid cookie it is empty, and
// gothic refuses the callback.
func (s *store) New(r *http.Request, _ string) (*sessions.Session, error) {
	login := sessions.NewSession(s, cookieName(r))
	cookie, err := r.Cookie(login.Name())
	login.IsNew = err != nil || securecookie.DecodeMulti(cookie.Name, cookie.Value, &login.Values, s.codecs...) != nil
	return login, nil
}

func cookieName(r *http.Request) string {
	state, begins := r.Context().Value(stateKey{}).(string)
	if !begins {
		state = gothic.GetState(r)
	}
	// OAuth 1 and OpenID 2 have no state, so their callback is for the newest login.
	// If that login did send a state, gothic refuses a callback that lacks it.
	if logins := waiting(r); state == "" && len(logins) > 0 {
		return logins[len(logins)-1].Name
	}
	return cookiePrefix + state
}

// waiting returns the cookies of the unfinished logins. Browsers list the oldest first.
func waiting(r *http.Request) []*http.Cookie {
	return slices.DeleteFunc(r.Cookies(), func(c *http.Cookie) bool { return !strings.HasPrefix(c.Name, cookiePrefix) })
}

func (s *store) Save(r *http.Request, w http.ResponseWriter, login *sessions.Session) error {
	switch {
	case login.Options.MaxAge < 0:
		if !login.IsNew {
			setCookie(w, login.Name(), "", -1)
		}
		return nil
	case r.Context().Value(stateKey{}) != nil:
		return s.add(w, r, login)
	case login.IsNew:
		return errors.New("gothsession: this store holds only logins that gothsession.Begin starts")
	default:
		// At the callback gothic saves the provider's tokens, only to delete them at
		// once. They may not fit in a cookie, and the browser has no need to see them.
		return nil
	}
}

func (s *store) add(w http.ResponseWriter, r *http.Request, login *sessions.Session) error {
	value, err := s.codecs[0].Encode(login.Name(), login.Values)
	if err != nil {
		return fmt.Errorf("gothsession: could not keep the login in a cookie: %w", err)
	}
	for logins := waiting(r); len(logins) >= maxWaiting; logins = logins[1:] {
		setCookie(w, logins[0].Name, "", -1)
	}
	setCookie(w, login.Name(), value, lifetime)
	return nil
}

func setCookie(w http.ResponseWriter, name, value string, maxAge int) {
	http.SetCookie(w, &http.Cookie{
		Name: name, Value: value, Path: "/", MaxAge: maxAge,
		Secure: true, HttpOnly: true, SameSite: http.SameSiteLaxMode,
	})
}
