package migrating_test

import (
	"context"
	"database/sql"
	"net/http"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/integration/internal/faulty"
	"github.com/session/session/integration/internal/visitor"
	"github.com/session/session/takeover"
)

// rules are what holds of a move. Each gets alice's browser, which has only the old cookie.
var rules = map[string]func(*testing.T, *liveApp, *visitor.Visitor){
	"an old login is taken over once, and is not recent": func(t *testing.T, a *liveApp, b *visitor.Visitor) {
		assert.Equal(t, http.StatusUnauthorized, b.Get("/settings").StatusCode)
		assert.Equal(t, "alice", a.user(b))
		assert.Equal(t, "Alice Liddell", b.Get("/name").Text)
		assert.Equal(t, 1, a.logins())
	},
	"a cookie that is absent or made up logs nobody in": func(t *testing.T, a *liveApp, _ *visitor.Visitor) {
		stranger := visitor.InProcess(t, a)
		assert.Empty(t, a.user(stranger))
		stranger.SetCookies(&http.Cookie{Name: "session", Value: "made-up"})
		assert.Empty(t, a.user(stranger))
	},
	"parallel requests are all logged in until one logs out": func(t *testing.T, a *liveApp, b *visitor.Visitor) {
		// Each copy stands for a request, whose answer the browser may get last.
		var requests []*visitor.Visitor
		var wg sync.WaitGroup
		for range 16 {
			request := b.Copy()
			requests = append(requests, request)
			wg.Go(func() { assert.Equal(t, "alice", request.Get("/me").Text) })
		}
		wg.Wait()
		for _, request := range requests {
			assert.Equal(t, "alice", a.user(request))
		}
		requests[0].Post("/logout")
		for _, request := range requests {
			assert.Empty(t, a.user(request))
		}
		assert.Zero(t, a.logins())
	},
	"a failed page and a lost response log nobody out": func(t *testing.T, a *liveApp, b *visitor.Visitor) {
		assert.Empty(t, b.Get("/broken").Cookies())
		a.user(b.Copy())
		assert.Equal(t, "alice", a.user(b))
	},
	"a copy of the old cookie opens nothing after a logout": func(t *testing.T, a *liveApp, b *visitor.Visitor) {
		copied := b.Copy()
		b.Post("/logout") // the first request since the move
		assert.Empty(t, a.user(b))
		assert.Equal(t, "private, no-store", copied.Copy().Get("/me").Header.Get("Cache-Control"), "it deletes the old cookie")
		assert.Empty(t, a.user(copied))
		assert.Empty(t, copied.Cookies())
	},
	"the end of old logins spares later ones": func(t *testing.T, a *liveApp, b *visitor.Visitor) {
		silent := b.Copy()
		b.Post("/login?user=alice") // with Reauth, which keeps the label
		silent.Post("/silent")
		a.flags.Store("alice", true)
		assert.Equal(t, "alice", b.Get("/settings").Text)
		assert.Equal(t, "alice", a.user(silent))
	},
	"an old login does not come back after another user's logout": func(t *testing.T, a *liveApp, b *visitor.Visitor) {
		b.Post("/login?user=bob")
		b.Post("/logout")
		assert.Empty(t, a.user(b))
	},
	"a request that a login overtook leaves that login's cookie alone": func(t *testing.T, a *liveApp, b *visitor.Visitor) {
		a.user(b)
		slow := b.Copy()
		b.Post("/login?user=bob")
		assert.Empty(t, slow.Get("/me").Cookies())
	},
	"whatever the two functions return, a visitor can log in and out": func(t *testing.T, a *liveApp, b *visitor.Visitor) {
		for name, fault := range faults {
			mend, b := breakWith(a, fault), b.Copy()
			assert.Empty(t, a.user(b), name)
			b.Post("/login?user=bob")
			assert.Equal(t, "bob", a.user(b), name)
			assert.Equal(t, http.StatusOK, b.Post("/logout").StatusCode, name)
			mend()
			assert.Empty(t, a.user(b), name)
		}
	},
	"an error lets nobody in, and logs nobody out for good": func(t *testing.T, a *liveApp, b *visitor.Visitor) {
		for range 2 { // before and after it has been taken over
			mend := breakWith(a, faults["Ended fails"])
			assert.Empty(t, a.user(b))
			mend()
			assert.Equal(t, "alice", a.user(b))
		}
	},
	"a logout during an error lasts": func(t *testing.T, a *liveApp, b *visitor.Visitor) {
		moved := b.Copy()
		a.user(moved)
		mend := breakWith(a, faults["Ended fails"])
		b.Post("/logout")
		moved.Post("/logout")
		mend()
		assert.Empty(t, a.user(b))
		assert.Empty(t, a.user(moved))
	},
	"a client that drops the new cookie leaves few sessions": func(t *testing.T, a *liveApp, b *visitor.Visitor) {
		ordinary := visitor.InProcess(t, a)
		ordinary.Post("/login?user=alice")
		for range 20 {
			assert.Equal(t, "alice", a.user(b.Copy()))
		}
		assert.Equal(t, 8+1, a.logins())
		assert.Equal(t, "alice", a.user(ordinary))
	},
	"static files stay cacheable": func(t *testing.T, a *liveApp, b *visitor.Visitor) {
		for range 2 {
			got := b.Get("/static/style.css")
			assert.Equal(t, "p {}", got.Text)
			for _, name := range []string{"Cache-Control", "Vary", "Set-Cookie"} {
				assert.Empty(t, got.Header.Get(name))
			}
			a.user(b)
		}
	},
	"a rollback finds the old login": func(t *testing.T, a *liveApp, b *visitor.Visitor) {
		a.user(b)
		a.user(b)
		b.To(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			old, err := a.old.read(r)
			assert.NoError(t, err)
			assert.Equal(t, "alice", old.UserID)
		})).Get("/")
	},
}

