// Package echo4session adds sessions to Echo v4.
//
// Put [Middleware] on the Echo and [Preload] on the groups that have pages.
// Their handlers then get the session with [From].
package echo4session

import (
	"context"
	"errors"
	"net/http"

	"github.com/labstack/echo/v4"

	"github.com/session/session"
)

// The keys of what this package keeps in an Echo context.
const (
	managerKey = "echo4session.manager"
	waitingKey = "echo4session.waiting" // a pageHook, once a visit waits for the error page
	failedKey  = "echo4session.failed"  // the handler's error, if it returned one without an answer
)

// Middleware is [session.Manager.Middleware] for Echo. It loads nothing, so static
// files stay cacheable. Put it on the Echo and not on a group, since device
// binding's requests match no route.
//
// A handler's error passes through unchanged, and the session stays open until the
// error page begins. So HTTPErrorHandler can use the session. The request's login is
// withdrawn if that page has a status of 500 or more, or has a 2xx although the error
// names no status under 500.
func Middleware(m *session.Manager) echo.MiddlewareFunc {
	if m == nil {
		panic("echo4session: the manager is nil; call session.New before setting up the routes")
	}
	return func(next echo.HandlerFunc) echo.HandlerFunc {
		return func(c echo.Context) error {
			if c.Get(managerKey) == m {
				return next(c)
			}
			c.Set(managerKey, m)
			return serve(m, c, next)
		}
	}
}

func serve(m *session.Manager, c echo.Context, next echo.HandlerFunc) (err error) {
	outer := c.Response()
	v := enter(m.Middleware, outer, c.Request())
	if v.w == nil {
		return nil
	}
	inner := newResponse(c, v.w)
	if !v.run(func() { err = through(c, inner, v.r, next) }) {
		return nil
	}

	_, limited := v.r.Context().Deadline()
	switch {
	case !timedOut(v.r) && answeredAsSuccess(c, inner):
		v.fail()
	case err == nil || v.outer.begun.Load():
		v.leave()
	case timedOut(v.r):
		v.fail()
	case outer.Committed:
		v.leave()
		// The answer to a failed save is in place of the handler's, whose write has failed.
		// Echo's Timeout would drop that answer for the error, and send a blank 200.
		if limited && inner.Committed && inner.Status != outer.Status {
			return nil
		}
	default:
		c.Set(failedKey, err)
		hookErrorPage(c, v.awaitErrorPage(inner, err))
	}
	return err
}

// noteFailure is for Preload and Wrap. Being close to the handler, they can tell
// its own page from an error page that middleware further out sends.
func noteFailure(next echo.HandlerFunc) echo.HandlerFunc {
	return func(c echo.Context) error {
		response, r := c.Response(), c.Request()
		err := next(c)
		if err != nil && !timedOut(r) && !response.Committed {
			c.Set(failedKey, err)
		}
		return err
	}
}

// answeredAsSuccess reports whether middleware inside us, such as a logger, has had the
// handler's error answered already, with a page that hides it.
func answeredAsSuccess(c echo.Context, inner *echo.Response) bool {
	err, failed := c.Get(failedKey).(error)
	return failed && inner.Committed && hidesFailure(inner.Status, err)
}

// statusOf returns the status that err names, or 500.
func statusOf(err error) int {
	if named, ok := errors.AsType[*echo.HTTPError](err); ok {
		return named.Code
	}
	return http.StatusInternalServerError
}

func beneathResponse(w http.ResponseWriter) http.ResponseWriter {
	if response, ok := w.(*echo.Response); ok {
		return response.Writer
	}
	return w
}

func hookErrorPage(c echo.Context, hook pageHook) {
	c.Set(waitingKey, hook)
	// Middleware may have added a Response of its own and yet remove it, so hook them all.
	for w := http.ResponseWriter(c.Response()); ; {
		if response, ok := w.(*echo.Response); ok {
			// Gzip and Timeout replace the Writer as they return, so hook it when the page
			// begins. Some pages are written straight to the Writer, so hook this one too.
			response.Before(func() { response.Writer = hook(response.Writer) })
			response.Writer = hook(response.Writer)
		}
		wrapper, ok := w.(interface{ Unwrap() http.ResponseWriter })
		if !ok {
			return
		}
		w = wrapper.Unwrap()
	}
}

func newResponse(c echo.Context, w http.ResponseWriter) *echo.Response {
	response := echo.NewResponse(w, c.Echo())
	response.Status = http.StatusOK // as in Echo's own
	return response
}

// through calls next with another response and request. It puts the response back.
// The request stays, so that an error page finds the session in its context.
func through(c echo.Context, inner *echo.Response, r *http.Request, next echo.HandlerFunc) error {
	outer := c.Response()
	defer func() {
		// Echo's Timeout answers while the handler still runs. If it is outside us, c may
		// be another request's by now. If inside, the handler must not get the real response.
		if !timedOut(r) && (outer.Status != http.StatusServiceUnavailable || inner.Committed) {
			c.SetResponse(outer)
		}
	}()
	c.SetResponse(inner)
	c.SetRequest(r)
	return next(c)
}

func timedOut(r *http.Request) bool { return r.Context().Err() == context.DeadlineExceeded }

// Preload is [session.Manager.Preload] for Echo: it loads the session for [From].
// It works with or without [Middleware] before it.
func Preload(m *session.Manager) echo.MiddlewareFunc {
	middleware, preload := Middleware(m), Wrap(m.Preload)
	return func(next echo.HandlerFunc) echo.HandlerFunc { return middleware(preload(next)) }
}

// Wrap turns net/http middleware, such as [session.Manager.RequireLogin] or
// [http.CrossOriginProtection.Handler], into Echo's. Unlike [echo.WrapMiddleware],
// it puts Echo's response back afterwards.
//
// Echo reuses its contexts, so the middleware must not return while the handler
// still runs, as [http.TimeoutHandler] does. Put that one around the Echo.
func Wrap(middleware func(http.Handler) http.Handler) echo.MiddlewareFunc {
	return func(next echo.HandlerFunc) echo.HandlerFunc {
		next = noteFailure(next)
		return func(c echo.Context) (err error) {
			replaced := false
			middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if w == c.Response() {
					c.SetRequest(r)
					err = next(c)
				} else {
					err = through(c, newResponse(c, w), r, next)
					replaced = !timedOut(r)
				}
			})).ServeHTTP(c.Response(), c.Request())
			if !replaced || err == nil {
				return err
			}
			if hook, ok := c.Get(waitingKey).(pageHook); ok {
				hookErrorPage(c, hook) // it was on the response that has gone
			}
			return err
		}
	}
}

// From returns the session that [Preload], a guard or a login has loaded. Like
// [session.Manager.From], it does no I/O, and panics if there is none. An error page
// also serves requests that were never loaded, so there call [session.Manager.Load].
func From(c echo.Context) *session.Session { return Manager(c).From(c.Request().Context()) }

// Manager returns the manager of the last [Middleware] or [Preload] that the request
// has passed, or that of its context from sessiontest.Context. It panics if there is
// none. Give its methods c.Request().Context().
func Manager(c echo.Context) *session.Manager {
	m, ok := c.Get(managerKey).(*session.Manager)
	if !ok && c.Request() != nil {
		m, ok = c.Request().Context().Value((*session.Manager)(nil)).(*session.Manager) // see sessiontest.Context
	}
	if !ok {
		panic("echo4session: this request has no session; call e.Use(echo4session.Middleware(m)) before the middleware that needs it")
	}
	return m
}
