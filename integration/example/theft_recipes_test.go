package example_test

import (
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/integration/internal/faulty"
	"github.com/session/session/integration/internal/visitor"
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

// requireOneClient sends a session that was used elsewhere to the password form.
func requireOneClient(sessions *session.Manager, next http.Handler) http.Handler {
	toForm := session.RedirectToLogin("/confirm")
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if sessions.From(r.Context()).Info().Elsewhere.SeenAt.IsZero() {
			next.ServeHTTP(w, r)
		} else {
			toForm.ServeHTTP(w, r)
		}
	})
}

// confirmPassword answers that form, which passes "next" on in a hidden field.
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
		http.Redirect(w, r, session.ReturnPath(r, "/billing"), http.StatusSeeOther)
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
	return sessions.Preload(mux)
}

// A client reaches theftApp as if through a proxy on loopback, and follows redirects.
type client struct{ *visitor.Visitor }

// newOwner starts theftApp, and logs alice in.
func newOwner(t *testing.T) (client, *faulty.Store) {
	store := faulty.New()
	cfg := theftConfig(store, []byte(newKey(32)))
	cfg.ClientIP, cfg.Logger = session.ForwardedFor(), slog.New(slog.DiscardHandler)
	sessions, err := session.New(cfg)
	require.NoError(t, err)
	srv := httptest.NewTLSServer(theftApp(sessions))
	t.Cleanup(srv.Close)

	owner := client{visitor.Of(t, srv)}.as("192.0.2.1", "Firefox/140")
	owner.Client.CheckRedirect = nil
	require.Empty(t, owner.Post("/login").Text)
	return owner, store
}

// as changes the client's address and user agent.
func (c client) as(ip, userAgent string) client {
	c.Header.Set("X-Forwarded-For", ip)
	c.Header.Set("User-Agent", userAgent)
	return c
}

// copyTo returns another client, with the cookies that c has at this moment.
func (c client) copyTo(ip, userAgent string) client { return client{c.Copy()}.as(ip, userAgent) }

func (c client) page(path string) string { return strings.TrimSpace(c.Get(path).Text) }

func (c client) billing() string { return c.page("/billing") }

func (c client) confirm(password string) string {
	return strings.TrimSpace(c.Submit("/confirm", "password="+password).Text)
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
				owner.page("/sessions"))

			assert.Equal(t, "billing", owner.confirm("wonderland"))
			assert.Equal(t, "Unauthorized", copied.billing())
			assert.Equal(t, "Logged in from 192.0.2.1 with Firefox/140", owner.page("/sessions"))
		})
	}
}

func TestAnOwnerWhoMovesIsAskedForThePasswordOnce(t *testing.T) {
	owner, _ := newOwner(t)
	owner.as("192.0.2.200", "Firefox/141")
	require.Equal(t, "billing", owner.billing(), "a new address in the same network, and an update")

	owner.as("198.51.100.1", "Firefox/141")
	require.Equal(t, "password form", owner.billing())
	assert.Equal(t, "billing", owner.confirm("wonderland"))
	assert.Equal(t, "billing", owner.billing())
}

func TestThePasswordLeadsBackToThePageThatAskedForIt(t *testing.T) {
	owner, _ := newOwner(t)
	form := owner.as("198.51.100.1", "Firefox/140").Get("/billing?year=2026").Request.URL
	landed := owner.Submit(form.Path, form.RawQuery+"&password=wonderland")
	assert.Equal(t, "billing", landed.Text)
	assert.Equal(t, "/billing?year=2026", landed.Request.URL.RequestURI())
}

func TestASensitivePageStaysShutWhenTheStoreFails(t *testing.T) {
	owner, store := newOwner(t)
	copied := owner.copyTo("198.51.100.1", "curl/8")
	require.Equal(t, "password form", copied.billing())

	store.Fail(faulty.Get)
	assert.Equal(t, "Service Unavailable", copied.billing())

	store.Fail(faulty.Create)
	assert.Equal(t, "try again", owner.confirm("wonderland"))
	assert.Equal(t, "password form", owner.billing())
	assert.Equal(t, "password form", copied.billing())
	store.Mend()

	assert.Equal(t, "billing", owner.confirm("wonderland"))
	assert.Equal(t, "Unauthorized", copied.billing())
}
