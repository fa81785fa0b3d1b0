// Package gothsession lets markbates/goth run several logins in one browser at once.
//
// Goth's gothic package needs a store from the start of a login until the provider's
// callback. Set gothic.Store to the result of [NewStore], and start each login with
// [Begin] or [AuthURL]. When gothic.CompleteUserAuth has returned a user, call the session
// manager's RegenerateOnLogin.
package gothsession

import (
	"compress/gzip"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/gorilla/securecookie"
	"github.com/gorilla/sessions"
	"github.com/markbates/goth"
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
func Begin(w http.ResponseWriter, r *http.Request) { gothic.BeginAuthHandler(w, withState(w, r)) }

// AuthURL is [Begin] without the redirect, in place of gothic.GetAuthURL. It sets the
// login's cookie and returns the provider's URL, to which an app can add a parameter
// such as login_hint, or which it can hand to a script. Call it before writing the response.
func AuthURL(w http.ResponseWriter, r *http.Request) (string, error) {
	return gothic.GetAuthURL(w, withState(w, r))
}

// withState returns a copy of r that begins a login, and keeps its response out of caches.
func withState(w http.ResponseWriter, r *http.Request) *http.Request {
	state := rand.Text()
	r = r.Clone(context.WithValue(r.Context(), stateKey{}, state))
	query := r.URL.Query()
	query.Set("state", state) // gothic would take one that a link chose
	r.URL.RawQuery = query.Encode()
	w.Header().Set("Cache-Control", "no-store")
	return r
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
	state, begins := r.Context().Value(stateKey{}).(string)
	if !begins {
		state = gothic.GetState(r)
	}
	if state == "" {
		return s.findStateless(r), nil
	}
	if cookie, err := r.Cookie(cookiePrefix + state); err == nil {
		return s.open(cookie), nil
	}
	return s.empty(cookiePrefix + state), nil
}

func (s *store) empty(name string) *sessions.Session {
	login := sessions.NewSession(s, name)
	login.IsNew = true
	return login
}

func (s *store) open(cookie *http.Cookie) *sessions.Session {
	login := s.empty(cookie.Name)
	login.IsNew = securecookie.DecodeMulti(cookie.Name, cookie.Value, &login.Values, s.codecs...) != nil
	return login
}

// findStateless returns the newest login that sent its provider no state, and r's
// oauth_token if r has one. OAuth 1 has only that token, and OpenID 2 has neither.
func (s *store) findStateless(r *http.Request) *sessions.Session {
	token := r.URL.Query().Get("oauth_token")
	for _, cookie := range slices.Backward(waiting(r)) {
		login := s.open(cookie)
		if sent, ok := sentQuery(login); ok && sent.Get("state") == "" && sent.Get("oauth_token") == token {
			return login
		}
	}
	return s.empty(cookiePrefix)
}

// sentQuery returns the query with which a login sent the browser to its provider.
func sentQuery(login *sessions.Session) (url.Values, bool) {
	for name, provider := range goth.GetProviders() {
		if packed, ok := login.Values[name].(string); ok {
			authURL, err := unpackAuthURL(provider, packed)
			if err != nil {
				return nil, false
			}
			return authURL.Query(), true
		}
	}
	return nil, false
}

// unpackAuthURL reads what gothic keeps of a login: the provider's session, compressed.
func unpackAuthURL(provider goth.Provider, packed string) (*url.URL, error) {
	unpacked, err := gzip.NewReader(strings.NewReader(packed))
	if err != nil {
		return nil, err
	}
	text, err := io.ReadAll(unpacked)
	if err != nil {
		return nil, err
	}
	begun, err := provider.UnmarshalSession(string(text))
	if err != nil {
		return nil, err
	}
	authURL, err := begun.GetAuthURL()
	if err != nil {
		return nil, err
	}
	return url.Parse(authURL)
}

// waiting returns the cookies of the unfinished logins. Browsers list the oldest first.
func waiting(r *http.Request) []*http.Cookie {
	return slices.DeleteFunc(r.Cookies(), func(c *http.Cookie) bool { return !strings.HasPrefix(c.Name, cookiePrefix) })
}

func (s *store) Save(r *http.Request, w http.ResponseWriter, login *sessions.Session) error {
	switch {
	case login.Options.MaxAge < 0:
		if !login.IsNew && namesItsLogin(r) {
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
		if !namesItsLogin(r) {
			setCookie(w, login.Name(), "", -1)
		}
		return nil
	}
}

// namesItsLogin reports whether r is sure to be a callback. Gothic ends a login after any
// attempt to complete it, and goth's example makes one before each Begin. So a login with
// neither a state nor a token ends only when its provider has accepted it.
func namesItsLogin(r *http.Request) bool {
	return gothic.GetState(r) != "" || r.URL.Query().Get("oauth_token") != ""
}

func (s *store) add(w http.ResponseWriter, r *http.Request, login *sessions.Session) error {
	value, err := s.codecs[0].Encode(login.Name(), login.Values)
	// Common firewall rules take "--" for SQL. Another value gives another signature.
	for try := 0; strings.Contains(value, "--"); try++ {
		login.Values[""] = try
		value, err = s.codecs[0].Encode(login.Name(), login.Values)
	}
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