func reads(login takeover.Login, err error) func(*liveApp) {
	return func(a *liveApp) { a.old.read = func(*http.Request) (takeover.Login, error) { return login, err } }
}

var faults = map[string]func(*liveApp){
	"Read fails":    reads(takeover.Login{UserID: "alice"}, faulty.ErrDown),
	"a bad user ID": reads(takeover.Login{UserID: strings.Repeat("a", 300)}, nil),
	"a bad option":  reads(takeover.Login{UserID: "alice", Options: []session.LoginOption{session.Remember(0)}}, nil),
	"Ended fails": func(a *liveApp) {
		a.ended = func(context.Context, string) (bool, error) { return false, sql.ErrNoRows }
	},
}

func breakWith(a *liveApp, fault func(*liveApp)) (mend func()) {
	read, ended := a.old.read, a.ended
	fault(a)
	return func() { a.old.read, a.ended = read, ended }
}

func TestNoOptionMakesAnOldLoginRecentOrHidesItFromEnded(t *testing.T) {
	a := fromCookies(t)
	b := a.oldBrowser()
	reads(takeover.Login{UserID: "alice", Options: []session.LoginOption{session.AuthTime(time.Now()), session.Label("mine")}}, nil)(a)
	assert.Equal(t, http.StatusUnauthorized, b.Get("/settings").StatusCode)
	require.Equal(t, "alice", a.user(b))
	a.flags.Store("alice", true)
	assert.Empty(t, a.user(b))
}

func TestABrowserInUseKeepsItsSessionBesideAClientThatDropsItsCookie(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := fromCookies(t)
		b := a.oldBrowser()
		script := b.Copy()
		a.user(b)
		time.Sleep(2 * time.Minute)
		a.user(b)
		for range 20 {
			time.Sleep(time.Second)
			a.user(script.Copy())
		}
		got := b.Get("/me")
		assert.Equal(t, "alice", got.Text)
		assert.Empty(t, got.Cookies(), "it was taken over again")
	})
}

func TestAnOldCookieThatHasExpiredIsNotTakenOver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := fromCookies(t)
		kept := a.oldBrowser().Copy() // which has no expiry
		time.Sleep(31 * day)
		assert.Empty(t, a.user(kept))
	})
}

func TestAClientThatHangsUpDuringEndedKeepsItsSession(t *testing.T) {
	a := fromCookies(t)
	b := a.oldBrowser()
	a.user(b)
	var hangUp context.CancelFunc
	a.ended = func(ctx context.Context, _ string) (bool, error) { hangUp(); return false, ctx.Err() }
	got := b.To(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var ctx context.Context
		ctx, hangUp = context.WithCancel(r.Context())
		a.ServeHTTP(w, r.WithContext(ctx))
	})).Get("/me")
	assert.Equal(t, http.StatusServiceUnavailable, got.StatusCode)
	assert.Equal(t, 1, a.logins())
}

func TestAFailingStoreNeitherOpensNorLosesAnOldLogin(t *testing.T) {
	a := fromCookies(t)
	b := a.oldBrowser()
	a.store.Fail(faulty.Create)
	assert.Equal(t, http.StatusServiceUnavailable, b.Post("/logout").StatusCode)
	a.store.Fail(faulty.List)
	assert.Equal(t, "alice", a.user(b))

	a.flags.Store("alice", true)
	a.store.Fail(faulty.Delete)
	got := b.Get("/me")
	assert.Equal(t, http.StatusServiceUnavailable, got.StatusCode)
	assert.NotContains(t, got.Text, "alice")
}

func TestPreloadOnThePagesAloneLeavesStaticFilesCacheable(t *testing.T) {
	sessions := newManager(t, session.Config{})
	pages := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { logIn(w, r, sessions, "alice", "") })
	b := visitor.InProcess(t, mount(sessions, sessions.Preload, pages, http.RedirectHandler("/", http.StatusFound)))
	require.NotEmpty(t, b.Post("/login").Cookies())
	assert.Empty(t, b.Get("/static/style.css").Header.Get("Cache-Control"))
}

func TestAGuestsFlashIsAStoredSession(t *testing.T) {
	store := session.NewMemoryStore(session.MemoryConfig{})
	sessions := newManager(t, session.Config{Store: store})
	app := sessions.Preload(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		notices.Add(sessions.From(r.Context()), "Please log in.")
	}))
	for range 3 {
		visitor.InProcess(t, app).Get("/account") // a crawler keeps no cookie
	}
	counts, err := store.Count(t.Context())
	require.NoError(t, err)
	assert.EqualValues(t, 3, counts.Guests)
}
