package apitest

import (
	"io"
	"mime/multipart"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

// withErrorHandler returns an app whose ErrorHandler is f, and the number of its calls.
func withErrorHandler(t *testing.T, f func(*call)) (a *app, calls *int) {
	calls = new(int)
	a = newApp(t, session.Config{ErrorHandler: func(w http.ResponseWriter, r *http.Request, _ error) {
		if *calls++; *calls < 10 {
			f(&call{a, w, r, r.Context(), nil})
		}
	}})
	return a, calls
}

func TestErrorHandlerCanUseTheSession(t *testing.T) {
	flash := func(c *call) { c.ok(note.Set(c.load(), "try again")) }
	hasFlash := func(a *app, b browser) { assert.Equal(a.t, "try again", get(a, b, note)) }
	isUser := func(want string) func(*app, browser) {
		return func(a *app, b browser) { assert.Equal(a.t, want, a.user(b)) }
	}
	for name, tc := range map[string]struct {
		handler, before, after func(*call)
		check                  func(*app, browser)
	}{
		"a flash":                  {before: flash, check: hasFlash},
		"a flash after its header": {after: flash, check: hasFlash},
		"a flash in place of a login": {
			handler: func(c *call) { c.ok(tokenChanges["login"](c)) },
			before:  flash,
			check:   func(a *app, b browser) { hasFlash(a, b); isUser("")(a, b) },
		},
		"Renew":   {before: func(c *call) { c.ok(c.Renew(c.ctx)) }, check: isUser("bob")},
		"a login": {before: func(c *call) { c.ok(tokenChanges["login"](c)) }, check: isUser("alice")},
		"Logout":  {before: func(c *call) { c.ok(c.Logout(c.ctx)) }, check: func(a *app, b browser) { assert.Empty(a.t, b) }},
	} {
		for _, writes := range []bool{false, true} {
			t.Run(name, func(t *testing.T) {
				run := func(f func(*call), c *call) {
					if f != nil {
						f(c)
					}
				}
				a, _ := withErrorHandler(t, func(c *call) {
					run(tc.before, c)
					c.w.WriteHeader(http.StatusSeeOther)
					run(tc.after, c)
				})
				b, _ := a.loggedIn("bob")
				resp := a.do(b, func(c *call) {
					run(tc.handler, c)
					c.ok(count.Set(c.load(), 1))
					if c.store.failOnce("Update"); writes {
						c.say("success")
					}
				})
				assert.Equal(t, http.StatusSeeOther, resp.status)
				assert.Zero(t, get(a, b, count))
				tc.check(a, b)
			})
		}
	}
}

func TestErrorHandlerIsEnteredOnceForARequest(t *testing.T) {
	page := func(c *call) {
		_ = note.Set(c.load(), "a form token")
		c.w.WriteHeader(http.StatusTeapot)
	}
	t.Run("its page writes to the session too", func(t *testing.T) {
		a, calls := withErrorHandler(t, func(c *call) { c.handler(page, nil).ServeHTTP(c.w, c.r) })
		a.store.fail()
		assert.Equal(t, http.StatusTeapot, set(a, browser{}, count, 1).status)
		assert.Equal(t, 1, *calls)
		assert.Contains(t, a.logged(), errDown.Error())
	})
	t.Run("after a guard, its save fails", func(t *testing.T) {
		a, calls := withErrorHandler(t, func(c *call) { c.store.fail("Update"); page(c) })
		b, _ := a.loggedIn("alice")
		a.store.fail()
		assert.Equal(t, http.StatusTeapot, a.send(b.header(), a.Preload(okHandler)).status)
		assert.Equal(t, 1, *calls)
	})
	t.Run("its page is behind a guard", func(t *testing.T) {
		a, calls := withErrorHandler(t, func(c *call) { c.RequireLogin(nil)(okHandler).ServeHTTP(c.w, c.r) })
		b, _ := a.loggedIn("alice")
		a.store.fail()
		assert.Equal(t, http.StatusServiceUnavailable, a.send(b.header(), a.Preload(okHandler)).status)
		assert.Equal(t, http.StatusInternalServerError, a.send("", a.RequireLogin(nil)(okHandler)).status, "with no middleware")
		assert.Equal(t, 2, *calls)
	})
	t.Run("two guards fail", func(t *testing.T) {
		a, calls := withErrorHandler(t, func(c *call) { c.say("sorry") })
		b, _ := a.loggedIn("alice")
		a.store.fail()
		a.do(b, func(c *call) {
			c.RequireLogin(nil)(okHandler).ServeHTTP(c.w, c.r)
			c.RequireLogin(nil)(okHandler).ServeHTTP(c.w, c.r)
		})
		assert.Equal(t, 1, *calls)
	})
}

func TestAPanicInTheSaveStillSendsTheCookieOfARenew(t *testing.T) {
	for _, fault := range []func(func() error) error{func(func() error) error { return errDown }, func(func() error) error { panic("on purpose") }} {
		for _, wrap := range []func(http.Handler) http.Handler{recovering, func(h http.Handler) http.Handler { return h }} {
			a, _ := withErrorHandler(t, func(*call) { panic("on purpose") })
			b, _ := a.loggedIn("alice")
			resp := b.receive(a.send(b.header(), a.Middleware(wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				c := &call{a, w, r, r.Context(), nil}
				c.ok(c.Renew(c.ctx))
				c.ok(note.Set(c.load(), "x"))
				c.store.once("Update", fault)
				c.say("success")
			})))))
			assert.Equal(t, http.StatusInternalServerError, resp.status)
			assert.Equal(t, "alice", a.user(b))
		}
	}
}

