package apitest

import (
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

// maxAge logs b in as alice, and returns the cookie's Max-Age.
func (a *app) maxAge(b browser, opts ...session.LoginOption) time.Duration {
	resp := a.do(b, func(c *call) { c.ok(c.RegenerateOnLogin(c.ctx, "alice", opts...)) })
	require.NotEmpty(a.t, resp.cookies)
	return time.Duration(resp.cookies[0].MaxAge) * time.Second
}

func TestABadOptionFailsTheLoginAndChangesNothing(t *testing.T) {
	a := newApp(t, session.Config{})
	b, _ := a.loggedIn("bob")
	a.store.takeCalls()
	for name, opts := range map[string][]session.LoginOption{
		"Idle":  {session.Idle(0), session.Idle(-time.Hour), session.Idle(900)},
		"Until": {session.Until(time.Time{}), session.Until(time.Now())},
		"Label": {session.Label(strings.Repeat("x", 256)), session.Label("\xff")},
	} {
		for _, opt := range opts {
			assert.Empty(t, a.do(b, func(c *call) { assert.ErrorContains(t, c.RegenerateOnLogin(c.ctx, "alice", opt), name) }).cookies)
		}
	}
	assert.Empty(t, a.store.takeCalls())
}

func TestIdle(t *testing.T) {
	bubble(t, "slides a Remember, up to its end", func(t *testing.T) {
		a, busy, away := newApp(t, session.Config{}), browser{}, browser{}
		for _, b := range []browser{busy, away} {
			assert.Equal(t, 100*day, a.maxAge(b, session.Idle(30*day), session.Remember(100*day)))
		}
		for range 3 {
			time.Sleep(30*day - time.Second)
			assert.Equal(t, "alice", a.user(busy))
		}
		assert.Empty(t, a.user(away))
		time.Sleep(11 * day)
		assert.Empty(t, a.user(busy))
	})
	for _, cfg := range []time.Duration{-1, time.Minute, 0} {
		bubble(t, "outranks IdleTimeout "+cfg.String(), func(t *testing.T) {
			a, b := newApp(t, session.Config{IdleTimeout: cfg}), browser{}
			assert.Zero(t, a.maxAge(b, session.Idle(5*time.Minute)))
			time.Sleep(5*time.Minute - time.Second)
			assert.Equal(t, "alice", a.user(b))
			time.Sleep(5 * time.Minute)
			assert.Empty(t, a.user(b))
		})
	}
	bubble(t, "records activity once a minute", func(t *testing.T) {
		a := newApp(t, session.Config{})
		b, _ := a.loggedIn("alice", session.Idle(10*time.Hour))
		time.Sleep(59 * time.Second)
		assert.Equal(t, 59*time.Second, time.Since(a.info(b).LastSeenAt))
		time.Sleep(time.Second)
		assert.Zero(t, time.Since(a.info(b).LastSeenAt))
	})
}

func TestUntil(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := newApp(t, session.Config{IdleTimeout: -1}), browser{}
		until := func(d time.Duration) session.LoginOption { return session.Until(time.Now().Add(d)) }
		for _, tc := range []struct {
			until        []time.Duration
			remember     session.LoginOption
			life, maxAge time.Duration
		}{
			{[]time.Duration{time.Hour}, nil, time.Hour, 0},
			{[]time.Duration{day}, nil, 12 * time.Hour, 0},
			{[]time.Duration{1<<63 - 1}, nil, 12 * time.Hour, 0},
			{[]time.Duration{time.Hour, 2 * time.Hour}, nil, time.Hour, 0},
			{[]time.Duration{day}, session.Remember(2 * day), day, day},
			{[]time.Duration{2 * day}, session.Remember(day), day, day},
		} {
			var opts []session.LoginOption
			for _, d := range tc.until {
				opts = append(opts, until(d))
			}
			assert.Equal(t, tc.maxAge, a.maxAge(b, append(opts, tc.remember)...))
			time.Sleep(tc.life - time.Millisecond)
			assert.Equal(t, "alice", a.user(b))
			time.Sleep(time.Millisecond)
			assert.Empty(t, a.user(b))
		}

		a.login(b, "bob")
		a.store.before("Get", func() { time.Sleep(time.Second) })
		a.do(b, func(c *call) {
			assert.ErrorContains(t, c.RegenerateOnLogin(c.ctx, "alice", until(time.Second)), "Until")
		})
		assert.Equal(t, "bob", a.user(b))
	})
}

func TestRequireRecentLoginGoesByAuthTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, now := newApp(t, session.Config{}), time.Now()
		for _, tc := range []struct {
			given, want time.Time
			recentFor   time.Duration // the least maxAge that lets it through
		}{
			{now.Add(-time.Hour), now.Add(-time.Hour), time.Hour + 1},
			{now.Add(time.Hour), now, 1},
			{time.Unix(0, 0), time.Unix(0, 0), now.Sub(time.Unix(0, 0)) + 1},
			{time.Time{}, time.Time{}, 0},
		} {
			b, _ := a.loggedIn("alice", session.AuthTime(tc.given))
			a.renew(b)
			assert.True(t, a.info(b).AuthTime.Equal(tc.want), tc.given)
			assert.True(t, a.info(b).CreatedAt.Equal(now))
			status := func(maxAge time.Duration) int {
				return a.send(b.header(), a.Middleware(a.RequireRecentLogin(maxAge, nil)(okHandler))).status
			}
			if tc.recentFor == 0 {
				assert.Equal(t, http.StatusUnauthorized, status(1<<63-1))
				continue
			}
			assert.Equal(t, http.StatusUnauthorized, status(tc.recentFor-1))
			assert.Equal(t, http.StatusOK, status(tc.recentFor))
		}
	})
}

func TestListShowsTheLabel(t *testing.T) {
	a, label := newApp(t, session.Config{}), strings.Repeat("あ", 85)
	b, _ := a.loggedIn("alice", session.Label(label))
	set(a, b, note, "x")
	infos, err := a.List(t.Context(), "alice")
	require.NoError(t, err)
	assert.Equal(t, label, infos[0].Label)
}

func TestRememberOutlastsBothTimeoutsAndARenew(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := newApp(t, session.Config{LoginSecret: true})
		b := browser{}
		resp := a.do(b, func(c *call) { c.ok(c.RegenerateOnLogin(c.ctx, "alice", session.Remember(90*day))) })
		require.Len(t, resp.cookies, 2)
		for _, c := range resp.cookies {
			assert.Equal(t, 90*86400, c.MaxAge)
		}

		time.Sleep(45 * day)
		restarted := a.twin(session.Config{LoginSecret: true})
		assert.True(t, restarted.info(b).Remembered)
		assert.Equal(t, 45*86400, restarted.renew(b).cookies[0].MaxAge)
		time.Sleep(45*day - time.Second)
		assert.Equal(t, "alice", a.user(b))
		time.Sleep(time.Second)
		assert.Empty(t, a.user(b))

		resp = a.do(b, func(c *call) { c.ok(c.RegenerateOnLogin(c.ctx, "alice", session.Remember(1000*day))) })
		assert.Equal(t, 400*86400, resp.cookies[0].MaxAge)
		assert.WithinDuration(t, time.Now().Add(400*day), a.info(b).ExpiresAt, 0)

		resp = a.do(b, func(c *call) { c.ok(c.RegenerateOnLogin(c.ctx, "alice")) })
		assert.Zero(t, resp.cookies[0].MaxAge, "the next login decides anew")
		assert.False(t, a.info(b).Remembered)
	})
}

