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
