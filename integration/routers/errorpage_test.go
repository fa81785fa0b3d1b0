package routers_test

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/gin-gonic/gin"
	echo4 "github.com/labstack/echo/v4"
	echo5 "github.com/labstack/echo/v5"
	"github.com/stretchr/testify/assert"

	"github.com/session/session"
	"github.com/session/session/adapters/echo4session"
	"github.com/session/session/adapters/echo5session"
	"github.com/session/session/adapters/ginsession"
	"github.com/session/session/integration/internal/faulty"
)

// filePage answers as c.File does, and so as the error handler of Echo's guide: whatever the error, with 200.
func filePage(c call, _ int) {
	http.ServeContent(c.w, c.r, "500.html", time.Time{}, strings.NewReader("sorry"))
}

func TestAnErrorPageThatGoesOutAsASuccessLeavesNoLogin(t *testing.T) {
	eachAdapter(t, func(t *testing.T, build func(site) http.Handler) {
		s := newStage(t)
		for _, order := range append(permutations([]layer{ours, answerer, second}), []layer{ours, errPage}, []layer{errPage}) {
			for _, status := range []int{http.StatusOK, http.StatusNoContent, http.StatusPartialContent, http.StatusNotModified} {
				m := newWatched(t, session.Config{})
				admin := newWatched(t, session.Config{Cookie: session.CookieConfig{Name: "admin"}})
				got := s.play(build(site{
					sessions: m.Manager, second: admin.Manager, order: order,
					handler:   func(c call) error { logIn(t, c); return io.EOF },
					errorPage: func(c call, _ int) { _ = c.text(status, "") },
				}), "POST", "/")
				assert.Equal(t, status, got.StatusCode, order)
				assert.Zero(t, m.logins(t), "%v %d", order, status)
			}
		}
	})
}

func TestAnErrorPageBehindALoggerOrCompressorWithdrawsALoginWithoutPreloadToo(t *testing.T) {
	eachEcho(t, func(t *testing.T, build func(site) http.Handler) {
		s := newStage(t)
		for _, order := range [][]layer{{answerer, ours, compress}, {answerer, compress, ours}, {compress, answerer, ours}} {
			m := newWatched(t, session.Config{})
			got := s.play(build(site{sessions: m.Manager, order: order, errorPage: filePage, handler: func(c call) error {
				logIn(t, c)
				return io.EOF
			}}), "GET", "/static")
			assert.Equal(t, "sorry", got.Text, order)
			assert.Zero(t, m.logins(t), order)
		}
	})
}

func TestEchosErrorDecidesALoginWhenItsPageIsASuccess(t *testing.T) {
	for name, tc := range map[string]struct {
		build  func(site) http.Handler
		err    error
		logins int
	}{
		"v4 403":     {buildEcho4, echo4.ErrForbidden, 1},
		"v4 wrapped": {buildEcho4, fmt.Errorf("no: %w", echo4.NewHTTPError(http.StatusConflict)), 1},
		"v4 503":     {buildEcho4, echo4.ErrServiceUnavailable, 0},
		"v5 403":     {buildEcho5, echo5.ErrForbidden, 1},
		"v5 wrapped": {buildEcho5, fmt.Errorf("no: %w", echo5.NewHTTPError(http.StatusConflict, "")), 1},
		"v5 503":     {buildEcho5, echo5.ErrServiceUnavailable, 0},
	} {
		m := newWatched(t, session.Config{})
		got := post(t, http1, tc.build(site{sessions: m.Manager, errorPage: filePage, handler: func(c call) error {
			logIn(t, c)
			return tc.err
		}}))
		assert.Equal(t, http.StatusOK, got.StatusCode, name)
		assert.Equal(t, "sorry", got.Text, name)
		assert.Len(t, got.Cookies(), tc.logins, name)
		assert.Equal(t, tc.logins, m.logins(t), name)
	}
}

func TestAnErrorThatIsAnsweredWithARedirectOrARefusalKeepsItsLogin(t *testing.T) {
	eachAdapter(t, func(t *testing.T, build func(site) http.Handler) {
		for _, status := range []int{http.StatusSeeOther, http.StatusForbidden} {
			m := newWatched(t, session.Config{})
			post(t, http1, build(site{
				sessions: m.Manager, order: []layer{ours, answerer},
				handler:   func(c call) error { logIn(t, c); return io.EOF },
				errorPage: func(c call, _ int) { _ = c.text(status, "sorry") },
			}))
			assert.Equal(t, 1, m.logins(t), status)
		}
	})
}

