// Package ginsession adds sessions to a Gin engine.
//
// Put [Middleware] on the engine and [Preload] on the groups that have pages.
// Their handlers then get the session with [From].
package ginsession

import (
	"net/http"

	"github.com/gin-gonic/gin"

	"github.com/session/session"
)

// The keys of what this package keeps in a Gin context.
const (
	managerKey = "ginsession.manager"
	failedKey  = "ginsession.failed" // true once a Preload or Wrap has seen an error left for middleware to answer
)

// Middleware is [session.Manager.Middleware] for Gin. It loads nothing, so static
// files stay cacheable. Put it on the engine and not on a group, since device
// binding's requests match no route.
//
// A status of 500 or more withdraws the request's login. So does an error that is
// recorded with c.Error and left for earlier middleware to answer, or whose error page
// has a 2xx. Middleware whose error pages change the session must come after this one,
// and so must gin-contrib/gzip, which would delete the Vary header.
func Middleware(m *session.Manager) gin.HandlerFunc { return mount(m, m.Middleware) }

// Preload is [session.Manager.Preload] for Gin: it loads the session for [From].
// It works with or without [Middleware] before it.
func Preload(m *session.Manager) gin.HandlerFunc { return mount(m, m.Preload) }

func mount(m *session.Manager, middleware func(http.Handler) http.Handler) gin.HandlerFunc {
	if m == nil {
		panic("ginsession: the manager is nil; call session.New before setting up the routes")
	}
	return func(c *gin.Context) {
		c.Set(managerKey, m)
		outer := &outerWriter{ResponseWriter: c.Writer}
		earlierErrors := len(c.Errors)
		unsentError, cookies := false, 0
		run(c, middleware, outer, func(*writer) {
			recorded := len(c.Errors) > earlierErrors
			unsentError = recorded && !c.Writer.Written()
			// Gin's status is 200 until a handler chooses another.
			status := c.Writer.Status()
			if unsentError {
				outer.failed = status == http.StatusOK || status >= http.StatusBadRequest
			} else if recorded && isSuccess(status) {
				// It is an error page, unless the handler noted an error and went on to answer.
				outer.failed = c.GetBool(failedKey) || c.IsAborted() && status == http.StatusOK
			}
			cookies = len(outer.Header()["Set-Cookie"])
		})
		// The handler chose a success, such as a redirect, in spite of its error. Send
		// it, or earlier middleware could still make a 500 of it, with a login's cookie.
		if unsentError && !outer.failed && len(outer.Header()["Set-Cookie"]) > cookies {
			outer.WriteHeaderNow()
		}
	}
}

// isSuccess counts 304, since an error page that is sent with c.File may have it.
func isSuccess(status int) bool {
	return status < http.StatusMultipleChoices || status == http.StatusNotModified
}

// Wrap turns net/http middleware, such as [session.Manager.RequireLogin] or
// [http.CrossOriginProtection.Handler], into Gin's. If it answers the request
// itself, the later handlers do not run.
//
// Gin reuses its contexts, so the middleware must not return while the handler
// still runs, as [http.TimeoutHandler] does. Put that one around the engine.
func Wrap(middleware func(http.Handler) http.Handler) gin.HandlerFunc {
	return func(c *gin.Context) {
		run(c, middleware, &outerWriter{ResponseWriter: c.Writer}, func(w *writer) {
			if w != nil && w.Status() != http.StatusOK {
				w.begin() // the middleware has not seen the status of a response without a body
			}
		})
	}
}

// run calls the rest of c's handlers, and then after, inside middleware that writes
// to outer. If the middleware passes outer on as it is, after gets nil.
func run(c *gin.Context, middleware func(http.Handler) http.Handler, outer *outerWriter, after func(*writer)) {
	original, passed := c.Writer, false
	defer func() {
		if !passed { // also after a panic, or Gin would go on once that is recovered
			c.Abort()
		}
	}()
	middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		c.Request, passed = r, true
		var inner *writer
		if w != outer {
			inner = &writer{ResponseWriter: original, through: w}
			c.Writer = inner
			defer func() { c.Writer = original }()
		}
		earlierErrors := len(c.Errors)
		c.Next()
		if status := c.Writer.Status(); len(c.Errors) > earlierErrors && !c.Writer.Written() {
			c.Set(failedKey, status == http.StatusOK || status >= http.StatusInternalServerError)
		}
		after(inner)
	})).ServeHTTP(outer, c.Request)
}

// From returns the session that [Preload], a guard or a login has loaded. Like
// [session.Manager.From], it does no I/O, and panics if there is none.
func From(c *gin.Context) *session.Session { return Manager(c).From(c.Request.Context()) }

// Manager returns the manager of the last [Middleware] or [Preload] that the request
// has passed, or that of its context from sessiontest.Context. It panics if there is
// none. Give its methods c.Request.Context().
func Manager(c *gin.Context) *session.Manager {
	value, _ := c.Get(managerKey)
	if value == nil && c.Request != nil {
		value = c.Request.Context().Value((*session.Manager)(nil)) // see sessiontest.Context
	}
	m, ok := value.(*session.Manager)
	if !ok {
		panic("ginsession: this request has no session; call engine.Use(ginsession.Middleware(m)) before adding routes and groups")
	}
	return m
}
