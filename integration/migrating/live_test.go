package migrating_test

import (
	"context"
	"io"
	"log/slog"
	"net/http"
	"sync"
	"testing"
	"time"

	"github.com/alexedwards/scs/v2"
	ginsessions "github.com/gin-contrib/sessions"
	"github.com/gin-contrib/sessions/cookie"
	"github.com/gin-gonic/gin"
	gorilla "github.com/gorilla/sessions"
	echo4 "github.com/labstack/echo/v4"
	echo5 "github.com/labstack/echo/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/adapters/echo4session"
	"github.com/session/session/adapters/echo5session"
	"github.com/session/session/adapters/ginsession"
	"github.com/session/session/integration/internal/faulty"
	"github.com/session/session/integration/internal/visitor"
	"github.com/session/session/takeover"
)

// This file builds an app that moves with package takeover, from each library and on each router.

// An oldLibrary has the cookie "session".
type oldLibrary struct {
	logIn http.Handler // as alice
	read  func(*http.Request) (takeover.Login, error)
}

func oldSCS(old *scs.SessionManager) oldLibrary {
	return oldLibrary{
		old.LoadAndSave(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { oldLogIn(w, r, old, "alice", "Alice Liddell") })),
		func(r *http.Request) (takeover.Login, error) { return loginInSCS(r, old) },
	}
}

func oldGorilla(t *testing.T, old gorilla.Store) oldLibrary {
	return oldLibrary{
		http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			s, err := old.Get(r, "session")
			require.NoError(t, err)
			s.Values["userID"], s.Values["fullName"] = "alice", "Alice Liddell"
			require.NoError(t, s.Save(r, w))
		}),
		func(r *http.Request) (takeover.Login, error) { return loginInGorilla(r, old) },
	}
}

func oldGin(old ginsessions.Store) oldLibrary {
	engine := gin.New()
	oldRoutes(engine, old)
	return oldLibrary{engine, func(r *http.Request) (takeover.Login, error) { return loginInGorilla(r, old) }}
}

// A router serves pages inside preload, and static outside it.
type router func(sessions *session.Manager, preload func(http.Handler) http.Handler, pages, static http.Handler) http.Handler

var routers = map[string]router{
	"ServeMux": mount,
	"Gin": func(sessions *session.Manager, preload func(http.Handler) http.Handler, pages, static http.Handler) http.Handler {
		engine := gin.New()
		engine.Use(ginsession.Middleware(sessions))
		engine.GET("/static/*file", gin.WrapH(static))
		engine.Group("/", ginsession.Wrap(preload)).Any("/:page", func(c *gin.Context) {
			ginsession.From(c) // which panics unless the session is loaded
			pages.ServeHTTP(c.Writer, c.Request)
		})
		return engine
	},
	"Echo4": func(sessions *session.Manager, preload func(http.Handler) http.Handler, pages, static http.Handler) http.Handler {
		e := echo4.New()
		e.Use(echo4session.Middleware(sessions))
		e.GET("/static/*", echo4.WrapHandler(static))
		e.Group("", echo4session.Wrap(preload)).Any("/:page", func(c echo4.Context) error {
			echo4session.From(c)
			return echo4.WrapHandler(pages)(c)
		})
		return e
	},
	"Echo5": func(sessions *session.Manager, preload func(http.Handler) http.Handler, pages, static http.Handler) http.Handler {
		e := echo5.New()
		e.Use(echo5session.Middleware(sessions))
		e.GET("/static/*", echo5.WrapHandler(static))
		e.Group("", echo5session.Wrap(preload)).Any("/:page", func(c *echo5.Context) error {
			echo5session.From(c)
			return echo5.WrapHandler(pages)(c)
		})
		return e
	},
}

// A liveApp is an app just after its move. A test may replace its two functions.
type liveApp struct {
	http.Handler
	t        *testing.T
	sessions *session.Manager
	store    *faulty.Store
	old      oldLibrary
	ended    func(ctx context.Context, userID string) (bool, error)
	flags    sync.Map // by user ID
}

