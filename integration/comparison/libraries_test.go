// Package comparison_test has a test for each row of the README's table. Each runs
// this library, alexedwards/scs, and gorilla/sessions with both of its own stores.
package comparison_test

import (
	"context"
	"crypto/rand"
	"net/http"
	"testing"

	"github.com/alexedwards/scs/v2"
	"github.com/alexedwards/scs/v2/memstore"
	gorilla "github.com/gorilla/sessions"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/integration/internal/visitor"
)

// A request is what a handler can do with its session, in any of the libraries.
type request interface {
	logIn(user string)
	logOut()
	user() string
	set(key, value string)
	get(key string) string
}

// A library loads a request's session, calls f, and saves what f changed.
type library func(f func(request)) http.Handler

type oursRequest struct {
	t        *testing.T
	ctx      context.Context
	sessions *session.Manager
}

func (r oursRequest) logIn(user string) {
	require.NoError(r.t, r.sessions.RegenerateOnLogin(r.ctx, user))
}
func (r oursRequest) logOut()      { require.NoError(r.t, r.sessions.Logout(r.ctx)) }
func (r oursRequest) user() string { return r.sessions.From(r.ctx).UserID() }
func (r oursRequest) set(key, value string) {
	require.NoError(r.t, session.Key[string](key).Set(r.sessions.From(r.ctx), value))
}
func (r oursRequest) get(key string) string {
	return session.Key[string](key).Or(r.sessions.From(r.ctx), "")
}

func withOurs(t *testing.T, sessions *session.Manager) library {
	return func(f func(request)) http.Handler {
		return sessions.Preload(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			f(oursRequest{t, r.Context(), sessions})
		}))
	}
}

type scsRequest struct {
	t        *testing.T
	ctx      context.Context
	sessions *scs.SessionManager
}

func (r scsRequest) logIn(user string) {
	require.NoError(r.t, r.sessions.RenewToken(r.ctx))
	r.set("userID", user)
}
func (r scsRequest) logOut()               { require.NoError(r.t, r.sessions.Destroy(r.ctx)) }
func (r scsRequest) user() string          { return r.get("userID") }
func (r scsRequest) set(key, value string) { r.sessions.Put(r.ctx, key, value) }
func (r scsRequest) get(key string) string { return r.sessions.GetString(r.ctx, key) }

func withSCS(t *testing.T, sessions *scs.SessionManager) library {
	return func(f func(request)) http.Handler {
		return sessions.LoadAndSave(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			f(scsRequest{t, r.Context(), sessions})
		}))
	}
}

type gorillaRequest struct {
	*gorilla.Session
	changed bool
}

func (r *gorillaRequest) logIn(user string) {
	r.ID = "" // which makes a store on the server choose a new one
	r.set("userID", user)
}
func (r *gorillaRequest) logOut()               { r.Options.MaxAge, r.changed = -1, true }
func (r *gorillaRequest) user() string          { return r.get("userID") }
func (r *gorillaRequest) set(key, value string) { r.Values[key], r.changed = value, true }
func (r *gorillaRequest) get(key string) string {
	value, _ := r.Values[key].(string)
	return value
}

func withGorilla(t *testing.T, store gorilla.Store) library {
	return func(f func(request)) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			s, _ := store.Get(r, "session") // a cookie that opens nothing is an error, with a new session
			current := &gorillaRequest{Session: s}
			if f(current); current.changed {
				require.NoError(t, s.Save(r, w))
			}
		})
	}
}

func newKey() []byte { return []byte(rand.Text() + rand.Text()) }

func newManager(t *testing.T, cfg session.Config) *session.Manager {
	t.Helper()
	sessions, err := session.New(cfg)
	require.NoError(t, err)
	return sessions
}

// newSCS returns scs's defaults, with a store that starts no goroutine. It must be
// called outside synctest, since the store that it replaces has started one.
func newSCS() *scs.SessionManager {
	sessions := scs.New()
	sessions.Store = memstore.NewWithCleanupInterval(0)
	return sessions
}

// A row has a cell for each library. Those of gorilla/sessions are named for its stores.
type row[T any] struct{ ours, scs, cookieStore, filesystemStore T }

func all[T any](v T) row[T] { return row[T]{v, v, v, v} }

func defaults(t *testing.T) row[library] {
	return row[library]{
		withOurs(t, newManager(t, session.Config{})),
		withSCS(t, newSCS()),
		withGorilla(t, gorilla.NewCookieStore(newKey())),
		withGorilla(t, gorilla.NewFilesystemStore(t.TempDir(), newKey())),
	}
}

// compare tries the same thing with each library, in a new browser.
func compare[T any](t *testing.T, libraries row[library], try func(browser) T) row[T] {
	return row[T]{
		try(newBrowser(t, libraries.ours)), try(newBrowser(t, libraries.scs)),
		try(newBrowser(t, libraries.cookieStore)), try(newBrowser(t, libraries.filesystemStore)),
	}
}

// A browser visits an app that is built on one of the libraries.
type browser struct {
	*visitor.Visitor
	app library
}

func newBrowser(t *testing.T, app library) browser {
	t.Helper()
	return browser{visitor.InProcess(t, nil), app} // each request brings its handler
}

// copy returns another browser with b's cookies as they are.
func (b browser) copy() browser { return browser{b.Copy(), b.app} }

// do makes a request that f handles. A request that f makes in turn overtakes this one.
func (b browser) do(f func(request)) visitor.Reply { return b.To(b.app(f)).Get("/") }

func (b browser) logIn() visitor.Reply { return b.do(func(r request) { r.logIn("alice") }) }

func (b browser) loggedIn() (is bool) {
	b.do(func(r request) { is = r.user() == "alice" })
	return is
}
