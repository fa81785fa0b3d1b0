package routers_test

import (
	"bufio"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"runtime"
	"runtime/debug"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/adapters/echo4session"
	"github.com/session/session/adapters/echo5session"
	"github.com/session/session/adapters/ginsession"
	"github.com/session/session/integration/internal/faulty"
	"github.com/session/session/sessiontest"
)

func cookieOf(t *testing.T, m *session.Manager, user string) string {
	cookie := sessiontest.Login(t, m, user)[0]
	return cookie.Name + "=" + cookie.Value
}

func greet(c call) error { return c.text(http.StatusOK, "user="+c.from().UserID()) }

func logIn(t *testing.T, c call) {
	assert.NoError(t, c.manager().RegenerateOnLogin(c.r.Context(), "alice"))
}

// record serves one request on the test's own goroutine, where a panic or the clock can be watched.
func record(h http.Handler, method, path string) *http.Response {
	w := httptest.NewRecorder()
	h.ServeHTTP(w, httptest.NewRequest(method, "https://localhost"+path, nil))
	return w.Result()
}

func TestOnlyRoutesInsidePreloadReadTheStore(t *testing.T) {
	eachAdapter(t, func(t *testing.T, build func(site) http.Handler) {
		m := newWatched(t, session.Config{})
		c := serve(t, http1, build(site{sessions: m.Manager, order: []layer{ours}, handler: func(c call) error {
			return c.text(http.StatusOK, "hello")
		}}))
		cookie := cookieOf(t, m.Manager, "alice")
		assert.Equal(t, "private, no-store", c.Do("POST", "/", "Cookie", cookie).Header.Get("Cache-Control"))

		m.store.Fail(faulty.Get)
		for path, status := range map[string]int{"/static": http.StatusOK, "/nowhere": http.StatusNotFound} {
			got := c.Do("GET", path, "Cookie", cookie)
			assert.Equal(t, status, got.StatusCode)
			assert.Empty(t, got.Header.Get("Cache-Control"))
			assert.Empty(t, got.Header.Get("Vary"))
		}
		got := c.Do("POST", "/", "Cookie", cookie)
		assert.Equal(t, http.StatusServiceUnavailable, got.StatusCode)
		assert.Equal(t, "Service Unavailable\n", got.Text, "the handler must not run after a failed Preload")
	})
}

func TestPreloadWorksAloneAndInsideOtherSessionMiddleware(t *testing.T) {
	eachAdapter(t, func(t *testing.T, build func(site) http.Handler) {
		m := newWatched(t, session.Config{})
		app := func(order ...layer) http.Handler {
			return build(site{sessions: m.Manager, order: order, handler: func(c call) error {
				if logIn(t, c); c.r.Header.Get("Fail") != "" {
					return io.EOF
				}
				return greet(c)
			}})
		}
		for name, h := range map[string]http.Handler{
			"alone":                  app(errPage),
			"in Middleware twice":    app(errPage, ours, ours),
			"in net/http's":          m.Middleware(app(errPage)),
			"in http.TimeoutHandler": http.TimeoutHandler(app(errPage, ours), patience, ""),
		} {
			failed := post(t, http1, h, "Fail", "yes")
			assert.Equal(t, "sorry", failed.Text, name)
			assert.Empty(t, failed.Cookies(), name)
			assert.Zero(t, m.logins(t), name)

			got := post(t, http1, h)
			assert.Equal(t, "user=alice", got.Text, name)
			assert.Len(t, got.Cookies(), 1, name)
			require.NoError(t, m.RevokeUser(t.Context(), "alice"))
		}
	})
}

func TestTwoManagersWorkSideBySideUnderAnAdapter(t *testing.T) {
	eachAdapter(t, func(t *testing.T, build func(site) http.Handler) {
		for ending, logins := range map[string]int{"page": 2, "refusal": 2, "error": 0} {
			m, admin := newWatched(t, session.Config{}), newWatched(t, session.Config{Cookie: session.CookieConfig{Name: "admin"}})
			got := post(t, http1, build(site{sessions: m.Manager, second: admin.Manager, order: []layer{errPage, ours, second},
				handler: func(c call) error {
					assert.Same(t, m.Manager, c.manager(), "Preload came last")
					m.logIn(t, c.r)
					admin.logIn(t, c.r)
					return endings[ending](c)
				}}))
			assert.Len(t, got.Cookies(), logins, ending)
			assert.Equal(t, logins, m.logins(t)+admin.logins(t), ending)
		}
	})
}

