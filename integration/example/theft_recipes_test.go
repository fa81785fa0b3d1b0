package example_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"net/netip"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

// This file has the code of docs/theft.md.

func theftConfig(store session.Store, key []byte) session.Config {
	return session.Config{
		Store:       store,
		SigningKeys: [][]byte{key},

		TrackClients: true,
		BindDevices:  true,
		Encryption:   session.EncryptionRequired,
	}
}

func showSessions(sessions *session.Manager) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		infos, err := sessions.List(r.Context(), sessions.From(r.Context()).UserID())
		if err != nil {
			http.Error(w, "try again", http.StatusServiceUnavailable)
			return
		}
		// Clients choose their user agents. In HTML, let html/template escape them.
		w.Header().Set("Content-Type", "text/plain; charset=utf-8")
		for _, info := range infos {
			_, _ = fmt.Fprintf(w, "Logged in from %s with %s\n", info.IP, info.UserAgent)
			if other := info.Elsewhere; !other.SeenAt.IsZero() {
				_, _ = fmt.Fprintf(w, "  also used from %s with %s\n", other.IP, other.UserAgent)
			}
		}
	}
}

func realAddress(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if ip, err := netip.ParseAddr(r.Header.Get("X-Real-IP")); err == nil {
			r = r.Clone(r.Context())
			r.RemoteAddr = netip.AddrPortFrom(ip, 0).String()
		}
		next.ServeHTTP(w, r)
	})
}

// requireOneClient sends a session that was used elsewhere to the password form.
func requireOneClient(sessions *session.Manager, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if sessions.From(r.Context()).Info().Elsewhere.SeenAt.IsZero() {
			next.ServeHTTP(w, r)
		} else {
			http.Redirect(w, r, "/confirm", http.StatusSeeOther)
		}
	})
}

// confirmPassword answers that form.
func confirmPassword(sessions *session.Manager) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		user := sessions.From(r.Context()).UserID()
		if !passwordIsRight(user, r.PostFormValue("password")) {
			http.Error(w, "wrong password", http.StatusUnauthorized)
			return
		}
		if err := sessions.RegenerateOnLogin(r.Context(), user, session.Reauth()); err != nil {
			http.Error(w, "try again", http.StatusServiceUnavailable)
			return
		}
		http.Redirect(w, r, "/billing", http.StatusSeeOther)
	}
}

func passwordIsRight(user, password string) bool { return user == "alice" && password == "wonderland" }

func theftApp(sessions *session.Manager) http.Handler {
	says := func(text string) http.HandlerFunc {
		return func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, text) }
	}
	billing, passwordForm := says("billing"), says("password form")
	mux := http.NewServeMux()
	mux.HandleFunc("POST /login", func(w http.ResponseWriter, r *http.Request) {
		if err := sessions.RegenerateOnLogin(r.Context(), "alice"); err != nil {
			http.Error(w, "try again", http.StatusServiceUnavailable)
		}
	})

	loggedIn := sessions.RequireLogin(nil)
	mux.Handle("GET /billing", loggedIn(requireOneClient(sessions, billing)))
	mux.Handle("GET /confirm", loggedIn(passwordForm))
	mux.Handle("POST /confirm", loggedIn(confirmPassword(sessions)))

	mux.Handle("GET /sessions", loggedIn(showSessions(sessions)))
	return realAddress(sessions.Preload(mux))
}

// A faultyStore fails the calls that it is told to.
type faultyStore struct {
	session.Store
	failGet, failCreate atomic.Bool
}

var errStoreDown = errors.New("the store is down")

func (s *faultyStore) Get(ctx context.Context, id string) (session.Record, error) {
	if s.failGet.Load() {
		return session.Record{}, errStoreDown
	}
	return s.Store.Get(ctx, id)
}

func (s *faultyStore) Create(ctx context.Context, r session.Record) error {
	if s.failCreate.Load() {
		return errStoreDown
	}
	return s.Store.Create(ctx, r)
}

// A client reaches theftApp as if through a proxy that reports its address.
type client struct {
	t             *testing.T
	site          *url.URL
	http          *http.Client
	ip, userAgent string
}

