//go:build linux

// Package caches_test puts a real caching nginx in front of an app with sessions.
package caches_test

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/session/session/integration/internal/nginxtest"
	"github.com/session/session/integration/internal/visitor"
)

const cacheConfig = `
proxy_cache_path cache keys_zone=pages:1m;
proxy_cache pages;
server {
	listen unix:%s;
	location / {
		proxy_pass %s;
		proxy_set_header X-Forwarded-Proto https;
		add_header X-Cache $upstream_cache_status always;
		%s
	}
}`

// keepAll makes nginx keep whatever it is not told to leave, as many CDNs do.
const keepAll = "proxy_cache_valid any 1h;"

// setups are the ways to configure a cache that the library must be safe behind.
var setups = map[string]string{
	"by default":                   "",
	"keeping all":                  keepAll,
	"ignoring Vary":                keepAll + "proxy_ignore_headers Vary;",
	"ignoring Set-Cookie":          keepAll + "proxy_ignore_headers Set-Cookie;",
	"ignoring Vary and Set-Cookie": keepAll + "proxy_ignore_headers Vary Set-Cookie;",
}

func eachSetup(t *testing.T, app http.Handler, test func(*testing.T, *nginx)) {
	for name, directives := range setups {
		t.Run(name, func(t *testing.T) { test(t, startNginx(t, app, directives)) })
	}
}

type nginx struct{ transport *http.Transport }

func startNginx(t *testing.T, app http.Handler, directives string) *nginx {
	t.Helper()
	origin := httptest.NewServer(app)
	t.Cleanup(origin.Close)
	socket := nginxtest.Start(t, func(socket string) string { return fmt.Sprintf(cacheConfig, socket, origin.URL, directives) })
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", socket)
	}
	return &nginx{&http.Transport{DialContext: dial, DisableKeepAlives: true}}
}

// visitor returns somebody with cookies of their own, and no cache.
func (n *nginx) visitor(t *testing.T) *visitor.Visitor {
	t.Helper()
	return visitor.New(t, "http://localhost", n.transport)
}

func cached(r visitor.Reply) bool { return r.Header.Get("X-Cache") == "HIT" }
