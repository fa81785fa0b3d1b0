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
	assert.Contains(t, b.Get("/account").Body, "<h1>Al's account")
}

func TestASilentSignOnIsNoRecentLogin(t *testing.T) {
	w := newWorld(t)
	for _, authTime := range []any{nil, time.Now().Add(-time.Hour).Unix()} {
		b := w.browser()
		old := jwt.MapClaims{"auth_time": authTime}
		b.assertRefused(b.finishWith("/billing", old), errNotRecent)

		b.finishWith("/account", old)
		assert.Contains(t, b.Get("/account").Body, "<h1>alice's account")
		again := b.start("/billing")
		assert.Equal(t, "60", w.parse(again).Query().Get("max_age"))
		assert.Equal(t, "/billing", b.Get(b.signIn(again, "alice")).Location)
		assert.Equal(t, http.StatusOK, b.Get("/billing").Status)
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
	b.assertRefused(b.Get(callback), errNotStarted)
	own := b.start("/account")
	b.assertRefused(b.Get(callback), errNotStarted)
	b.assertRefused(b.Get(w.with(callback, "state", "")), errNotStarted)
	assert.Equal(t, "/account", b.Get(b.signIn(own, "alice")).Location, "its own login still works")
}

func TestACodeIsUselessWithoutItsOwnVerifier(t *testing.T) {
	w := newWorld(t)
	alice, b := w.browser(), w.browser()
	own := w.parse(b.start("/account")).Query()
	assert.Equal(t, "S256", own.Get("code_challenge_method"))
	// With the same nonce, only PKCE tells the two logins apart.
	leaked := alice.signIn(w.with(alice.start("/account"), "nonce", own.Get("nonce")), "alice")
	b.assertRefused(b.Get(w.with(leaked, "state", own.Get("state"))), errUnconfirmed)
}

func TestACallbackWorksOnce(t *testing.T) {
	b := newWorld(t).browser()
	callback := b.signIn(b.start("/account"), "alice")
	copied := b.snapshot()
	b.Get(callback)
	require.True(t, b.loggedIn())
	b.Post("/logout", "")
	b.assertRefused(b.Get(callback), errNotStarted)
	copied.assertRefused(copied.Get(callback), errUnconfirmed)
}

func TestTheUserIsToldWhenTheProviderSaysNoOrIsDown(t *testing.T) {
	b := newWorld(t).browser()
	b.assertRefused(b.Get(b.with(b.signIn(b.start("/account"), "alice"), "error", "access_denied")), errDenied)
	callback := b.signIn(b.start("/account"), "alice")
	b.provider.close()
	b.assertRefused(b.Get(callback), errUnconfirmed)
}

func TestTheReturnURLStaysOnTheSite(t *testing.T) {
	b := newWorld(t).browser()
	landing := func(target string) string {
		return b.Get(b.signIn(b.start("/login?next="+url.QueryEscape(target)), "alice")).Location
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
		assert.Equal(t, "/account?tab=1", b.Get(b.signIn(first, "alice")).Location)
		b.Get("/account")
		assert.Equal(t, "/account?tab=2", b.Get(b.signIn(second, user)).Location)
		assert.Contains(t, b.Get("/account").Body, want)
	}
}

func TestACallbackThatCarriesTheReplacedCookieStillLogsIn(t *testing.T) {
	b := newWorld(t).browser().logIn("alice")
	first, second := b.signIn(b.start("/login?next=/a"), "alice"), b.signIn(b.start("/login?next=/b"), "alice")
	slow := b.snapshot()
	assert.Equal(t, "/a", b.Get(first).Location)
	assert.Equal(t, "/b", slow.Get(second).Location)
	assert.True(t, b.loggedIn())
	assert.True(t, slow.loggedIn(), "so it does not matter which cookie the browser keeps")
}

func TestAPageThatAnotherTabsLoginOvertakesComesBackWithoutAsking(t *testing.T) {
	b := newWorld(t).browser()
	second := b.start("/billing")
	b.logIn("alice")
	slow := b.snapshot()
	b.Get(b.signIn(second, "alice"))

	bounced := slow.Get("/account")
	b.SetCookies(bounced.Cookies)
	assert.True(t, b.loggedIn())
	assert.Equal(t, "/account", b.Get(b.Get(b.start(bounced.Location)).Location).Location)
}

func TestAnotherSiteCannotLogTheUserOut(t *testing.T) {
	b := newWorld(t).browser().logIn("alice")
	req := b.Request(http.MethodPost, "/logout", "")
	req.Header.Set("Sec-Fetch-Site", "cross-site")
	assert.Equal(t, http.StatusForbidden, b.Do(req).Status)
	assert.True(t, b.loggedIn())
}

func TestThePageAfterALogoutSaysSoOnce(t *testing.T) {
	b := newWorld(t).browser().logIn("alice")
	require.Equal(t, "/", b.Post("/logout", "").Location)
	assert.Contains(t, b.Get("/").Body, "You have logged out")
	assert.NotContains(t, b.Get("/").Body, "You have logged out")
	assert.False(t, b.loggedIn())
}

func TestAScriptThatIsTurnedAwayStartsNoLogin(t *testing.T) {
	b := newWorld(t).browser()
	req := b.Request(http.MethodGet, "/account", "")
	req.Header.Set("Accept", "application/json")
	assert.Equal(t, http.StatusUnauthorized, b.Do(req).Status)
	assert.Empty(t, b.Cookies())
}
