package routers_test

import (
	"context"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/integration/internal/visitor"
)

func newProxy(backend *url.URL) *httputil.ReverseProxy {
	proxy := &httputil.ReverseProxy{Rewrite: func(r *httputil.ProxyRequest) {
		r.SetURL(backend)
		r.SetXForwarded()
		r.Out.Host = r.In.Host // origin checks compare it with the Origin header
	}}
	return proxy
}

// The name in httptest's certificate. It is never looked up: the client dials
// the proxy's loopback address, and the app sees a host that is not loopback.
const publicURL = "https://example.com"

// behindProxy serves h in plain text behind a proxy that terminates TLS. It
// returns a client for each of the two.
func behindProxy(t *testing.T, proto protocol, h http.Handler, adjust func(*httputil.ReverseProxy)) (public, direct *visitor.Visitor) {
	direct = serve(t, http1, h)
	backend, err := url.Parse(direct.URL)
	require.NoError(t, err)
	proxy := newProxy(backend)
	proxy.Transport = direct.Client.Transport
	if adjust != nil {
		adjust(proxy)
	}

	front := httptest.NewUnstartedServer(proxy)
	front.EnableHTTP2 = proto == http2
	front.StartTLS()
	t.Cleanup(front.Close)
	transport := front.Client().Transport.(*http.Transport)
	transport.DialContext = func(ctx context.Context, network, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, front.Listener.Addr().String())
	}
	return visitor.New(t, publicURL, transport), direct
}

func TestTheCookieIsSecureBehindAProxyThatTerminatesTLS(t *testing.T) {
	for name, tc := range map[string]struct {
		adjust   func(*httputil.ReverseProxy)
		warnings int
	}{
		"that says so": {nil, 0},
		"that says nothing": {func(p *httputil.ReverseProxy) {
			rewrite := p.Rewrite
			p.Rewrite = func(r *httputil.ProxyRequest) {
				rewrite(r)
				r.Out.Header.Del("X-Forwarded-Proto")
			}
		}, 1},
	} {
		t.Run(name, func(t *testing.T) {
			eachProtocol(t, func(t *testing.T, proto protocol) {
				var log logBook
				sessions, err := session.New(session.Config{Logger: slog.New(slog.NewTextHandler(&log, nil))})
				require.NoError(t, err)
				c, _ := behindProxy(t, proto, muxApp(sessions), tc.adjust)

				for range 2 {
					login := c.Do("POST", "/login", "Origin", publicURL)
					assert.EqualValues(t, proto, login.Proto)
					cookie := sessionCookie(login.Response)
					require.NotNil(t, cookie)
					assert.True(t, cookie.Secure)
				}
				assert.Equal(t, "user=alice", c.Do("GET", "/account").Text)
				c.Do("POST", "/logout", "Origin", publicURL)
				assert.Equal(t, http.StatusUnauthorized, c.Do("GET", "/account").StatusCode)
				assert.Equal(t, tc.warnings, strings.Count(log.String(), "level=WARN"))
			})
		})
	}
}

func TestAWebSocketWorksThroughTheProxy(t *testing.T) {
	sessions := newManager(t)
	login, _, _ := plainHandlers(sessions)
	mux := http.NewServeMux()
	mux.Handle("/login", login)
	mux.Handle("/socket", sessions.RequireLogin(nil)(coderSocket(sessions)))
	c, _ := behindProxy(t, http1, sessions.Middleware(mux), nil)

	c.Do("POST", "/login")
	conn, _, err := dial(t, c, http.Header{"Origin": {publicURL}})
	require.NoError(t, err)
	assertEchoesUntilRevoked(t, sessions, conn)
}
