package browser_test

import (
	"bufio"
	"fmt"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os/exec"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/oauth2-proxy/mockoidc"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session/integration/internal/exampleapp"
	"github.com/session/session/integration/internal/gobuild"
)

// An oidcExample is the path of examples/oidc, built.
type oidcExample string

// start runs the example until the test ends, and returns its URL and its address.
func (program oidcExample) start(t *testing.T, secret string, args ...string) (site, addr string) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), string(program), append([]string{"-addr", appHost + ":0"}, args...)...)
	cmd.Env = gobuild.Env("OIDC_CLIENT_SECRET=" + secret)
	cmd.Stderr = t.Output()
	stdout, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() }) // the test's context has killed it
	_, err = fmt.Fscanf(bufio.NewReader(stdout), "Open %s\nListening on %s\n", &site, &addr)
	require.NoError(t, err)
	return site, addr
}

func TestTheOIDCExample(t *testing.T) {
	t.Parallel()
	program := oidcExample(exampleapp.OIDC(t))

	t.Run("two tabs log in one after the other, and the provider logs both out", func(t *testing.T) {
		t.Parallel()
		site, _ := program.start(t, "")
		tabs := twoTabs(t)
		account, billing := tabs[0], tabs[1]
		account.open(site + "/account?tab=1")
		billing.open(site + "/billing?tab=2")
		account.submit("#alice")
		require.Equal(t, "Alice's account", account.text("#account h1"))
		billing.submit("#alice")
		require.Equal(t, "Alice's billing", billing.text("#billing h1"))
		assert.Equal(t, site+"/account?tab=1", account.address())
		assert.Equal(t, site+"/billing?tab=2", billing.address())
		assert.Empty(t, account.waitingLogins())

		billing.submit("#logout")
		billing.submit("#login")
		require.Equal(t, "Alice's account", billing.text("#account h1"), "the provider does not ask again")

		account.submit("#provider")
		account.text("#sign-out")
		require.Equal(t, http.StatusOK, account.load(chromedp.Evaluate[chromedp.Void](`document.forms[0].submit()`)))
		billing.open(site)
		assert.Equal(t, "You are not logged in", billing.text("h1"))
	})

	t.Run("a new visitor's two tabs start and finish at once, with another provider and a proxy", func(t *testing.T) {
		t.Parallel()
		idp, err := mockoidc.NewServer(nil)
		require.NoError(t, err)
		require.NoError(t, idp.AddMiddleware(oneAtATime()))
		ln, err := net.Listen("tcp", otherHost+":0")
		require.NoError(t, err)
		require.NoError(t, idp.Start(ln, nil))
		t.Cleanup(func() { assert.NoError(t, idp.Server.Close()) })

		var backend atomic.Pointer[url.URL]
		proxy := &httputil.ReverseProxy{Rewrite: func(r *httputil.ProxyRequest) { r.SetURL(backend.Load()) }}
		site := serve(t, appHost, inPairs(proxy, "/account", "/auth/callback"))
		_, addr := program.start(t, idp.ClientSecret, "-url", site, "-issuer", idp.Issuer(), "-client-id", idp.ClientID)
		backend.Store(&url.URL{Scheme: "http", Host: addr})

		tabs, pages := twoTabs(t), []string{site + "/account?tab=1", site + "/account?tab=2"}
		for i, b := range tabs {
			b.leaveFor(pages[i])
		}
		for i, b := range tabs {
			assert.Equal(t, mockoidc.DefaultUser().Subject+"'s account", b.text("h1"))
			assert.Equal(t, pages[i], b.address())
		}
	})
}

// oneAtATime is for mockoidc, which is not safe for concurrent use.
func oneAtATime() func(http.Handler) http.Handler {
	var mu sync.Mutex
	return func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			mu.Lock()
			defer mu.Unlock()
			next.ServeHTTP(w, r)
		})
	}
}
