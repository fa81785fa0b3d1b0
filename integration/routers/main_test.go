// Package routers_test runs the session middleware under real routers,
// RPC and WebSocket libraries, and proxies. It holds the recipes of docs/routers.md,
// and those for tenants and for bound sessions.
package routers_test

import (
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/gin-gonic/gin"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/session/session"
	"github.com/session/session/integration/internal/visitor"
)

const (
	cookieName = "__Host-session"
	patience   = time.Minute // only a failing test waits this long

	note session.Key[string] = "note"
)

func TestMain(m *testing.M) {
	gin.SetMode(gin.TestMode)
	gin.DefaultWriter, gin.DefaultErrorWriter = io.Discard, io.Discard
	goleak.VerifyTestMain(m)
}

func newManager(t *testing.T) *session.Manager {
	t.Helper()
	sessions, err := session.New(session.Config{})
	require.NoError(t, err)
	return sessions
}

func setNote(ctx context.Context, sessions *session.Manager, text string) error {
	s, err := sessions.Load(ctx)
	if err != nil {
		return err
	}
	return note.Set(s, text)
}

type protocol string

const (
	http1 protocol = "HTTP/1.1"
	http2 protocol = "HTTP/2.0"
)

func eachProtocol(t *testing.T, test func(*testing.T, protocol)) {
	t.Run("http1", func(t *testing.T) { test(t, http1) })
	t.Run("http2", func(t *testing.T) { test(t, http2) })
}

// serve starts h: in plain text for HTTP/1.1, and under TLS for HTTP/2.
func serve(t *testing.T, proto protocol, h http.Handler) *visitor.Visitor {
	t.Helper()
	srv := httptest.NewUnstartedServer(h)
	if proto == http2 {
		srv.EnableHTTP2 = true
		srv.StartTLS()
	} else {
		srv.Start()
	}
	t.Cleanup(srv.Close)
	return visitor.Of(t, srv)
}

// sessionCookie returns the session cookie that resp sets, or nil.
func sessionCookie(resp *http.Response) *http.Cookie {
	for _, c := range resp.Cookies() {
		if c.Name == cookieName {
			return c
		}
	}
	return nil
}

// storedNote asks for the note with the cookie that resp sets.
func storedNote(t *testing.T, sessions *session.Manager, resp *http.Response) string {
	t.Helper()
	cookie := sessionCookie(resp)
	require.NotNil(t, cookie, "the response sets no session cookie")
	req := httptest.NewRequest(http.MethodGet, "https://localhost/", nil)
	req.AddCookie(cookie)
	var text string
	sessions.Middleware(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		s, err := sessions.Load(r.Context())
		require.NoError(t, err)
		text, err = note.Get(s)
		require.NoError(t, err)
	})).ServeHTTP(httptest.NewRecorder(), req)
	return text
}
