package apitest

import (
	"context"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/session/session"
)

func (a *app) preloaded(b browser, f func(*call), tweaks ...tweak) response {
	return b.receive(a.send(b.header(), a.Preload(a.handler(f, nil)), tweaks...))
}

func TestPreloadGivesFromASession(t *testing.T) {
	a := newApp(t, session.Config{})
	b, _ := a.loggedIn("alice")
	a.store.takeCalls()
	resp := a.preloaded(b, func(c *call) { c.say("Hello, "); c.say(c.From(c.ctx).UserID()) })
	assert.Equal(t, "Hello, alice", resp.body)
	assert.Equal(t, "private, no-store", resp.header.Get("Cache-Control"))
	assert.Equal(t, []string{"Get"}, a.store.takeCalls())

	a.store.fail()
	assert.Equal(t, http.StatusServiceUnavailable, a.preloaded(b, func(*call) { t.Error("the handler ran") }).status)
}

func TestFromPanicsWithTheFixIfNothingIsLoaded(t *testing.T) {
	a := newApp(t, session.Config{})
	b, _ := a.loggedIn("alice")
	panics := func(ctx context.Context) {
		defer func() { assert.Contains(t, recover(), "Preload") }()
		a.From(ctx)
	}
	panics(t.Context())
	a.do(b, func(c *call) {
		panics(c.ctx)
		c.store.failOnce("Get")
		_, _ = c.Load(c.ctx)
		panics(c.ctx)
		assert.Same(t, c.load(), c.From(c.ctx))
	})
}

func TestBehindPreloadARecordOfANewerFormatLocksNobodyOut(t *testing.T) {
	for name, leave := range map[string]func(*call) error{"login": tokenChanges["login"], "Logout": func(c *call) error { return c.Logout(c.ctx) }} {
		a := newApp(t, session.Config{})
		b, id := a.loggedIn("alice")
		a.rewrite(id, func(data []byte) []byte { data[0] = 3; return data })
		want := a.record(id)
		resp := a.preloaded(b, func(c *call) {
			s := c.From(c.ctx)
			assert.Zero(t, s.Info())
			c.ok(note.Set(s, "x"))
			assert.ErrorIs(t, s.Save(c.ctx), session.ErrEnded)
			c.RequireLogin(nil)(okHandler).ServeHTTP(c.w, c.r)
		})
		assert.Equal(t, http.StatusUnauthorized, resp.status)
		assert.Equal(t, want, a.record(id))
		a.preloaded(b, func(c *call) { c.ok(leave(c)) })
		assert.False(t, a.stored(id), name)
	}
}

func TestRequireLogin(t *testing.T) {
	a := newApp(t, session.Config{})
	guarded := a.Middleware(a.RequireLogin(nil)(okHandler))
	b := browser{}
	assert.Equal(t, http.StatusUnauthorized, a.send("", guarded).status)
	set(a, b, note, "anonymous")
	assert.Equal(t, http.StatusUnauthorized, a.send(b.header(), guarded).status)
	redirect := a.Middleware(a.RequireLogin(http.RedirectHandler("/login", http.StatusSeeOther))(okHandler))
	assert.Equal(t, "/login", a.send(b.header(), redirect).header.Get("Location"))

	a.login(b, "alice")
	assert.Equal(t, http.StatusOK, a.send(b.header(), guarded).status)
	a.store.fail()
	assert.Equal(t, http.StatusServiceUnavailable, a.send(b.header(), redirect).status)
	a.store.heal()

	resp := a.do(b, func(c *call) {
		s := c.load()
		c.ok(c.RevokeUser(c.ctx, "alice"))
		assert.ErrorIs(t, s.Save(c.ctx), session.ErrEnded)
		c.RequireLogin(nil)(okHandler).ServeHTTP(c.w, c.r)
	})
	assert.Equal(t, http.StatusUnauthorized, resp.status, "a session that is known to have ended")
}

func TestRequireRecentLogin(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := newApp(t, session.Config{})
		status := func(b browser, maxAge time.Duration) int {
			return a.send(b.header(), a.Middleware(a.RequireRecentLogin(maxAge, nil)(okHandler))).status
		}
		b := browser{}
		set(a, b, note, "recent, but anonymous")
		assert.Equal(t, http.StatusUnauthorized, status(b, 5*time.Minute))

		a.login(b, "alice")
		assert.Equal(t, http.StatusUnauthorized, status(b, 0))
		time.Sleep(4 * time.Minute)
		assert.Equal(t, http.StatusOK, status(b, 5*time.Minute))
		a.renew(b)
		time.Sleep(2 * time.Minute)
		assert.Equal(t, http.StatusUnauthorized, status(b, 5*time.Minute))
		a.login(b, "alice")
		assert.Equal(t, http.StatusOK, status(b, 5*time.Minute))
	})
}

func TestFromWorksAfterALoginRenewOrLogout(t *testing.T) {
	for want, change := range map[string]func(*call) error{
		"alice": tokenChanges["login"],
		"bob":   tokenChanges["Renew"],
		"":      func(c *call) error { return c.Logout(c.ctx) },
	} {
		a := newApp(t, session.Config{})
		b, _ := a.loggedIn("bob")
		a.do(b, func(c *call) {
			c.ok(change(c))
			assert.Equal(t, want, c.From(c.ctx).UserID())
		})
	}
}
