package migrating_test

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/alexedwards/scs/v2"
	"github.com/alexedwards/scs/v2/memstore"
	ginsessions "github.com/gin-contrib/sessions"
	"github.com/gin-contrib/sessions/cookie"
	"github.com/gin-gonic/gin"
	gorilla "github.com/gorilla/sessions"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/integration/internal/faulty"
	"github.com/session/session/integration/internal/visitor"
)

const (
	theme  session.Key[string]   = "theme"
	count  session.Key[int]      = "count"
	notes  session.Flash[string] = "notes"
	day                          = 24 * time.Hour
	moment                       = 2 * time.Second
)

// A comparison is one browser, and the four libraries with their defaults.
type comparison struct {
	*visitor.Visitor
	t       *testing.T
	scs     *scs.SessionManager
	gorilla *gorilla.CookieStore
	gin     cookie.Store
	ours    *session.Manager
}

func (x comparison) copy() comparison { x.Visitor = x.Copy(); return x }

func (x comparison) inSCS(f func(context.Context)) visitor.Reply {
	return x.To(x.scs.LoadAndSave(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { f(r.Context()) }))).Get("/")
}

// inGorilla saves the session if f says so.
func (x comparison) inGorilla(f func(*gorilla.Session) (save bool)) visitor.Reply {
	return x.To(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s, err := x.gorilla.Get(r, "gorilla")
		require.NoError(x.t, err)
		if f(s) {
			require.NoError(x.t, s.Save(r, w))
		}
	})).Get("/")
}

// inGin saves the session if f says so.
func (x comparison) inGin(f func(ginsessions.Session) (save bool)) visitor.Reply {
	engine := gin.New()
	engine.GET("/", ginsessions.Sessions("gin", x.gin), func(c *gin.Context) {
		if s := ginsessions.Default(c); f(s) {
			require.NoError(x.t, s.Save())
		}
	})
	return x.To(engine).Get("/")
}

func (x comparison) inOurs(f func(context.Context, *session.Session)) visitor.Reply {
	return x.To(x.ours.Preload(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		f(r.Context(), x.ours.From(r.Context()))
	}))).Get("/")
}

// A byLibrary holds a result from each library.
type byLibrary[T any] struct{ scs, gorilla, gin, ours T }

func all[T any](v T) byLibrary[T] { return byLibrary[T]{v, v, v, v} }

// inCookieStores is the result v from the two libraries that keep the values in the cookie.
func inCookieStores(v string) byLibrary[string] { return byLibrary[string]{gorilla: v, gin: v} }

// inOldLibraries is the result v from every library but ours.
func inOldLibraries(v string) byLibrary[string] { return byLibrary[string]{scs: v, gorilla: v, gin: v} }

func (x comparison) setTheme() byLibrary[visitor.Reply] {
	return byLibrary[visitor.Reply]{
		x.inSCS(func(ctx context.Context) { x.scs.Put(ctx, "theme", "dark") }),
		x.inGorilla(func(s *gorilla.Session) bool { s.Values["theme"] = "dark"; return true }),
		x.inGin(func(s ginsessions.Session) bool { s.Set("theme", "dark"); return true }),
		x.inOurs(func(_ context.Context, s *session.Session) { require.NoError(x.t, theme.Set(s, "dark")) }),
	}
}

func (x comparison) themes() (got byLibrary[string]) {
	x.inSCS(func(ctx context.Context) { got.scs = x.scs.GetString(ctx, "theme") })
	x.inGorilla(func(s *gorilla.Session) bool { got.gorilla, _ = s.Values["theme"].(string); return false })
	x.inGin(func(s ginsessions.Session) bool { got.gin, _ = s.Get("theme").(string); return false })
	x.inOurs(func(_ context.Context, s *session.Session) { got.ours = theme.Or(s, "") })
	return got
}

