package apitest

import (
	"context"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/session/session"
)

func TestACallThatTheHeaderOvertakesLeavesNoWorkingToken(t *testing.T) {
	overtake := func(a *app, b browser, during string, f func(*call) error) {
		start := time.Now()
		resp := a.do(b, func(c *call) {
			c.store.before(during, func() { c.say("early") })
			assert.ErrorIs(a.t, f(c), session.ErrHeaderSent)
		})
		assert.Zero(a.t, time.Since(start), "the header waits for no store call")
		assert.Empty(a.t, resp.cookies)
	}
	for _, tc := range []struct{ call, during, user string }{
		{"login", "Get", "bob"}, {"login", "Create", "bob"}, {"login", "Update", ""},
		{"Renew", "Get", "bob"}, {"Renew", "Update", "bob"},
	} {
		bubble(t, tc.call+" during "+tc.during, func(t *testing.T) {
			a := newApp(t, session.Config{LoginSecret: true})
			b, _ := a.loggedIn("bob")
			overtake(a, b, tc.during, tokenChanges[tc.call])
			time.Sleep(time.Minute)
			assert.Equal(t, tc.user, a.user(b))
			assert.Empty(t, a.listIDs("alice"))
		})
	}
	bubble(t, "a first write", func(t *testing.T) {
		a := newApp(t, session.Config{})
		overtake(a, browser{}, "Create", func(c *call) error { _, err := count.Update(c.ctx, c.load(), increment); return err })
		assert.Equal(t, []string{"Create", "Delete"}, a.store.takeCalls())
		assert.Empty(t, a.takeEvents())
	})
}

func TestALoginNeverGoesOutWithTimeoutHandlers503(t *testing.T) {
	// The login has three store calls and the restriction one, of 10 ms each.
	for limit := 5 * time.Millisecond; limit < 60*time.Millisecond; limit += 5 * time.Millisecond {
		bubble(t, limit.String(), func(t *testing.T) {
			a, b := newApp(t, session.Config{}), browser{}
			set(a, b, note, "state")
			a.store.intercept(func(_ context.Context, _ string, real func() error) error {
				time.Sleep(10 * time.Millisecond)
				return real()
			})
			resp := serve(t.Context(), b, a.Middleware(http.TimeoutHandler(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
				if a.RegenerateOnLogin(r.Context(), "alice") == nil {
					time.Sleep(12 * time.Millisecond)
					s, _ := a.Load(r.Context())
					_ = count.Set(s, 1)
				}
			}), limit, "")))
			time.Sleep(time.Second)
			if resp.status == http.StatusOK {
				assert.Equal(t, 1, get(a, b, count))
			}
			assert.Equal(t, resp.status == http.StatusOK, a.user(b) == "alice")
			assert.Equal(t, resp.status == http.StatusOK, len(a.listIDs("alice")) == 1)
		})
	}
}

// A frameworkWriter tells what was written to it, and holds the status back, as Gin's does.
type frameworkWriter struct {
	*httptest.ResponseRecorder
	status int
}

func (w *frameworkWriter) WriteHeader(status int) { w.status = status }
func (w *frameworkWriter) Status() int            { return w.status }
func (w *frameworkWriter) Written() bool          { return w.Body.Len() > 0 }

func TestAWriterThatWasBypassedTakesTheLoginBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := newApp(t, session.Config{})
		request := func(f func(c *call, beneath *frameworkWriter)) {
			w := &frameworkWriter{httptest.NewRecorder(), http.StatusOK}
			a.handler(func(c *call) { f(c, w) }, nil).ServeHTTP(w, httptest.NewRequest(http.MethodGet, "https://localhost/", nil))
		}
		request(func(_ *call, w *frameworkWriter) { _, _ = w.WriteString("static") })
		assert.Empty(t, a.logged())
		for range 2 {
			request(func(c *call, w *frameworkWriter) { c.load(); _, _ = w.WriteString("page") })
		}
		assert.Equal(t, 1, strings.Count(a.logged(), "written past"))

		request(func(c *call, w *frameworkWriter) { c.ok(tokenChanges["login"](c)); _, _ = w.WriteString("welcome") })
		assert.Equal(t, loginWithdrawn, a.takeKinds())
		assert.Equal(t, 2, strings.Count(a.logged(), "written past"))

		request(func(c *call, w *frameworkWriter) {
			c.ok(tokenChanges["login"](c))
			c.w.WriteHeader(http.StatusOK)
			w.WriteHeader(http.StatusInternalServerError)
		})
		assert.Equal(t, loginWithdrawn, a.takeKinds(), "the status changed before it was sent")
	})
}

// starters are the ways to begin a response, Hijack aside.
var starters = map[string]func(*call){
	"Write":       func(c *call) { _, _ = c.w.Write([]byte("success")) },
	"WriteString": func(c *call) { c.say("success") },
	"WriteHeader": func(c *call) { c.w.WriteHeader(http.StatusSeeOther) },
	"Flush":       func(c *call) { c.w.(http.Flusher).Flush() },
	"FlushError":  func(c *call) { _ = http.NewResponseController(c.w).Flush() },
	"ReadFrom":    func(c *call) { _, _ = c.w.(io.ReaderFrom).ReadFrom(strings.NewReader("success")) },
}

