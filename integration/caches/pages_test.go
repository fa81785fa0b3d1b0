//go:build linux

package caches_test

import (
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/integration/internal/visitor"
)

const address session.Key[string] = "address"

// wishes are the headers by which a handler asks nginx to keep a response.
var wishes = map[string]string{
	"Cache-Control":   "public, max-age=3600",
	"Expires":         time.Now().Add(24 * time.Hour).UTC().Format(http.TimeFormat),
	"X-Accel-Expires": "3600",
}

// changes are the calls that set our cookie.
var changes = map[string]func(*session.Manager, *http.Request) error{
	"address": func(m *session.Manager, r *http.Request) error { return address.Set(m.From(r.Context()), "1 Elm Row") },
	"login":   func(m *session.Manager, r *http.Request) error { return m.RegenerateOnLogin(r.Context(), "alice") },
	"renew":   func(m *session.Manager, r *http.Request) error { return m.Renew(r.Context()) },
	"logout":  func(m *session.Manager, r *http.Request) error { return m.Logout(r.Context()) },
}

// newShop has a /public page, and a /page that shows the session. That first makes
// the change that the header Change names, so that all visitors share one URL.
// Either page grants the wish that its query names.
func newShop(t *testing.T) (*session.Manager, *http.ServeMux) {
	t.Helper()
	sessions, err := session.New(session.Config{})
	require.NoError(t, err)
	wish := func(w http.ResponseWriter, r *http.Request) {
		if name := r.FormValue("wish"); name != "" {
			w.Header().Set(name, wishes[name])
		}
	}
	mux := http.NewServeMux()
	mux.Handle("/public", sessions.Middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		wish(w, r)
		_, _ = io.WriteString(w, "prices")
	})))
	mux.Handle("/page", sessions.Preload(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if change := changes[r.Header.Get("Change")]; change != nil {
			assert.NoError(t, change(sessions, r))
		}
		wish(w, r)
		s := sessions.From(r.Context())
		_, _ = fmt.Fprintf(w, "user=%s address=%s", s.UserID(), address.Or(s, ""))
	})))
	return sessions, mux
}

const blankPage = "user= address="

// after returns a visitor who has made the change, in a request that no cache keeps.
func (n *nginx) after(t *testing.T, change string) *visitor.Visitor {
	t.Helper()
	v := n.visitor(t)
	require.NotEmpty(t, v.Post("/page", "Change", change).Cookies())
	return v
}

func withWish(path, wish string, rest ...string) string {
	return path + "?" + url.Values{"wish": {wish}, "case": rest}.Encode()
}

// assertPagesStayPrivate has a guest and a user see a page, and then a stranger.
func assertPagesStayPrivate(t *testing.T, n *nginx, wish string) {
	for change, own := range map[string]string{"address": "user= address=1 Elm Row", "login": "user=alice address="} {
		path := withWish("/page", wish, change)
		assert.Equal(t, own, n.after(t, change).Get(path).Text, path)
		assert.Equal(t, blankPage, n.visitor(t).Get(path).Text, path)
	}
}

func TestAGuestsOrAUsersPageNeverReachesTheNextVisitor(t *testing.T) {
	_, shop := newShop(t)
	eachSetup(t, shop, func(t *testing.T, n *nginx) {
		assertPagesStayPrivate(t, n, "")
		assertPagesStayPrivate(t, n, "Expires")
	})
}

func TestVaryKeepsVisitorsApartWhenTheHandlerAsksToCacheTheirPage(t *testing.T) {
	_, shop := newShop(t)
	n := startNginx(t, shop, keepAll)
	for wish := range wishes {
		assertPagesStayPrivate(t, n, wish)
	}
}

func TestAUserIsNotShownThePageThatWasKeptForStrangers(t *testing.T) {
	_, shop := newShop(t)
	n := startNginx(t, shop, keepAll)
	n.visitor(t).Get("/page")
	require.True(t, cached(n.visitor(t).Get("/page")))
	assert.Equal(t, "user=alice address=", n.after(t, "login").Get("/page").Text)
}

func TestAResponseThatSetsTheCookieIsNeverKept(t *testing.T) {
	_, shop := newShop(t)
	test := func(t *testing.T, n *nginx) {
		for _, wish := range append(slices.Collect(maps.Keys(wishes)), "") {
			for change := range changes {
				first, path := n.visitor(t), withWish("/page", wish, change)
				if change == "renew" || change == "logout" {
					first = n.after(t, "login")
				}
				require.NotEmpty(t, first.Get(path, "Change", change).Cookies(), path)

				next := n.visitor(t).Get(path)
				assert.False(t, cached(next), path)
				assert.Empty(t, next.Cookies(), path)
				assert.Equal(t, blankPage, next.Text, path)
			}
		}
	}
	eachSetup(t, shop, test)
	// Like a CDN whose own header outranks Cache-Control, as nginx's does from 1.23.
	t.Run("going by its own headers alone", func(t *testing.T) {
		test(t, startNginx(t, shop, "proxy_ignore_headers Cache-Control Vary Set-Cookie;"))
	})
}

func TestAPageThatDoesNotUseTheSessionIsKeptForEverybody(t *testing.T) {
	_, shop := newShop(t)
	eachSetup(t, shop, func(t *testing.T, n *nginx) {
		for wish := range wishes {
			path := withWish("/public", wish)
			assert.False(t, cached(n.after(t, "login").Get(path)), path)
			next := n.visitor(t).Get(path)
			assert.True(t, cached(next), path)
			assert.Equal(t, "prices", next.Text, path)
		}
	})
}
