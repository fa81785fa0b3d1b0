package apitest

import (
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

func TestJunkGivesAnAnonymousSessionWithNoStoreCallAndNoLog(t *testing.T) {
	a := newApp(t, session.Config{})
	b, _ := a.loggedIn("alice")
	value := b[cookieName]
	a.store.takeCalls()

	const megabyte = 1 << 20
	junk := []string{
		strings.Repeat(";", megabyte),
		cookieName + "=" + strings.Repeat("A", megabyte),
		strings.Repeat(cookieName+"=x;", megabyte/16),
		cookieName + `="`,
		cookieName + "=" + value[:len(value)-1],
		cookieName + "=" + value + "A",
		cookieName + "=" + signToken(t, otherKey, cookieName, openToken(t, b, cookieName)),
		cookieName + "=" + signToken(t, testKey, "__Host-other", openToken(t, b, cookieName)),
		cookieName + "=" + signToken(t, testKey, cookieName, slices.Concat([]byte{2}, openToken(t, b, cookieName)[1:])),
	}
	for i := range value {
		changed := []byte(value)
		changed[i]++ // in the last letter this changes only spare bits
		junk = append(junk, cookieName+"="+string(changed))
	}
	for _, line := range junk {
		assert.Empty(t, a.user(browser{}, withHeader("Cookie", line)))
	}
	assert.Empty(t, a.store.takeCalls())
	assert.Empty(t, a.logged())
}

func TestDeadCookiesAndMarkersYieldToALiveOne(t *testing.T) {
	a := newApp(t, session.Config{})
	live, _ := a.loggedIn("alice")
	replaced := live.copy()
	a.login(live, "alice")
	renewed := live.copy()
	a.renew(live)
	dead, _ := a.loggedIn("mallory")
	a.logout(dead.copy())

	all := []browser{{cookieName: "junk"}, dead, replaced, renewed, live}
	for range all {
		all = append(all[1:], all[0])
		assert.Equal(t, "alice", a.user(browser{}, withCookies(all...)))
	}

	a.do(browser{}, func(c *call) { c.ok(c.RegenerateOnLogin(c.ctx, "bob")) }, withCookies(all...))
	assert.Empty(t, a.user(live))
}

func TestTwoLiveCookiesAreAmbiguous(t *testing.T) {
	for name, end := range map[string]func(*call){
		"a login ends both": func(c *call) {
			c.ok(c.RegenerateOnLogin(c.ctx, "alice", session.Carry(note)))
			assert.Empty(c.t, read(c, note))
		},
		"a logout ends both": func(c *call) { c.ok(c.Logout(c.ctx)) },
	} {
		t.Run(name, func(t *testing.T) {
			a := newApp(t, session.Config{})
			own, _ := a.loggedIn("alice")
			set(a, own, note, "private")
			planted, _ := a.loggedIn("mallory")
			assert.Zero(t, a.info(browser{}, withCookies(own, planted)))
			assert.Zero(t, a.info(browser{}, withCookies(planted, own)))

			require.Len(t, a.do(browser{}, end, withCookies(planted, own)).cookies, 1)
			assert.Empty(t, a.user(own))
			assert.Empty(t, a.user(planted))
		})
	}
}

func TestMoreThanEightCookiesAreAmbiguousWithNoStoreCall(t *testing.T) {
	a := newApp(t, session.Config{})
	b, _ := a.loggedIn("alice")
	dead, _ := a.loggedIn("mallory")
	a.logout(dead.copy())
	eight := append(slices.Repeat([]browser{dead}, 7), b)
	assert.Equal(t, "alice", a.user(browser{}, withCookies(eight...)))

	a.store.takeCalls()
	nine := withCookies(append(eight, dead)...)
	assert.Empty(t, a.user(browser{}, nine))
	assert.Empty(t, a.store.takeCalls())

	a.do(b, func(c *call) { c.ok(c.Logout(c.ctx)) }, nine)
	assert.Empty(t, b, "a logout still deletes the cookie")
}

func TestJunkCookiesNeitherHideASessionNorStopItsLogout(t *testing.T) {
	a := newApp(t, session.Config{})
	b, id := a.loggedIn("alice")
	forged := browser{cookieName: signToken(t, otherKey, cookieName, openToken(t, b, cookieName))}
	cookies := withCookies(slices.Concat(slices.Repeat([]browser{{cookieName: "junk"}}, 1000), slices.Repeat([]browser{forged}, 63), []browser{b})...)
	assert.Equal(t, "alice", a.user(browser{}, cookies))
	a.do(browser{}, func(c *call) { c.ok(c.Logout(c.ctx)) }, cookies)
	assert.False(t, a.stored(id))
}

func TestALoginOrLogoutEndsMoreThanEightSessions(t *testing.T) {
	for _, end := range []func(*call) error{tokenChanges["login"], func(c *call) error { return c.Logout(c.ctx) }} {
		a := newApp(t, session.Config{})
		all := make([]browser, 12)
		for i := range all {
			all[i], _ = a.loggedIn("bob")
		}
		a.do(browser{}, func(c *call) { c.ok(end(c)) }, withCookies(all...))
		assert.Empty(t, a.listIDs("bob"))
	}
}

func TestPastTheLimitOnSignaturesNoSessionOpensAndLogoutSaysSo(t *testing.T) {
	a := newApp(t, session.Config{})
	planted, _ := a.loggedIn("mallory")
	own, _ := a.loggedIn("alice")
	forged := browser{cookieName: signToken(t, otherKey, cookieName, openToken(t, own, cookieName))}
	cookies := withCookies(slices.Concat([]browser{planted}, slices.Repeat([]browser{forged}, 63), []browser{own})...)
	assert.Empty(t, a.user(browser{}, cookies))
	a.do(own, func(c *call) { assert.ErrorContains(t, c.Logout(c.ctx), "too many cookies") }, cookies)
	assert.Empty(t, own)
	assert.Empty(t, a.listIDs("mallory"))
}

func TestLogoutRemembersThatItCouldNotSeeEveryCookie(t *testing.T) {
	for name, first := range map[string]func(*call){
		"second Logout": func(c *call) { assert.Error(t, c.Logout(c.ctx)) },
		"after a login": func(c *call) { _ = c.RegenerateOnLogin(c.ctx, "alice") },
	} {
		a := newApp(t, session.Config{})
		b, id := a.loggedIn("alice")
		junk := strings.Repeat(cookieName+"="+strings.Repeat("x", 152)+"; ", 64)
		var err error
		a.do(browser{}, func(c *call) { first(c); err = c.Logout(c.ctx) }, withHeader("Cookie", junk+b.header()))
		assert.False(t, err == nil && a.stored(id), "%s: Logout returned nil, and the record lives", name)
	}
}

func TestLoginSecretIsCheckedOnEveryLoad(t *testing.T) {
	a := newApp(t, session.Config{LoginSecret: true})
	b, id := a.loggedIn("alice")
	set(a, b, note, "private")
	other, _ := a.loggedIn("alice")
	secret := openToken(t, b, loginCookieName)[17:]
	assert.NotEqual(t, openToken(t, b, cookieName)[17:], secret)
	assert.NotContains(t, string(a.record(id).Data), string(secret))

	for name, wrong := range map[string]browser{
		"no secret":         {cookieName: b[cookieName]},
		"no token":          {loginCookieName: b[loginCookieName]},
		"another login's":   {cookieName: b[cookieName], loginCookieName: other[loginCookieName]},
		"the token as both": {cookieName: b[cookieName], loginCookieName: b[cookieName]},
		"the secret twice":  {cookieName: b[loginCookieName], loginCookieName: b[loginCookieName]},
	} {
		assert.Zero(t, a.info(wrong), name)
		assert.Empty(t, get(a, wrong, note), name)
	}
	a.renew(b)
	assert.Equal(t, "alice", a.user(b))

	earlier, earlierID := a.twin(session.Config{}).loggedIn("bob")
	assert.Empty(t, a.user(earlier), "a login from before the option was on")
	assert.Equal(t, []string{a.login(earlier, "bob")}, a.listIDs("bob"), "logging in again ends %s", earlierID)

	anonymous := browser{}
	assert.Len(t, set(a, anonymous, note, "x").cookies, 1)
	assert.Equal(t, "x", get(a, anonymous, note))
}
