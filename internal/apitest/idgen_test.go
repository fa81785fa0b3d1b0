package apitest

import (
	"crypto/sha256"
	"encoding/hex"
	"slices"
	"testing"
	"testing/cryptotest"

	"github.com/gorilla/securecookie"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

func codec(key []byte) *securecookie.SecureCookie {
	return securecookie.New(key, nil).MaxAge(0).SetSerializer(securecookie.NopEncoder{})
}

// openToken returns the token in one of b's cookies: a version, an ID and a secret.
func openToken(t *testing.T, b browser, name string) []byte {
	t.Helper()
	var token []byte
	require.NoError(t, codec(testKey).Decode(name, b[name], &token))
	return token
}

func signToken(t *testing.T, key []byte, name string, token []byte) string {
	t.Helper()
	value, err := codec(key).Encode(name, token)
	require.NoError(t, err)
	return value
}

func TestTokensComeFromCryptoRand(t *testing.T) {
	tokenWithSeed := func(seed uint64) []byte {
		cryptotest.SetGlobalRandom(t, seed)
		b, _ := newApp(t, session.Config{}).loggedIn("alice")
		return openToken(t, b, cookieName)
	}
	first, again, other := tokenWithSeed(1), tokenWithSeed(1), tokenWithSeed(2)
	require.Len(t, first, 1+16+32)
	assert.Equal(t, first, again, "nothing else goes into a token")

	// Every byte of the ID and the secret varies.
	varies := make([]bool, len(first))
	for _, token := range [][]byte{other, tokenWithSeed(3), tokenWithSeed(4)} {
		for i := range token {
			varies[i] = varies[i] || token[i] != first[i]
		}
	}
	assert.NotContains(t, varies[1:], false)
}

func TestADumpOfTheStoreYieldsNoCookie(t *testing.T) {
	a := newApp(t, session.Config{})
	b, id := a.loggedIn("alice")
	token := openToken(t, b, cookieName)
	data := a.record(id).Data

	assert.Equal(t, hex.EncodeToString(token[1:17]), id)
	assert.NotContains(t, string(data), string(token[17:]))
	hash := sha256.Sum256(token[17:])
	assert.Equal(t, append([]byte{1}, hash[:]...), data[:33])

	// Not even together with the signing key.
	forged := browser{cookieName: signToken(t, testKey, cookieName, slices.Concat(token[:17], hash[:]))}
	assert.Empty(t, a.user(forged))
	a.logout(forged.copy())
	a.login(forged, "mallory")
	assert.Equal(t, "alice", a.user(b), "a wrong secret ends nothing")
}
