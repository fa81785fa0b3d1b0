package apitest

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/session/session"
)

// slowWrites makes every call but Get take d, or fail when its time is up.
func (s *spyStore) slowWrites(d time.Duration) {
	s.intercept(func(ctx context.Context, call string, real func() error) error {
		if call == "Get" {
			return real()
		}
		select {
		case <-time.After(d):
			return real()
		case <-ctx.Done():
			return ctx.Err()
		}
	})
}

func TestWhileTheStoreReadsButDoesNotWrite(t *testing.T) {
	bubble(t, "no page waits", func(t *testing.T) {
		a := newApp(t, session.Config{})
		alice, _ := a.loggedIn("alice")
		bob, _ := a.loggedIn("bob")
		time.Sleep(10 * time.Minute)
		a.store.slowWrites(time.Hour)
		start := time.Now()
		for range 10 {
			assert.Equal(t, "alice bob", a.user(alice)+" "+a.user(bob))
		}
		assert.Zero(t, time.Since(start))

		synctest.Wait() // until the writes hang
		a.store.heal()
		time.Sleep(6 * time.Second)
		assert.WithinDuration(t, time.Now(), a.info(bob).LastSeenAt, 0)
	})
	bubble(t, "Touch says so each time, and works as soon as the store does", func(t *testing.T) {
		a := newApp(t, session.Config{})
		b, id := a.loggedIn("alice")
		a.do(b, func(c *call) {
			s := c.load()
			time.Sleep(time.Minute)
			a.store.slowWrites(time.Hour)
			for range 2 {
				assert.ErrorIs(t, s.Touch(c.ctx), context.DeadlineExceeded)
			}
			a.store.heal()
			c.ok(s.Touch(c.ctx))
			a.expectUseAt(id, time.Now())
		})
	})
	bubble(t, "a session that is about to expire gets all the time", func(t *testing.T) {
		a := newApp(t, session.Config{})
		old, _ := a.loggedIn("alice")
		time.Sleep(20 * time.Minute)
		fresh, _ := a.loggedIn("bob")
		time.Sleep(5 * time.Minute)
		a.store.slowWrites(3 * time.Second)
		a.user(fresh)
		a.user(old)
		time.Sleep(20 * time.Minute)
		assert.Equal(t, "alice", a.user(old))
	})
}

func TestASlowReadLeavesTheActivityItsTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := newApp(t, session.Config{})
		b, _ := a.loggedIn("alice")
		time.Sleep(time.Minute)
		a.store.before("Get", func() { time.Sleep(2 * time.Second) })
		info := a.info(b)
		assert.WithinDuration(t, time.Now(), info.LastSeenAt, 0)
	})
}

func TestWithALongIdleTimeoutMaxPerUserEndsTheAbandonedSession(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := newApp(t, session.Config{IdleTimeout: 14 * day, Lifetime: 90 * day, MaxPerUser: 2})
		laptop, _ := a.loggedIn("alice")
		time.Sleep(time.Minute)
		kiosk, _ := a.loggedIn("alice")
		time.Sleep(10 * time.Hour)
		a.user(laptop)
		a.loggedIn("alice")
		assert.Equal(t, "alice", a.user(laptop))
		assert.Empty(t, a.user(kiosk))
	})
}

func TestALoadThatFindsTheEndKeepsTheChangesMadeBeforeIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := newApp(t, session.Config{}), browser{}
		a.do(b, func(c *call) {
			c.ok(c.RegenerateOnLogin(c.ctx, "alice"))
			notices.Add(c.From(c.ctx), "own")
			c.ok(c.RevokeUser(c.ctx, "alice"))
			time.Sleep(time.Minute)
			assert.ErrorIs(t, c.load().Touch(c.ctx), session.ErrEnded)
			c.ok(c.Logout(c.ctx))
		})
		assert.Equal(t, []string{"own"}, take(a, b, notices))
	})
}