// shouting is net/http middleware with a writer of its own. It reports the status that it saw.
func shouting(status *int) func(http.Handler) http.Handler {
	return func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { next.ServeHTTP(shouter{w, status, nil}, r) })
	}
}

type shouter struct {
	http.ResponseWriter
	status *int
	_      []byte // == panics on such a writer
}

func (s shouter) WriteHeader(status int) { *s.status = status; s.ResponseWriter.WriteHeader(status) }
func (s shouter) Write(p []byte) (int, error) {
	return s.ResponseWriter.Write(append(p[:len(p):len(p)], '!'))
}

func TestWrappedMiddlewareSeesTheResponse(t *testing.T) {
	eachAdapter(t, func(t *testing.T, build func(site) http.Handler) {
		for ending, body := range map[string]string{"page": "welcome!", "redirect": ""} {
			var seen int
			got := post(t, http1, build(site{order: []layer{wrapped}, wrapped: shouting(&seen), handler: endings[ending]}))
			assert.Equal(t, body, got.Text)
			assert.Equal(t, got.StatusCode, seen)
		}
	})
}

func TestAWrappedGuardThatDeniesStopsTheChain(t *testing.T) {
	eachAdapter(t, func(t *testing.T, build func(site) http.Handler) {
		sessions, logged := newManager(t), 0
		app := build(site{
			sessions: sessions, order: []layer{logger, ours, wrapped},
			wrapped: sessions.RequireLogin(http.RedirectHandler("/login", http.StatusSeeOther)),
			logged:  func(status int, _ bool) { logged = status },
			handler: greet,
		})
		denied := post(t, http1, app)
		assert.Equal(t, http.StatusSeeOther, denied.StatusCode)
		assert.Equal(t, http.StatusSeeOther, logged)
		assert.Equal(t, "private", denied.Header.Get("Cache-Control"))
		assert.Empty(t, denied.Text)
		assert.Equal(t, "user=alice", post(t, http1, app, "Cookie", cookieOf(t, sessions, "alice")).Text)
	})
}

func TestAnAdapterPutsBackTheWriter(t *testing.T) {
	eachAdapter(t, func(t *testing.T, build func(site) http.Handler) {
		for ending, handler := range endings {
			for _, l := range []layer{ours, wrapped} {
				post(t, http1, build(site{
					sessions: newManager(t), order: []layer{recovery, observer, l}, wrapped: shouting(new(int)), handler: handler,
					observer: func(next func() error, current func() http.ResponseWriter) error {
						before := current()
						defer func() { assert.Same(t, before, current(), "%s, after %s", l, ending) }()
						return next()
					},
				}))
			}
		}
	})
}

func TestAnErrorPageCanUseTheSession(t *testing.T) {
	eachAdapter(t, func(t *testing.T, build func(site) http.Handler) {
		sessions := newManager(t)
		app := build(site{sessions: sessions, order: []layer{ours, errPage}, handler: endings["error"], errorPage: func(c call, status int) {
			assert.NoError(t, note.Set(c.from(), "try again"))
			_ = c.text(status, "sorry, "+c.from().UserID())
		}})
		assert.Equal(t, "try again", storedNote(t, sessions, post(t, http1, app).Response))

		got := post(t, http1, app, "Cookie", cookieOf(t, sessions, "alice"))
		assert.Equal(t, "sorry, alice", got.Text)
		assert.Equal(t, "private, no-store", got.Header.Get("Cache-Control"))
	})
}

