package apitest

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/session/session"
)

func TestLogoutDeletesTheRecordAndTheCookie(t *testing.T) {
	a := newApp(t, session.Config{})
	b, id := a.loggedIn("alice")
	set(a, b, note, "private")
	stolen := b.copy()

	a.do(b, func(c *call) {
		s := c.load()
		c.ok(count.Set(s, 1))
		c.ok(c.Logout(c.ctx))
		assert.Empty(t, s.UserID())
		assert.False(t, note.Has(s) || count.Has(s))
	})
	assert.Empty(t, b)
	assert.False(t, a.stored(id))
	assert.Empty(t, a.user(stolen))
	assert.Empty(t, a.logout(b).cookies, "a cross-site POST has no cookie, and must not delete one")
}

func TestAFlashAfterLogoutGoesIntoANewSession(t *testing.T) {
	a := newApp(t, session.Config{})
	b, id := a.loggedIn("alice")
	resp := a.do(b, func(c *call) {
		c.ok(c.Logout(c.ctx))
		c.ok(note.Set(c.load(), "goodbye"))
	})
	assert.Len(t, resp.cookies, 1)
	assert.Equal(t, "goodbye", get(a, b, note))
	assert.Empty(t, a.user(b))
	assert.NotEqual(t, id, a.info(b).ID)
}

func TestLogoutDeletesTheCookieOfASessionThatTheRequestRevoked(t *testing.T) {
	a := newApp(t, session.Config{})
	b, _ := a.loggedIn("alice")
	a.do(b, func(c *call) {
		c.ok(c.RevokeUser(c.ctx, c.load().UserID()))
		c.ok(c.Logout(c.ctx))
	})
	assert.Empty(t, b)
}

func TestAFailedLogoutKeepsTheCookieForAnotherTry(t *testing.T) {
	for _, failing := range []string{"Get", "Delete"} {
		a := newApp(t, session.Config{})
		b, id := a.loggedIn("alice")
		resp := a.do(b, func(c *call) {
			c.load()
			a.store.fail(failing)
			assert.ErrorIs(t, c.Logout(c.ctx), errDown)
		})
		assert.Empty(t, resp.cookies)
		a.store.heal()
		a.logout(b)
		assert.False(t, a.stored(id))
	}
}

func TestALogoutReadsItsRecordOnce(t *testing.T) {
	a := newApp(t, session.Config{})
	b, _ := a.loggedIn("alice")
	a.store.takeCalls()
	a.logout(b)
	assert.Equal(t, []string{"Get", "Delete"}, a.store.takeCalls())
}

func TestLogoutDeletesTheCookiesOfASessionThatHasEnded(t *testing.T) {
	for name, end := range map[string]func(*app){
		"expired": func(*app) { time.Sleep(time.Hour) },
		"revoked": func(a *app) { assert.NoError(t, a.RevokeUser(a.t.Context(), "alice")) },
	} {
		bubble(t, name, func(t *testing.T) {
			a := newApp(t, session.Config{LoginSecret: true, BindDevices: true})
			d := a.bound("alice")
			end(a)
			a.takeEvents()
			loaded := d.copy()
			a.do(loaded, func(c *call) { c.load(); c.ok(c.Logout(c.ctx)) })
			assert.Empty(t, loaded)
			a.logout(d.browser)
			assert.Empty(t, d.browser)
			a.expectEvents()
		})
	}
}

func TestADeadCookieBesideAReplacedOneDoesNotClearTheNewLogins(t *testing.T) {
	a := newApp(t, session.Config{})
	dead, _ := newApp(t, session.Config{}).loggedIn("alice")
	replaced, _ := a.loggedIn("alice")
	a.login(replaced.copy(), "alice")
	assert.Empty(t, a.do(browser{}, func(c *call) { c.ok(c.Logout(c.ctx)) }, withCookies(dead, replaced)).cookies)
}

func TestADeadCookieDoesNotDecideALogoutAfterTheRequestsOwnLogin(t *testing.T) {
	a := newApp(t, session.Config{})
	dead, _ := a.loggedIn("alice")
	assert.NoError(t, a.RevokeUser(t.Context(), "alice"))
	resp := a.do(dead, func(c *call) {
		c.ok(c.RegenerateOnLogin(c.ctx, "alice"))
		// A second login leaves a marker in the first one's place, and then fails.
		a.store.once("Update", func(real func() error) error {
			c.ok(real())
			a.store.failOnce("Get")
			return errDown
		})
		assert.ErrorIs(t, c.RegenerateOnLogin(c.ctx, "alice"), errDown)
		c.ok(c.Logout(c.ctx))
	})
	assert.Empty(t, resp.cookies)
}
