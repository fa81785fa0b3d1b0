package production_test

import (
	"bytes"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"net/http"
	"os"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/integration/internal/visitor"
)

func deriveKey(secret string) ([]byte, error) {
	if len(secret) < 32 { // HKDF would make a key of anything, even of ""
		return nil, errors.New("the app's secret needs 32 or more random characters")
	}
	return hkdf.Key(sha256.New, []byte(secret), nil, "myapp session cookies", 32)
}

// loginLasts logs in under the first keys, and reports whether each later deploy knows the user.
func loginLasts(t *testing.T, deploys ...[][]byte) bool {
	store := session.NewMemoryStore(session.MemoryConfig{})
	user := visitor.InProcess(t, newApp(t, session.Config{Store: store, SigningKeys: deploys[0]}))
	user.Post("/login")
	for _, keys := range deploys[1:] {
		if user.To(newApp(t, session.Config{Store: store, SigningKeys: keys})).Get("/address").StatusCode != http.StatusOK {
			return false
		}
	}
	return true
}

func TestKeysFromTheEnvironmentRotateAndAreNotDecoded(t *testing.T) {
	keysOf := func(variable string) [][]byte {
		t.Setenv("SESSION_KEYS", variable)
		return session.Config{
			SigningKeys: bytes.Fields([]byte(os.Getenv("SESSION_KEYS"))),
		}.SigningKeys
	}
	decoded := newKeys()
	old, next := base64.StdEncoding.EncodeToString(decoded[0]), string(newKeys()[0])
	assert.True(t, loginLasts(t, keysOf(old+"\n"), keysOf(old+" "+next), keysOf(next+" "+old)))
	assert.False(t, loginLasts(t, keysOf(old), keysOf(next)))
	assert.False(t, loginLasts(t, decoded, keysOf(old)), "the text is another key than the bytes that it encodes")
}

func TestADerivedKeyIsTheSameAtEachStartAndNeedsASecret(t *testing.T) {
	keysOf := func(secret string) [][]byte {
		key, err := deriveKey(secret)
		require.NoError(t, err)
		return [][]byte{key}
	}
	secret := rand.Text() + rand.Text()
	assert.True(t, loginLasts(t, keysOf(secret), keysOf(secret)))
	assert.False(t, loginLasts(t, keysOf(secret), keysOf(secret+"x")))
	for _, weak := range []string{"", "hunter2"} {
		_, err := deriveKey(weak)
		assert.Error(t, err)
	}
}