func TestAnErrorPageTakesAFlashOnce(t *testing.T) {
	const messages session.Flash[string] = "messages"
	eachAdapter(t, func(t *testing.T, build func(site) http.Handler) {
		c := serve(t, http2, build(site{
			sessions: newManager(t), order: []layer{ours, errPage},
			errorPage: func(c call, status int) { _ = c.text(status, fmt.Sprint(messages.Take(c.from()))) },
			handler: func(c call) error {
				if c.r.URL.Query().Has("fail") {
					return io.EOF
				}
				messages.Add(c.from(), "saved")
				return nil
			},
		}))
		c.Do("POST", "/")
		assert.Equal(t, "[saved]", c.Do("POST", "/?fail").Text)
		assert.Equal(t, "[]", c.Do("POST", "/?fail").Text)
	})
}

func TestAnErrorPageOutsideTheAdapterCanReadTheSessionAfterAPanic(t *testing.T) {
	for _, build := range []func(site) http.Handler{buildEcho4, buildEcho5} {
		sessions := newManager(t)
		app := build(site{sessions: sessions, order: []layer{recovery, ours}, handler: endings["panic"], errorPage: func(c call, status int) {
			_ = c.text(status, "sorry, "+c.from().UserID())
		}})
		got := post(t, http1, app, "Cookie", cookieOf(t, sessions, "alice"))
		assert.Equal(t, "sorry, alice", got.Text)
		assert.Equal(t, "private, no-store", got.Header.Get("Cache-Control"))
	}
}

func crashHere(t *testing.T, c call) { logIn(t, c); panic(io.EOF) }

func TestAPanicPassesThroughAnAdapterWithItsStack(t *testing.T) {
	eachAdapter(t, func(t *testing.T, build func(site) http.Handler) {
		m := newWatched(t, session.Config{})
		defer func() {
			assert.Equal(t, io.EOF, recover())
			assert.Contains(t, string(debug.Stack()), "crashHere")
			assert.Zero(t, m.logins(t))
		}()
		record(build(site{sessions: m.Manager, order: []layer{ours}, handler: func(c call) error { crashHere(t, c); return nil }}), "GET", "/static")
	})
}

func TestAHandlerThatExitsItsGoroutineLeavesNoLogin(t *testing.T) {
	eachAdapter(t, func(t *testing.T, build func(site) http.Handler) {
		m := newWatched(t, session.Config{})
		app := build(site{sessions: m.Manager, order: []layer{ours}, handler: func(c call) error {
			logIn(t, c)
			runtime.Goexit()
			return nil
		}})
		var wg sync.WaitGroup
		wg.Go(func() { record(app, "GET", "/static") })
		wg.Wait()
		assert.Zero(t, m.logins(t))
	})
}

func TestAPanicInErrorHandlerReachesTheFrameworksRecovery(t *testing.T) {
	eachAdapter(t, func(t *testing.T, build func(site) http.Handler) {
		m := newWatched(t, session.Config{ErrorHandler: func(http.ResponseWriter, *http.Request, error) { panic("crash") }})
		m.store.Fail(faulty.Update)
		got := post(t, http1, build(site{sessions: m.Manager, order: []layer{recovery, ours}, handler: func(c call) error {
			logIn(t, c)
			return note.Set(c.from(), "needs second factor")
		}}))
		assert.Equal(t, http.StatusInternalServerError, got.StatusCode)
		assert.Zero(t, m.logins(t))
	})
}

func TestAProxyThatAbortsAfterAFailedSaveKeepsTheAnswer(t *testing.T) {
	eachAdapter(t, func(t *testing.T, build func(site) http.Handler) {
		m := newWatched(t, session.Config{})
		m.store.Fail(faulty.Update)
		got := post(t, http1, build(site{sessions: m.Manager, order: []layer{ours}, handler: func(c call) error {
			logIn(t, c)
			assert.NoError(t, note.Set(c.from(), "needs second factor"))
			_, err := io.WriteString(c.w, "welcome")
			assert.Error(t, err)
			panic(http.ErrAbortHandler) // as httputil.ReverseProxy does
		}}))
		assert.Equal(t, http.StatusServiceUnavailable, got.StatusCode)
	})
}

