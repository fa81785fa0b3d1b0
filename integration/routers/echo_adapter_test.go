package routers_test

import (
	"bytes"
	"html/template"
	"io"
	"mime/multipart"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	echo4 "github.com/labstack/echo/v4"
	middleware4 "github.com/labstack/echo/v4/middleware"
	echo5 "github.com/labstack/echo/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/adapters/echo4session"
	"github.com/session/session/adapters/echo5session"
	"github.com/session/session/integration/internal/faulty"
)

func eachEcho(t *testing.T, test func(t *testing.T, build func(site) http.Handler)) {
	t.Run("v4", func(t *testing.T) { test(t, buildEcho4) })
	t.Run("v5", func(t *testing.T) { test(t, buildEcho5) })
}

func hidingWriter(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { next.ServeHTTP(struct{ http.ResponseWriter }{w}, r) })
}

func TestEchosErrorPageStartsASessionInAnyOrder(t *testing.T) {
	eachEcho(t, func(t *testing.T, build func(site) http.Handler) {
		s, m := newStage(t), newWatched(t, session.Config{})
		for _, order := range permutations([]layer{ours, compress, timeout, wrapped}) {
			app := build(site{sessions: m.Manager, order: order, wrapped: hidingWriter, handler: endings["refusal"], errorPage: func(c call, status int) {
				assert.NoError(t, setNote(c.r.Context(), m.Manager, "please log in"))
				_ = c.text(status, "sorry")
			}})
			for path, status := range map[string]int{"/": http.StatusForbidden, "/nowhere": http.StatusNotFound, "/static": http.StatusMethodNotAllowed} {
				got := s.play(app, "POST", path)
				assert.Equal(t, status, got.StatusCode, order)
				assert.Equal(t, "sorry", got.Text, order)
				assert.Equal(t, "please log in", storedNote(t, m.Manager, got.Response), order)
			}
		}
		assert.Empty(t, m.log.String())
	})
}

func TestTheStatusOfEchosErrorPageDecidesALogin(t *testing.T) {
	eachEcho(t, func(t *testing.T, build func(site) http.Handler) {
		for _, tc := range []struct {
			ending         string
			status, logins int
		}{{"error", http.StatusSeeOther, 1}, {"refusal", http.StatusBadGateway, 0}} {
			m := newWatched(t, session.Config{})
			got := post(t, http1, build(site{
				sessions:  m.Manager,
				handler:   func(c call) error { logIn(t, c); return endings[tc.ending](c) },
				errorPage: func(c call, _ int) { c.w.WriteHeader(tc.status) },
			}))
			assert.Equal(t, tc.status, got.StatusCode)
			assert.Len(t, got.Cookies(), tc.logins)
			assert.Equal(t, tc.logins, m.logins(t))
		}
	})
}

func TestAFailedSaveAnswersInPlaceOfEchosErrorPage(t *testing.T) {
	eachEcho(t, func(t *testing.T, build func(site) http.Handler) {
		m := newWatched(t, session.Config{})
		cookie := cookieOf(t, m.Manager, "alice")
		m.store.Fail(faulty.Update)
		got := post(t, http1, build(site{sessions: m.Manager, handler: endings["refusal"], errorPage: func(c call, _ int) {
			assert.NoError(t, note.Set(c.from(), "not allowed"))
			c.w.Header().Set("Location", "/")
			_ = c.text(http.StatusSeeOther, "moved")
		}}), "Cookie", cookie)
		assert.Equal(t, http.StatusServiceUnavailable, got.StatusCode)
		assert.Equal(t, "Service Unavailable\n", got.Text)
		assert.Empty(t, got.Header.Get("Location"))
	})
}

func TestEcho4sErrorPageMayWriteStraightToTheWriter(t *testing.T) {
	sessions := newManager(t)
	got := post(t, http1, buildEcho4(site{sessions: sessions, handler: endings["error"], errorPage: func(c call, _ int) {
		assert.NoError(t, note.Set(c.from(), "try again"))
		_, _ = io.WriteString(c.w.(*echo4.Response).Writer, "sorry")
	}}))
	assert.Equal(t, "sorry", got.Text)
	assert.Equal(t, "try again", storedNote(t, sessions, got.Response))
}

