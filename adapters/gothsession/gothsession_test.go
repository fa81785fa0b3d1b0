package gothsession_test

import (
	"crypto/rand"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/markbates/goth"
	"github.com/markbates/goth/gothic"
	"github.com/markbates/goth/providers/faux"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session/adapters/gothsession"
)

var (
	key      = []byte(rand.Text() + rand.Text())
	otherKey = []byte(rand.Text() + rand.Text())
)

func useStore(t *testing.T, keys ...[]byte) {
	var err error
	gothic.Store, err = gothsession.NewStore(keys...)
	require.NoError(t, err)
}

func complete(w http.ResponseWriter, r *http.Request) {
	if _, err := gothic.CompleteUserAuth(w, r); err != nil {
		http.Error(w, err.Error(), http.StatusForbidden)
	}
}

// A browser has its own app, and follows no redirects.
type browser struct {
	t *testing.T
	*http.Client
	app *url.URL
}

func newBrowser(t *testing.T, providers ...goth.Provider) *browser {
	useStore(t, key)
	goth.UseProviders(providers...)
	t.Cleanup(goth.ClearProviders)
	mux := http.NewServeMux()
	mux.HandleFunc("/begin", gothsession.Begin)
	mux.HandleFunc("/begin/{provider}", gothsession.Begin)
	mux.HandleFunc("/gothic/{provider}", gothic.BeginAuthHandler)
	mux.HandleFunc("/example/{provider}", beginAsInGothsExample)
	mux.HandleFunc("/hint", beginWithHint)
	mux.HandleFunc("/callback", complete)
	mux.HandleFunc("/logout", func(w http.ResponseWriter, r *http.Request) { assert.NoError(t, gothic.Logout(w, r)) })
	server := httptest.NewTLSServer(mux)
	t.Cleanup(server.Close)

	b := &browser{t: t, Client: server.Client()}
	b.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	var err error
	b.Jar, err = cookiejar.New(nil)
	require.NoError(t, err)
	b.app, err = url.Parse(server.URL)
	require.NoError(t, err)
	return b
}

func (b *browser) get(path string) (*http.Response, string) {
	resp, err := b.Get(b.app.String() + path)
	require.NoError(b.t, err)
	defer func() { _ = resp.Body.Close() }()
	body, err := io.ReadAll(resp.Body)
	require.NoError(b.t, err)
	return resp, string(body)
}

func stateOf(t *testing.T, resp *http.Response) string {
	provider, err := resp.Location()
	require.NoError(t, err)
	return provider.Query().Get("state")
}

func (b *browser) begin(path string) (state string) {
	resp, _ := b.get(path)
	return stateOf(b.t, resp)
}

func (b *browser) finishes(state string) bool {
	resp, _ := b.get("/callback?state=" + state)
	return resp.StatusCode == http.StatusOK
}

func TestBeginKeepsTheQueryButNotItsState(t *testing.T) {
	b := newBrowser(t, &faux.Provider{})
	state := b.begin("/begin?provider=faux&state=chosen")
	assert.False(t, b.finishes("chosen"))
	assert.False(t, b.finishes("%3B%0A"))
	assert.True(t, b.finishes(state))
	assert.False(t, b.finishes(state), "a second time")
	assert.Empty(t, b.Jar.Cookies(b.app))
}

func TestALoginsCookieIsKeptFromScriptsPlainHTTPAndCaches(t *testing.T) {
	resp, _ := newBrowser(t, &faux.Provider{}).get("/begin/faux")
	assert.Regexp(t, `^__Host-.*; Path=/; Max-Age=600; HttpOnly; Secure; SameSite=Lax$`, resp.Header.Get("Set-Cookie"))
	assert.Equal(t, "no-store", resp.Header.Get("Cache-Control"))
}

func TestGothicsOwnBeginIsRefusedWithTheFix(t *testing.T) {
	resp, body := newBrowser(t, &faux.Provider{}).get("/gothic/faux?state=chosen")
	assert.Equal(t, http.StatusBadRequest, resp.StatusCode)
	assert.Contains(t, body, "gothsession.Begin")
	assert.Empty(t, resp.Cookies())
}

