package routers_test

import (
	"context"
	"errors"
	"html/template"
	"io"
	"log/slog"
	"net/http"
	"testing"
	"time"

	"github.com/gin-contrib/gzip"
	"github.com/gin-gonic/gin"
	echo4 "github.com/labstack/echo/v4"
	middleware4 "github.com/labstack/echo/v4/middleware"
	echo5 "github.com/labstack/echo/v5"
	middleware5 "github.com/labstack/echo/v5/middleware"

	"github.com/session/session"
	"github.com/session/session/adapters/echo4session"
	"github.com/session/session/adapters/echo5session"
	"github.com/session/session/adapters/ginsession"
)

// This file builds one app in each framework, so that one test serves all adapters.

var adapters = map[string]func(site) http.Handler{"ginsession": buildGin, "echo4session": buildEcho4, "echo5session": buildEcho5}

func eachAdapter(t *testing.T, test func(t *testing.T, build func(site) http.Handler)) {
	for name, build := range adapters {
		t.Run(name, func(t *testing.T) { test(t, build) })
	}
}

// A layer is middleware on the whole engine.
type layer string

const (
	ours     layer = "Middleware"
	second   layer = "second" // Middleware, for another manager
	wrapped  layer = "Wrap"   // the site's own net/http middleware
	observer layer = "observer"
	answerer layer = "answerer" // it has a handler's error answered at once, as Echo's loggers can
	swapper  layer = "swapper"  // it gives Echo a Response of its own, and puts the old one back

	recovery layer = "recovery"
	logger   layer = "logger"
	compress layer = "gzip"
	deadline layer = "deadline" // it cancels the context
	timeout  layer = "Timeout"  // Echo v4's, which runs the handler on another goroutine
	errPage  layer = "errors"   // Gin's; Echo draws the error page after all middleware
)

// Compressors are costly to make, so all sites share their pools.
var (
	ginGzip   = gzip.Gzip(gzip.HuffmanOnly)
	echo4Gzip = middleware4.GzipWithConfig(middleware4.GzipConfig{Level: gzip.HuffmanOnly})
	echo5Gzip = middleware5.GzipWithConfig(middleware5.GzipConfig{Level: gzip.HuffmanOnly})
)

// A site serves handler at / and /socket inside Preload, and at /static outside it.
// Without a manager it has no Preload.
type site struct {
	sessions, second *session.Manager

	order     []layer
	wrapped   func(http.Handler) http.Handler
	timeLimit time.Duration
	page      *template.Template // for Echo's renderer; its name is "page"
	observer  func(next func() error, current func() http.ResponseWriter) error
	logged    func(status int, failed bool) // also with 0, for an error that came too late for a page
	errorPage func(c call, status int)      // status is what the framework makes of the error
	handler   func(c call) error            // Gin records the error
}

// A call is a framework's context.
type call struct {
	w         http.ResponseWriter
	r         *http.Request
	text      func(status int, body string) error
	render    func(status int, data any) error // Echo only
	from      func() *session.Session
	manager   func() *session.Manager
	forbidden func() error // refuses the request in the framework's way
}

func (s site) withDefaults() site {
	if s.timeLimit == 0 {
		s.timeLimit = patience
	}
	if s.logged == nil {
		s.logged = func(int, bool) {}
	}
	if s.errorPage == nil {
		s.errorPage = func(c call, status int) { _ = c.text(status, "sorry") }
	}
	return s
}