// The bubble also fails the test if a goroutine is left waiting.
func TestAnErrorThatEchoNeverAnswersLeavesNoLoginAndNoUpload(t *testing.T) {
	eachEcho(t, func(t *testing.T, build func(site) http.Handler) {
		synctest.Test(t, func(t *testing.T) {
			var body bytes.Buffer
			form := multipart.NewWriter(&body)
			require.NoError(t, form.WriteField("name", "alice"))
			require.NoError(t, form.Close())
			w, r := httptest.NewRecorder(), httptest.NewRequest("POST", "https://localhost/", &body)
			r.Header.Set("Content-Type", form.FormDataContentType())

			m := newWatched(t, session.Config{})
			build(site{sessions: m.Manager, errorPage: func(call, int) {}, handler: func(c call) error {
				assert.NoError(t, c.r.ParseMultipartForm(0))
				logIn(t, c)
				return io.EOF
			}}).ServeHTTP(w, r)
			assert.NotNil(t, r.MultipartForm, "net/http removes the files of this form")

			time.Sleep(time.Minute)
			assert.Zero(t, m.logins(t))
			assert.Empty(t, w.Header(), "the response was over")
		})
	})
}

func TestAnErrorThatEchoNeverAnswersLeavesTheRequestToItsOwner(t *testing.T) {
	eachEcho(t, func(t *testing.T, build func(site) http.Handler) {
		synctest.Test(t, func(t *testing.T) {
			r := httptest.NewRequest("POST", "https://localhost/?name=alice", nil)
			build(site{sessions: newManager(t), errorPage: func(call, int) {}, handler: func(c call) error {
				c.r.Pattern = "POST /inner" // as a ServeMux inside would
				assert.NoError(t, c.r.ParseForm())
				return io.EOF
			}}).ServeHTTP(httptest.NewRecorder(), r)
			assert.Equal(t, "alice", r.Form.Get("name"))
			assert.Equal(t, "POST /inner", r.Pattern)
			time.Sleep(time.Minute)
		})
	})
}

func TestAnErrorAfterAHijackOrAFlushKeepsTheLoginAndSavesAtOnce(t *testing.T) {
	for name, begin := range map[string]func(http.ResponseWriter){
		"Flush": func(w http.ResponseWriter) { w.(http.Flusher).Flush() },
		"Hijack": func(w http.ResponseWriter) {
			conn, _, err := w.(http.Hijacker).Hijack()
			if assert.NoError(t, err) {
				assert.NoError(t, (&http.Response{StatusCode: http.StatusOK, ProtoMajor: 1, Header: w.Header()}).Write(conn))
				assert.NoError(t, conn.Close())
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			eachEcho(t, func(t *testing.T, build func(site) http.Handler) {
				m := newWatched(t, session.Config{})
				got := post(t, http1, build(site{sessions: m.Manager, errorPage: func(call, int) {}, handler: func(c call) error {
					logIn(t, c)
					begin(c.w)
					assert.NoError(t, note.Set(c.from(), "goodbye"))
					return io.EOF
				}}))
				assert.Equal(t, "goodbye", storedNote(t, m.Manager, got.Response))
				assert.Equal(t, 1, m.logins(t))
			})
		})
	}
}

func TestEchosErrorPageMayBeginWithAFlush(t *testing.T) {
	eachEcho(t, func(t *testing.T, build func(site) http.Handler) {
		sessions := newManager(t)
		got := post(t, http1, build(site{sessions: sessions, handler: endings["error"], errorPage: func(c call, _ int) {
			assert.NoError(t, note.Set(c.from(), "try again"))
			c.w.(http.Flusher).Flush()
			_, _ = io.WriteString(c.w, "sorry")
		}}))
		assert.Equal(t, "sorry", got.Text)
		assert.Equal(t, "try again", storedNote(t, sessions, got.Response))
	})
}

func TestEchosErrorPageHasTheSessionAfterMiddlewareSwapsTheResponseBack(t *testing.T) {
	eachEcho(t, func(t *testing.T, build func(site) http.Handler) {
		s, m := newStage(t), newWatched(t, session.Config{})
		for _, order := range permutations([]layer{ours, swapper, compress}) {
			got := s.play(build(site{sessions: m.Manager, order: order, handler: endings["refusal"], errorPage: func(c call, status int) {
				assert.NoError(t, note.Set(c.from(), "please log in"))
				_ = c.text(status, "sorry")
			}}), "POST", "/")
			assert.Equal(t, "sorry", got.Text, order)
			assert.Equal(t, "please log in", storedNote(t, m.Manager, got.Response), order)
		}
	})
}

func TestATemplateOnEchosErrorPageTakesAFlashOnce(t *testing.T) {
	const messages session.Flash[string] = "messages"
	page := template.Must(template.New("page").Funcs(template.FuncMap{"take": messages.Take}).Parse("sorry {{take .}}"))
	eachEcho(t, func(t *testing.T, build func(site) http.Handler) {
		for name, errorPage := range map[string]func(call, int){
			"Render": func(c call, status int) { assert.NoError(t, c.render(status, c.from())) },
			"Save": func(c call, _ int) {
				assert.NoError(t, page.Execute(c.w, c.from()))
				assert.NoError(t, c.from().Save(c.r.Context()))
			},
		} {
			c := serve(t, http1, build(site{sessions: newManager(t), page: page, errorPage: errorPage, handler: func(c call) error {
				if c.r.URL.Query().Has("fail") {
					return io.EOF
				}
				messages.Add(c.from(), "saved")
				return nil
			}}))
			c.Do("POST", "/")
			assert.Equal(t, "sorry [saved]", c.Do("POST", "/?fail").Text, name)
			assert.Equal(t, "sorry []", c.Do("POST", "/?fail").Text, name)
		}
	})
}

