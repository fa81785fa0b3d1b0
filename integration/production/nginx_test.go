//go:build linux

package production_test

import (
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/integration/internal/manual"
	"github.com/session/session/integration/internal/nginxtest"
	"github.com/session/session/integration/internal/visitor"
)

// On Linux all of 127.0.0.0/8 is loopback, so each party has a network of its own.
const (
	owner, thief = "127.1.0.7", "127.2.0.9"
	edge, inner  = "127.10.0.1", "127.11.0.1"
)

// startNginx runs a proxy at the address ip, with the manual's settings, and returns its URL.
func startNginx(t *testing.T, ip, upstream string) string {
	free, err := net.Listen("tcp", ip+":0")
	require.NoError(t, err)
	require.NoError(t, free.Close())
	headers := manual.Blocks(t, "../../docs/production.md", "nginx")[0]
	nginxtest.Start(t, func(socket string) string {
		return fmt.Sprintf("server { listen %s; listen unix:%s; location / { proxy_pass %s; proxy_bind %s; %s } }",
			free.Addr(), socket, upstream, ip, headers)
	})
	return "http://" + free.Addr().String()
}

// behind starts the app, and an nginx at each of the addresses. The last is the outermost.
func behind(t *testing.T, cfg session.Config, proxies ...string) (url string) {
	if testing.Short() {
		t.Skip("it starts nginx")
	}
	t.Parallel()
	cfg.Logger = slog.New(slog.DiscardHandler)
	app := httptest.NewServer(newApp(t, cfg))
	t.Cleanup(app.Close)
	url = app.URL
	for _, ip := range proxies {
		url = startNginx(t, ip, url)
	}
	return url
}

// from returns a visitor whose connections come from ip, and who claims to be another.
func from(t *testing.T, url, ip string, claims ...string) *visitor.Visitor {
	dialer := &net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(ip)}}
	v := visitor.New(t, url, &http.Transport{DialContext: dialer.DialContext, DisableKeepAlives: true})
	v.Header["X-Forwarded-For"] = claims
	return v
}

func assertNobodyCanClaimAnAddress(t *testing.T, url string) {
	user := from(t, url, owner, "198.51.100.9")
	user.Post("/login")
	assert.Equal(t, owner, user.Get("/address").Text)

	copied := from(t, url, thief, owner, owner+", "+edge)
	copied.SetCookies(user.Cookies()...)
	assert.Equal(t, owner+" "+thief, copied.Get("/address").Text)
}

func TestBehindOneNginxASessionHasTheClientsAddressWhateverItClaims(t *testing.T) {
	cfg := session.Config{TrackClients: true}
	cfg.ClientIP = session.ForwardedFor()
	assertNobodyCanClaimAnAddress(t, behind(t, cfg, inner))
}

func behindTwo(loadBalancers, cdn string) session.Config {
	cfg := session.Config{TrackClients: true}
	cfg.ClientIP = session.ForwardedFor(netip.MustParsePrefix(loadBalancers), netip.MustParsePrefix(cdn))
	return cfg
}

func TestBehindTwoNginxASessionHasTheClientsAddressWhateverItClaims(t *testing.T) {
	assertNobodyCanClaimAnAddress(t, behind(t, behindTwo(inner+"/24", edge+"/24"), inner, edge))
}

func TestAClientThatGoesRoundTheOuterProxyCannotClaimAnAddress(t *testing.T) {
	assertNobodyCanClaimAnAddress(t, behind(t, behindTwo(inner+"/24", edge+"/24"), inner))
}

func TestAClientThatGoesRoundBothProxiesCannotClaimAnAddress(t *testing.T) {
	assertNobodyCanClaimAnAddress(t, behind(t, behindTwo(inner+"/24", edge+"/24")))
}

func TestBehindTwoNginxThatAreNotListedASessionHasTheOuterOnesAddress(t *testing.T) {
	user := from(t, behind(t, session.Config{ClientIP: session.ForwardedFor()}, inner, edge), owner, "198.51.100.9")
	user.Post("/login")
	assert.Equal(t, edge, user.Get("/address").Text)
}

// nginx answers 502 for a response whose header does not fit its buffer.
func TestNoDeepLinkIsTooLongForNginxOnTheWayToTheLoginAndBack(t *testing.T) {
	url := behind(t, session.Config{LoginSecret: true, BindDevices: true}, inner)
	for link, kept := range map[string]bool{
		"/address?q=" + strings.Repeat("a", 2030): true,
		"/address?q=" + strings.Repeat("/", 2030): false,
		"/address?q=" + strings.Repeat("a", 6000): false,
	} {
		user := from(t, url, owner)
		toLogin := user.Get(link)
		require.Equal(t, http.StatusSeeOther, toLogin.StatusCode)
		back := user.Post(toLogin.Header.Get("Location"))
		require.Equal(t, http.StatusSeeOther, back.StatusCode)
		assert.Equal(t, kept, back.Header.Get("Location") == link)
	}
}
