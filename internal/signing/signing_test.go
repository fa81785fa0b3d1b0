package signing

import (
	"crypto/sha256"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session/internal/fuzztest"
)

var (
	oldKey  = []byte("0123456789abcdefghijklmnopqrstuv")
	newKey  = []byte("vutsrqponmlkjihgfedcba9876543210")
	payload = strings.Repeat("p", 49)
)

type parsed struct {
	payload string
	key     int
}

func newSigner(name string, keys ...[]byte) *Signer[parsed] {
	return New(name, keys, func(payload []byte, key int) (parsed, bool) { return parsed{string(payload), key}, true })
}

func TestAValueVerifiesOnlyUnderItsNameAndKey(t *testing.T) {
	value, err := newSigner("id", oldKey).Sign([]byte(payload))
	require.NoError(t, err)
	got, ok := newSigner("id", newKey, oldKey).Verify(value)
	assert.True(t, ok)
	assert.Equal(t, parsed{payload, 1}, got)
	for _, other := range []*Signer[parsed]{newSigner("id", newKey), newSigner("other", oldKey)} {
		_, ok = other.Verify(value)
		assert.False(t, ok)
		assert.Empty(t, other.verified)
	}
}

func TestTheTableOfVerifiedCookiesIsBounded(t *testing.T) {
	s := newSigner("id", oldKey)
	for i := range maxVerified {
		s.verified[[sha256.Size]byte{byte(i), byte(i >> 8), byte(i >> 16)}] = parsed{}
	}
	value, err := s.Sign([]byte(payload))
	require.NoError(t, err)
	_, ok := s.Verify(value)
	require.True(t, ok)
	require.Len(t, s.verified, maxVerified)
}

// FuzzToken edits a signed token: it replaces cut bytes at a position with a text.
func FuzzToken(f *testing.F) {
	f.Add(uint8(0), uint8(0), "")
	f.Add(uint8(0), uint8(255), "anything")
	f.Add(uint8(40), uint8(0), "\r\n")
	f.Add(uint8(150), uint8(2), "")
	f.Add(uint8(255), uint8(0), strings.Repeat("A", 20_000))
	s := newSigner("id", oldKey)
	good, err := s.Sign([]byte(payload))
	require.NoError(f, err)
	f.Add(uint8(149), uint8(1), string(good[149]+1)) // changes only spare bits

	f.Fuzz(func(t *testing.T, at, cut uint8, text string) {
		start := min(int(at), len(good))
		value := good[:start] + text + good[min(start+int(cut), len(good)):]
		var (
			got parsed
			ok  bool
		)
		fuzztest.RequireFrugal(t, 0, func() { got, ok = s.Verify(value) })
		require.Equal(t, value == good, ok)
		if ok {
			require.Equal(t, parsed{payload, 0}, got)
		}
	})
}