func buildGin(s site) http.Handler {
	s = s.withDefaults()
	callOf := func(c *gin.Context) call {
		return call{
			w: c.Writer, r: c.Request,
			text:      func(status int, body string) error { c.String(status, body); return nil },
			from:      func() *session.Session { return ginsession.From(c) },
			manager:   func() *session.Manager { return ginsession.Manager(c) },
			forbidden: func() error { return c.AbortWithError(http.StatusForbidden, io.EOF) },
		}
	}
	engine := gin.New()
	engine.HandleMethodNotAllowed = true
	for _, l := range s.order {
		switch l {
		case ours:
			engine.Use(ginsession.Middleware(s.sessions))
		case second:
			engine.Use(ginsession.Middleware(s.second))
		case wrapped:
			engine.Use(ginsession.Wrap(s.wrapped))
		case observer:
			engine.Use(func(c *gin.Context) {
				_ = s.observer(func() error { c.Next(); return nil }, func() http.ResponseWriter { return c.Writer })
			})
		case recovery:
			engine.Use(gin.RecoveryWithWriter(nil)) // printing the stack is slow
		case logger:
			engine.Use(gin.LoggerWithFormatter(func(p gin.LogFormatterParams) string {
				s.logged(p.StatusCode, p.ErrorMessage != "")
				return ""
			}))
		case compress:
			engine.Use(ginGzip)
		case deadline:
			engine.Use(func(c *gin.Context) {
				ctx, cancel := context.WithTimeout(c.Request.Context(), s.timeLimit)
				defer cancel()
				c.Request = c.Request.WithContext(ctx)
				c.Next()
			})
		case errPage, answerer:
			engine.Use(func(c *gin.Context) {
				if c.Next(); len(c.Errors) > 0 && !c.Writer.Written() {
					s.errorPage(callOf(c), http.StatusInternalServerError)
				}
			})
		}
	}
	handler := func(c *gin.Context) {
		if err := s.handler(callOf(c)); err != nil {
			_ = c.Error(err)
		}
	}
	pages := engine.Group("/")
	if s.sessions != nil {
		pages.Use(ginsession.Preload(s.sessions))
	}
	engine.GET("/static", handler)
	pages.GET("/socket", handler)
	pages.POST("/", handler)
	return engine
}

func buildEcho4(s site) http.Handler {
	s = s.withDefaults()
	callOf := func(c echo4.Context) call {
		return call{
			w: c.Response(), r: c.Request(), text: c.String,
			render:    func(status int, data any) error { return c.Render(status, "page", data) },
			from:      func() *session.Session { return echo4session.From(c) },
			manager:   func() *session.Manager { return echo4session.Manager(c) },
			forbidden: func() error { return echo4.ErrForbidden },
		}
	}
	e := echo4.New()
	e.Renderer = echo4Renderer{s.page}
	e.Logger.SetOutput(io.Discard)
	e.HTTPErrorHandler = func(err error, c echo4.Context) {
		status := http.StatusInternalServerError
		if known, ok := errors.AsType[*echo4.HTTPError](err); ok {
			status = known.Code
		}
		if !c.Response().Committed {
			s.errorPage(callOf(c), status)
		} else {
			s.logged(0, true)
		}
	}
	for _, l := range s.order {
		switch l {
		case ours:
			e.Use(echo4session.Middleware(s.sessions))
		case second:
			e.Use(echo4session.Middleware(s.second))
		case wrapped:
			e.Use(echo4session.Wrap(s.wrapped))
		case swapper:
			e.Use(func(next echo4.HandlerFunc) echo4.HandlerFunc {
				return func(c echo4.Context) error {
					defer c.SetResponse(c.Response())
					c.SetResponse(echo4.NewResponse(c.Response(), c.Echo()))
					return next(c)
				}
			})
		case observer:
			e.Use(func(next echo4.HandlerFunc) echo4.HandlerFunc {
				return func(c echo4.Context) error {
					return s.observer(func() error { return next(c) }, func() http.ResponseWriter { return c.Response() })
				}
			})
		case recovery:
			e.Use(middleware4.RecoverWithConfig(middleware4.RecoverConfig{DisablePrintStack: true}))
		case logger:
			e.Use(middleware4.RequestLoggerWithConfig(middleware4.RequestLoggerConfig{
				LogStatus: true,
				LogError:  true,
				LogValuesFunc: func(_ echo4.Context, v middleware4.RequestLoggerValues) error {
					s.logged(v.Status, v.Error != nil)
					return nil
				},
			}))
		case answerer:
			e.Use(middleware4.RequestLoggerWithConfig(middleware4.RequestLoggerConfig{
				HandleError:   true,
				LogValuesFunc: func(echo4.Context, middleware4.RequestLoggerValues) error { return nil },
			}))
		case compress:
			e.Use(echo4Gzip)
		case deadline:
			e.Use(middleware4.ContextTimeout(s.timeLimit))
		case timeout:
			e.Use(middleware4.TimeoutWithConfig(middleware4.TimeoutConfig{Timeout: s.timeLimit})) //nolint:staticcheck // deprecated, but apps use it
		}
	}
	handler := func(c echo4.Context) error { return s.handler(callOf(c)) }
	var preload []echo4.MiddlewareFunc
	if s.sessions != nil {
		preload = append(preload, echo4session.Preload(s.sessions))
	}
	e.GET("/static", handler)
	e.GET("/socket", handler, preload...)
	e.POST("/", handler, preload...)
	return e
}

