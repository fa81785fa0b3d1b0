// Package migrating_test checks docs/migrating.md against the real alexedwards/scs,
// gorilla/sessions and gin-contrib/sessions.
package migrating_test

import (
	"crypto/rand"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"net/url"
	"testing"

	"github.com/gin-gonic/gin"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

func TestMain(m *testing.M) {
	gin.SetMode(gin.ReleaseMode)
	m.Run()
}

func newKey() []byte { return []byte(rand.Text() + rand.Text()) }

func newManager(t *testing.T, cfg session.Config) *session.Manager {
	t.Helper()
	sessions, err := session.New(cfg)
	require.NoError(t, err)
	return sessions
}

// A browser keeps cookies, and calls handlers directly, so that it works under synctest.
type browser struct {
	t   *testing.T
	jar *cookiejar.Jar
}

var site = &url.URL{Scheme: "https", Host: "example.com", Path: "/"}

func newBrowser(t *testing.T) *browser {
	t.Helper()
	jar, err := cookiejar.New(nil)
	require.NoError(t, err)
	return &browser{t, jar}
}

// copy returns a browser with b's cookies as they are now.
func (b *browser) copy() *browser {
	other := newBrowser(b.t)
	other.jar.SetCookies(site, b.jar.Cookies(site))
	return other
}

type reply struct {
	*http.Response
	body string
}

func (b *browser) do(h http.Handler, method, path string) reply {
	b.t.Helper()
	r, w := httptest.NewRequest(method, "https://"+site.Host+path, nil), httptest.NewRecorder()
	for _, c := range b.jar.Cookies(site) {
		r.AddCookie(c)
	}
	h.ServeHTTP(w, r)
	return b.receive(w.Result())
}

func (b *browser) receive(resp *http.Response) reply {
	b.t.Helper()
	defer func() { _ = resp.Body.Close() }()
	body, err := io.ReadAll(resp.Body)
	require.NoError(b.t, err)
	b.jar.SetCookies(site, resp.Cookies())
	return reply{resp, string(body)}
}

// cookie returns the one cookie that r sets.
func (r reply) cookie(t *testing.T) *http.Cookie {
	t.Helper()
	require.Len(t, r.Cookies(), 1)
	return r.Cookies()[0]
}
