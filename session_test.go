package session_test

import (
	"bytes"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/url"
	"testing"
	"testing/cryptotest"
	"testing/synctest"
	"time"

	"github.com/gorilla/securecookie"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

// This file tests each measure in section 1.4 of IPA's guide "How to Secure Your Web
// Site", in the guide's order. It stands on its own: the small site that it tests is
// at its end. The tests of everything else are in internal/apitest.

// Measure 4-(i).
func TestASessionIDCannotBeGuessed(t *testing.T) {
	tokenWithSeed := func(seed uint64) []byte {
		cryptotest.SetGlobalRandom(t, seed)
		return tokenIn(t, newSite(t, session.Config{}).logIn("alice"))
	}
	first := tokenWithSeed(1)
	require.Len(t, first, 1+16+32, "a version, a 128-bit ID and a 256-bit secret")
	assert.Equal(t, first, tokenWithSeed(1), "nothing but crypto/rand goes into a token")

	second, third := tokenWithSeed(2), tokenWithSeed(3)
	for i := 1; i < len(first); i++ {
		assert.False(t, first[i] == second[i] && first[i] == third[i], "byte %d is fixed", i)
	}
}

// Measure 4-(ii).
func TestASessionIDIsNeverInAURL(t *testing.T) {
	site := newSite(t, session.Config{})
	login := site.get("/login?user=alice")
	cookie := login.Cookies()[0]
	require.Equal(t, "alice", site.user(cookie))

	query := url.Values{cookie.Name: {cookie.Value}, "session": {cookie.Value}}
	assert.Empty(t, bodyOf(t, site.get("/user?"+query.Encode())), "an ID in a URL opens nothing")

	login.Header.Del("Set-Cookie")
	assert.Equal(t, "/user", login.Header.Get("Location"))
	assert.NotContains(t, fmt.Sprint(login.Header, bodyOf(t, login), &site.log), cookie.Value)
}

// Measure 4-(iii).
func TestTheCookieIsSecureEvenIfTheRequestIsNot(t *testing.T) {
	site := newSite(t, session.Config{})
	cookie := site.get("http://shop.example/login?user=alice").Cookies()[0]
	assert.True(t, cookie.Secure)
	assert.True(t, cookie.HttpOnly)
	assert.Equal(t, "__Host-session", cookie.Name, "no HTTP page can set a cookie of this name")
	assert.Empty(t, site.user(&http.Cookie{Name: "session", Value: cookie.Value}))
}

// Measure 4-(iv)-a.
func TestALoginStartsANewSessionAndEndsTheOld(t *testing.T) {
	site := newSite(t, session.Config{})
	planted := site.get("/shop").Cookies()[0] // the attacker's own, put into the victim's browser
	victim := site.logIn("alice", planted)

	assert.Equal(t, "alice", site.user(victim))
	assert.Empty(t, site.user(planted))
	assert.Equal(t, "cart= role=", bodyOf(t, site.get("/values", planted)))
}

// Measure 4-(iv)-b.
func TestWithLoginSecretTheSessionIDAloneOpensNothing(t *testing.T) {
	site := newSite(t, session.Config{LoginSecret: true})
	alice, mallory := site.get("/login?user=alice").Cookies(), site.get("/login?user=mallory").Cookies()
	require.Len(t, alice, 2)

	assert.Equal(t, "alice", site.user(alice...))
	assert.Empty(t, site.user(alice[0]))
	assert.Empty(t, site.user(alice[0], mallory[1]))
}

// Measure 4-(v).
func TestAUsersSessionIDIsDifferentAtEveryLogin(t *testing.T) {
	site := newSite(t, session.Config{})
	first := site.logIn("alice")
	second := site.logIn("alice", first)

	assert.NotEqual(t, tokenIn(t, first)[:17], tokenIn(t, second)[:17])
	assert.NotEqual(t, tokenIn(t, first)[17:], tokenIn(t, second)[17:])
	assert.Empty(t, site.user(first))
}

// Measure 4-(vi).
func TestTheCookieEndsWithTheBrowserAndTheServerEnforcesTheTimeouts(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		site := newSite(t, session.Config{})
		idle, busy := site.logIn("alice"), site.logIn("alice")
		assert.Zero(t, idle.MaxAge)
		assert.Zero(t, idle.Expires)

		for elapsed := 15 * time.Minute; elapsed < 12*time.Hour; elapsed += 15 * time.Minute {
			time.Sleep(15 * time.Minute)
			require.Equal(t, "alice", site.user(busy))
			if elapsed == 30*time.Minute {
				assert.Empty(t, site.user(idle))
			}
		}
		time.Sleep(15 * time.Minute)
		assert.Empty(t, site.user(busy))
	})
}