func buildEcho5(s site) http.Handler {
	s = s.withDefaults()
	callOf := func(c *echo5.Context) call {
		return call{
			w: c.Response(), r: c.Request(), text: c.String,
			render:    func(status int, data any) error { return c.Render(status, "page", data) },
			from:      func() *session.Session { return echo5session.From(c) },
			manager:   func() *session.Manager { return echo5session.Manager(c) },
			forbidden: func() error { return echo5.ErrForbidden },
		}
	}
	e := echo5.New()
	e.Renderer = &echo5.TemplateRenderer{Template: s.page}
	e.Logger = slog.New(slog.DiscardHandler)
	e.HTTPErrorHandler = func(c *echo5.Context, err error) {
		if response, status := echo5.ResolveResponseStatus(c.Response(), err); response == nil || !response.Committed {
			s.errorPage(callOf(c), status)
		} else {
			s.logged(0, true)
		}
	}
	for _, l := range s.order {
		switch l {
		case ours:
			e.Use(echo5session.Middleware(s.sessions))
		case second:
			e.Use(echo5session.Middleware(s.second))
		case wrapped:
			e.Use(echo5session.Wrap(s.wrapped))
		case swapper:
			e.Use(func(next echo5.HandlerFunc) echo5.HandlerFunc {
				return func(c *echo5.Context) error {
					defer c.SetResponse(c.Response())
					c.SetResponse(echo5.NewResponse(c.Response(), c.Logger()))
					return next(c)
				}
			})
		case observer:
			e.Use(func(next echo5.HandlerFunc) echo5.HandlerFunc {
				return func(c *echo5.Context) error {
					return s.observer(func() error { return next(c) }, c.Response)
				}
			})
		case recovery:
			e.Use(middleware5.RecoverWithConfig(middleware5.RecoverConfig{DisablePrintStack: true}))
		case logger:
			e.Use(middleware5.RequestLoggerWithConfig(middleware5.RequestLoggerConfig{
				LogStatus: true,
				LogValuesFunc: func(_ *echo5.Context, v middleware5.RequestLoggerValues) error {
					s.logged(v.Status, v.Error != nil)
					return nil
				},
			}))
		case answerer:
			e.Use(middleware5.RequestLoggerWithConfig(middleware5.RequestLoggerConfig{
				HandleError:   true,
				LogValuesFunc: func(*echo5.Context, middleware5.RequestLoggerValues) error { return nil },
			}))
		case compress:
			e.Use(echo5Gzip)
		case deadline:
			e.Use(middleware5.ContextTimeout(s.timeLimit))
		}
	}
	handler := func(c *echo5.Context) error { return s.handler(callOf(c)) }
	var preload []echo5.MiddlewareFunc
	if s.sessions != nil {
		preload = append(preload, echo5session.Preload(s.sessions))
	}
	e.GET("/static", handler)
	e.GET("/socket", handler, preload...)
	e.POST("/", handler, preload...)
	return e
}
