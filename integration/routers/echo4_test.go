package routers_test

import (
	"errors"
	"html/template"
	"io"
	"maps"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/labstack/echo/v4"

	"github.com/session/session"
	"github.com/session/session/adapters/echo4session"
)

func echo4App(sessions *session.Manager) http.Handler {
	e := echo.New()
	e.GET("/account", func(c echo.Context) error {
		s, err := sessions.Load(c.Request().Context())
		if err != nil {
			return err
		}
		return c.String(http.StatusOK, "user="+s.UserID())
	}, echo.WrapMiddleware(sessions.RequireLogin(nil)))
	addEcho4Login(sessions, e)
	return http.NewCrossOriginProtection().Handler(sessions.Middleware(e))
}

func useInEcho4(sessions *session.Manager, e *echo.Echo) http.Handler {
	e.Use(echo4session.Preload(sessions))
	return e
}

func echo4AdapterApp(sessions *session.Manager) http.Handler {
	e := echo.New()
	e.Use(echo4session.Middleware(sessions), echo4session.Wrap(http.NewCrossOriginProtection().Handler))
	e.Static("/static", "public")

	pages := e.Group("", echo4session.Preload(sessions))
	pages.GET("/account", func(c echo.Context) error {
		return c.String(http.StatusOK, "user="+echo4session.From(c).UserID())
	}, echo4session.Wrap(sessions.RequireLogin(nil)))

	addEcho4Login(sessions, e)
	return e
}

func addEcho4Login(sessions *session.Manager, e *echo.Echo) {
	e.POST("/login", func(c echo.Context) error {
		if err := sessions.RegenerateOnLogin(c.Request().Context(), "alice"); err != nil {
			return err
		}
		if c.QueryParams().Has("crash") {
			return errors.New("login failed")
		}
		return c.Redirect(http.StatusSeeOther, "/account")
	})
	e.POST("/logout", func(c echo.Context) error {
		if err := sessions.Logout(c.Request().Context()); err != nil {
			return err
		}
		return c.NoContent(http.StatusNoContent)
	})
}

// The oldest Echo has no TemplateRenderer.
type echo4Renderer struct{ *template.Template }

func (r echo4Renderer) Render(w io.Writer, name string, data any, _ echo.Context) error {
	return r.ExecuteTemplate(w, name, data)
}

func TestEcho4sResponseHelpersAnswerAsWithoutSessions(t *testing.T) {
	dir, file := sampleFile(t)
	const ok = http.StatusAccepted
	helpers := map[string]echo.HandlerFunc{
		"Nothing":    func(echo.Context) error { return nil },
		"Error":      func(echo.Context) error { return echo.NewHTTPError(http.StatusTeapot, "no") },
		"NoContent":  func(c echo.Context) error { return c.NoContent(http.StatusNoContent) },
		"String":     func(c echo.Context) error { return c.String(ok, "hello") },
		"Render":     func(c echo.Context) error { return c.Render(ok, "page", hello) },
		"HTML":       func(c echo.Context) error { return c.HTML(ok, "<p>hello") },
		"HTMLBlob":   func(c echo.Context) error { return c.HTMLBlob(ok, []byte("<p>hello")) },
		"JSON":       func(c echo.Context) error { return c.JSON(ok, hello) },
		"JSONPretty": func(c echo.Context) error { return c.JSONPretty(ok, hello, " ") },
		"JSONBlob":   func(c echo.Context) error { return c.JSONBlob(ok, []byte("{}")) },
		"JSONP":      func(c echo.Context) error { return c.JSONP(ok, "f", hello) },
		"JSONPBlob":  func(c echo.Context) error { return c.JSONPBlob(ok, "f", []byte("{}")) },
		"XML":        func(c echo.Context) error { return c.XML(ok, hello) },
		"XMLPretty":  func(c echo.Context) error { return c.XMLPretty(ok, hello, " ") },
		"XMLBlob":    func(c echo.Context) error { return c.XMLBlob(ok, []byte("<a/>")) },
		"Blob":       func(c echo.Context) error { return c.Blob(ok, "image/png", []byte{0, 1}) },
		"Stream":     func(c echo.Context) error { return c.Stream(ok, "text/plain", strings.NewReader("hello")) },
		"File":       func(c echo.Context) error { return c.File(file) },
		"Attachment": func(c echo.Context) error { return c.Attachment(file, "a.txt") },
		"Inline":     func(c echo.Context) error { return c.Inline(file, "a.txt") },
		"Redirect":   func(c echo.Context) error { return c.Redirect(http.StatusFound, "/next") },
		"SetCookie": func(c echo.Context) error {
			c.SetCookie(&http.Cookie{Name: "theme", Value: "dark"})
			return nil
		},
	}
	build := func(first func(*http.Request)) *echo.Echo {
		e := echo.New()
		e.Filesystem = os.DirFS(dir)
		e.Renderer = echo4Renderer{page}
		e.GET("/:helper", func(c echo.Context) error {
			first(c.Request())
			return helpers[c.Param("helper")](c)
		})
		return e
	}
	names := slices.Sorted(maps.Keys(helpers))
	t.Run("around", func(t *testing.T) { assertMountKeepsHelpers(t, around, names, build) })
	t.Run("Use", func(t *testing.T) { assertMountKeepsHelpers(t, useInEcho4, names, build) })
}

func TestEcho4StreamsServerSentEvents(t *testing.T) {
	build := func(first func(*http.Request), next <-chan struct{}) *echo.Echo {
		e := echo.New()
		e.GET("/stream", func(c echo.Context) error {
			first(c.Request())
			c.Response().Header().Set("Content-Type", "text/event-stream")
			_, _ = io.WriteString(c.Response(), "data: one\n\n")
			if err := http.NewResponseController(c.Response()).Flush(); err != nil {
				return err
			}
			<-next
			_, err := io.WriteString(c.Response(), "data: two\n\n")
			return err
		})
		return e
	}
	t.Run("around", func(t *testing.T) { assertMountStreams(t, around, build) })
	t.Run("Use", func(t *testing.T) { assertMountStreams(t, useInEcho4, build) })
}
