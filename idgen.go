package session

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"strings"

	"github.com/session/session/internal/format"
	"github.com/session/session/internal/record"
)

const (
	tokenFormat = 1
	idLen       = 16
	secretLen   = 32
	tokenLen    = 1 + idLen + secretLen
)

// A token is what a cookie holds: the format version, a record ID and a
// secret. It exists only on its way to and from a cookie.
type token []byte

// newID returns a random record ID.
func newID() string { return hex.EncodeToString(randomBytes(idLen)) }

// validID reports whether newID could have returned id.
func validID(id string) bool {
	return len(id) == 2*idLen && strings.Trim(id, "0123456789abcdef") == ""
}

// newToken returns a token with a random secret for the record id, which comes
// from newID or from a claim.
func newToken(id string) token {
	t := append(make(token, 0, tokenLen), tokenFormat)
	t, _ = hex.AppendDecode(t, []byte(id))
	return append(t, randomBytes(secretLen)...)
}

func (t token) hash() format.Digest { return sha256.Sum256(t[1+idLen:]) }

// parseToken returns what the server keeps of a token that the given key signed.
func parseToken(t []byte, key int) (record.Claim, bool) {
	if len(t) != tokenLen || t[0] != tokenFormat {
		return record.Claim{}, false
	}
	return record.Claim{ID: hex.EncodeToString(t[1 : 1+idLen]), Hash: token(t).hash(), Key: key}, true
}

func randomBytes(n int) []byte {
	b := make([]byte, n)
	rand.Read(b) // never fails: it ends the program sooner than return weak bytes
	return b
}
