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
	"github.com/session/session/integration/internal/faulty"
	"github.com/session/session/integration/internal/visitor"
)

// A movedApp has just moved from an old library, with the pasted recipe.
type movedApp struct {
	t *testing.T
	move
	http.Handler
	mux       *http.ServeMux
	oldLogIn  http.Handler // logs in alice, as the app used to
	store     *faulty.Store
	flags     sync.Map // by user ID
	flagsDown bool
}

func newMovedApp(t *testing.T) *movedApp {
	a := &movedApp{t: t, store: faulty.New()}
	a.sessions = newManager(t, session.Config{Store: a.store, SigningKeys: [][]byte{newKey()}})
	a.oldCookie = http.Cookie{Name: "session", Path: "/", MaxAge: -1}
	a.ended = func(_ context.Context, id string) (bool, error) {
		if a.flagsDown {
			return false, faulty.ErrDown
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
func (a *movedApp) oldBrowser(t *testing.T) *visitor.Visitor {
	b := newBrowser(t)
	b.To(a.oldLogIn).Do("POST", "/")
	return b
}

func (a *movedApp) user(b *visitor.Visitor) string {
	a.t.Helper()
	got := b.To(a).Do("GET", "/me")
	require.Equal(a.t, http.StatusOK, got.StatusCode)
	return got.Text
}

func eachMove(t *testing.T, test func(*testing.T, *movedApp, *visitor.Visitor)) {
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

func TestAnOldLoginIsTakenOverButIsNotRecent(t *testing.T) {
	eachMove(t, func(t *testing.T, a *movedApp, b *visitor.Visitor) {
		assert.Equal(t, "alice", a.user(b))
		assert.Equal(t, "Alice Liddell", b.To(a).Do("GET", "/name").Text)
		assert.Equal(t, http.StatusUnauthorized, b.To(a).Do("GET", "/settings").StatusCode)
		require.Len(t, b.Cookies(), 1)
		assert.Equal(t, "__Host-session", b.Cookies()[0].Name)

		time.Sleep(23 * time.Hour)
		assert.Equal(t, "alice", a.user(b))
	})
}

func TestAnOldCookieThatIsAbsentMadeUpOrExpiredLogsNobodyIn(t *testing.T) {
	eachMove(t, func(t *testing.T, a *movedApp, b *visitor.Visitor) {
		stranger := newBrowser(t)
		assert.Empty(t, a.user(stranger))
		stranger.SetCookies(&http.Cookie{Name: "session", Value: "made-up"})
		assert.Empty(t, a.user(stranger))

		kept := b.Copy() // which has no expiry
		time.Sleep(31 * day)
		assert.Empty(t, a.user(kept))
	})
}

func TestParallelRequestsWithAnOldCookieAreAllLoggedInUntilOneLogsOut(t *testing.T) {
	eachMove(t, func(t *testing.T, a *movedApp, b *visitor.Visitor) {
		// Each copy stands for a request, whose answer the browser may get last.
		var requests []*visitor.Visitor
		var wg sync.WaitGroup
		for range 8 {
			request := b.Copy()
			requests = append(requests, request)
			wg.Go(func() { assert.Equal(t, "alice", request.To(a).Do("GET", "/me").Text) })
		}
		wg.Wait()
		for _, request := range requests {
			assert.Equal(t, "alice", a.user(request))
		}
		requests[0].To(a).Do("POST", "/logout")
		for _, request := range requests {
			assert.Empty(t, a.user(request))
		}
	})
}

func TestAnOldCookieOpensNothingAfterALogout(t *testing.T) {
	eachMove(t, func(t *testing.T, a *movedApp, b *visitor.Visitor) {
		replayed := b.Copy()
		b.To(a).Do("POST", "/logout") // the first request since the move
		assert.Empty(t, a.user(b))
		assert.Empty(t, a.user(replayed))

		b.To(a).Do("POST", "/login/alice")
		assert.Equal(t, "alice", b.To(a).Do("GET", "/settings").Text)
		assert.Empty(t, a.user(replayed))
	})
}

func TestAnOldLoginDoesNotComeBackAfterAnotherUsersLogout(t *testing.T) {
	eachMove(t, func(t *testing.T, a *movedApp, b *visitor.Visitor) {
		b.To(a).Do("POST", "/login/bob")
		b.To(a).Do("POST", "/logout")
		assert.Empty(t, a.user(b))
	})
}

func TestAnOldLoginOutlivesAFailedPageAndALostAnswer(t *testing.T) {
	eachMove(t, func(t *testing.T, a *movedApp, b *visitor.Visitor) {
		assert.Empty(t, b.To(a).Do("GET", "/broken").Cookies())
		a.user(b.Copy())
		assert.Equal(t, "alice", a.user(b))
	})
}

func assertOutageLosesNothing(t *testing.T, a *movedApp, b *visitor.Visitor, down *bool) {
	t.Helper()
	*down = true
	got := b.To(a).Do("GET", "/me")
	assert.Equal(t, http.StatusServiceUnavailable, got.StatusCode)
	assert.Empty(t, got.Cookies())
	*down = false
	assert.Equal(t, "alice", a.user(b))
}

func TestAFailingStoreLetsNobodyInAndLogsNobodyOut(t *testing.T) {
	eachMove(t, func(t *testing.T, a *movedApp, b *visitor.Visitor) {
		storeDown := false
		a.store.Before(func(call faulty.Call) error {
			if storeDown && call == faulty.Create {
				return faulty.ErrDown
			}
			return nil
		})
		assertOutageLosesNothing(t, a, b.Copy(), &storeDown)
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
	assert.Equal(t, http.StatusServiceUnavailable, b.To(a).Do("GET", "/me").StatusCode)
}