func (x comparison) logIn(options ...session.LoginOption) byLibrary[visitor.Reply] {
	return byLibrary[visitor.Reply]{
		x.inSCS(func(ctx context.Context) {
			require.NoError(x.t, x.scs.RenewToken(ctx))
			x.scs.Put(ctx, "userID", "alice")
		}),
		x.inGorilla(func(s *gorilla.Session) bool { s.Values["userID"] = "alice"; return true }),
		x.inGin(func(s ginsessions.Session) bool { s.Set("userID", "alice"); return true }),
		x.inOurs(func(ctx context.Context, _ *session.Session) {
			require.NoError(x.t, x.ours.RegenerateOnLogin(ctx, "alice", options...))
		}),
	}
}

func (x comparison) users() (got byLibrary[string]) {
	x.inSCS(func(ctx context.Context) { got.scs = x.scs.GetString(ctx, "userID") })
	x.inGorilla(func(s *gorilla.Session) bool { got.gorilla, _ = s.Values["userID"].(string); return false })
	x.inGin(func(s ginsessions.Session) bool { got.gin, _ = s.Get("userID").(string); return false })
	x.inOurs(func(_ context.Context, s *session.Session) { got.ours = s.UserID() })
	return got
}

func (x comparison) cookies(r byLibrary[visitor.Reply]) byLibrary[*http.Cookie] {
	return byLibrary[*http.Cookie]{onlyCookie(x.t, r.scs), onlyCookie(x.t, r.gorilla), onlyCookie(x.t, r.gin), onlyCookie(x.t, r.ours)}
}