func TestAMistakeInMountingAnAdapterPanicsWithTheFix(t *testing.T) {
	panicOf := func(f func()) (message string) {
		defer func() { message = fmt.Sprint(recover()) }()
		f()
		return ""
	}
	for name, build := range adapters {
		assert.Regexp(t, `^`+name+`: .*Use\(`+name+`\.Middleware\(m\)\)`,
			panicOf(func() { record(build(site{handler: greet}), "POST", "/") }))
		assert.Regexp(t, `^session: .*Preload`,
			panicOf(func() {
				record(build(site{sessions: newManager(t), order: []layer{ours}, handler: greet}), "GET", "/static")
			}))
	}
	assert.Contains(t, panicOf(func() { ginsession.Preload(nil) }), "session.New")
	assert.Contains(t, panicOf(func() { echo4session.Preload(nil) }), "session.New")
	assert.Contains(t, panicOf(func() { echo5session.Preload(nil) }), "session.New")
}

func TestAReusedContextShowsNothingOfAnEarlierRequest(t *testing.T) {
	eachAdapter(t, func(t *testing.T, build func(site) http.Handler) {
		sessions := newManager(t)
		c := serve(t, http1, build(site{
			sessions: sessions, order: []layer{errPage},
			errorPage: func(c call, status int) { _ = c.text(status, "user="+c.from().UserID()) },
			handler: func(c call) error {
				if c.r.URL.Path == "/static" {
					assert.Panics(t, func() { c.manager() })
					return c.text(http.StatusOK, "a file")
				} else if c.r.URL.Query().Has("fail") {
					return io.EOF
				}
				return greet(c)
			},
		}))
		var wg sync.WaitGroup
		for i := range 8 {
			user := fmt.Sprint("user", i)
			cookie := cookieOf(t, sessions, user)
			wg.Go(func() {
				for range 10 {
					assert.Equal(t, "user="+user, c.Do("POST", "/?fail", "Cookie", cookie).Text)
					assert.Equal(t, "a file", c.Do("GET", "/static", "Cookie", cookie).Text)
					assert.Equal(t, "user="+user, c.Do("POST", "/", "Cookie", cookie).Text)
				}
			})
		}
		wg.Wait()
	})
}

func TestAStreamPassesThroughAnAdapterAndACompressor(t *testing.T) {
	eachAdapter(t, func(t *testing.T, build func(site) http.Handler) {
		for _, order := range permutations([]layer{ours, compress, logger}) {
			sessions, next := newManager(t), make(chan struct{})
			resp := serve(t, http1, build(site{sessions: sessions, order: order, handler: func(c call) error {
				assert.NoError(t, note.Set(c.from(), "streaming"))
				_, _ = io.WriteString(c.w, "one\n")
				c.w.(http.Flusher).Flush()
				<-next
				_, err := io.WriteString(c.w, "two\n")
				return err
			}})).Open("POST", "/")
			body := bufio.NewReader(resp.Body)
			first, _ := body.ReadString('\n')
			close(next)
			rest, err := io.ReadAll(body)
			require.NoError(t, err)
			assert.Equal(t, "one\ntwo\n", first+string(rest), order)
			assert.Equal(t, "streaming", storedNote(t, sessions, resp), order)
		}
	})
}

func TestALoginThatRunsIntoADeadlineIsWithdrawn(t *testing.T) {
	eachAdapter(t, func(t *testing.T, build func(site) http.Handler) {
		for _, order := range permutations([]layer{ours, deadline, errPage}) {
			synctest.Test(t, func(t *testing.T) {
				m := newWatched(t, session.Config{})
				got := record(build(site{sessions: m.Manager, order: order, timeLimit: time.Second, handler: func(c call) error {
					logIn(t, c)
					<-c.r.Context().Done()
					return c.r.Context().Err()
				}}), "POST", "/")
				assert.GreaterOrEqual(t, got.StatusCode, http.StatusInternalServerError, order)
				assert.Empty(t, got.Cookies(), order)
				assert.Zero(t, m.logins(t), order)
			})
		}
	})
}
