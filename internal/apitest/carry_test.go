package apitest

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/session/session"
)

func TestCarry(t *testing.T) {
	carry := session.Carry(cart, count, cart)
	filled := func(a *app, userID string) browser {
		b := browser{}
		if userID != "" {
			a.login(b, userID)
		}
		set(a, b, cart, []string{"tea"})
		set(a, b, note, "not named")
		return b
	}
	for from, want := range map[string][]string{"": {"tea"}, "alice": {"tea"}, "bob": nil, "Alice": nil} {
		t.Run("from the session of "+from, func(t *testing.T) {
			a := newApp(t, session.Config{})
			b := filled(a, from)
			a.login(b, "alice", carry, nil)
			assert.Equal(t, want, get(a, b, cart))
			a.do(b, func(c *call) { assert.False(t, note.Has(c.load()) || count.Has(c.load())) })
		})
	}
	t.Run("takes this request's unsaved changes", func(t *testing.T) {
		a := newApp(t, session.Config{})
		for _, b := range []browser{{}, filled(a, "")} {
			a.do(b, func(c *call) {
				c.ok(count.Set(c.load(), 7))
				cart.Delete(c.load())
				c.ok(c.RegenerateOnLogin(c.ctx, "alice", carry))
			})
			assert.Equal(t, 7, get(a, b, count))
			assert.Nil(t, get(a, b, cart))
		}
	})
	t.Run("takes a write that lands during the login", func(t *testing.T) {
		a := newApp(t, session.Config{})
		b := filled(a, "")
		a.store.before("Update", func() { set(a.twin(session.Config{}), b.copy(), cart, []string{"tea", "jam"}) })
		id := a.login(b, "alice", carry)
		assert.Equal(t, []string{"tea", "jam"}, get(a, b, cart))
		assert.Equal(t, []string{id}, a.listIDs("alice"))
	})
	t.Run("takes nothing from a session that ends first", func(t *testing.T) {
		a := newApp(t, session.Config{})
		b := filled(a, "alice")
		a.store.before("Update", func() { a.twin(session.Config{}).logout(b.copy()) })
		id := a.login(b, "alice", carry)
		assert.Nil(t, get(a, b, cart))
		assert.Equal(t, []string{id}, a.listIDs("alice"))
	})
	t.Run("takes nothing with a renewed token", func(t *testing.T) {
		a := newApp(t, session.Config{})
		b := filled(a, "alice")
		a.renew(b.copy())
		a.login(b, "alice", carry)
		assert.Nil(t, get(a, b, cart))
	})
	t.Run("cannot exceed MaxSize", func(t *testing.T) {
		a := newApp(t, session.Config{MaxSize: 60})
		b := browser{}
		set(a, b, count, 1)
		a.do(b, func(c *call) {
			c.ok(cart.Set(c.load(), []string{strings.Repeat("x", 30)}))
			set(a, b.copy(), note, strings.Repeat("y", 30))
			assert.ErrorIs(t, c.RegenerateOnLogin(c.ctx, "alice", session.Carry(cart, note)), session.ErrTooLarge)
		})
		assert.Empty(t, a.listIDs("alice"))
	})
}

func TestReauth(t *testing.T) {
	filled := func(a *app, userID string, opts ...session.LoginOption) browser {
		b := browser{}
		if userID != "" {
			a.login(b, userID, append(opts, session.Remember(90*day), session.Idle(day), session.Label("sid"), session.AuthTime(time.Time{}))...)
		}
		set(a, b, note, "kept")
		time.Sleep(time.Minute + time.Microsecond)
		return b
	}
	bubble(t, "keeps the values and the terms, also for a double click", func(t *testing.T) {
		a := newApp(t, session.Config{})
		until := time.Now().Add(2 * day)
		first := filled(a, "alice", session.Until(until))
		old := first.copy()
		for _, b := range []browser{first, old.copy()} {
			assert.Equal(t, time.Until(until).Round(time.Second), a.maxAge(b, session.Reauth()))
			info := a.info(b)
			assert.Equal(t, "kept sid", get(a, b, note)+" "+info.Label)
			assert.WithinDuration(t, time.Now().Add(day), info.ExpiresAt, time.Millisecond)
			assert.WithinDuration(t, time.Now(), info.AuthTime, 0)
		}
		assert.Empty(t, a.user(old))
	})
	bubble(t, "keeps a plain Remember, in format 1", func(t *testing.T) {
		a := newApp(t, session.Config{})
		time.Sleep(time.Microsecond)
		b, _ := a.loggedIn("alice", session.Remember(day))
		time.Sleep(time.Hour - time.Microsecond)
		id := a.login(b, "alice", session.Reauth())
		assert.WithinDuration(t, time.Now().Add(day), a.record(id).Deadline, 0)
		assert.EqualValues(t, 1, a.record(id).Data[0])
	})
	bubble(t, "yields to other options", func(t *testing.T) {
		a := newApp(t, session.Config{})
		b := filled(a, "alice")
		assert.Equal(t, 2*day, a.maxAge(b, session.Label(""), session.Remember(2*day), session.Reauth(), session.Idle(time.Hour)))
		assert.Empty(t, a.info(b).Label)
		assert.WithinDuration(t, time.Now().Add(time.Hour), a.info(b).ExpiresAt, time.Millisecond)
	})
	for _, from := range []string{"", "bob"} {
		bubble(t, "keeps nothing of the session of "+from, func(t *testing.T) {
			a := newApp(t, session.Config{})
			b := filled(a, from)
			assert.Zero(t, a.maxAge(b, session.Reauth()))
			assert.Empty(t, get(a, b, note)+a.info(b).Label)
		})
	}
	bubble(t, "keeps nothing of a session that has ended", func(t *testing.T) {
		a := newApp(t, session.Config{})
		b := filled(a, "alice")
		a.store.before("Update", func() { assert.NoError(t, a.twin(session.Config{}).RevokeUser(t.Context(), "alice")) })
		assert.Zero(t, a.maxAge(b, session.Reauth()))
		assert.Empty(t, get(a, b, note))
	})
}