// newOwner starts theftApp, and logs alice in.
func newOwner(t *testing.T) (client, *faultyStore) {
	store := &faultyStore{Store: session.NewMemoryStore(session.MemoryConfig{})}
	cfg := theftConfig(store, []byte(newKey(32)))
	cfg.Logger = slog.New(slog.DiscardHandler)
	sessions, err := session.New(cfg)
	require.NoError(t, err)
	srv := httptest.NewTLSServer(theftApp(sessions))
	t.Cleanup(srv.Close)

	owner := client{t: t, http: srv.Client(), ip: "192.0.2.1", userAgent: "Firefox/140"}
	owner.site, err = url.Parse(srv.URL)
	require.NoError(t, err)
	owner.http.Jar, err = cookiejar.New(nil)
	require.NoError(t, err)
	require.Empty(t, owner.do("POST", "/login", ""))
	return owner, store
}

// copyTo returns another client, with the cookies that c has at this moment.
func (c client) copyTo(ip, userAgent string) client {
	jar, err := cookiejar.New(nil)
	require.NoError(c.t, err)
	jar.SetCookies(c.site, c.http.Jar.Cookies(c.site))
	return client{c.t, c.site, &http.Client{Transport: c.http.Transport, Jar: jar}, ip, userAgent}
}

// do follows redirects, and returns the last page.
func (c client) do(method, path, form string) string {
	c.t.Helper()
	req, err := http.NewRequestWithContext(c.t.Context(), method, c.site.String()+path, strings.NewReader(form))
	require.NoError(c.t, err)
	req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	req.Header.Set("User-Agent", c.userAgent)
	req.Header.Set("X-Real-IP", c.ip)
	resp, err := c.http.Do(req)
	require.NoError(c.t, err)
	body, err := io.ReadAll(resp.Body)
	require.NoError(c.t, err)
	require.NoError(c.t, resp.Body.Close())
	return strings.TrimSpace(string(body))
}

func (c client) billing() string { return c.do("GET", "/billing", "") }

func (c client) confirm(password string) string {
	return c.do("POST", "/confirm", "password="+password)
}

func TestAfterAUseFromElsewhereOnlyThePasswordOpensASensitivePage(t *testing.T) {
	for name, other := range map[string]struct{ ip, userAgent string }{
		"another network": {"2001:db8::1", "Firefox/140"},
		"another browser": {"192.0.2.1", "curl/8"},
	} {
		t.Run(name, func(t *testing.T) {
			owner, _ := newOwner(t)
			require.Equal(t, "billing", owner.billing())

			copied := owner.copyTo(other.ip, other.userAgent)
			assert.Equal(t, "password form", copied.billing(), "at the copy's very first request")
			assert.Equal(t, "wrong password", copied.confirm("guess"))
			assert.Equal(t, "password form", owner.billing())
			assert.Equal(t, "Logged in from 192.0.2.1 with Firefox/140\n  also used from "+other.ip+" with "+other.userAgent,
				owner.do("GET", "/sessions", ""))

			assert.Equal(t, "billing", owner.confirm("wonderland"))
			assert.Equal(t, "Unauthorized", copied.billing())
			assert.Equal(t, "Logged in from 192.0.2.1 with Firefox/140", owner.do("GET", "/sessions", ""))
		})
	}
}

func TestAnOwnerWhoMovesIsAskedForThePasswordOnce(t *testing.T) {
	owner, _ := newOwner(t)
	owner.ip, owner.userAgent = "192.0.2.200", "Firefox/141"
	require.Equal(t, "billing", owner.billing(), "a new address in the same network, and an update")

	owner.ip = "198.51.100.1"
	require.Equal(t, "password form", owner.billing())
	assert.Equal(t, "billing", owner.confirm("wonderland"))
	assert.Equal(t, "billing", owner.billing())
}

func TestASensitivePageStaysShutWhenTheStoreFails(t *testing.T) {
	owner, store := newOwner(t)
	copied := owner.copyTo("198.51.100.1", "curl/8")
	require.Equal(t, "password form", copied.billing())

	store.failGet.Store(true)
	assert.Equal(t, "Service Unavailable", copied.billing())
	store.failGet.Store(false)

	store.failCreate.Store(true)
	assert.Equal(t, "try again", owner.confirm("wonderland"))
	assert.Equal(t, "password form", owner.billing())
	assert.Equal(t, "password form", copied.billing())
	store.failCreate.Store(false)

	assert.Equal(t, "billing", owner.confirm("wonderland"))
	assert.Equal(t, "Unauthorized", copied.billing())
}