func TestWhatAHandlerChangesAfterItsResponseWasReplacedIsDropped(t *testing.T) {
	a := newApp(t, session.Config{})
	b, _ := a.loggedIn("alice")
	var s *session.Session
	a.store.failOnce("Update")
	resp := a.do(b, func(c *call) {
		s = c.load()
		c.ok(count.Set(s, 1))
		c.say("success")
		c.ok(note.Set(s, "was shown"))
	})
	assert.Equal(t, http.StatusServiceUnavailable, resp.status)
	assert.ErrorIs(t, s.Save(t.Context()), errDown)
	assert.Empty(t, get(a, b, note))
}

func TestTheAnswerToAFailedSaveKeepsCORSHeaders(t *testing.T) {
	a := newApp(t, session.Config{})
	a.store.fail()
	kept := []string{"Access-Control-Allow-Origin", "Access-Control-Allow-Credentials", "Access-Control-Expose-Headers", "Cross-Origin-Resource-Policy", "Vary"}
	resp := a.do(browser{}, func(c *call) {
		for _, name := range kept {
			c.w.Header().Set(name, "kept")
		}
		c.ok(note.Set(c.load(), "x"))
	})
	assert.Equal(t, http.StatusServiceUnavailable, resp.status)
	assert.Equal(t, "private, no-store", resp.header.Get("Cache-Control"))
	for _, name := range kept {
		assert.Equal(t, "kept", resp.header.Get(name), name)
	}
}

func TestErrorHandler(t *testing.T) {
	t.Run("answers once, with the cause", func(t *testing.T) {
		a := newApp(t, session.Config{ErrorHandler: func(w http.ResponseWriter, _ *http.Request, err error) {
			assert.ErrorIs(t, err, errDown)
			http.Error(w, "sorry", http.StatusTeapot)
		}})
		a.store.fail()
		resp := a.do(browser{}, func(c *call) {
			c.ok(note.Set(c.load(), "x"))
			c.say("one")
			c.say("two")
		})
		assert.Equal(t, http.StatusTeapot, resp.status)
		assert.Equal(t, "sorry\n", resp.body)
		assert.Empty(t, resp.cookies)
		assert.Empty(t, a.logged())
	})
	t.Run("cannot turn a failure into 200 by silence", func(t *testing.T) {
		a := newApp(t, session.Config{ErrorHandler: func(http.ResponseWriter, *http.Request, error) {}})
		a.store.fail()
		assert.Equal(t, http.StatusServiceUnavailable, set(a, browser{}, note, "x").status)
	})
}