// Footnote 1, on session adoption.
func TestASessionIDThatTheServerDidNotIssueIsNotAdopted(t *testing.T) {
	site := newSite(t, session.Config{})
	wellSigned := newSite(t, session.Config{}).logIn("mallory") // the same key, but another store
	for _, chosen := range []*http.Cookie{wellSigned, {Name: wellSigned.Name, Value: "made-up"}} {
		issued := site.get("/shop", chosen).Cookies()[0]
		assert.NotEqual(t, tokenIn(t, wellSigned)[:17], tokenIn(t, issued)[:17])
		assert.Equal(t, "cart=tea role=admin", bodyOf(t, site.get("/values", issued)))
		assert.Equal(t, "cart= role=", bodyOf(t, site.get("/values", chosen)))
	}
}

// Footnote 3, on copying values into the new session.
func TestALoginCopiesOnlyTheNamedValuesAndSharesNothing(t *testing.T) {
	site := newSite(t, session.Config{})
	guest := site.get("/shop").Cookies()[0]
	alice := site.logIn("alice", guest)
	assert.Equal(t, "cart=tea role=", bodyOf(t, site.get("/values", alice)))

	site.get("/shop", guest)
	assert.Equal(t, "cart=tea role=", bodyOf(t, site.get("/values", alice)), "the old token cannot write to it")
	assert.Equal(t, "cart= role=", bodyOf(t, site.get("/values", site.logIn("bob", alice))))
}

var siteKey = []byte("0123456789abcdefghijklmnopqrstuv")

// A site is a small app behind the middleware.
type site struct {
	t       *testing.T
	handler http.Handler
	log     bytes.Buffer
}

func newSite(t *testing.T, cfg session.Config) *site {
	const cart, role session.Key[string] = "cart", "role"
	s := &site{t: t}
	cfg.SigningKeys, cfg.Logger = [][]byte{siteKey}, slog.New(slog.NewTextHandler(&s.log, nil))
	sessions, err := session.New(cfg)
	require.NoError(t, err)

	mux := http.NewServeMux()
	mux.HandleFunc("/login", func(w http.ResponseWriter, r *http.Request) {
		assert.NoError(t, sessions.RegenerateOnLogin(r.Context(), r.FormValue("user"), session.Carry(cart)))
		http.Redirect(w, r, "/user", http.StatusSeeOther)
	})
	mux.HandleFunc("/shop", func(_ http.ResponseWriter, r *http.Request) {
		assert.NoError(t, cart.Set(sessions.From(r.Context()), "tea"))
		assert.NoError(t, role.Set(sessions.From(r.Context()), "admin"))
	})
	mux.HandleFunc("/user", func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.WriteString(w, sessions.From(r.Context()).UserID())
	})
	mux.HandleFunc("/values", func(w http.ResponseWriter, r *http.Request) {
		s := sessions.From(r.Context())
		_, _ = fmt.Fprintf(w, "cart=%s role=%s", cart.Or(s, ""), role.Or(s, ""))
	})
	s.handler = sessions.Preload(mux)
	return s
}

func (s *site) get(target string, cookies ...*http.Cookie) *http.Response {
	w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, target, nil)
	for _, c := range cookies {
		r.AddCookie(c)
	}
	s.handler.ServeHTTP(w, r)
	return w.Result()
}

func (s *site) logIn(user string, cookies ...*http.Cookie) *http.Cookie {
	return s.get("/login?user="+user, cookies...).Cookies()[0]
}

func (s *site) user(cookies ...*http.Cookie) string { return bodyOf(s.t, s.get("/user", cookies...)) }

func bodyOf(t *testing.T, resp *http.Response) string {
	body, err := io.ReadAll(resp.Body)
	require.NoError(t, err)
	return string(body)
}

// tokenIn returns the bytes that a cookie's signature covers.
func tokenIn(t *testing.T, c *http.Cookie) (token []byte) {
	codec := securecookie.New(siteKey, nil).MaxAge(0).SetSerializer(securecookie.NopEncoder{})
	require.NoError(t, codec.Decode(c.Name, c.Value, &token))
	return token
}
