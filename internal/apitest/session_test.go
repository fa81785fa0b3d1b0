package apitest

import (
	"context"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"reflect"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

func TestTheZeroConfigLogsAUserInAndOut(t *testing.T) {
	m, err := session.New(session.Config{})
	require.NoError(t, err)
	mux := http.NewServeMux()
	mux.HandleFunc("/login", func(_ http.ResponseWriter, r *http.Request) {
		assert.NoError(t, m.RegenerateOnLogin(r.Context(), "alice"))
	})
	mux.HandleFunc("/logout", func(_ http.ResponseWriter, r *http.Request) { assert.NoError(t, m.Logout(r.Context())) })
	mux.Handle("/account", m.RequireLogin(nil)(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s, err := m.Load(r.Context())
		assert.NoError(t, err)
		_, _ = io.WriteString(w, s.UserID())
	})))
	server := httptest.NewServer(m.Middleware(mux))
	defer server.Close()
	client := server.Client()
	client.Jar, err = cookiejar.New(nil)
	require.NoError(t, err)

	assert.Equal(t, http.StatusUnauthorized, fetch(t, client, server.URL+"/account").status)
	fetch(t, client, server.URL+"/login")
	assert.Equal(t, "alice", fetch(t, client, server.URL+"/account").body)
	fetch(t, client, server.URL+"/logout")
	assert.Equal(t, http.StatusUnauthorized, fetch(t, client, server.URL+"/account").status)
}

func TestNothingButSetCookieShowsATokenOrAKey(t *testing.T) {
	a := newApp(t, session.Config{LoginSecret: true})
	var shown strings.Builder
	show := func(v any) {
		for _, verb := range []string{"%v", "%+v", "%#v", "%s", "%q", "%x", "%d"} {
			fmt.Fprintf(&shown, verb, v)
		}
		_ = json.NewEncoder(&shown).Encode(v)
		slog.New(slog.NewTextHandler(&shown, nil)).Info("", "v", v)
		slog.New(slog.NewJSONHandler(&shown, nil)).Info("", "v", v)
	}
	b, _ := a.loggedIn("alice")
	old := b.copy()
	resp := a.do(b, func(c *call) {
		c.ok(c.RegenerateOnLogin(c.ctx, "alice"))
		show(c.load())
		assert.Equal(t, "session.Session", fmt.Sprint(c.load()), "nor does it show the values")
		show(c.load().Info())
		show(c.Manager)
		show(c.w)
		show(struct {
			s *session.Session
			m *session.Manager
		}{c.load(), c.Manager})
		fmt.Fprintf(&shown, "%+v %+v", reflect.ValueOf(c.load()).Elem(), reflect.ValueOf(c.Manager).Elem())
		fmt.Fprint(&shown, c.ctx)
		http.Redirect(c.w, c.r, "/next", http.StatusSeeOther)
		show(c.Renew(c.ctx))
	})
	a.user(browser{cookieName: b[cookieName]})
	a.store.fail()
	a.send(b.header(), a.Middleware(a.RequireLogin(nil)(http.NotFoundHandler())))
	_, err := session.New(session.Config{SigningKeys: [][]byte{testKey[:31]}})
	show(err)
	resp.header.Del("Set-Cookie")
	show(resp.header)
	show(a.takeEvents())
	shown.WriteString(resp.body + a.logged())

	secrets := [][]byte{testKey[:31]}
	for _, cookies := range []browser{old, b} {
		for name, value := range cookies {
			secrets = append(secrets, []byte(value), openToken(t, cookies, name)[17:])
		}
	}
	require.Len(t, secrets, 9)
	for _, secret := range secrets {
		for _, form := range []string{string(secret), hex.EncodeToString(secret), strings.Trim(fmt.Sprintf("%d", secret), "[]")} {
			assert.NotContains(t, shown.String(), form)
		}
	}
}

func TestInfoDescribesTheLogin(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := newApp(t, session.Config{})
		b := browser{}
		start := time.Now()
		a.do(b, func(c *call) {
			c.r.RemoteAddr = "[2001:db8::1]:4000"
			c.ok(c.RegenerateOnLogin(c.ctx, "alice"))
		}, withHeader("User-Agent", "a\xffb"+strings.Repeat("あ", 1000)), withHeader("X-Forwarded-For", "192.0.2.9"))
		time.Sleep(5 * time.Minute)

		info := a.info(b)
		assert.Equal(t, "alice", info.UserID)
		assert.Equal(t, "2001:db8::1", info.IP)
		assert.Equal(t, "ab"+strings.Repeat("あ", 84), info.UserAgent)
		assert.WithinDuration(t, start, info.CreatedAt, 0)
		assert.WithinDuration(t, time.Now(), info.LastSeenAt, 0)
		assert.WithinDuration(t, time.Now().Add(30*time.Minute), info.ExpiresAt, 0)
		assert.False(t, info.Remembered)
		assert.Empty(t, a.user(browser{cookieName: info.ID}), "the ID opens nothing")

		listed, err := a.List(t.Context(), "alice")
		require.NoError(t, err)
		assert.Equal(t, []session.Info{info}, listed)
	})
}

func TestACallOutsideTheMiddlewareReturnsErrNoMiddleware(t *testing.T) {
	a, other := newApp(t, session.Config{}), newApp(t, session.Config{})
	other.do(browser{}, func(c *call) {
		for _, ctx := range []context.Context{t.Context(), c.ctx} {
			_, err := a.Load(ctx)
			assert.ErrorIs(t, err, session.ErrNoMiddleware)
			assert.ErrorIs(t, a.RegenerateOnLogin(ctx, "alice"), session.ErrNoMiddleware)
			assert.ErrorIs(t, a.Renew(ctx), session.ErrNoMiddleware)
			assert.ErrorIs(t, a.Logout(ctx), session.ErrNoMiddleware)
			watched, cancel := a.Watch(ctx, time.Second)
			assert.ErrorIs(t, context.Cause(watched), session.ErrNoMiddleware)
			cancel()
		}
	})
	assert.Equal(t, http.StatusInternalServerError, a.send("", a.RequireLogin(nil)(http.NotFoundHandler())).status)
}
