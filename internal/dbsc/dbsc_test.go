package dbsc

import (
	"bytes"
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session/internal/devicekey"
	"github.com/session/session/internal/fuzztest"
)

var encode = base64.RawURLEncoding.EncodeToString

func unsigned(header string) string {
	return encode([]byte(header)) + "." + encode([]byte(`{"jti":"C","iat":1,"aud":["x"]}`))
}

func rsaHeader(alg string, n []byte, e string) string {
	return fmt.Sprintf(`{"alg":%q,"typ":"dbsc+jwt","jwk":{"kty":"RSA","n":%q,"e":%q}}`, alg, encode(n), e)
}

func signRSA(t testing.TB, key *rsa.PrivateKey, alg string) string {
	signed := unsigned(rsaHeader(alg, key.N.Bytes(), "AQAB"))
	digest := sha256.Sum256([]byte(signed))
	signature, err := rsa.SignPKCS1v15(nil, key, crypto.SHA256, digest[:])
	require.NoError(t, err)
	return signed + "." + encode(signature)
}

func parse(t testing.TB, text string) *JWT {
	t.Helper()
	jwt, ok := ParseJWT(text)
	require.True(t, ok)
	return &jwt
}

func TestOnlyTheKeyThatSignedAJWTVerifiesIt(t *testing.T) {
	rsaKey, err := rsa.GenerateKey(rand.Reader, 2048)
	require.NoError(t, err)
	ecKey := devicekey.New(t)
	texts := []string{ecKey.Sign("C", true), devicekey.New(t).Sign("C", true), signRSA(t, rsaKey, "RS256")}
	for i, text := range texts {
		jwt := parse(t, text)
		assert.Equal(t, "C", jwt.Challenge)
		for j, other := range texts {
			assert.Equal(t, i == j, jwt.SignedBy(parse(t, other).Key))
		}
		assert.False(t, jwt.SignedBy(""))
		parts := strings.Split(text, ".")
		assert.False(t, parse(t, parts[0]+"."+encode([]byte(`{"jti":"D"}`))+"."+parts[2]).SignedBy(jwt.Key))
		assert.False(t, parse(t, parts[0]+"."+parts[1]+".").SignedBy(jwt.Key))
	}

	assert.False(t, parse(t, signRSA(t, rsaKey, "ES256")).SignedBy(parse(t, texts[2]).Key), "the key decides the algorithm")
	assert.False(t, parse(t, ecKey.SignAs(`{"alg":"RS256","typ":"dbsc+jwt"}`, "C")).SignedBy(parse(t, texts[0]).Key))
}

func junk(t testing.TB) map[string]string {
	good := devicekey.New(t).Sign("C", true)
	header := string(decode(strings.Split(good, ".")[0]))
	ecHeader := func(x, y []byte) string {
		return fmt.Sprintf(`{"alg":"ES256","typ":"dbsc+jwt","jwk":{"kty":"EC","crv":"P-256","x":%q,"y":%q}}`, encode(x), encode(y))
	}
	one, key := append(make([]byte, 31), 1), []byte(parse(t, good).Key)
	point := key[len(key)-2*coordinateLen:]
	parse(t, unsigned(ecHeader(point[:coordinateLen], point[coordinateLen:]))+".")
	modulus := func(bits int) []byte { return bytes.Repeat([]byte{0xff}, bits/8) }
	return map[string]string{
		"nothing":               "",
		"two parts":             unsigned(header),
		"four parts":            good + ".",
		"too long":              good + strings.Repeat("A", maxJWTLen),
		"no JSON":               unsigned("{") + ".",
		"no claims":             encode([]byte(header)) + "..",
		"alg none":              unsigned(strings.Replace(header, "ES256", "none", 1)) + ".",
		"a shared secret":       unsigned(strings.Replace(header, "ES256", "HS256", 1)) + ".",
		"another type":          unsigned(strings.Replace(header, "dbsc+jwt", "JWT", 1)) + ".",
		"another curve":         unsigned(strings.Replace(header, "P-256", "P-384", 1)) + ".",
		"another kind of key":   unsigned(strings.Replace(header, `"EC"`, `"oct"`, 1)) + ".",
		"a point off the curve": unsigned(ecHeader(one, one)) + ".",
		"uneven coordinates":    unsigned(ecHeader(point[:1], point[1:])) + ".",
		"a small RSA key":       unsigned(rsaHeader("RS256", modulus(1024), "AQAB")) + ".",
		"a huge RSA key":        unsigned(rsaHeader("RS256", modulus(8192), "AQAB")) + ".",
		"a huge exponent":       unsigned(rsaHeader("RS256", modulus(2048), encode(modulus(64)))) + ".",
	}
}

