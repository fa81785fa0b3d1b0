package migrating_test

import (
	"context"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/alexedwards/scs/v2"
	ginsessions "github.com/gin-contrib/sessions"
	"github.com/gin-contrib/sessions/cookie"
	"github.com/gin-gonic/gin"
	gorilla "github.com/gorilla/sessions"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/adapters/ginsession"
)

// A movedApp has just moved from an old library.
type movedApp struct {
	move
	http.Handler
	mux       *http.ServeMux
	oldLogIn  http.Handler // logs in alice, as the app used to
	store     faultyStore
	flags     sync.Map // by user ID
	flagsDown bool
}

func newMovedApp(t *testing.T) *movedApp {
	a := &movedApp{store: faultyStore{Store: session.NewMemoryStore(session.MemoryConfig{})}}
	a.sessions = newManager(t, session.Config{Store: &a.store, SigningKeys: [][]byte{newKey()}})
	a.oldCookie = http.Cookie{Name: "session", Path: "/", MaxAge: -1}
	a.ended = func(_ context.Context, id string) (bool, error) {
		if a.flagsDown {
			return false, errDown
		}
		_, ended := a.flags.Load(id)
		return ended, nil
	}

	me := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.WriteString(w, a.sessions.From(r.Context()).UserID())
	})
	mux := http.NewServeMux()
	mux.Handle("GET /me", me)
	mux.HandleFunc("GET /name", func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.WriteString(w, fullName.Or(a.sessions.From(r.Context()), ""))
	})
	mux.Handle("GET /settings", a.sessions.RequireRecentLogin(time.Hour, nil)(me))
	mux.HandleFunc("GET /broken", func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusInternalServerError) })
	mux.HandleFunc("POST /login/{id}", func(w http.ResponseWriter, r *http.Request) { logIn(w, r, a.sessions, r.PathValue("id"), "") })
	mux.HandleFunc("POST /logout", func(_ http.ResponseWriter, r *http.Request) {
		a.flags.Store(a.sessions.From(r.Context()).UserID(), true)
		assert.NoError(t, a.sessions.Logout(r.Context()))
	})
	a.mux, a.Handler = mux, a.handler(mux)
	return a
}

func (a *movedApp) fromSCS(old *scs.SessionManager) {
	a.readOld = readSCS(old)
	a.oldLogIn = old.LoadAndSave(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { oldLogIn(w, r, old, "alice", "Alice Liddell") }))
}

func (a *movedApp) fromGorilla(t *testing.T, old gorilla.Store) {
	a.readOld = readGorilla(old, "session")
	a.oldLogIn = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s, err := old.Get(r, "session")
		require.NoError(t, err)
		s.Values["userID"], s.Values["fullName"] = "alice", "Alice Liddell"
		require.NoError(t, s.Save(r, w))
	})
}

func (a *movedApp) fromGin(t *testing.T, old ginsessions.Store) {
	a.readOld = readGorilla(old, "session")
	before := gin.New()
	before.POST("/", ginsessions.Sessions("session", old), func(c *gin.Context) {
		s := ginsessions.Default(c)
		s.Set("userID", "alice")
		s.Set("fullName", "Alice Liddell")
		require.NoError(t, s.Save())
	})
	after := gin.New()
	after.Use(ginsession.Middleware(a.sessions))
	after.Group("/", ginsession.Wrap(a.handler)).Any("/*path", gin.WrapH(a.mux))
	a.oldLogIn, a.Handler = before, after
}

// oldBrowser is alice's, as it was before the move.
func (a *movedApp) oldBrowser(t *testing.T) *browser {
	b := newBrowser(t)
	b.do(a.oldLogIn, "POST", "/")
	return b
}

func (a *movedApp) user(b *browser) string {
	b.t.Helper()
	got := b.do(a, "GET", "/me")
	require.Equal(b.t, http.StatusOK, got.StatusCode)
	return got.body
}

func eachMove(t *testing.T, test func(*testing.T, *movedApp, *browser)) {
	old := newSCS()
	for name, from := range map[string]func(*testing.T, *movedApp){
		"scs":             func(_ *testing.T, a *movedApp) { a.fromSCS(old) },
		"gorilla cookies": func(t *testing.T, a *movedApp) { a.fromGorilla(t, gorilla.NewCookieStore(newKey())) },
		"gin cookies":     func(t *testing.T, a *movedApp) { a.fromGin(t, cookie.NewStore(newKey())) },
		"gorilla files":   func(t *testing.T, a *movedApp) { a.fromGorilla(t, gorilla.NewFilesystemStore(t.TempDir(), newKey())) },
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				a := newMovedApp(t)
				from(t, a)
				test(t, a, a.oldBrowser(t))
			})
		})
	}
}

type faultyStore struct {
	session.Store
	down bool
}

func (s *faultyStore) Create(ctx context.Context, r session.Record) error {
	if s.down {
		return errDown
	}
	return s.Store.Create(ctx, r)
}