// rows has a test for each row of the page's table, under the row's first cell.
var rows = map[string]func(*testing.T, comparison){
	"Set up": func(t *testing.T, x comparison) {
		store, old := session.NewMemoryStore(session.MemoryConfig{}), newKey()
		x.gorilla, x.gin = gorilla.NewCookieStore(old), cookie.NewStore(old)
		x.ours = newManager(t, session.Config{Store: store, SigningKeys: [][]byte{old}})
		x.logIn()
		x.gorilla, x.gin = gorilla.NewCookieStore(newKey(), nil, old, nil), cookie.NewStore(newKey(), nil, old, nil)
		x.ours = newManager(t, session.Config{Store: store, SigningKeys: [][]byte{newKey(), old}})
		assert.Equal(t, all("alice"), x.users())
	},
	"Load": func(t *testing.T, x comparison) {
		for _, name := range []string{"session", "gorilla", "gin", x.ours.CookieName()} {
			x.SetCookies(&http.Cookie{Name: name, Value: "bad"})
		}
		assert.Equal(t, http.StatusOK, x.inGin(func(s ginsessions.Session) bool {
			assert.Nil(t, s.Get("userID"))
			return false
		}).StatusCode)
		assert.Equal(t, http.StatusOK, x.inSCS(func(context.Context) {}).StatusCode)
		assert.Equal(t, http.StatusOK, x.inOurs(func(context.Context, *session.Session) {}).StatusCode)
		x.To(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			_, err := x.gorilla.Get(r, "gorilla")
			assert.Error(t, err)
		})).Get("/")
	},
	"Write, read": func(t *testing.T, x comparison) {
		assert.Equal(t, all(""), x.themes())
		x.setTheme()
		assert.Equal(t, all("dark"), x.themes())
	},
	"Test, remove": func(t *testing.T, x comparison) {
		x.setTheme()
		for _, want := range []bool{true, false} {
			var got byLibrary[bool]
			x.inSCS(func(ctx context.Context) { got.scs = x.scs.Exists(ctx, "theme"); x.scs.Remove(ctx, "theme") })
			x.inGorilla(func(s *gorilla.Session) bool {
				_, got.gorilla = s.Values["theme"]
				delete(s.Values, "theme")
				return true
			})
			x.inGin(func(s ginsessions.Session) bool { got.gin = s.Get("theme") != nil; s.Delete("theme"); return true })
			x.inOurs(func(_ context.Context, s *session.Session) { got.ours = theme.Has(s); theme.Delete(s) })
			assert.Equal(t, all(want), got)
		}
	},
	"Count": func(t *testing.T, x comparison) {
		// The inner request runs while the outer one holds the old value.
		var got byLibrary[int]
		x.setTheme()
		addSCS := func(ctx context.Context) { got.scs = x.scs.GetInt(ctx, "count") + 1; x.scs.Put(ctx, "count", got.scs) }
		x.inSCS(func(ctx context.Context) { x.inSCS(addSCS); addSCS(ctx) })
		addGorilla := func(s *gorilla.Session) bool {
			n, _ := s.Values["count"].(int)
			s.Values["count"], got.gorilla = n+1, n+1
			return true
		}
		x.inGorilla(func(s *gorilla.Session) bool { x.inGorilla(addGorilla); return addGorilla(s) })
		addGin := func(s ginsessions.Session) bool {
			n, _ := s.Get("count").(int)
			got.gin = n + 1
			s.Set("count", got.gin)
			return true
		}
		x.inGin(func(s ginsessions.Session) bool { x.inGin(addGin); return addGin(s) })
		addOurs := func(ctx context.Context, s *session.Session) {
			var err error
			got.ours, err = count.Update(ctx, s, func(n int) (int, error) { return n + 1, nil })
			require.NoError(t, err)
		}
		x.inOurs(func(ctx context.Context, s *session.Session) { x.inOurs(addOurs); addOurs(ctx, s) })
		assert.Equal(t, byLibrary[int]{1, 1, 1, 2}, got)
	},
	"Flash": func(t *testing.T, x comparison) {
		x.inSCS(func(ctx context.Context) { x.scs.Put(ctx, "note", "saved") })
		x.inGorilla(func(s *gorilla.Session) bool { s.AddFlash("saved"); return true })
		x.inGin(func(s ginsessions.Session) bool { s.AddFlash("saved"); return true })
		x.inOurs(func(_ context.Context, s *session.Session) { notes.Add(s, "saved") })
		for _, want := range []bool{true, false} {
			var got byLibrary[bool]
			x.inSCS(func(ctx context.Context) { got.scs = x.scs.PopString(ctx, "note") == "saved" })
			x.inGorilla(func(s *gorilla.Session) bool { got.gorilla = len(s.Flashes()) == 1; return true })
			x.inGin(func(s ginsessions.Session) bool { got.gin = len(s.Flashes()) == 1; return true })
			x.inOurs(func(_ context.Context, s *session.Session) { got.ours = len(notes.Take(s)) == 1 })
			assert.Equal(t, all(want), got)
		}
	},
	"Save now": func(t *testing.T, x comparison) {
		x.logIn()
		x.inSCS(func(ctx context.Context) {
			x.scs.Put(ctx, "theme", "dark")
			_, _, err := x.scs.Commit(ctx)
			require.NoError(t, err)
			assert.Equal(t, "dark", x.themes().scs)
		})
		x.inOurs(func(ctx context.Context, s *session.Session) {
			require.NoError(t, errors.Join(theme.Set(s, "dark"), s.Save(ctx)))
			assert.Equal(t, "dark", x.themes().ours)
		})
		x.inGorilla(func(s *gorilla.Session) bool { s.Values["theme"] = "dark"; return false })
		assert.Empty(t, x.themes().gorilla)
		x.inGin(func(s ginsessions.Session) bool { s.Set("theme", "dark"); return false })
		assert.Empty(t, x.themes().gin)
	},
	"Log in": func(t *testing.T, x comparison) {
		x.setTheme()
		x.logIn(session.Carry(theme))
		assert.Equal(t, all("dark"), x.themes())
		x.logIn()
		assert.Equal(t, inOldLibraries("dark"), x.themes())
	},
	"Set a value at login": func(t *testing.T, x comparison) {
		x.inSCS(func(ctx context.Context) {
			require.NoError(t, x.scs.RenewToken(ctx))
			x.scs.Put(ctx, "userID", "alice")
			x.scs.Put(ctx, "theme", "dark")
		})
		x.inGorilla(func(s *gorilla.Session) bool { s.Values["userID"], s.Values["theme"] = "alice", "dark"; return true })
		x.inGin(func(s ginsessions.Session) bool { s.Set("userID", "alice"); s.Set("theme", "dark"); return true })
		x.inOurs(func(ctx context.Context, _ *session.Session) {
			require.NoError(t, x.ours.RegenerateOnLogin(ctx, "alice", theme.With("dark")))
		})
		assert.Equal(t, all("alice"), x.users())
		assert.Equal(t, all("dark"), x.themes())
	},
	"Who is it": func(t *testing.T, x comparison) {
		guarded := x.ours.Middleware(x.ours.RequireLogin(nil)(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})))
		assert.Equal(t, all(""), x.users())
		assert.Equal(t, http.StatusUnauthorized, x.To(guarded).Get("/").StatusCode)
		x.logIn()
		assert.Equal(t, all("alice"), x.users())
		assert.Equal(t, http.StatusOK, x.To(guarded).Get("/").StatusCode)
	},
	"Log out": func(t *testing.T, x comparison) {
		x.logIn()
		stolen := x.copy()
		x.inSCS(func(ctx context.Context) { require.NoError(t, x.scs.Destroy(ctx)) })
		x.inGorilla(func(s *gorilla.Session) bool { s.Options.MaxAge = -1; return true })
		x.inGin(func(s ginsessions.Session) bool { s.Options(ginsessions.Options{Path: "/", MaxAge: -1}); return true })
		x.inOurs(func(ctx context.Context, _ *session.Session) { require.NoError(t, x.ours.Logout(ctx)) })
		assert.Equal(t, all(""), x.users())
		assert.Equal(t, inCookieStores("alice"), stolen.users())
	},
	"Drop all values": func(t *testing.T, x comparison) {
		x.logIn()
		x.setTheme()
		x.inSCS(func(ctx context.Context) { require.NoError(t, x.scs.Clear(ctx)) })
		x.inGorilla(func(s *gorilla.Session) bool { clear(s.Values); return true })
		x.inGin(func(s ginsessions.Session) bool { s.Clear(); return true })
		x.inOurs(func(_ context.Context, s *session.Session) { theme.Delete(s) })
		assert.Equal(t, byLibrary[string]{ours: "alice"}, x.users())
	},
	"Change privileges": func(t *testing.T, x comparison) {
		x.logIn()
		x.setTheme()
		before, start := x.copy(), time.Now()
		time.Sleep(time.Minute)
		x.inSCS(func(ctx context.Context) {
			require.NoError(t, x.scs.RenewToken(ctx))
			assert.WithinDuration(t, time.Now().Add(day), x.scs.Deadline(ctx), 0)
		})
		x.inOurs(func(ctx context.Context, _ *session.Session) { require.NoError(t, x.ours.Renew(ctx)) })
		assert.Equal(t, all("dark"), x.themes())
		assert.Equal(t, inCookieStores("alice"), before.users())
		x.stayActive(time.Until(start.Add(12*time.Hour - moment)))
		assert.Equal(t, "alice", x.users().ours)
		time.Sleep(2 * moment)
		assert.Empty(t, x.users().ours)
	},
	"Lifetime": func(t *testing.T, x comparison) {
		x.logIn()
		start := time.Now()
		for _, step := range []struct {
			end           time.Duration
			before, after byLibrary[string]
		}{
			{12 * time.Hour, all("alice"), inOldLibraries("alice")},
			{day, inOldLibraries("alice"), inCookieStores("alice")},
			{30 * day, inCookieStores("alice"), all("")},
		} {
			x.stayActive(time.Until(start.Add(step.end - moment)))
			assert.Equal(t, step.before, x.users())
			time.Sleep(2 * moment)
			assert.Equal(t, step.after, x.users())
		}
	},
	"Idle timeout": func(t *testing.T, x comparison) {
		x.logIn()
		time.Sleep(30*time.Minute + moment)
		assert.Equal(t, inOldLibraries("alice"), x.users())

		x.ours = newManager(t, session.Config{IdleTimeout: -1})
		x.logIn()
		time.Sleep(11 * time.Hour)
		assert.Equal(t, all("alice"), x.users())
	},
	"Outlast the browser": func(t *testing.T, x comparison) {
		got := x.cookies(x.logIn())
		assert.Positive(t, got.scs.MaxAge)
		assert.Positive(t, got.gorilla.MaxAge)
		assert.Positive(t, got.gin.MaxAge)
		assert.Zero(t, got.ours.MaxAge)

		got = x.cookies(x.logIn(session.Remember(30 * day)))
		assert.Equal(t, got.gorilla.MaxAge, got.ours.MaxAge)
		time.Sleep(29 * day)
		assert.Equal(t, byLibrary[string]{"", "alice", "alice", "alice"}, x.users())
	},
	"Keep a guest's values": func(t *testing.T, x comparison) {
		x.setTheme()
		time.Sleep(time.Hour)
		assert.Equal(t, inOldLibraries("dark"), x.themes())

		x.ours = newManager(t, session.Config{RememberGuests: 30 * day})
		got := x.cookies(x.setTheme())
		assert.Equal(t, got.gorilla.MaxAge, got.ours.MaxAge)
		time.Sleep(22 * time.Hour)
		assert.Equal(t, all("dark"), x.themes())
	},
	"Slide with use": func(t *testing.T, x comparison) {
		x.scs.Lifetime, x.scs.IdleTimeout = 365*day, 30*day
		x.logIn(session.Remember(365*day), session.Idle(30*day))
		for range 3 {
			time.Sleep(29 * day)
			assert.Equal(t, all("alice"), x.users())
			x.inGorilla(func(*gorilla.Session) bool { return true })
			x.inGin(func(s ginsessions.Session) bool { s.Set("theme", "dark"); return true })
		}
		time.Sleep(31 * day)
		assert.Equal(t, all(""), x.users())
	},
	"Deadline": func(t *testing.T, x comparison) {
		end := time.Now().Add(time.Hour)
		x.logIn(session.Until(end))
		x.inSCS(func(ctx context.Context) { x.scs.SetDeadline(ctx, end) })
		x.inSCS(func(ctx context.Context) { assert.WithinDuration(t, end, x.scs.Deadline(ctx), 0) })
		x.inOurs(func(_ context.Context, s *session.Session) {
			assert.WithinDuration(t, time.Now().Add(30*time.Minute), s.Info().ExpiresAt, 0)
		})
		x.stayActive(time.Hour - moment)
		assert.Equal(t, all("alice"), x.users())
		time.Sleep(2 * moment)
		assert.Equal(t, inCookieStores("alice"), x.users())
	},
	"Cookie": func(t *testing.T, x comparison) {
		x.scs.Cookie.Domain, x.scs.Cookie.Path, x.scs.Cookie.SameSite, x.scs.Cookie.Partitioned = host, "/app", http.SameSiteNoneMode, true
		x.gorilla.Options = &gorilla.Options{Domain: host, Path: "/app", SameSite: http.SameSiteNoneMode, Partitioned: true}
		x.gin.Options(ginsessions.Options{Domain: host, Path: "/app", SameSite: http.SameSiteNoneMode})
		x.ours = newManager(t, session.Config{Cookie: session.CookieConfig{
			Name: "id", Domain: host, Path: "/app", SameSite: http.SameSiteNoneMode, Partitioned: true,
		}})
		got := x.cookies(x.logIn())
		scope := func(c *http.Cookie) http.Cookie {
			return http.Cookie{Domain: c.Domain, Path: c.Path, SameSite: c.SameSite, Partitioned: c.Partitioned}
		}
		assert.Equal(t, scope(got.scs), scope(got.ours))
		assert.Equal(t, scope(got.gorilla), scope(got.ours))
		assert.Equal(t, http.Cookie{Domain: host, Path: "/app", SameSite: http.SameSiteNoneMode}, scope(got.gin))
		assert.Equal(t, "__Secure-id", got.ours.Name)
		assert.True(t, got.ours.Secure && got.ours.HttpOnly)
	},
	"Cache headers": func(t *testing.T, x comparison) {
		x.logIn()
		headers := func(r visitor.Reply) [2]string { return [2]string{r.Header.Get("Vary"), r.Header.Get("Cache-Control")} }
		assert.Equal(t, [2]string{"Cookie"}, headers(x.inSCS(func(context.Context) {})))
		assert.Zero(t, headers(x.inGorilla(func(*gorilla.Session) bool { return true })))
		assert.Zero(t, headers(x.inGin(func(s ginsessions.Session) bool { s.Set("theme", "dark"); return true })))
		assert.Equal(t, [2]string{"Cookie", "private, no-store"}, headers(x.inOurs(func(context.Context, *session.Session) {})))
	},
	"A failed save": func(t *testing.T, x comparison) {
		answer := func(w http.ResponseWriter, _ *http.Request, _ error) { w.WriteHeader(http.StatusTeapot) }
		x.scs.ErrorFunc, x.scs.Store = answer, &faultySCS{Store: x.scs.Store, down: true}
		x.ours = newManager(t, session.Config{ErrorHandler: answer, Store: session.NewMemoryStore(session.MemoryConfig{MaxBytes: 1})})
		assert.Equal(t, http.StatusTeapot, x.inSCS(func(ctx context.Context) { x.scs.Put(ctx, "theme", "dark") }).StatusCode)
		assert.Equal(t, http.StatusTeapot, x.inOurs(func(_ context.Context, s *session.Session) {
			require.NoError(t, theme.Set(s, "dark"))
		}).StatusCode)

		tooLong := strings.Repeat("x", 5000) // for a cookie
		x.To(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			s, err := x.gorilla.Get(r, "gorilla")
			require.NoError(t, err)
			s.Values["theme"] = tooLong
			assert.Error(t, s.Save(r, w))
		})).Get("/")
		x.inGin(func(s ginsessions.Session) bool { s.Set("theme", tooLong); assert.Error(t, s.Save()); return false })
	},
	"End other sessions": func(t *testing.T, x comparison) {
		x.logIn()
		require.NoError(t, x.scs.Iterate(t.Context(), x.scs.Destroy))
		require.NoError(t, x.ours.RevokeUser(t.Context(), "alice"))
		assert.Equal(t, inCookieStores("alice"), x.users())
	},
	"Name a session": func(t *testing.T, x comparison) {
		var token, id string
		for _, stored := range []bool{false, true} {
			x.inSCS(func(ctx context.Context) { token = x.scs.Token(ctx) })
			x.inGorilla(func(s *gorilla.Session) bool { assert.Equal(t, !stored, s.IsNew); return false })
			x.inGin(func(s ginsessions.Session) bool { assert.Empty(t, s.ID()); return false })
			x.inOurs(func(_ context.Context, s *session.Session) { id = s.Info().ID })
			assert.Equal(t, []bool{stored, stored}, []bool{token != "", id != ""})
			if !stored {
				x.logIn()
			}
		}
		x.Visitor = newBrowser(t)
		x.SetCookies(&http.Cookie{Name: "session", Value: token}, &http.Cookie{Name: "__Host-session", Value: id})
		assert.Equal(t, byLibrary[string]{scs: "alice"}, x.users())
	},
}

