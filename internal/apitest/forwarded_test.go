package apitest

import (
	"context"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

type forwarding struct {
	name, peer string
	lines      []string
	want       string
}

func (f forwarding) through(clientIP func(*http.Request) string) string {
	r := httptest.NewRequest(http.MethodGet, "/", nil)
	r.RemoteAddr, r.Header["X-Forwarded-For"] = f.peer, f.lines
	return clientIP(r)
}

func TestForwardedForWithNoListBelievesTheLastEntryOfANearbyPeer(t *testing.T) {
	const client, lie = "203.0.113.7", "198.51.100.9"
	for _, f := range []forwarding{
		{"loopback", "127.0.0.1:1", []string{client}, client},
		{"IPv6 loopback", "[::1]:1", []string{client}, client},
		{"a private network", "172.16.0.2:1", []string{client}, client},
		{"a private IPv6 network", "[fd00::2]:1", []string{client}, client},
		{"a mapped peer", "[::ffff:10.0.0.2]:1", []string{client}, client},
		{"a peer with no port", "10.0.0.2", []string{client}, client},
		{"a Unix socket on Linux", "@", []string{client}, client},
		{"a Unix socket on macOS", "", []string{client}, client},

		{"a public peer", client + ":1", []string{lie}, client},
		{"a peer that is no address", "pipe", []string{lie}, ""},
		{"no header", "10.0.0.2:1", nil, "10.0.0.2"},
		{"no header and no address", "@", nil, ""},
		{"a lie in front", "10.0.0.2:1", []string{lie + ", " + client}, client},
		{"a lie in a line of its own", "10.0.0.2:1", []string{lie, client}, client},
		{"a lie from a private client", "10.0.0.2:1", []string{lie + ",10.0.0.3"}, "10.0.0.3"},
		{"a long lie", "10.0.0.2:1", []string{strings.Repeat(",", 1<<20) + client}, client},

		{"a port", "10.0.0.2:1", []string{client + ":50000"}, client},
		{"IPv6", "10.0.0.2:1", []string{"2001:DB8:0::7"}, "2001:db8::7"},
		{"IPv6 in brackets", "10.0.0.2:1", []string{"[2001:db8::7]"}, "2001:db8::7"},
		{"IPv6 with a port", "10.0.0.2:1", []string{"[2001:db8::7]:50000"}, "2001:db8::7"},
		{"a zone", "10.0.0.2:1", []string{"fe80::7%<script>"}, "fe80::7"},
		{"mapped IPv4", "10.0.0.2:1", []string{" \t::ffff:" + client + " "}, client},
		{"no address", "10.0.0.2:1", []string{lie + ", unknown"}, "10.0.0.2"},
		{"an empty entry", "10.0.0.2:1", []string{lie + ","}, "10.0.0.2"},
		{"an empty line", "10.0.0.2:1", []string{lie, ""}, "10.0.0.2"},
	} {
		assert.Equal(t, f.want, f.through(session.ForwardedFor()), f.name)
	}
}

func TestForwardedForWithAListStopsAtTheFirstAddressOutsideIt(t *testing.T) {
	const client, lie, cdn = "203.0.113.7", "198.51.100.9", "192.0.2.5"
	var proxies []netip.Prefix
	for _, p := range []string{"10.0.0.0/24", "::ffff:192.0.2.0/120", "fe80::/64"} {
		proxies = append(proxies, netip.MustParsePrefix(p))
	}
	clientIP := session.ForwardedFor(proxies...)
	clear(proxies) // it has a copy
	for _, f := range []forwarding{
		{"one proxy", "10.0.0.2:1", []string{lie + ", " + client}, client},
		{"a public proxy", cdn + ":1", []string{client}, client},
		{"a peer with a zone", "[fe80::2%eth0]:1", []string{client}, client},
		{"two proxies", "10.0.0.2:1", []string{lie + ", " + client + ", " + cdn + ":443"}, client},
		{"two proxies, a line each", "10.0.0.2:1", []string{lie, client, cdn}, client},
		{"two proxies, one on a Unix socket", "@", []string{lie + ", " + client + ", " + cdn}, client},
		{"a lie that names a proxy", "10.0.0.2:1", []string{lie + ", 10.0.0.3, " + client}, client},
		{"a peer that is not listed", "10.0.1.2:1", []string{lie}, "10.0.1.2"},
		{"loopback, which is not listed", "127.0.0.1:1", []string{lie}, "127.0.0.1"},
		{"a client among the proxies", "10.0.0.2:1", []string{"10.0.0.3, " + cdn}, "10.0.0.3"},
		{"no address", "10.0.0.2:1", []string{lie + ", _hidden, " + cdn}, cdn},
	} {
		assert.Equal(t, f.want, f.through(clientIP), f.name)
	}
	assert.Equal(t, "10.0.0.2", forwarding{peer: "10.0.0.2:1", lines: []string{lie}}.through(session.ForwardedFor(netip.Prefix{})))
}

func TestForwardedForBelievesAProxyOnAUnixSocketThatHasAName(t *testing.T) {
	dir, err := os.MkdirTemp("", "unix") // t.TempDir can be too long for a socket's name
	require.NoError(t, err)
	defer func() { _ = os.RemoveAll(dir) }()
	app, proxy := &net.UnixAddr{Name: filepath.Join(dir, "app")}, &net.UnixAddr{Name: filepath.Join(dir, "proxy")}
	listener, err := net.ListenUnix("unix", app)
	require.NoError(t, err)
	server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		r.Header.Set("X-Forwarded-For", "203.0.113.7")
		found := session.ForwardedFor()(r)
		r.RemoteAddr = "198.51.100.9:1" // as a listener for the PROXY protocol reports it
		_, _ = io.WriteString(w, found+" "+session.ForwardedFor()(r))
	})}
	go func() { _ = server.Serve(listener) }()
	defer func() { _ = server.Close() }()

	client := &http.Client{Transport: &http.Transport{DialContext: func(context.Context, string, string) (net.Conn, error) {
		return net.DialUnix("unix", proxy, app)
	}}}
	assert.Equal(t, "203.0.113.7 198.51.100.9", fetch(t, client, "http://localhost/").body)
}
