package main

import (
	"context"
	"crypto/rand"
	"errors"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/golang-jwt/jwt/v5"
	"github.com/oauth2-proxy/mockoidc"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/examples/internal/webtest"
)

// A world is the app and the built-in provider, each on a loopback port.
type world struct {
	t        *testing.T
	url      string
	app      *app
	provider *demoProvider
	store    *flakyStore
}

// A flakyStore cannot delete while it is down.
type flakyStore struct {
	session.Store
	down atomic.Bool
}

func (s *flakyStore) Delete(ctx context.Context, id string) error {
	if s.down.Load() {
		return errors.New("the store is down")
	}
	return s.Store.Delete(ctx, id)
}

func newWorld(t *testing.T) *world {
	srv := httptest.NewUnstartedServer(nil)
	t.Cleanup(srv.Close)
	w := &world{t: t, url: "http://" + srv.Listener.Addr().String()}
	w.store = &flakyStore{Store: session.NewMemoryStore(session.MemoryConfig{})}
	sessions, err := session.New(session.Config{Store: w.store, SigningKeys: [][]byte{[]byte(rand.Text() + rand.Text())}})
	require.NoError(t, err)
	w.provider, err = newDemoProvider(w.url)
	require.NoError(t, err)
	go func() { _ = w.provider.serve() }()
	t.Cleanup(w.provider.close)
	w.app, err = newApp(t.Context(), w.provider.config(), sessions)
	require.NoError(t, err)
	srv.Config.Handler = w.app.routes()
	srv.Start()
	return w
}

func (w *world) sessionsOf(user string) []session.Info {
	w.t.Helper()
	all, err := w.app.sessions.List(w.t.Context(), user)
	require.NoError(w.t, err)
	return all
}

// A browser keeps cookies, and leaves each redirect to the test.
type browser struct {
	*world
	*webtest.Client
}

func (w *world) browser() *browser {
	stay := func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return &browser{w, webtest.New(w.t, w.url, http.Client{CheckRedirect: stay})}
}

// snapshot returns a browser whose next request is one that left b now.
func (b *browser) snapshot() *browser { return &browser{b.world, b.Copy()} }

func (w *world) parse(rawURL string) *url.URL {
	u, err := url.Parse(rawURL)
	require.NoError(w.t, err)
	return u
}

// with returns rawURL with one parameter changed.
func (w *world) with(rawURL, name, value string) string {
	u := w.parse(rawURL)
	query := u.Query()
	query.Set(name, value)
	u.RawQuery = query.Encode()
	return u.String()
}

// start opens a page that needs a login, and returns the provider's URL.
func (b *browser) start(path string) string {
	b.t.Helper()
	r := b.Get(path)
	if strings.HasPrefix(r.Location, "/login") {
		r = b.Get(r.Location)
	}
	require.Equal(b.t, http.StatusSeeOther, r.Status, r.Body)
	return r.Location
}

// signIn presses a user's button at the provider, and returns the callback's URL.
func (b *browser) signIn(authURL, user string) string {
	b.t.Helper()
	r := b.Post(authURL, "user="+user)
	require.Equal(b.t, http.StatusFound, r.Status, r.Body)
	return r.Location
}

func (b *browser) logIn(user string) *browser {
	b.t.Helper()
	require.Equal(b.t, "/account", b.Get(b.signIn(b.start("/account"), user)).Location)
	return b
}

func (b *browser) loggedIn() bool {
	b.t.Helper()
	return strings.Contains(b.Get("/").Body, "<h1>Hello, ")
}

// tweakedUser gets an ID token with other claims. A nil one is left out.
type tweakedUser struct {
	mockoidc.User
	changes jwt.MapClaims
}

func (u tweakedUser) Claims(_ []string, base *mockoidc.IDTokenClaims) (jwt.Claims, error) {
	return changed(jwt.MapClaims{
		"iss": base.Issuer, "aud": base.Audience, "sub": base.Subject, "exp": base.ExpiresAt, "nonce": base.Nonce,
	}, u.changes), nil
}

func changed(claims, changes jwt.MapClaims) jwt.MapClaims {
	maps.Copy(claims, changes)
	maps.DeleteFunc(claims, func(_ string, v any) bool { return v == nil })
	return claims
}

// finishWith logs alice in from path, with an ID token that has only the
// required claims and the changes.
func (b *browser) finishWith(path string, changes jwt.MapClaims) webtest.Reply {
	b.t.Helper()
	callback := b.signIn(b.start(path), "alice")
	b.provider.mu.Lock()
	grant := b.provider.mock.SessionStore.Store[b.parse(callback).Query().Get("code")]
	grant.User = tweakedUser{grant.User, changes}
	b.provider.mu.Unlock()
	return b.Get(callback)
}

func (b *browser) assertRefused(r webtest.Reply, reason refusal) {
	b.t.Helper()
	assert.Equal(b.t, http.StatusForbidden, r.Status)
	assert.Contains(b.t, r.Body, string(reason))
	assert.False(b.t, b.loggedIn())
}
