package main

import (
	"encoding/json"
	"net/http"
	"net/url"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"github.com/oauth2-proxy/mockoidc"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// logoutToken is for alice's session "s1" at the provider, but for the changes.
func (w *world) logoutToken(changes jwt.MapClaims) string {
	token, err := w.provider.sign(changed(w.provider.logoutClaims("alice", "s1"), changes))
	require.NoError(w.t, err)
	return token
}

func (w *world) deliver(token string) int {
	return w.browser().Post(backChannelPath, "logout_token="+url.QueryEscape(token)).Status
}

func (w *world) aliceIn(sid string) *browser {
	b := w.browser()
	require.Equal(w.t, "/account", b.finishWith("/account", jwt.MapClaims{"sid": sid}).Location)
	return b
}

func TestALogoutTokenEndsTheSessionsThatItNames(t *testing.T) {
	for name, c := range map[string]struct {
		changes jwt.MapClaims
		left    []bool
	}{
		"sub and sid":    {nil, []bool{false, false, true, true}},
		"sid alone":      {jwt.MapClaims{"sub": nil}, []bool{false, false, true, true}},
		"sub alone":      {jwt.MapClaims{"sid": nil}, []bool{false, false, false, true}},
		"an unknown sid": {jwt.MapClaims{"sub": nil, "sid": "s3"}, []bool{true, true, true, true}},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			browsers := []*browser{w.aliceIn("s1"), w.aliceIn("s1"), w.aliceIn("s2"), w.browser().logIn("bob")}
			assert.Equal(t, http.StatusOK, w.deliver(w.logoutToken(c.changes)))
			for i, b := range browsers {
				assert.Equal(t, c.left[i], b.loggedIn(), "browser %d", i)
			}
		})
	}
}

func TestALogoutTokenWithASidEndsTheUsersSessionThatHasNone(t *testing.T) {
	w := newWorld(t)
	b := w.aliceIn("")
	assert.Equal(t, http.StatusOK, w.deliver(w.logoutToken(nil)))
	assert.False(t, b.loggedIn())
}

func TestAFlawedLogoutTokenEndsNothing(t *testing.T) {
	w := newWorld(t)
	b := w.aliceIn("s1")
	claims := w.provider.logoutClaims("alice", "s1")
	unsigned, err := jwt.NewWithClaims(jwt.SigningMethodNone, claims).SignedString(jwt.UnsafeAllowNoneSignatureType)
	require.NoError(t, err)
	wellKnownKey, err := mockoidc.DefaultKeypair()
	require.NoError(t, err)
	foreign, err := wellKnownKey.SignJWT(claims)
	require.NoError(t, err)

	for name, token := range map[string]string{
		"empty":            "",
		"unsigned":         unsigned,
		"another key":      foreign,
		"another issuer":   w.logoutToken(jwt.MapClaims{"iss": "another"}),
		"another audience": w.logoutToken(jwt.MapClaims{"aud": "another"}),
		"expired":          w.logoutToken(jwt.MapClaims{"exp": time.Now().Add(-time.Minute).Unix()}),
		"no exp":           w.logoutToken(jwt.MapClaims{"exp": nil}),
		"no iat":           w.logoutToken(jwt.MapClaims{"iat": nil}),
		"a future iat":     w.logoutToken(jwt.MapClaims{"iat": time.Now().Add(time.Hour).Unix()}),
		"no jti":           w.logoutToken(jwt.MapClaims{"jti": nil}),
		"no sub or sid":    w.logoutToken(jwt.MapClaims{"sub": nil, "sid": nil}),
		"a nonce":          w.logoutToken(jwt.MapClaims{"nonce": "n"}),
		"no events":        w.logoutToken(jwt.MapClaims{"events": nil}),
		"another event":    w.logoutToken(jwt.MapClaims{"events": json.RawMessage(`{"another":{}}`)}),
		"a null event":     w.logoutToken(jwt.MapClaims{"events": map[string]any{logoutEvent: nil}}),
	} {
		assert.Equal(t, http.StatusBadRequest, w.deliver(token), name)
		require.True(t, b.loggedIn(), name)
	}
}

func TestAReplayedLogoutTokenDoesNotEndALaterLogin(t *testing.T) {
	w := newWorld(t)
	token := w.logoutToken(jwt.MapClaims{"sid": nil})
	require.Equal(t, http.StatusOK, w.deliver(token))
	b := w.aliceIn("s2")
	assert.Equal(t, http.StatusBadRequest, w.deliver(token))
	assert.True(t, b.loggedIn())
}

func TestALogoutThatTheStoreFailedCanBeSentAgain(t *testing.T) {
	w := newWorld(t)
	b, token := w.aliceIn("s1"), w.logoutToken(nil)
	w.store.down.Store(true)
	assert.Equal(t, http.StatusServiceUnavailable, w.deliver(token))
	w.store.down.Store(false)
	assert.Equal(t, http.StatusOK, w.deliver(token))
	assert.False(t, b.loggedIn())
}

func TestALogoutThatOvertakesTheCallbackStillCounts(t *testing.T) {
	w := newWorld(t)
	for _, logOut := range []func(*browser){
		func(b *browser) { b.Post(w.provider.mock.Addr()+"/sign-out", "") },
		func(*browser) { w.deliver(w.logoutToken(jwt.MapClaims{"sid": nil})) },
	} {
		b := w.browser()
		callback := b.signIn(b.start("/account"), "alice")
		logOut(b)
		b.assertRefused(b.Get(callback), errSignedOut)
		assert.Empty(t, w.sessionsOf("alice"))
	}
}