func TestChangesAreStoredBeforeTheResponseBegins(t *testing.T) {
	for name, begin := range starters {
		t.Run(name, func(t *testing.T) {
			a := newApp(t, session.Config{})
			b := browser{}
			resp := a.do(b, func(c *call) {
				http.SetCookie(c.w, &http.Cookie{Name: "theme", Value: "dark"})
				c.ok(note.Set(c.load(), "x"))
				assert.Empty(t, a.store.takeCalls(), "Set does no I/O")
				begin(c)
				assert.Equal(t, []string{"Create"}, a.store.takeCalls())
			})
			assert.Empty(t, a.store.takeCalls())
			assert.Len(t, resp.cookies, 2)
			assert.Equal(t, "dark", b["theme"])
			assert.Equal(t, "x", get(a, b, note))
			assert.Empty(t, set(a, b, note, "y").cookies, "the cookie goes out only when it changes")
		})
	}
}

func TestAnInformationalResponseIsNotFinal(t *testing.T) {
	a := newApp(t, session.Config{})
	b := browser{}
	a.do(b, func(c *call) {
		c.w.WriteHeader(http.StatusEarlyHints)
		c.ok(c.RegenerateOnLogin(c.ctx, "alice"))
	})
	assert.Equal(t, "alice", a.user(b))
}

func TestOneCookieGoesOutHoweverOftenItChanged(t *testing.T) {
	a := newApp(t, session.Config{})
	b := browser{}
	resp := a.do(b, func(c *call) {
		c.ok(note.Set(c.load(), "x"))
		c.ok(c.load().Save(c.ctx))
		c.ok(c.Renew(c.ctx))
		c.ok(c.Logout(c.ctx))
		c.ok(c.RegenerateOnLogin(c.ctx, "alice"))
		c.ok(c.Renew(c.ctx))
	})
	assert.Len(t, resp.cookies, 1)
	assert.Equal(t, "alice", a.user(b))

	a.do(b, func(c *call) {
		c.ok(c.RegenerateOnLogin(c.ctx, "alice"))
		c.ok(c.Logout(c.ctx))
	})
	assert.Empty(t, b)
	assert.Empty(t, a.listIDs("alice"))
}

func TestAfterTheHeaderIsOut(t *testing.T) {
	t.Run("changes to an existing session are stored when the handler returns", func(t *testing.T) {
		a := newApp(t, session.Config{})
		b, _ := a.loggedIn("alice")
		late := func(c *call) {
			c.say("early")
			c.ok(note.Set(c.load(), "late"))
		}
		a.do(b, late)
		assert.Equal(t, "late", get(a, b, note))

		a.store.fail("Update")
		assert.Equal(t, "early", a.do(b, late).body)
		assert.Contains(t, a.logged(), errDown.Error())
	})
	t.Run("what needs a cookie is refused and logged", func(t *testing.T) {
		a := newApp(t, session.Config{})
		a.do(browser{}, func(c *call) {
			c.say("early")
			assert.ErrorIs(t, note.Set(c.load(), "x"), session.ErrHeaderSent)
			_, err := count.Update(c.ctx, c.load(), increment)
			assert.ErrorIs(t, err, session.ErrHeaderSent)
			assert.False(t, note.Has(c.load()))
		})
		assert.Empty(t, a.store.takeCalls())

		b, _ := a.loggedIn("alice")
		a.do(b, func(c *call) {
			c.say("early")
			assert.ErrorIs(t, c.RegenerateOnLogin(c.ctx, "bob"), session.ErrHeaderSent)
			assert.ErrorIs(t, c.Renew(c.ctx), session.ErrHeaderSent)
		})
		assert.Equal(t, "alice", a.user(b))
		assert.Equal(t, 4, strings.Count(a.logged(), "header is already sent"))
	})
	t.Run("a logout still deletes the record", func(t *testing.T) {
		a := newApp(t, session.Config{})
		b, id := a.loggedIn("alice")
		a.do(b, func(c *call) {
			c.say("early")
			c.ok(c.Logout(c.ctx))
		})
		assert.False(t, a.stored(id))
	})
	t.Run("a login that went out is still withdrawn by a panic", func(t *testing.T) {
		a := newApp(t, session.Config{})
		b := browser{}
		a.do(b, func(c *call) {
			c.ok(c.RegenerateOnLogin(c.ctx, "alice"))
			c.say("early")
			panic("on purpose")
		})
		assert.NotEmpty(t, b)
		assert.Empty(t, a.user(b))
	})
}

func TestACookieThatDiedBeforeItWentOutIsNotSent(t *testing.T) {
	for _, next := range []func(*call){
		func(c *call) { c.ok(note.Set(c.load(), "x")) },
		func(c *call) { c.ok(c.Logout(c.ctx)) },
	} {
		a := newApp(t, session.Config{})
		b, _ := a.loggedIn("alice")
		finish := a.start(b, func(c *call) {
			c.ok(c.Renew(c.ctx))
			c.pause()
			next(c)
		})
		a.login(b, "bob")
		assert.Empty(t, finish().cookies)
		assert.Equal(t, "bob", a.user(b))
	}
}

// An app may give every response the same slices, which can have room to spare.
func TestTheAppsOwnHeaderSlicesAreNeverWrittenTo(t *testing.T) {
	a := newApp(t, session.Config{BindDevices: true})
	shared := http.Header{}
	for name, value := range map[string]string{"Set-Cookie": "lang=en", "Vary": "Origin", "Secure-Session-Registration": "x"} {
		shared[name] = append(make([]string, 0, 8), value)
	}
	resp := a.do(browser{}, func(c *call) {
		maps.Copy(c.w.Header(), shared)
		c.ok(c.RegenerateOnLogin(c.ctx, "alice"))
	})
	for name, values := range shared {
		assert.Greater(t, len(resp.header[name]), 1, name)
		assert.Empty(t, values[:2][1], "another user's response would share this %s", name)
	}
}
