package routers_test

import (
	"net/http"
	"net/http/httputil"
	"testing"

	"github.com/gin-gonic/gin"
	"github.com/go-chi/chi/v5"
	"github.com/go-chi/chi/v5/middleware"
	echo4 "github.com/labstack/echo/v4"
	middleware4 "github.com/labstack/echo/v4/middleware"
	echo5 "github.com/labstack/echo/v5"
	middleware5 "github.com/labstack/echo/v5/middleware"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/adapters/echo4session"
	"github.com/session/session/adapters/echo5session"
	"github.com/session/session/adapters/ginsession"
)

// These addresses appear only in headers.
const clientIP, claimedIP = "203.0.113.7", "198.51.100.1"

// appendClient has a proxy add the client's address to what the client claims, as nginx does.
func appendClient(p *httputil.ReverseProxy) {
	rewrite := p.Rewrite
	p.Rewrite = func(r *httputil.ProxyRequest) {
		rewrite(r)
		r.Out.Header.Set("X-Forwarded-For", r.In.Header.Get("X-Forwarded-For")+", "+clientIP)
	}
}

func TestALoginBehindAProxyRecordsTheAddressThatTheRouterFinds(t *testing.T) {
	for name, build := range map[string]func(*testing.T, session.Config) (*watched, http.Handler){
		"chi": func(t *testing.T, cfg session.Config) (*watched, http.Handler) {
			cfg.ClientIP = func(r *http.Request) string { return middleware.GetClientIP(r.Context()) }
			m, router := newWatched(t, cfg), chi.NewRouter()
			router.Use(middleware.ClientIPFromXFF("127.0.0.1/32"), m.Middleware)
			login, _, _ := plainHandlers(m.Manager)
			router.Post("/login", login)
			return m, router
		},
		"Echo4": func(t *testing.T, cfg session.Config) (*watched, http.Handler) {
			e := echo4.New()
			e.IPExtractor = echo4.ExtractIPFromXFFHeader()
			cfg.ClientIP = e.IPExtractor
			m := newWatched(t, cfg)
			e.Use(echo4session.Middleware(m.Manager), middleware4.HTTPSRedirect())
			addEcho4Login(m.Manager, e)
			return m, e
		},
		"Echo5": func(t *testing.T, cfg session.Config) (*watched, http.Handler) {
			e := echo5.New()
			e.IPExtractor = echo5.ExtractIPFromXFFHeader()
			cfg.ClientIP = e.IPExtractor
			m := newWatched(t, cfg)
			e.Use(echo5session.Middleware(m.Manager), middleware5.HTTPSRedirect())
			addEcho5Login(m.Manager, e)
			return m, e
		},
		"Gin": func(t *testing.T, cfg session.Config) (*watched, http.Handler) {
			cfg.ClientIP = session.ForwardedFor()
			m, engine := newWatched(t, cfg), gin.New()
			engine.Use(ginsession.Middleware(m.Manager), func(c *gin.Context) {
				assert.Equal(t, claimedIP, c.ClientIP(), "Gin no longer believes every client, so the docs can drop their warning")
			})
			addGinLogin(m.Manager, engine)
			return m, engine
		},
	} {
		t.Run(name, func(t *testing.T) {
			m, app := build(t, session.Config{TrackClients: true})
			public, _ := behindProxy(t, http1, app, appendClient)
			got := public.Post("/login", "X-Forwarded-For", claimedIP)
			assert.Equal(t, "/account", got.Header.Get("Location"), "HTTPSRedirect must see that the request came by HTTPS")

			logins, err := m.List(t.Context(), "alice")
			require.NoError(t, err)
			require.Len(t, logins, 1)
			assert.Equal(t, clientIP, logins[0].IP)
			assert.Empty(t, m.log.String())
		})
	}
}
