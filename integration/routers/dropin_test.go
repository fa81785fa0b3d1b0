package routers_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httptrace"
	"net/textproto"
	"strings"
	"testing"

	"github.com/gin-contrib/gzip"
	"github.com/gin-gonic/gin"
	echo4 "github.com/labstack/echo/v4"
	echo5 "github.com/labstack/echo/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/adapters/echo4session"
	"github.com/session/session/adapters/echo5session"
	"github.com/session/session/adapters/ginsession"
	"github.com/session/session/sessiontest"
)

// This file checks that what an app did before it had an adapter still works.

func TestEarlyHintsStayInformationalUnderAnAdapter(t *testing.T) {
	eachAdapter(t, func(t *testing.T, build func(site) http.Handler) {
		for ending, status := range map[string]int{"own404": http.StatusNotFound, "refusal": http.StatusForbidden, "nothing": http.StatusOK} {
			m := newWatched(t, session.Config{})
			c := serve(t, http1, build(site{sessions: m.Manager, order: []layer{ours}, handler: func(c call) error {
				// The frameworks' own writers take a 1xx for the final status, so apps go beneath them.
				c.w.(interface{ Unwrap() http.ResponseWriter }).Unwrap().WriteHeader(http.StatusEarlyHints)
				logIn(t, c)
				return endings[ending](c)
			}}))
			var hints []int
			ctx := httptrace.WithClientTrace(t.Context(), &httptrace.ClientTrace{
				Got1xxResponse: func(code int, _ textproto.MIMEHeader) error { hints = append(hints, code); return nil },
			})
			r, err := http.NewRequestWithContext(ctx, "POST", c.URL, nil)
			require.NoError(t, err)
			resp, err := c.Client.Do(r)
			require.NoError(t, err)
			require.NoError(t, resp.Body.Close())
			assert.Equal(t, []int{http.StatusEarlyHints}, hints, ending)
			assert.Equal(t, status, resp.StatusCode, ending)
			assert.NotNil(t, sessionCookie(resp), ending)
		}
	})
}

func TestEcho5sWrapShowsTheRouteAsEchosOwnWrapperDoes(t *testing.T) {
	seen := func(wrap func(func(http.Handler) http.Handler) echo5.MiddlewareFunc) (route string) {
		e := echo5.New()
		e.Use(echo5session.Middleware(newManager(t)), wrap(func(http.Handler) http.Handler {
			return http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
				route = fmt.Sprintln(r.Pattern, r.PathValue("team"), r.PathValue("*"))
			})
		}))
		e.GET("/teams/:team/*", func(*echo5.Context) error { return nil })
		record(e, "GET", "/teams/red/a/b")
		return route
	}
	require.Equal(t, "/teams/:team/* red a/b\n", seen(echo5.WrapMiddleware))
	assert.Equal(t, seen(echo5.WrapMiddleware), seen(echo5session.Wrap))
}

func TestEcho5sPreloadLeavesThePathValuesOfAnOuterMux(t *testing.T) {
	e, mux := echo5.New(), http.NewServeMux()
	mux.Handle("POST /{id}/", e)
	e.POST("/:team/:id", func(c *echo5.Context) error {
		return c.String(http.StatusOK, c.Request().PathValue("id"))
	}, echo5session.Preload(newManager(t)))
	assert.Equal(t, "outer", serve(t, http1, mux).Do("POST", "/outer/inner").Text)
}

func TestAHandlerThatUsesAnAdapterRunsOnTheContextOfSessiontest(t *testing.T) {
	sessions := newManager(t)
	ctx := sessiontest.Context(t, sessions, sessiontest.Login(t, sessions, "alice")...)
	w, r := httptest.NewRecorder(), httptest.NewRequestWithContext(ctx, "GET", "/account", nil)

	c, _ := gin.CreateTestContext(w)
	assert.PanicsWithValue(t, "ginsession: this request has no session; call engine.Use(ginsession.Middleware(m)) before adding routes and groups",
		func() { ginsession.From(c) })
	c.Request = r
	assert.Same(t, sessions, ginsession.Manager(c))
	assert.Equal(t, "alice", ginsession.From(c).UserID())
	assert.Equal(t, "alice", echo4session.From(echo4.New().NewContext(r, w)).UserID())
	assert.Equal(t, "alice", echo5session.From(echo5.New().NewContext(r, w)).UserID())

	eachAdapter(t, func(t *testing.T, build func(site) http.Handler) {
		for _, mounted := range []*session.Manager{nil, sessions} {
			w := httptest.NewRecorder()
			build(site{sessions: mounted, handler: greet}).ServeHTTP(w, httptest.NewRequestWithContext(ctx, "POST", "/", nil))
			assert.Equal(t, "user=alice", w.Body.String())
		}
	})
}

func TestAGuestsPageVariesByCookieWhenGinsCompressorComesAfterTheAdapter(t *testing.T) {
	vary := func(status, size int, order func(*gin.Engine, *session.Manager)) string {
		engine, sessions := gin.New(), newManager(t)
		order(engine, sessions)
		engine.POST("/", ginsession.Preload(sessions), func(c *gin.Context) { c.String(status, strings.Repeat("a", size)) })
		return strings.Join(post(t, http1, engine).Header.Values("Vary"), ",")
	}
	compressor := gzip.Gzip(gzip.DefaultCompression, gzip.WithMinLength(1000))
	safe := func(engine *gin.Engine, sessions *session.Manager) {
		engine.Use(ginsession.Middleware(sessions), compressor)
	}
	for _, status := range []int{http.StatusOK, http.StatusNotFound} {
		for _, size := range []int{0, 10, 2000} {
			assert.Contains(t, vary(status, size, safe), "Cookie", "%d, %d bytes", status, size)
		}
	}
	assert.Empty(t, vary(http.StatusOK, 10, func(engine *gin.Engine, sessions *session.Manager) {
		engine.Use(compressor, ginsession.Middleware(sessions))
	}), "the order no longer matters, so the docs can drop it")
}
