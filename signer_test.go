package session

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/session/session/internal/fuzztest"
)

func TestTheTableOfVerifiedCookiesIsBounded(t *testing.T) {
	s := newSigner("id", fuzzKeys)
	for i := range maxVerified {
		s.verified[fingerprint{rest: [32]byte{byte(i), byte(i >> 8), byte(i >> 16)}}] = claim{}
	}
	value, err := s.sign(newToken(newID()))
	require.NoError(t, err)
	_, ok := s.verify(value)
	require.True(t, ok)
	require.Len(t, s.verified, maxVerified)
}

var fuzzKeys = [][]byte{[]byte("0123456789abcdefghijklmnopqrstuv")}

// FuzzToken edits a signed token: it replaces cut bytes at a position with a text.
func FuzzToken(f *testing.F) {
	f.Add(uint8(0), uint8(0), "")
	f.Add(uint8(0), uint8(255), "anything")
	f.Add(uint8(40), uint8(0), "\r\n")
	f.Add(uint8(150), uint8(2), "")
	f.Add(uint8(255), uint8(0), strings.Repeat("A", 20_000))
	s := newSigner("id", fuzzKeys)
	issued := newToken(newID())
	good, err := s.sign(issued)
	require.NoError(f, err)
	f.Add(uint8(149), uint8(1), string(good[149]+1)) // changes only spare bits

	f.Fuzz(func(t *testing.T, at, cut uint8, text string) {
		start := min(int(at), len(good))
		value := good[:start] + text + good[min(start+int(cut), len(good)):]
		var (
			got claim
			ok  bool
		)
		fuzztest.RequireFrugal(t, 0, func() { got, ok = s.verify(value) })
		require.Equal(t, value == good, ok)
		if ok {
			require.Equal(t, issued.claim(0), got)
		}
	})
}
