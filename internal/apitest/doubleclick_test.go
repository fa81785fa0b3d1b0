package apitest

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/session/session"
)

func TestARequestFromBeforeTheNewCookieCannotOverwriteIt(t *testing.T) {
	for name, replace := range map[string]func(*app, browser){
		"login":             endings["login"],
		"renew":             endings["renew"],
		"three renews":      func(a *app, b browser) { a.renew(b); a.renew(b); a.renew(b) },
		"renew, then login": func(a *app, b browser) { a.renew(b); a.login(b, "alice") },
	} {
		bubble(t, name, func(t *testing.T) {
			a := newApp(t, session.Config{})
			b, _ := a.loggedIn("alice")
			set(a, b, note, "private")
			old := b.copy()
			replace(a.twin(session.Config{}), b)

			time.Sleep(10*time.Second - time.Millisecond)
			resp := a.do(old, func(c *call) {
				s := c.load()
				assert.Zero(t, s.Info())
				assert.False(t, note.Has(s))
				c.ok(count.Set(s, 1))
				assert.ErrorIs(t, s.Save(c.ctx), session.ErrEnded)
			})
			assert.Equal(t, http.StatusOK, resp.status)
			assert.Empty(t, resp.cookies)
			assert.Len(t, a.listIDs("alice"), 1)

			// After that it is an unknown cookie, which ends nothing.
			time.Sleep(time.Millisecond)
			// Once a login's marker has gone, nothing tells it from that of an expired session.
			assert.Equal(t, strings.Contains(name, "login"), len(a.logout(old.copy()).cookies) > 0)
			assert.Len(t, set(a, old.copy(), count, 1).cookies, 1)
			a.login(old, "bob")
			assert.Equal(t, "alice", a.user(b))
		})
	}
}

func TestBothLoginsOfADoubleClickWork(t *testing.T) {
	a := newApp(t, session.Config{})
	first := browser{}
	set(a, first, note, "carried")
	second := first.copy()
	a.login(first, "alice", session.Carry(note))
	a.login(second, "alice", session.Carry(note))
	assert.Equal(t, "alice", a.user(first))
	assert.Equal(t, "alice", a.user(second))
	assert.Equal(t, "carried", get(a, first, note))
	assert.Equal(t, "carried", get(a, second, note))
}

func TestALogoutFromBeforeALoginLeavesItsCookie(t *testing.T) {
	for _, loadFirst := range []bool{false, true} {
		a := newApp(t, session.Config{})
		b, _ := a.loggedIn("alice")
		old := b.copy()
		finish := a.start(b, func(c *call) {
			if loadFirst {
				c.load()
			}
			c.pause()
			c.ok(c.Logout(c.ctx))
			c.ok(note.Set(c.load(), "goodbye"))
		})
		a.login(b, "bob")
		assert.Empty(t, finish().cookies)
		assert.Empty(t, set(a, old, note, "x").cookies, "the marker is still there")
		assert.Equal(t, "bob", a.user(b))
	}
}

func TestALogoutOrLoginWithAJustRenewedTokenEndsTheRecord(t *testing.T) {
	for _, ending := range []string{"logout", "login"} {
		bubble(t, ending, func(t *testing.T) {
			a := newApp(t, session.Config{})
			b, _ := a.loggedIn("alice")
			thief := b.copy()
			a.renew(thief)
			endings[ending](a, b)
			assert.Empty(t, a.user(thief))
		})
	}
	bubble(t, "a slow logout, after the grace period", func(t *testing.T) {
		a := newApp(t, session.Config{})
		b, id := a.loggedIn("alice")
		a.do(b, func(c *call) {
			s := c.load()
			a.renew(b.copy())
			time.Sleep(time.Minute)
			assert.ErrorIs(t, s.Save(c.ctx), session.ErrEnded)
			c.ok(c.Logout(c.ctx))
		})
		assert.False(t, a.stored(id))
	})
}

func TestTheSecondLoginOfADoubleClickCarries(t *testing.T) {
	setUp := func(t *testing.T) (*app, browser) {
		a, b := newApp(t, session.Config{}), browser{}
		set(a, b, note, "carried")
		set(a, b, count, 1)
		return a, b
	}
	t.Run("what the first carried, when they overlap", func(t *testing.T) {
		a, b := setUp(t)
		a.store.before("Update", func() { a.twin(session.Config{}).login(b.copy(), "alice", session.Carry(note)) })
		a.login(b, "alice", session.Carry(note, count))
		assert.Equal(t, "carried", get(a, b, note))
		assert.Zero(t, get(a, b, count))
	})
	t.Run("nothing for another user", func(t *testing.T) {
		a, b := setUp(t)
		a.login(b.copy(), "alice", session.Carry(note))
		assert.Empty(t, get(a, b, note))
		a.login(b, "mallory", session.Carry(note))
		assert.Empty(t, get(a, b, note))
	})
	t.Run("nothing for a token from before a Renew", func(t *testing.T) {
		a, b := setUp(t)
		renewed := b.copy()
		a.renew(renewed)
		a.login(renewed, "alice", session.Carry(note))
		a.login(b, "alice", session.Carry(note))
		assert.Empty(t, get(a, b, note))
	})
}

func TestAMarkerGivesNothingToATokenWithoutItsOtherCookies(t *testing.T) {
	for _, cfg := range []session.Config{{LoginSecret: true}, {BindDevices: true}} {
		a := newApp(t, cfg)
		b, _ := a.loggedIn("alice")
		if cfg.BindDevices {
			b = a.bound("alice").browser
		}
		set(a, b, note, "second factor passed")
		second, tokenAlone := b.copy(), browser{cookieName: b[cookieName]}
		for _, b := range []browser{b, second, tokenAlone} {
			a.login(b, "alice", session.Reauth())
		}
		assert.NotEmpty(t, get(a, second, note))
		assert.Empty(t, get(a, tokenAlone, note))
	}
}