func newLiveApp(t *testing.T, old oldLibrary, route router) *liveApp {
	a := &liveApp{t: t, store: faulty.New(), old: old}
	quiet := slog.New(slog.DiscardHandler)
	a.sessions = newManager(t, session.Config{Store: a.store, SigningKeys: [][]byte{newKey()}, Logger: quiet})
	a.ended = func(_ context.Context, userID string) (bool, error) {
		_, ended := a.flags.Load(userID)
		return ended, nil
	}
	preload, err := takeover.New(a.sessions, takeover.Config{
		Cookie: http.Cookie{Name: "session"},
		Read:   func(r *http.Request) (takeover.Login, error) { return a.old.read(r) },
		Ended:  func(ctx context.Context, userID string) (bool, error) { return a.ended(ctx, userID) },
		Logger: quiet,
	})
	require.NoError(t, err)
	a.Handler = route(a.sessions, preload, a.pages(), http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "p {}") }))
	return a
}

func (a *liveApp) pages() http.Handler {
	me := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.WriteString(w, a.sessions.From(r.Context()).UserID())
	})
	mux := http.NewServeMux()
	mux.Handle("GET /me", me)
	mux.Handle("GET /settings", a.sessions.RequireRecentLogin(time.Hour, nil)(me))
	mux.HandleFunc("GET /name", func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.WriteString(w, fullName.Or(a.sessions.From(r.Context()), ""))
	})
	mux.HandleFunc("GET /broken", func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusInternalServerError) })
	mux.HandleFunc("POST /login", func(_ http.ResponseWriter, r *http.Request) {
		assert.NoError(a.t, a.sessions.RegenerateOnLogin(r.Context(), r.FormValue("user"), session.Reauth()))
	})
	mux.HandleFunc("POST /silent", func(_ http.ResponseWriter, r *http.Request) {
		assert.NoError(a.t, a.sessions.RegenerateOnLogin(r.Context(), "alice", session.AuthTime(time.Time{})))
	})
	mux.HandleFunc("POST /logout", func(_ http.ResponseWriter, r *http.Request) {
		a.flags.Store(a.sessions.From(r.Context()).UserID(), true)
		assert.NoError(a.t, a.sessions.Logout(r.Context()))
	})
	return mux
}

// oldBrowser is alice's, with the login that she made before the move.
func (a *liveApp) oldBrowser() *visitor.Visitor {
	b := visitor.InProcess(a.t, a)
	b.To(a.old.logIn).Post("/login")
	require.Len(a.t, b.Cookies(), 1)
	return b
}

// user fails the test unless the page is served.
func (a *liveApp) user(b *visitor.Visitor) string {
	a.t.Helper()
	got := b.Get("/me")
	require.Equal(a.t, http.StatusOK, got.StatusCode)
	return got.Text
}

func (a *liveApp) logins() int {
	list, err := a.sessions.List(a.t.Context(), "alice")
	require.NoError(a.t, err)
	return len(list)
}

func fromCookies(t *testing.T) *liveApp {
	return newLiveApp(t, oldGorilla(t, gorilla.NewCookieStore(newKey())), mount)
}

func TestAnAppMovesWithoutALogoutFromEachLibraryThatNeedsNoServer(t *testing.T) {
	for name, old := range map[string]oldLibrary{
		"gorilla cookies": oldGorilla(t, gorilla.NewCookieStore(newKey())),
		"gorilla files":   oldGorilla(t, gorilla.NewFilesystemStore(t.TempDir(), newKey())),
		"gin-contrib":     oldGin(cookie.NewStore(newKey())),
		"scs":             oldSCS(newSCS()),
	} {
		t.Run(name, func(t *testing.T) { checkRules(t, old) })
	}
}

// checkRules runs every rule of a move on every router.
func checkRules(t *testing.T, old oldLibrary) {
	for name, route := range routers {
		for rule, check := range rules {
			t.Run(name+"/"+rule, func(t *testing.T) {
				a := newLiveApp(t, old, route)
				check(t, a, a.oldBrowser())
			})
		}
	}
}