func TestASixthLoginEndsTheOldest(t *testing.T) {
	b := newBrowser(t, &faux.Provider{})
	var states []string
	for range 6 {
		states = append(states, b.begin("/begin/faux"))
	}
	b.get("/begin/unknown") // it starts no login, so it ends none
	for i, state := range states {
		assert.Equal(t, i > 0, b.finishes(state), i)
	}
}

func TestACallbackMayPostItsState(t *testing.T) {
	b := newBrowser(t, &faux.Provider{})
	first, second := b.begin("/begin/faux"), b.begin("/begin/faux")
	resp, err := b.PostForm(b.app.String()+"/callback", url.Values{"state": {first}})
	require.NoError(t, err)
	require.NoError(t, resp.Body.Close())
	assert.Equal(t, http.StatusOK, resp.StatusCode)
	assert.True(t, b.finishes(second))
}

// stateless is a provider that sends no state, as with OAuth 1.
type stateless struct{ faux.Provider }

func (*stateless) BeginAuth(string) (goth.Session, error) {
	return &faux.Session{AuthURL: "https://provider.test/"}, nil
}

func TestOnlyALoginThatSentNoStateFinishesWithoutOne(t *testing.T) {
	b := newBrowser(t, &stateless{})
	assert.False(t, b.finishes(""), "before it has begun")
	assert.True(t, b.finishes(b.begin("/begin/faux")))

	b = newBrowser(t, &faux.Provider{})
	b.begin("/begin/faux")
	assert.False(t, b.finishes(""))
}

// verbose is a provider whose sessions outgrow a cookie at the callback.
type verbose struct{ faux.Provider }

func (p *verbose) UnmarshalSession(data string) (goth.Session, error) {
	s, err := p.Provider.UnmarshalSession(data)
	for range 400 {
		s.(*faux.Session).Name += rand.Text()
	}
	return s, err
}

func TestTheProvidersTokensNeverGoIntoACookie(t *testing.T) {
	b := newBrowser(t, &verbose{})
	resp, body := b.get("/callback?state=" + b.begin("/begin/faux"))
	assert.Equal(t, http.StatusOK, resp.StatusCode, body)
	require.Len(t, resp.Cookies(), 1)
	assert.Empty(t, resp.Cookies()[0].Value)
}

func TestALoginNeedsAKeyThatIsStillListed(t *testing.T) {
	b := newBrowser(t, &faux.Provider{})
	state := b.begin("/begin/faux")
	useStore(t, otherKey)
	assert.False(t, b.finishes(state))
	useStore(t, otherKey, key)
	assert.True(t, b.finishes(state))
}

func TestALoginExpiresThoughTheBrowserKeepsItsCookie(t *testing.T) {
	useStore(t, key)
	goth.UseProviders(&faux.Provider{})
	t.Cleanup(goth.ClearProviders)
	synctest.Test(t, func(t *testing.T) {
		begun := httptest.NewRecorder()
		gothsession.Begin(begun, httptest.NewRequest("GET", "/?provider=faux", nil))
		callback := func() int {
			w, r := httptest.NewRecorder(), httptest.NewRequest("GET", "/?state="+stateOf(t, begun.Result()), nil)
			r.AddCookie(begun.Result().Cookies()[0])
			complete(w, r)
			return w.Code
		}
		time.Sleep(9 * time.Minute)
		assert.Equal(t, http.StatusOK, callback())
		time.Sleep(2 * time.Minute)
		assert.Equal(t, http.StatusForbidden, callback())
	})
}

func TestNewStoreRefusesAMissingOrShortKey(t *testing.T) {
	_, err := gothsession.NewStore()
	assert.ErrorContains(t, err, "needs a signing key")
	_, err = gothsession.NewStore(key, []byte(strings.Repeat("k", 31)))
	assert.ErrorContains(t, err, "key 1 has 31 bytes")
}