func TestAnErrorAfterTheHandlersOwnPageKeepsItsLogin(t *testing.T) {
	eachAdapter(t, func(t *testing.T, build func(site) http.Handler) {
		s := newStage(t)
		for name, tc := range map[string]struct {
			order        []layer
			method, path string
		}{
			"inside both":      {[]layer{ours, answerer}, "POST", "/"},
			"in Preload alone": {nil, "POST", "/"},
			"outside Preload":  {[]layer{ours}, "GET", "/static"},
		} {
			m := newWatched(t, session.Config{})
			got := s.play(build(site{sessions: m.Manager, order: tc.order, handler: func(c call) error {
				logIn(t, c)
				return errors.Join(c.text(http.StatusOK, "welcome"), io.EOF)
			}}), tc.method, tc.path)
			assert.Equal(t, "welcome", got.Text, name)
			assert.Equal(t, 1, m.logins(t), name)
		}
	})
}

func TestAnErrorPageOfALoggerThatSwallowsTheErrorLeavesNoLogin(t *testing.T) {
	m, e := newWatched(t, session.Config{}), echo4.New()
	e.Use(echo4session.Middleware(m.Manager), func(next echo4.HandlerFunc) echo4.HandlerFunc {
		return func(c echo4.Context) error {
			assert.Error(t, next(c))
			return c.String(http.StatusOK, "sorry")
		}
	})
	e.POST("/", func(c echo4.Context) error { m.logIn(t, c.Request()); return io.EOF }, echo4session.Preload(m.Manager))
	assert.Equal(t, "sorry", post(t, http1, e).Text)
	assert.Zero(t, m.logins(t))
}

func TestAnErrorPageThatIsASuccessStillSavesOrIsReplaced(t *testing.T) {
	eachEcho(t, func(t *testing.T, build func(site) http.Handler) {
		m := newWatched(t, session.Config{})
		app := build(site{sessions: m.Manager, handler: endings["error"], errorPage: func(c call, status int) {
			assert.NoError(t, note.Set(c.from(), "try again"))
			filePage(c, status)
		}})
		assert.Equal(t, "try again", storedNote(t, m.Manager, post(t, http1, app).Response))

		cookie := cookieOf(t, m.Manager, "alice")
		m.store.Fail(faulty.Update)
		got := post(t, http1, app, "Cookie", cookie)
		assert.Equal(t, http.StatusServiceUnavailable, got.StatusCode)
		assert.Equal(t, "Service Unavailable\n", got.Text)
	})
}

func TestAGinHandlerThatAbortsWithAnErrorAndA200LeavesNoLogin(t *testing.T) {
	m, engine := newWatched(t, session.Config{}), gin.New()
	engine.POST("/", ginsession.Middleware(m.Manager), ginLogin(t, m), func(c *gin.Context) {
		_ = c.Error(io.EOF)
		c.AbortWithStatusJSON(http.StatusOK, gin.H{"ok": false})
	})
	assert.Equal(t, http.StatusOK, post(t, http1, engine).StatusCode)
	assert.Zero(t, m.logins(t))
}

func TestAFailedLoadCanBeHandedToEchosErrorHandler(t *testing.T) {
	for name, build := range map[string]func() (*watched, http.Handler){
		"v4": func() (*watched, http.Handler) {
			var cfg session.Config
			e := echo4.New()
			e.HTTPErrorHandler = func(err error, c echo4.Context) { _ = c.String(http.StatusBadGateway, err.Error()) }
			cfg.ErrorHandler = func(w http.ResponseWriter, r *http.Request, err error) { e.HTTPErrorHandler(err, e.NewContext(r, w)) }
			m := newWatched(t, cfg)
			e.POST("/", func(echo4.Context) error { return nil }, echo4session.Preload(m.Manager))
			return m, e
		},
		"v5": func() (*watched, http.Handler) {
			var cfg session.Config
			e := echo5.New()
			e.HTTPErrorHandler = func(c *echo5.Context, err error) { _ = c.String(http.StatusBadGateway, err.Error()) }
			cfg.ErrorHandler = func(w http.ResponseWriter, r *http.Request, err error) { e.HTTPErrorHandler(e.NewContext(r, w), err) }
			m := newWatched(t, cfg)
			e.POST("/", func(*echo5.Context) error { return nil }, echo5session.Preload(m.Manager))
			return m, e
		},
	} {
		m, app := build()
		cookie := cookieOf(t, m.Manager, "alice")
		m.store.Fail(faulty.Get)
		got := post(t, http1, app, "Cookie", cookie)
		assert.Equal(t, http.StatusBadGateway, got.StatusCode, name)
		assert.Contains(t, got.Text, "session: store", name)
	}
}

// Package takeover is mounted in this way.
func TestWrapInPlaceOfPreloadTellsAnErrorPageFromTheHandlersOwn(t *testing.T) {
	eachAdapter(t, func(t *testing.T, build func(site) http.Handler) {
		m := newWatched(t, session.Config{})
		got := newStage(t).play(build(site{
			sessions: m.Manager, order: []layer{ours, answerer, wrapped}, wrapped: m.Preload, errorPage: filePage,
			handler: func(c call) error { logIn(t, c); return io.EOF },
		}), "GET", "/static")
		assert.Equal(t, "sorry", got.Text)
		assert.Zero(t, m.logins(t))
	})
}
