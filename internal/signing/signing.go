// Package signing turns bytes into signed cookie values and back, and remembers the
// values that it has verified. It knows nothing of records, or of what the bytes mean.
package signing

import (
	"bytes"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"sync"

	"github.com/gorilla/securecookie"
)

const (
	minSignedLen, maxSignedLen = 128, 256 // a signed token has 152 characters

	maxVerified = 1 << 15 // bounds the cache's memory
)

// A Signer signs and verifies the values of one cookie. T is what the caller keeps of
// a verified value.
type Signer[T any] struct {
	name   string
	codecs []*securecookie.SecureCookie // the first signs, all verify
	parse  func(payload []byte, key int) (T, bool)

	// verified spares checking a signature again, which would be most of a request's
	// work. It is keyed by hash, so that a dump of memory yields no cookie.
	mu       sync.RWMutex
	verified map[[sha256.Size]byte]T
}

// New returns a Signer for the cookie of that name. It calls parse with the payload of
// each value that has a good signature, and the index of the key that signed it.
func New[T any](name string, keys [][]byte, parse func(payload []byte, key int) (T, bool)) *Signer[T] {
	s := &Signer[T]{name: name, parse: parse, verified: map[[sha256.Size]byte]T{}}
	for _, key := range keys {
		// The server decides when a session ends, so the codec's own 30-day
		// limit is off. The payload is bytes already, so gob is too.
		codec := securecookie.New(bytes.Clone(key), nil).MaxAge(0).SetSerializer(securecookie.NopEncoder{})
		s.codecs = append(s.codecs, codec)
	}
	return s
}

// Sign returns the cookie value for payload, signed by the first key.
func (s *Signer[T]) Sign(payload []byte) (string, error) {
	value, err := s.codecs[0].Encode(s.name, payload)
	if err != nil {
		return "", fmt.Errorf("session: signing the cookie: %w", err)
	}
	return value, nil
}

// LooksSigned is a test that costs nothing, and that most junk fails.
func LooksSigned(value string) bool { return len(value) >= minSignedLen && len(value) <= maxSignedLen }

// Verify returns what parse made of a cookie value, if one of the keys signed it.
func (s *Signer[T]) Verify(value string) (parsed T, ok bool) {
	if !LooksSigned(value) {
		return parsed, false
	}
	var buf [maxSignedLen]byte // keeps the copy off the heap
	hash := sha256.Sum256(append(buf[:0], value...))
	s.mu.RLock()
	parsed, ok = s.verified[hash]
	s.mu.RUnlock()
	if ok {
		return parsed, true
	}
	if parsed, ok = s.open(value); ok {
		s.remember(hash, parsed)
	}
	return parsed, ok
}

func (s *Signer[T]) open(value string) (T, bool) {
	var none T
	// securecookie's base64 ignores line breaks and spare bits, which would
	// let a changed value pass.
	raw, err := base64.URLEncoding.Strict().DecodeString(value)
	if err != nil || base64.URLEncoding.EncodedLen(len(raw)) != len(value) {
		return none, false
	}
	for key, codec := range s.codecs {
		var payload []byte
		if codec.Decode(s.name, value, &payload) == nil {
			return s.parse(payload, key)
		}
	}
	return none, false
}

func (s *Signer[T]) remember(hash [sha256.Size]byte, parsed T) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.verified) >= maxVerified {
		for victim := range s.verified { // a random one
			delete(s.verified, victim)
			break
		}
	}
	s.verified[hash] = parsed
}
