package routers_test

import (
	"bufio"
	"html/template"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/integration/internal/visitor"
)

// Each of these apps has POST /login (as alice), POST /logout, and a guarded
// GET /account that names the user. With ?crash the login fails halfway, in
// the way that is usual for that router.
var apps = map[string]func(*session.Manager) http.Handler{
	"ServeMux": muxApp,
	"chi":      chiApp,
	"Gin":      ginApp,
	"Echo4":    echo4App,
	"Echo5":    echo5App,

	"ginsession":   ginAdapterApp,
	"echo4session": echo4AdapterApp,
	"echo5session": echo5AdapterApp,
}

func eachApp(t *testing.T, test func(*testing.T, protocol, *visitor.Visitor)) {
	for name, app := range apps {
		t.Run(name, func(t *testing.T) {
			eachProtocol(t, func(t *testing.T, proto protocol) {
				test(t, proto, serve(t, proto, app(newManager(t))))
			})
		})
	}
}

func TestLoginAndLogoutWorkUnderEveryRouter(t *testing.T) {
	eachApp(t, func(t *testing.T, proto protocol, c *visitor.Visitor) {
		denied := c.Do("GET", "/account")
		assert.Equal(t, http.StatusUnauthorized, denied.StatusCode)
		assert.NotContains(t, denied.Text, "user=", "the guarded handler ran")

		login := c.Do("POST", "/login")
		assert.EqualValues(t, proto, login.Proto)
		assert.Equal(t, http.StatusSeeOther, login.StatusCode)
		cookie := sessionCookie(login.Response)
		require.NotNil(t, cookie)

		account := c.Do("GET", "/account")
		assert.Equal(t, "user=alice", account.Text)
		assert.Equal(t, "private, no-store", account.Header.Get("Cache-Control"))

		assert.Equal(t, http.StatusNoContent, c.Do("POST", "/logout").StatusCode)
		copied := c.Do("GET", "/account", "Cookie", cookie.Name+"="+cookie.Value)
		assert.Equal(t, http.StatusUnauthorized, copied.StatusCode)
	})
}

func TestACrossSitePostIsRefusedUnderEveryRouter(t *testing.T) {
	eachApp(t, func(t *testing.T, _ protocol, c *visitor.Visitor) {
		c.Do("POST", "/login")
		assert.Equal(t, http.StatusForbidden, c.Do("POST", "/logout", "Sec-Fetch-Site", "cross-site").StatusCode)
		assert.Equal(t, "user=alice", c.Do("GET", "/account").Text)
	})
}

func TestALoginThatFailsHalfwayGivesNoCookieUnderEveryRouter(t *testing.T) {
	eachApp(t, func(t *testing.T, _ protocol, c *visitor.Visitor) {
		login := c.Do("POST", "/login?crash")
		assert.Equal(t, http.StatusInternalServerError, login.StatusCode)
		assert.Nil(t, sessionCookie(login.Response))
		assert.Equal(t, http.StatusUnauthorized, c.Do("GET", "/account").StatusCode)
	})
}

func TestStaticFilesStayCacheableUnderEveryAdapter(t *testing.T) {
	t.Chdir(t.TempDir())
	require.NoError(t, os.CopyFS("public", fstest.MapFS{"style.css": {Data: []byte("p {}")}}))
	for name := range adapters {
		c := serve(t, http1, apps[name](newManager(t)))
		c.Do("POST", "/login")
		got := c.Do("GET", "/static/style.css")
		assert.Equal(t, "p {}", got.Text, name)
		assert.Empty(t, got.Header.Get("Cache-Control"), name)
		assert.Empty(t, got.Header.Get("Vary"), name)
	}
}

// A mount adds sessions to a router.
type mount[R http.Handler] func(*session.Manager, R) http.Handler

func around[R http.Handler](sessions *session.Manager, router R) http.Handler {
	return sessions.Middleware(router)
}

// assertHelpersUnchanged requests /NAME of a router twice: bare, and wrapped
// in the middleware with a session to save. The answers may differ only in the
// session's own headers. build must make each route call its argument first.
func assertHelpersUnchanged(t *testing.T, names []string, build func(first func(*http.Request)) http.Handler) {
	assertMountKeepsHelpers(t, around, names, build)
}

func assertMountKeepsHelpers[R http.Handler](t *testing.T, mount mount[R], names []string, build func(first func(*http.Request)) R) {
	eachProtocol(t, func(t *testing.T, proto protocol) {
		sessions := newManager(t)
		bare := serve(t, proto, build(func(*http.Request) {}))
		wrapped := serve(t, proto, mount(sessions, build(func(r *http.Request) {
			assert.NoError(t, setNote(r.Context(), sessions, r.URL.Path))
		})))
		for _, name := range names {
			t.Run(name, func(t *testing.T) {
				want := visitor.New(t, bare.URL, bare.Client.Transport).Do("GET", "/"+name)
				got := visitor.New(t, wrapped.URL, wrapped.Client.Transport).Do("GET", "/"+name)
				require.NotContains(t, []int{http.StatusNotFound, http.StatusInternalServerError}, want.StatusCode, "the route itself is broken")
				assert.Equal(t, want.StatusCode, got.StatusCode)
				assert.Equal(t, want.Text, got.Text)
				assert.Equal(t, appHeaders(want.Header), appHeaders(got.Header))
				assert.Equal(t, "/"+name, storedNote(t, sessions, got.Response))
			})
		}
	})
}

func appHeaders(h http.Header) http.Header {
	h = h.Clone()
	h["Set-Cookie"] = append([]string(nil), slices.DeleteFunc(h["Set-Cookie"], func(v string) bool {
		return strings.HasPrefix(v, cookieName+"=")
	})...)
	for _, name := range []string{"Date", "Vary", "Cache-Control"} {
		h.Del(name)
	}
	return h
}

// assertStreams checks that the first line of GET /stream, and the cookie,
// arrive while the handler is still running. The handler must call first, send
// a line with "one", wait for next to close, and send "two".
func assertStreams(t *testing.T, build func(first func(*http.Request), next <-chan struct{}) http.Handler) {
	assertMountStreams(t, around, build)
}

func assertMountStreams[R http.Handler](t *testing.T, mount mount[R], build func(first func(*http.Request), next <-chan struct{}) R) {
	eachProtocol(t, func(t *testing.T, proto protocol) {
		sessions, next := newManager(t), make(chan struct{})
		c := serve(t, proto, mount(sessions, build(func(r *http.Request) {
			assert.NoError(t, setNote(r.Context(), sessions, "streaming"))
		}, next)))

		var body *bufio.Reader
		func() {
			defer close(next)
			resp := c.Open("GET", "/stream")
			assert.Equal(t, "streaming", storedNote(t, sessions, resp))
			body = bufio.NewReader(resp.Body)
			line, err := body.ReadString('\n')
			require.NoError(t, err)
			assert.Contains(t, line, "one")
		}()
		rest, err := io.ReadAll(body)
		require.NoError(t, err)
		assert.Contains(t, string(rest), "two")
	})
}

type greeting struct{ Text string }

var (
	hello = greeting{"héllo <b>"}
	page  = template.Must(template.New("page").Parse("<p>{{.Text}}"))
)

// sampleFile makes a file that is too large for net/http's buffers.
func sampleFile(t *testing.T) (dir, name string) {
	dir, name = t.TempDir(), "sample.txt"
	require.NoError(t, os.WriteFile(filepath.Join(dir, name), []byte(strings.Repeat("sample\n", 20_000)), 0o600))
	return dir, name
}