func TestAnOldLoginIsTakenOverButIsNotRecent(t *testing.T) {
	eachMove(t, func(t *testing.T, a *movedApp, b *browser) {
		assert.Equal(t, "alice", a.user(b))
		assert.Equal(t, "Alice Liddell", b.do(a, "GET", "/name").body)
		assert.Equal(t, http.StatusUnauthorized, b.do(a, "GET", "/settings").StatusCode)
		require.Len(t, b.jar.Cookies(site), 1)
		assert.Equal(t, "__Host-session", b.jar.Cookies(site)[0].Name)

		time.Sleep(23 * time.Hour)
		assert.Equal(t, "alice", a.user(b))
	})
}

func TestAnOldCookieThatIsAbsentMadeUpOrExpiredLogsNobodyIn(t *testing.T) {
	eachMove(t, func(t *testing.T, a *movedApp, b *browser) {
		stranger := newBrowser(t)
		assert.Empty(t, a.user(stranger))
		stranger.jar.SetCookies(site, []*http.Cookie{{Name: "session", Value: "made-up"}})
		assert.Empty(t, a.user(stranger))

		kept := b.copy() // which has no expiry
		time.Sleep(31 * day)
		assert.Empty(t, a.user(kept))
	})
}

func TestParallelRequestsWithAnOldCookieAreAllLoggedInUntilOneLogsOut(t *testing.T) {
	eachMove(t, func(t *testing.T, a *movedApp, b *browser) {
		// Each copy stands for a request, whose answer the browser may get last.
		var requests []*browser
		var wg sync.WaitGroup
		for range 8 {
			request := b.copy()
			requests = append(requests, request)
			wg.Go(func() { assert.Equal(t, "alice", request.do(a, "GET", "/me").body) })
		}
		wg.Wait()
		for _, request := range requests {
			assert.Equal(t, "alice", a.user(request))
		}
		requests[0].do(a, "POST", "/logout")
		for _, request := range requests {
			assert.Empty(t, a.user(request))
		}
	})
}

func TestAnOldCookieOpensNothingAfterALogout(t *testing.T) {
	eachMove(t, func(t *testing.T, a *movedApp, b *browser) {
		replayed := b.copy()
		b.do(a, "POST", "/logout") // the first request since the move
		assert.Empty(t, a.user(b))
		assert.Empty(t, a.user(replayed))

		b.do(a, "POST", "/login/alice")
		assert.Equal(t, "alice", b.do(a, "GET", "/settings").body)
		assert.Empty(t, a.user(replayed))
	})
}

func TestAnOldLoginDoesNotComeBackAfterAnotherUsersLogout(t *testing.T) {
	eachMove(t, func(t *testing.T, a *movedApp, b *browser) {
		b.do(a, "POST", "/login/bob")
		b.do(a, "POST", "/logout")
		assert.Empty(t, a.user(b))
	})
}

func TestAnOldLoginOutlivesAFailedPageAndALostAnswer(t *testing.T) {
	eachMove(t, func(t *testing.T, a *movedApp, b *browser) {
		assert.Empty(t, b.do(a, "GET", "/broken").Cookies())
		a.user(b.copy())
		assert.Equal(t, "alice", a.user(b))
	})
}

func assertOutageLosesNothing(t *testing.T, a *movedApp, b *browser, down *bool) {
	t.Helper()
	*down = true
	got := b.do(a, "GET", "/me")
	assert.Equal(t, http.StatusServiceUnavailable, got.StatusCode)
	assert.Empty(t, got.Cookies())
	*down = false
	assert.Equal(t, "alice", a.user(b))
}

func TestAFailingStoreLetsNobodyInAndLogsNobodyOut(t *testing.T) {
	eachMove(t, func(t *testing.T, a *movedApp, b *browser) {
		assertOutageLosesNothing(t, a, b.copy(), &a.store.down)
		assertOutageLosesNothing(t, a, b, &a.flagsDown)
		a.user(b) // which deletes the old cookie
		assertOutageLosesNothing(t, a, b, &a.flagsDown)
	})
	t.Run("the store of scs", func(t *testing.T) {
		a, old := newMovedApp(t), newSCS()
		store := &faultySCS{Store: old.Store}
		old.Store = store
		a.fromSCS(old)
		assertOutageLosesNothing(t, a, a.oldBrowser(t), &store.down)
	})
}

func TestAGorillaFileThatIsGoneIsNoLoginButOneThatCannotBeReadIsAnError(t *testing.T) {
	a, dir := newMovedApp(t), filepath.Join(t.TempDir(), "sessions")
	require.NoError(t, os.Mkdir(dir, 0o700))
	a.fromGorilla(t, gorilla.NewFilesystemStore(dir, newKey()))
	b := a.oldBrowser(t)

	require.NoError(t, os.RemoveAll(dir))
	assert.Empty(t, a.user(b))
	require.NoError(t, os.WriteFile(dir, nil, 0o600))
	assert.Equal(t, http.StatusServiceUnavailable, b.do(a, "GET", "/me").StatusCode)
}