func TestJunkIsNoJWT(t *testing.T) {
	for name, text := range junk(t) {
		_, ok := ParseJWT(text)
		assert.False(t, ok, name)
	}
}

// FuzzJWT takes the header and claims as JSON too, since base64 hides them from the fuzzer.
func FuzzJWT(f *testing.F) {
	good := devicekey.New(f).Sign("C", true)
	owner := parse(f, good).Key
	texts := junk(f)
	texts["good"] = good
	for _, text := range texts {
		parts := append(strings.Split(text, "."), "", "")
		f.Add(text, decode(parts[0]), decode(parts[1]), decode(parts[2]))
	}
	f.Fuzz(func(t *testing.T, raw string, header, claims, signature []byte) {
		for _, text := range []string{raw, encode(header) + "." + encode(claims) + "." + encode(signature)} {
			var jwt JWT
			var ok bool
			fuzztest.RequireFrugal(t, 16*min(len(text), maxJWTLen), func() { jwt, ok = ParseJWT(text) })
			if !ok {
				require.Zero(t, jwt)
				continue
			}
			require.Less(t, len(jwt.Key), 600)
			if jwt.SignedBy(jwt.Key); jwt.SignedBy(owner) {
				require.True(t, strings.HasPrefix(text, good[:strings.LastIndex(good, ".")+1]), "a forgery")
			}
			require.Empty(t, newTickets(t, "name", "k").Check(Refresh, jwt.Challenge, time.Time{}))
		}
	})
}

func newTickets(t testing.TB, cookieName string, keys ...string) *Tickets {
	var raw [][]byte
	for _, key := range keys {
		raw = append(raw, bytes.Repeat([]byte(key), 32))
	}
	tickets, err := NewTickets(raw, cookieName)
	require.NoError(t, err)
	return tickets
}

func TestATicketIsValidOnlyAsItWasIssued(t *testing.T) {
	const id = "0123456789abcdef0123456789abcdef"
	now, tickets := time.Unix(1_800_000_000, 0), newTickets(t, "name", "a")
	ticket := tickets.Issue(Proof, id, now.Add(time.Minute))
	assert.Equal(t, id, tickets.Check(Proof, ticket, now.Add(time.Minute-time.Millisecond)))
	assert.Equal(t, id, newTickets(t, "name", "b", "a").Check(Proof, ticket, now))

	assert.Empty(t, tickets.Check(Proof, ticket, now.Add(time.Minute)))
	assert.Empty(t, newTickets(t, "name", "b").Check(Proof, ticket, now))
	assert.Empty(t, newTickets(t, "other", "a").Check(Proof, ticket, now))
	for _, other := range []Purpose{Identifier, Registration, Refresh} {
		assert.Empty(t, tickets.Check(other, ticket, now))
	}
	changed := []string{"", ticket[1:], ticket + "0", ticket[:1] + strings.ToUpper(ticket[1:])}
	for i := range ticket {
		changed = append(changed, ticket[:i]+string(ticket[i]^1)+ticket[i+1:])
	}
	for _, text := range changed {
		assert.Empty(t, tickets.Check(Proof, text, now), text)
	}
}

func TestAHeaderIsReadWithOrWithoutQuotes(t *testing.T) {
	for _, line := range []string{`abc`, `"abc"`, `"abc";later=1`} {
		assert.Equal(t, "abc", Value(http.Header{HeaderID: {line}}, HeaderID))
	}
}