func TestEcho4sTimeoutLeavesNoLoginAndKeepsALateHandlerFromTheResponse(t *testing.T) {
	for _, order := range permutations([]layer{ours, timeout}) {
		synctest.Test(t, func(t *testing.T) {
			m, w := newWatched(t, session.Config{}), httptest.NewRecorder()
			loggedIn, answered := make(chan struct{}), make(chan struct{})
			buildEcho4(site{
				sessions: m.Manager, timeLimit: time.Second, order: []layer{order[0], observer, order[1]},
				observer: func(next func() error, _ func() http.ResponseWriter) error {
					defer func() { <-loggedIn }() // Timeout itself does not order the two goroutines
					return next()
				},
				handler: func(c call) error {
					logIn(t, c)
					close(loggedIn)
					<-answered
					if order[0] == ours {
						_ = c.text(http.StatusOK, "too late")
					}
					return c.r.Context().Err()
				},
			}).ServeHTTP(w, httptest.NewRequest("POST", "https://localhost/", nil))
			close(answered)
			synctest.Wait()
			assert.Equal(t, http.StatusServiceUnavailable, w.Code, order)
			assert.NotContains(t, w.Body.String(), "too late", order)
			assert.Empty(t, w.Result().Cookies(), order)
			assert.Zero(t, m.logins(t), order)
		})
	}
}

func TestAHandlerThatOutlastsEcho4sTimeoutLeavesTheNextRequestAlone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		request := func() *http.Request { return httptest.NewRequest("GET", "https://localhost/", nil) }
		c := echo4.New().NewContext(request(), httptest.NewRecorder())
		started, reused := make(chan struct{}), make(chan struct{})
		limit := middleware4.TimeoutWithConfig(middleware4.TimeoutConfig{Timeout: time.Second}) //nolint:staticcheck // deprecated, but apps use it
		require.NoError(t, limit(echo4session.Preload(newManager(t))(func(echo4.Context) error {
			close(started)
			<-reused
			return io.EOF
		}))(c))

		<-started
		next := httptest.NewRecorder()
		c.Reset(request(), next) // as Echo's pool does
		close(reused)
		synctest.Wait()
		require.NoError(t, c.String(http.StatusOK, "hello"))
		assert.Equal(t, "hello", next.Body.String())
	})
}

func TestEcho5sWrapTakesAWriterThatCannotBeCompared(t *testing.T) {
	e := echo5.New()
	e.Use(func(next echo5.HandlerFunc) echo5.HandlerFunc {
		return func(c *echo5.Context) error {
			c.SetResponse(shouter{c.Response(), new(int), nil})
			return next(c)
		}
	}, echo5session.Wrap(http.NewCrossOriginProtection().Handler))
	e.POST("/", func(c *echo5.Context) error { return c.String(http.StatusOK, "welcome") })
	assert.Equal(t, "welcome!", post(t, http1, e).Text)
}

func TestEcho5WithdrawsALoginIfAWriterHidesTheErrorPage(t *testing.T) {
	m, e := newWatched(t, session.Config{}), echo5.New()
	e.Use(func(next echo5.HandlerFunc) echo5.HandlerFunc {
		return func(c *echo5.Context) error {
			c.SetResponse(struct{ http.ResponseWriter }{c.Response()}) // it has no Unwrap
			return next(c)
		}
	}, echo5session.Middleware(m.Manager))
	e.POST("/", func(c *echo5.Context) error { m.logIn(t, c.Request()); return io.EOF })
	got := post(t, http1, e)
	assert.Equal(t, http.StatusInternalServerError, got.StatusCode)
	assert.Empty(t, got.Cookies())
	assert.Zero(t, m.logins(t))
}

// An adapter depends on nothing but the library and its framework, so each has a copy.
func TestBothEchoAdaptersHaveTheSameVisit(t *testing.T) {
	v4, err := os.ReadFile("../../adapters/echo4session/visit.go")
	require.NoError(t, err)
	v5, err := os.ReadFile("../../adapters/echo5session/visit.go")
	require.NoError(t, err)
	assert.Equal(t, string(v5), strings.Replace(string(v4), "echo4session", "echo5session", 1))
}
