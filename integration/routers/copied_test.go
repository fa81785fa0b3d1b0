package routers_test

import (
	"bufio"
	"net"
	"net/http"
	"testing"

	"github.com/gin-gonic/gin"
	echo4 "github.com/labstack/echo/v4"
	middleware4 "github.com/labstack/echo/v4/middleware"
	echo5 "github.com/labstack/echo/v5"
	middleware5 "github.com/labstack/echo/v5/middleware"
	"github.com/stretchr/testify/assert"

	"github.com/session/session"
)

// This file has the glue that apps have copied in place of an adapter. It must keep working.

// adapt turns net/http middleware into Gin's, and makes Gin write through it.
func adapt(middleware func(http.Handler) http.Handler) gin.HandlerFunc {
	return func(c *gin.Context) {
		outer, passed := c.Writer, false
		defer func() { c.Writer = outer }()
		middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			c.Request, c.Writer, passed = r, ginWriter{outer, w}, true
			c.Next()
		})).ServeHTTP(outer, c.Request)
		if !passed {
			c.Abort()
		}
	}
}

type ginWriter struct {
	gin.ResponseWriter // holds the status back until the first write
	w                  http.ResponseWriter
}

func (g ginWriter) WriteHeaderNow() {
	if !g.Written() {
		g.w.WriteHeader(g.Status())
		g.ResponseWriter.WriteHeaderNow()
	}
}
func (g ginWriter) Write(p []byte) (int, error)       { g.WriteHeaderNow(); return g.w.Write(p) }
func (g ginWriter) WriteString(s string) (int, error) { return g.Write([]byte(s)) }
func (g ginWriter) Flush()                            { g.WriteHeaderNow(); _ = http.NewResponseController(g.w).Flush() }
func (g ginWriter) Unwrap() http.ResponseWriter       { return g.w }
func (g ginWriter) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	return http.NewResponseController(g.w).Hijack()
}

func copiedGinApp(sessions *session.Manager) http.Handler {
	engine := gin.Default()
	engine.Use(adapt(http.NewCrossOriginProtection().Handler), adapt(sessions.Preload))
	engine.GET("/account", adapt(sessions.RequireLogin(nil)), func(c *gin.Context) {
		c.String(http.StatusOK, "user=%s", sessions.From(c.Request.Context()).UserID())
	})
	addGinLogin(sessions, engine)
	return engine
}

func copiedEcho4App(sessions *session.Manager) http.Handler {
	e := echo4.New()
	addEcho4Login(sessions, e)
	e.Use(middleware4.Recover(), echo4.WrapMiddleware(http.NewCrossOriginProtection().Handler))
	e.Use(echo4.WrapMiddleware(sessions.Preload), func(next echo4.HandlerFunc) echo4.HandlerFunc {
		return func(c echo4.Context) error {
			return undoFailedLogin(c.Request().Context(), sessions, func() error { return next(c) })
		}
	})
	e.GET("/account", func(c echo4.Context) error {
		return c.String(http.StatusOK, "user="+sessions.From(c.Request().Context()).UserID())
	}, echo4.WrapMiddleware(sessions.RequireLogin(nil)))
	return e
}

func copiedEcho5App(sessions *session.Manager) http.Handler {
	e := echo5.New()
	addEcho5Login(sessions, e)
	e.Use(middleware5.Recover(), echo5.WrapMiddleware(http.NewCrossOriginProtection().Handler))
	e.Use(echo5.WrapMiddleware(sessions.Preload), func(next echo5.HandlerFunc) echo5.HandlerFunc {
		return func(c *echo5.Context) error {
			return undoFailedLogin(c.Request().Context(), sessions, func() error { return next(c) })
		}
	})
	e.GET("/account", func(c *echo5.Context) error {
		return c.String(http.StatusOK, "user="+sessions.From(c.Request().Context()).UserID())
	}, echo5.WrapMiddleware(sessions.RequireLogin(nil)))
	return e
}

func TestCopiedGlueStillLogsInAndOut(t *testing.T) {
	for name, app := range map[string]func(*session.Manager) http.Handler{
		"Gin": copiedGinApp, "Echo4": copiedEcho4App, "Echo5": copiedEcho5App,
	} {
		t.Run(name, func(t *testing.T) {
			m := newWatched(t, session.Config{})
			c := serve(t, http1, app(m.Manager))
			assert.Equal(t, http.StatusInternalServerError, c.Do("POST", "/login?crash").StatusCode)
			assert.Zero(t, m.logins(t))
			assert.Equal(t, http.StatusUnauthorized, c.Do("GET", "/account").StatusCode)

			assert.Equal(t, http.StatusSeeOther, c.Do("POST", "/login").StatusCode)
			assert.Equal(t, http.StatusForbidden, c.Do("POST", "/logout", "Sec-Fetch-Site", "cross-site").StatusCode)
			assert.Equal(t, "user=alice", c.Do("GET", "/account").Text)

			assert.Equal(t, http.StatusNoContent, c.Do("POST", "/logout").StatusCode)
			assert.Zero(t, m.logins(t))
		})
	}
}

func TestTheUsualGinAdapterLosesItsLoginAndLogsTheFix(t *testing.T) {
	eachProtocol(t, func(t *testing.T, proto protocol) {
		m := newWatched(t, session.Config{})
		engine := gin.Default()
		engine.Use(func(c *gin.Context) {
			m.Middleware(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
				c.Request = r
				c.Next()
			})).ServeHTTP(c.Writer, c.Request)
		})
		engine.POST("/", ginLogin(t, m), func(c *gin.Context) { c.String(http.StatusOK, "welcome") })

		assert.Empty(t, post(t, proto, engine).Cookies())
		assert.Zero(t, m.logins(t))
		assert.Regexp(t, `level=ERROR .*written past the middleware.*docs/routers\.md`, m.log.String())
	})
}
