package apitest

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

func TestTheServerEnforcesBothTimeouts(t *testing.T) {
	for name, newStore := range map[string]func() session.Store{
		"a good store": func() session.Store { return nil },
		"a store that keeps expired records": func() session.Store {
			return &hoardingStore{Store: session.NewMemoryStore(session.MemoryConfig{})}
		},
	} {
		bubble(t, "idle, on "+name, func(t *testing.T) {
			a := newApp(t, session.Config{Store: newStore()})
			b, id := a.loggedIn("alice")
			for range 2 {
				time.Sleep(30*time.Minute - time.Millisecond)
				assert.Equal(t, "alice", a.user(b))
			}
			time.Sleep(30 * time.Minute)
			assert.Empty(t, a.user(b))
			assert.Empty(t, a.listIDs("alice"))
			assert.ErrorIs(t, a.Revoke(t.Context(), "alice", id), session.ErrNotFound)
		})
		bubble(t, "lifetime, on "+name, func(t *testing.T) {
			a := newApp(t, session.Config{Store: newStore()})
			b, id := a.loggedIn("alice")
			deadline := time.Now().Add(12 * time.Hour)
			for range 35 {
				time.Sleep(20 * time.Minute)
				set(a, b, note, "busy")
				a.renew(b)
				assert.False(t, a.info(b).ExpiresAt.After(deadline))
			}
			time.Sleep(20*time.Minute - time.Millisecond)
			assert.Equal(t, id, a.info(b).ID)
			time.Sleep(time.Millisecond)
			assert.Empty(t, a.user(b))
		})
		bubble(t, "during a request, on "+name, func(t *testing.T) {
			a := newApp(t, session.Config{Store: newStore()})
			b, _ := a.loggedIn("alice")
			a.do(b, func(c *call) {
				s := c.load()
				time.Sleep(31 * time.Minute)
				c.ok(note.Set(s, "late"))
				assert.ErrorIs(t, s.Save(c.ctx), session.ErrEnded)
			})
			assert.Empty(t, a.user(b))
		})
		bubble(t, "during an Update, on "+name, func(t *testing.T) {
			a := newApp(t, session.Config{Store: newStore()})
			b, _ := a.loggedIn("alice")
			a.do(b, func(c *call) {
				_, err := count.Update(c.ctx, c.load(), func(int) (int, error) {
					time.Sleep(31 * time.Minute)
					return 1, nil
				})
				assert.ErrorIs(t, err, session.ErrEnded)
			})
			assert.Empty(t, a.user(b))
		})
	}
}

func TestTheDeadlineHoldsEvenIfAStoreMovesTheExpiryPastIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := newApp(t, session.Config{Lifetime: time.Minute})
		b, id := a.loggedIn("alice")
		r := a.record(id)
		prev := r.Version
		r.Version, r.ExpiresAt = 1, time.Now().Add(time.Hour)
		require.NoError(t, a.store.Update(t.Context(), r, prev))
		time.Sleep(time.Minute)
		assert.Empty(t, a.user(b))
	})
}

func TestANegativeIdleTimeoutLeavesOnlyTheLifetime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := newApp(t, session.Config{IdleTimeout: -1, Lifetime: 48 * time.Hour})
		b, _ := a.loggedIn("alice")
		time.Sleep(47 * time.Hour)
		assert.Equal(t, "alice", a.user(b))
		time.Sleep(time.Hour)
		assert.Empty(t, a.user(b))
	})
}

func TestNoChangeOfIdleTimeoutLogsAnActiveUserOut(t *testing.T) {
	timeouts := []time.Duration{30 * time.Second, 30 * time.Minute, day, -1}
	for _, before := range timeouts {
		for _, after := range timeouts {
			bubble(t, before.String()+" to "+after.String(), func(t *testing.T) {
				old := newApp(t, session.Config{IdleTimeout: before})
				b, _ := old.loggedIn("alice")
				a := old.twin(session.Config{IdleTimeout: after})
				for range 100 {
					time.Sleep(25 * time.Second)
					assert.Equal(t, "alice", serve(t.Context(), b, a.handler(func(c *call) { c.say(c.load().UserID()) }, nil)).body)
				}
			})
		}
	}
}

func TestALongRequestCanSaveIfOthersKeptTheSessionAlive(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := newApp(t, session.Config{})
		b, _ := a.loggedIn("alice")
		finish := a.start(b, func(c *call) {
			s := c.load()
			c.pause()
			c.ok(note.Set(s, "uploaded"))
		})
		for range 3 {
			time.Sleep(20 * time.Minute)
			a.user(b)
		}
		finish()
		assert.Equal(t, "uploaded", get(a, b, note))
	})
}
