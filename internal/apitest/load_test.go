package apitest

import (
	"net/http"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/session/session"
)

func TestAFailedLoadIsAnErrorAndClearsNoCookie(t *testing.T) {
	a := newApp(t, session.Config{})
	b, _ := a.loggedIn("alice")
	a.store.fail()
	resp := a.do(b, func(c *call) {
		for range 2 {
			s, err := c.Load(c.ctx)
			assert.ErrorIs(t, err, errDown)
			assert.Nil(t, s)
		}
		a.store.heal()
		assert.Equal(t, "alice", c.load().UserID())
	})
	assert.Empty(t, resp.cookies)
}

func TestAnIDThatTheServerDoesNotHoldIsNeverAdopted(t *testing.T) {
	a := newApp(t, session.Config{})
	elsewhere, id := newApp(t, session.Config{}).loggedIn("alice") // same key, another store
	token := openToken(t, elsewhere, cookieName)

	for name, value := range map[string]string{
		"unknown":      elsewhere[cookieName],
		"malformed":    "chosen-by-the-attacker",
		"another key":  signToken(t, otherKey, cookieName, token),
		"short token":  signToken(t, testKey, cookieName, token[:5]),
		"later format": signToken(t, testKey, cookieName, slices.Concat([]byte{2}, token[1:])),
	} {
		b := browser{cookieName: value}
		resp := a.do(b, func(c *call) { assert.Zero(t, c.load().Info(), name) })
		assert.Empty(t, resp.cookies, "%s: an unknown cookie is not cleared", name)
		assert.Equal(t, name == "unknown", len(a.logout(b.copy()).cookies) > 0, "%s: Logout clears only what we signed", name)

		set(a, b, note, "x")
		assert.NotEqual(t, value, b[cookieName], name)
		assert.NotEqual(t, id, a.info(b).ID, name)
		assert.Empty(t, get(a, browser{cookieName: value}, note), name)
	}
	assert.Empty(t, a.logged())
}

func TestTouchKeepsALongRequestLoggedIn(t *testing.T) {
	for _, passive := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			a := newApp(t, session.Config{Passive: func(*http.Request) bool { return passive }})
			b, _ := a.loggedIn("alice")
			a.do(b, func(c *call) {
				s := c.load()
				a.store.takeCalls()
				for range 40 * 60 {
					time.Sleep(time.Second)
					c.ok(s.Touch(c.ctx))
				}
				assert.Len(t, a.store.takeCalls(), 40)
			})
			assert.Equal(t, "alice", a.user(b))
		})
	}
}

func TestTouchFindsTheEndAndBringsNothingBack(t *testing.T) {
	for name, end := range endings {
		bubble(t, name, func(t *testing.T) {
			a := newApp(t, session.Config{})
			b, _ := a.loggedIn("alice")
			a.do(b, func(c *call) {
				s := c.load()
				end(a.twin(session.Config{}), b.copy())
				time.Sleep(time.Minute)
				assert.ErrorIs(t, s.Touch(c.ctx), session.ErrEnded)
				assert.ErrorIs(t, s.Touch(c.ctx), session.ErrEnded)
			})
			assert.Empty(t, a.user(b))
		})
	}
	bubble(t, "a deadline that passes before a write is due", func(t *testing.T) {
		a := newApp(t, session.Config{Lifetime: time.Second})
		b, _ := a.loggedIn("alice")
		a.do(b, func(c *call) {
			s := c.load()
			time.Sleep(time.Second)
			assert.ErrorIs(t, s.Touch(c.ctx), session.ErrEnded)
		})
	})
	bubble(t, "a store that fails, and no session at all", func(t *testing.T) {
		a := newApp(t, session.Config{})
		assert.Empty(t, a.do(browser{}, func(c *call) { c.ok(c.load().Touch(c.ctx)) }).cookies)
		a.do(browser{}, func(c *call) {
			c.ok(c.RegenerateOnLogin(c.ctx, "alice"))
			s := c.load()
			time.Sleep(time.Minute)
			c.store.failOnce("Update")
			assert.ErrorIs(t, s.Touch(c.ctx), errDown)
			c.ok(s.Touch(c.ctx))
		})
	})
}

func TestActivityShowsAtOnceAndIsNotWrittenOften(t *testing.T) {
	for name, tc := range map[string]struct{ idle, every time.Duration }{
		"a thirtieth of the idle timeout": {15 * time.Minute, 30 * time.Second},
		"a minute at most":                {5 * time.Hour, time.Minute},
		"a minute without one":            {-1, time.Minute},
	} {
		bubble(t, name, func(t *testing.T) {
			a := newApp(t, session.Config{IdleTimeout: tc.idle})
			b, _ := a.loggedIn("alice")
			a.store.takeCalls()
			time.Sleep(tc.every - time.Millisecond)
			a.user(b)
			assert.Equal(t, []string{"Get"}, a.store.takeCalls())

			time.Sleep(time.Millisecond)
			a.do(b, func(c *call) {
				assert.WithinDuration(t, time.Now(), c.load().Info().LastSeenAt, 0)
				c.load()
			})
			assert.Equal(t, []string{"Get", "Update"}, a.settledCalls())
		})
	}
}

func TestRecordingActivity(t *testing.T) {
	setUp := func(t *testing.T) (*app, browser) {
		a := newApp(t, session.Config{})
		b, _ := a.loggedIn("alice")
		time.Sleep(10 * time.Minute)
		return a, b
	}
	bubble(t, "does not undo a parallel write, nor yield to a passive one", func(t *testing.T) {
		a, b := setUp(t)
		passive := a.twin(session.Config{Passive: func(*http.Request) bool { return true }})
		a.store.before("Update", func() { set(passive, b.copy(), note, "kept") })
		assert.WithinDuration(t, time.Now().Add(30*time.Minute), a.info(b).ExpiresAt, 0)
		time.Sleep(time.Second)
		assert.Equal(t, "kept", get(a, b, note))
	})
	bubble(t, "does not undo a parallel logout", func(t *testing.T) {
		a, b := setUp(t)
		a.store.before("Update", func() { a.twin(session.Config{}).logout(b.copy()) })
		a.user(b)
		synctest.Wait()
		assert.Empty(t, a.user(b))
	})
	bubble(t, "may fail without failing the request", func(t *testing.T) {
		a, b := setUp(t)
		a.store.fail("Update")
		resp := a.do(b, func(c *call) { c.say(c.load().UserID()) })
		assert.Equal(t, http.StatusOK, resp.status)
		assert.Equal(t, "alice", resp.body)
		synctest.Wait()
		assert.Contains(t, a.logged(), errDown.Error())
	})
}

func TestAPassiveRequestNeverMovesTheExpiry(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := newApp(t, session.Config{Passive: func(r *http.Request) bool { return r.Header.Get("Poll") != "" }})
		poll := withHeader("Poll", "1")
		b, _ := a.loggedIn("alice")
		before := a.info(b)

		time.Sleep(29 * time.Minute)
		a.store.takeCalls()
		assert.Equal(t, "alice", a.user(b, poll))
		assert.Equal(t, []string{"Get"}, a.store.takeCalls())
		a.do(b, func(c *call) {
			c.ok(note.Set(c.load(), "x"))
			_, err := count.Update(c.ctx, c.load(), increment)
			c.ok(err)
			c.ok(c.Renew(c.ctx))
		}, poll)
		assert.Equal(t, before, a.info(b, poll))
		time.Sleep(time.Minute)
		assert.Empty(t, a.user(b))
	})
}