func TestWith(t *testing.T) {
	t.Run("is part of the login's one write", func(t *testing.T) {
		a := newApp(t, session.Config{})
		b, _ := a.loggedIn("alice", note.With("needs second factor"), cart.With([]string{"tea"}))
		assert.Equal(t, []string{"Create"}, a.store.takeCalls())
		assert.Equal(t, "needs second factor", get(a, b, note))
		assert.Equal(t, []string{"tea"}, get(a, b, cart))
	})
	t.Run("wins over Carry, Reauth and an earlier With, also on a second click", func(t *testing.T) {
		for _, keep := range []session.LoginOption{session.Carry(note, count), session.Reauth()} {
			a := newApp(t, session.Config{})
			old, _ := a.loggedIn("alice", note.With("old"), count.With(1))
			first, second := old.copy(), old.copy()
			a.login(first, "alice", note.With("earlier"), note.With("new"), keep)
			a.login(second, "alice", keep, count.With(2))
			assert.Equal(t, []any{"new", 1}, []any{get(a, first, note), get(a, first, count)})
			assert.Equal(t, []any{"old", 2}, []any{get(a, second, note), get(a, second, count)})
		}
	})
	t.Run("fails the login for what Set would refuse", func(t *testing.T) {
		a := newApp(t, session.Config{MaxSize: 100})
		b, id := a.loggedIn("bob", count.With(1))
		before := a.record(id)
		for want, opt := range map[string]session.LoginOption{
			"UTF-8":       note.With("\xff"),
			"unsupported": session.Key[func()]("f").With(func() {}),
			"MaxSize":     note.With(strings.Repeat("x", 100)),
		} {
			resp := a.do(b, func(c *call) { assert.ErrorContains(t, c.RegenerateOnLogin(c.ctx, "alice", opt), want) })
			assert.Empty(t, resp.cookies)
			assert.Equal(t, before, a.record(id))
			assert.Empty(t, a.listIDs("alice"))
		}
	})
}

func TestRememberGuestsKeepsACartAndNotALogin(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := newApp(t, session.Config{RememberGuests: 30 * day}), browser{}
		assert.Equal(t, 30*86400, set(a, b, note, "tea").cookies[0].MaxAge)
		abandoned := browser{}
		set(a, abandoned, note, "tea")

		time.Sleep(29 * day)
		assert.Equal(t, 86400, a.renew(b).cookies[0].MaxAge)
		assert.Zero(t, a.maxAge(b, session.Carry(note), session.Reauth()))
		assert.Equal(t, "tea", get(a, b, note))
		time.Sleep(30 * time.Minute)
		assert.Empty(t, a.user(b))

		assert.Equal(t, "tea", get(a, abandoned, note))
		time.Sleep(day)
		assert.Empty(t, get(a, abandoned, note))
		assert.Equal(t, 400*86400, set(a.twin(session.Config{RememberGuests: 999 * day}), browser{}, note, "x").cookies[0].MaxAge)
	})
}

func TestReauthKeepsUntilUnlessItIsGivenAnother(t *testing.T) {
	for name, tc := range map[string]struct {
		until time.Duration
		opt   session.LoginOption
	}{
		"remembered":        {3 * time.Hour, session.Remember(30 * day)},
		"not remembered":    {3 * time.Hour, nil},
		"past the lifetime": {13 * time.Hour, nil},
	} {
		bubble(t, name, func(t *testing.T) {
			a, until := newApp(t, session.Config{IdleTimeout: -1}), time.Now().Add(tc.until)
			b, _ := a.loggedIn("alice", tc.opt, session.Until(until))
			for range 2 {
				time.Sleep(time.Hour)
				a.login(b, "alice", session.Reauth())
				assert.WithinDuration(t, until, a.info(b).ExpiresAt, 0)
			}
			a.login(b, "alice", session.Reauth(), session.Until(until.Add(time.Minute)))
			assert.WithinDuration(t, until.Add(time.Minute), a.info(b).ExpiresAt, 0)
			a.login(b, "alice")
			assert.WithinDuration(t, time.Now().Add(12*time.Hour), a.info(b).ExpiresAt, 0)
		})
	}
}
