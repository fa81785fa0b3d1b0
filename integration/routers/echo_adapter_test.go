package routers_test

import (
	"bytes"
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
	echo5 "github.com/labstack/echo/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/adapters/echo5session"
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
				assert.Equal(t, "sorry", got.body, order)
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
		m.store.failUpdate.Store(true)
		got := post(t, http1, build(site{sessions: m.Manager, handler: endings["refusal"], errorPage: func(c call, _ int) {
			assert.NoError(t, note.Set(c.from(), "not allowed"))
			c.w.Header().Set("Location", "/")
			_ = c.text(http.StatusSeeOther, "moved")
		}}), "Cookie", cookie)
		assert.Equal(t, http.StatusServiceUnavailable, got.StatusCode)
		assert.Equal(t, "Service Unavailable\n", got.body)
		assert.Empty(t, got.Header.Get("Location"))
	})
}

func TestEcho4sErrorPageMayWriteStraightToTheWriter(t *testing.T) {
	sessions := newManager(t)
	got := post(t, http1, buildEcho4(site{sessions: sessions, handler: endings["error"], errorPage: func(c call, _ int) {
		assert.NoError(t, note.Set(c.from(), "try again"))
		_, _ = io.WriteString(c.w.(*echo4.Response).Writer, "sorry")
	}}))
	assert.Equal(t, "sorry", got.body)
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
