package main

import (
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestTheSessionTakesItsTermsFromTheIDToken(t *testing.T) {
	b := newWorld(t).browser()
	proved, expiry := time.Now().Add(-time.Hour).Unix(), time.Now().Add(10*time.Minute).Unix()
	b.finishWith("/account", jwt.MapClaims{"auth_time": proved, "exp": expiry, "sid": "s1", "name": "Al"})
	all := b.sessionsOf("alice")
	require.Len(t, all, 1)
	assert.Equal(t, proved, all[0].AuthTime.Unix())
	assert.Equal(t, expiry, all[0].ExpiresAt.Unix())
	assert.Equal(t, "s1", all[0].Label)
	assert.Contains(t, b.get("/account").body, "<h1>Al's account")
}

func TestASilentSignOnIsNoRecentLogin(t *testing.T) {
	w := newWorld(t)
	for _, authTime := range []any{nil, time.Now().Add(-time.Hour).Unix()} {
		b := w.browser()
		old := jwt.MapClaims{"auth_time": authTime}
		b.assertRefused(b.finishWith("/billing", old), errNotRecent)

		b.finishWith("/account", old)
		assert.Contains(t, b.get("/account").body, "<h1>alice's account")
		again := b.start("/billing")
		assert.Equal(t, "60", w.parse(again).Query().Get("max_age"))
		assert.Equal(t, "/billing", b.get(b.signIn(again, "alice")).location)
		assert.Equal(t, http.StatusOK, b.get("/billing").status)
	}
}

func TestAFlawedIDTokenLogsNobodyIn(t *testing.T) {
	w := newWorld(t)
	for _, flaw := range []jwt.MapClaims{
		{"nonce": nil}, {"nonce": "another"}, {"aud": "another"}, {"iss": "another"},
		{"exp": time.Now().Add(-time.Minute).Unix()}, {"auth_time": "today"},
	} {
		b := w.browser()
		b.assertRefused(b.finishWith("/account", flaw), errUnconfirmed)
	}
}

func TestACallbackThatThisBrowserDidNotStartIsRefused(t *testing.T) {
	w := newWorld(t)
	bob, b := w.browser(), w.browser()
	callback := bob.signIn(bob.start("/account"), "bob")
	b.assertRefused(b.get(callback), errNotStarted)
	own := b.start("/account")
	b.assertRefused(b.get(callback), errNotStarted)
	b.assertRefused(b.get(w.with(callback, "state", "")), errNotStarted)
	assert.Equal(t, "/account", b.get(b.signIn(own, "alice")).location, "its own login still works")
}

func TestACodeIsUselessWithoutItsOwnVerifier(t *testing.T) {
	w := newWorld(t)
	alice, b := w.browser(), w.browser()
	own := w.parse(b.start("/account")).Query()
	assert.Equal(t, "S256", own.Get("code_challenge_method"))
	// With the same nonce, only PKCE tells the two logins apart.
	leaked := alice.signIn(w.with(alice.start("/account"), "nonce", own.Get("nonce")), "alice")
	b.assertRefused(b.get(w.with(leaked, "state", own.Get("state"))), errUnconfirmed)
}

func TestACallbackWorksOnce(t *testing.T) {
	b := newWorld(t).browser()
	callback := b.signIn(b.start("/account"), "alice")
	copied := b.snapshot()
	b.get(callback)
	require.True(t, b.loggedIn())
	b.read(b.client.PostForm(b.url+"/logout", nil))
	b.assertRefused(b.get(callback), errNotStarted)
	copied.assertRefused(copied.get(callback), errUnconfirmed)
}

func TestTheUserIsToldWhenTheProviderSaysNoOrIsDown(t *testing.T) {
	b := newWorld(t).browser()
	b.assertRefused(b.get(b.with(b.signIn(b.start("/account"), "alice"), "error", "access_denied")), errDenied)
	callback := b.signIn(b.start("/account"), "alice")
	b.provider.close()
	b.assertRefused(b.get(callback), errUnconfirmed)
}

func TestTheReturnURLStaysOnTheSite(t *testing.T) {
	b := newWorld(t).browser()
	landing := func(target string) string {
		return b.get(b.signIn(b.start("/login?return="+url.QueryEscape(target)), "alice")).location
	}
	assert.Equal(t, "/account?a=1&b=%2F", landing("/account?a=1&b=%2F"))
	for _, target := range []string{
		"", "*", "account", "https://other.invalid/", "https:other.invalid", "javascript:alert(1)",
		"//other.invalid", "///other.invalid", `/\other.invalid`, `/a/../\other.invalid`, " //other.invalid",
		"/\t/other.invalid", "/\n/other.invalid", "/" + strings.Repeat("a", maxReturnLen),
	} {
		assert.Equal(t, "/", landing(target), "%q", target)
	}
}

func TestASecondTabsLoginKeepsTheValuesOfTheSameUserOnly(t *testing.T) {
	w := newWorld(t)
	for user, want := range map[string]string{"alice": `id="views">2<`, "bob": `id="views">1<`} {
		b := w.browser()
		first, second := b.start("/account?tab=1"), b.start("/account?tab=2")
		assert.Equal(t, "/account?tab=1", b.get(b.signIn(first, "alice")).location)
		b.get("/account")
		assert.Equal(t, "/account?tab=2", b.get(b.signIn(second, user)).location)
		assert.Contains(t, b.get("/account").body, want)
	}
}

func TestACallbackThatCarriesTheReplacedCookieStillLogsIn(t *testing.T) {
	b := newWorld(t).browser().logIn("alice")
	first, second := b.signIn(b.start("/login?return=/a"), "alice"), b.signIn(b.start("/login?return=/b"), "alice")
	slow := b.snapshot()
	assert.Equal(t, "/a", b.get(first).location)
	assert.Equal(t, "/b", slow.get(second).location)
	assert.True(t, b.loggedIn())
	assert.True(t, slow.loggedIn(), "so it does not matter which cookie the browser keeps")
}

func TestAPageThatAnotherTabsLoginOvertakesComesBackWithoutAsking(t *testing.T) {
	b := newWorld(t).browser()
	second := b.start("/billing")
	b.logIn("alice")
	slow := b.snapshot()
	b.get(b.signIn(second, "alice"))

	bounced := slow.get("/account")
	b.client.Jar.SetCookies(b.parse(b.url), bounced.cookies)
	assert.True(t, b.loggedIn())
	assert.Equal(t, "/account", b.get(b.get(bounced.location).location).location)
}

func TestAnotherSiteCannotLogTheUserOut(t *testing.T) {
	b := newWorld(t).browser().logIn("alice")
	req, err := http.NewRequest(http.MethodPost, b.url+"/logout", nil)
	require.NoError(t, err)
	req.Header.Set("Sec-Fetch-Site", "cross-site")
	assert.Equal(t, http.StatusForbidden, b.read(b.client.Do(req)).status)
	assert.True(t, b.loggedIn())
}

func TestThePageAfterALogoutSaysSoOnce(t *testing.T) {
	b := newWorld(t).browser().logIn("alice")
	require.Equal(t, "/", b.read(b.client.PostForm(b.url+"/logout", nil)).location)
	assert.Contains(t, b.get("/").body, "You have logged out")
	assert.NotContains(t, b.get("/").body, "You have logged out")
	assert.False(t, b.loggedIn())
}