// stayActive lets d pass, with a request every 20 minutes.
func (x comparison) stayActive(d time.Duration) {
	for end := time.Now().Add(d); time.Now().Before(end); x.users() {
		time.Sleep(min(20*time.Minute, time.Until(end)))
	}
}

// newSCS returns scs's defaults, with a store that starts no goroutine. It must be
// called outside synctest, since the store that it replaces has started one.
func newSCS() *scs.SessionManager {
	old := scs.New()
	old.Store = memstore.NewWithCleanupInterval(0)
	return old
}

type faultySCS struct {
	scs.Store
	down bool
}

func (s *faultySCS) Find(token string) ([]byte, bool, error) {
	if s.down {
		return nil, false, faulty.ErrDown
	}
	return s.Store.Find(token)
}

func (s *faultySCS) Commit(token string, data []byte, expiry time.Time) error {
	if s.down {
		return faulty.ErrDown
	}
	return s.Store.Commit(token, data, expiry)
}

func newComparison(t *testing.T, old *scs.SessionManager) comparison {
	return comparison{newBrowser(t), t, old, gorilla.NewCookieStore(newKey()), cookie.NewStore(newKey()), newManager(t, session.Config{})}
}

func TestEachRowOfTheTableHolds(t *testing.T) {
	for name, row := range rows {
		t.Run(name, func(t *testing.T) {
			old := newSCS()
			synctest.Test(t, func(t *testing.T) { row(t, newComparison(t, old)) })
		})
	}
}