func TestAFailedSaveIsAnsweredInPlaceOfTheHandler(t *testing.T) {
	cases := map[string]func(*call){"return": func(*call) {}}
	for name, begin := range starters {
		cases[name] = func(c *call) {
			begin(c)
			_, err := c.w.Write([]byte("success"))
			assert.ErrorIs(c.t, err, errDown)
			c.w.WriteHeader(http.StatusOK)
			c.ok(count.Set(c.load(), 1))
		}
	}
	for name, respond := range cases {
		t.Run(name, func(t *testing.T) {
			a := newApp(t, session.Config{})
			b, _ := a.loggedIn("alice")
			a.store.once("Update", func(func() error) error { return errDown })
			inner := a.handler(func(c *call) {
				c.ok(note.Set(c.load(), "x"))
				for _, name := range []string{"Location", "Content-Encoding", "X-Accel-Redirect", "Set-Cookie", "X-Outer", "Cache-Control"} {
					c.w.Header().Set(name, "success")
				}
				respond(c)
			}, nil)
			resp := a.send(b.header(), http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				w.Header().Set("X-Outer", "kept")
				inner.ServeHTTP(w, r)
			}))

			assert.Equal(t, http.StatusServiceUnavailable, resp.status)
			assert.Equal(t, "Service Unavailable\n", resp.body)
			assert.Equal(t, "kept", resp.header.Get("X-Outer"))
			for name, values := range resp.header {
				assert.NotContains(t, values, "success", name)
			}
			assert.Contains(t, a.logged(), errDown.Error())
			assert.Empty(t, get(a, b, note))
			assert.Zero(t, get(a, b, count))
		})
	}
}

// A framework's context holds the handler's writer, and ErrorHandler may render through that.
func TestErrorHandlerThatUsesTheHandlersWriterDoesNotHang(t *testing.T) {
	var held http.ResponseWriter
	a, _ := withErrorHandler(t, func(*call) { http.Error(held, "sorry", http.StatusTeapot) })
	a.store.fail()
	resp := a.do(browser{}, func(c *call) {
		held = c.w
		c.ok(note.Set(c.load(), "x"))
		c.say("success")
	})
	assert.Equal(t, http.StatusServiceUnavailable, resp.status)
}

func TestOuterMiddlewareSeesTheFormThatErrorHandlerParsed(t *testing.T) {
	a, _ := withErrorHandler(t, func(c *call) { c.r.MultipartForm = &multipart.Form{} })
	b, _ := a.loggedIn("alice")
	a.store.fail()
	a.send(b.header(), http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		a.Preload(okHandler).ServeHTTP(w, r)
		assert.NotNil(t, r.MultipartForm, "net/http would leave its files behind")
	}))
}

func TestAFailedSaveIsAnsweredBehindAReverseProxy(t *testing.T) {
	onBothProtocols(t, func(t *testing.T, serve func(http.Handler) *httptest.Server) {
		backend := serve(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "success") }))
		target, err := url.Parse(backend.URL)
		require.NoError(t, err)
		proxy := &httputil.ReverseProxy{
			Rewrite:   func(r *httputil.ProxyRequest) { r.SetURL(target) },
			Transport: backend.Client().Transport,
		}
		a := newApp(t, session.Config{})
		a.store.fail()
		front := serve(a.handler(func(c *call) {
			c.ok(note.Set(c.load(), "x"))
			proxy.ServeHTTP(c.w, c.r)
		}, nil))
		assert.Equal(t, http.StatusServiceUnavailable, fetch(t, front.Client(), front.URL).status)

		resp := a.do(browser{}, func(c *call) {
			c.ok(note.Set(c.load(), "x"))
			c.say("success")
			panic("on purpose")
		})
		assert.Contains(t, resp.body, "recovered", "any other panic passes through")
	})
}
