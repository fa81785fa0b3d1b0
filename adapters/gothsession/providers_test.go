package gothsession_test

import (
	"crypto/rand"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"regexp"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/markbates/goth"
	"github.com/markbates/goth/gothic"
	"github.com/markbates/goth/providers/github"
	"github.com/markbates/goth/providers/steam"
	"github.com/markbates/goth/providers/twitterv2"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session/adapters/gothsession"
)

// One of goth's real providers for each protocol: OAuth 2, OAuth 1 and OpenID 2.
var providers = []string{"github", "twitterv2", "steam"}

const callbackURL = "https://app.test/callback"

// useProviders has providerAPIs answer all that the providers send, so that nothing is dialled.
func useProviders(t *testing.T) {
	transport := http.DefaultTransport
	t.Cleanup(func() { http.DefaultTransport = transport; goth.ClearProviders() })
	http.DefaultTransport = providerAPIs{}
	goth.UseProviders(github.New("id", "secret", callbackURL), twitterv2.New("id", "secret", callbackURL), steam.New("key", callbackURL))
}

type providerAPIs struct{}

var oauthParam = regexp.MustCompile(`oauth_(?:token|verifier)="(\w*)"`)

func (providerAPIs) RoundTrip(r *http.Request) (*http.Response, error) {
	w := httptest.NewRecorder()
	body, known := map[string]string{
		"/login/oauth/access_token":             "access_token=a&token_type=bearer",
		"/user":                                 `{"id":1,"email":"alice@example.com"}`,
		"/oauth/request_token":                  "oauth_token=" + rand.Text() + "&oauth_token_secret=s",
		"/oauth/access_token":                   "oauth_token=a&oauth_token_secret=s",
		"/2/users/me":                           `{"data":{"id":"1","name":"","username":"","description":"","profile_image_url":"","location":""}}`,
		"/openid/login":                         "ns:http://specs.openid.net/auth/2.0\nis_valid:true\n",
		"/ISteamUser/GetPlayerSummaries/v0002/": `{"response":{"players":[{"steamid":"76561197960435530"}]}}`,
	}[r.URL.Path]
	// A verifier is good for one request token, and here it is a copy of it.
	if params := oauthParam.FindAllStringSubmatch(r.Header.Get("Authorization"), -1); !known || len(params) == 2 && params[0][1] != params[1][1] {
		w.WriteHeader(http.StatusUnauthorized)
	}
	_, _ = io.WriteString(w, body)
	return w.Result(), nil
}

// callbackFor returns the path at which a provider calls back, for a login that was sent to authURL.
func callbackFor(t *testing.T, provider, authURL string) string {
	u, err := url.Parse(authURL)
	require.NoError(t, err)
	sent := u.Query()
	return "/callback?provider=" + provider + "&" + map[string]url.Values{
		"github":    {"code": {"c"}, "state": sent["state"]},
		"twitterv2": {"oauth_token": sent["oauth_token"], "oauth_verifier": sent["oauth_token"]},
		"steam": {"openid.mode": {"id_res"}, "openid.return_to": {callbackURL},
			"openid.claimed_id": {"https://steamcommunity.com/openid/id/76561197960435530"}},
	}[provider].Encode()
}

func (b *browser) start(path, provider string) (callback string) {
	resp, _ := b.get(path + provider)
	return callbackFor(b.t, provider, resp.Header.Get("Location"))
}

func (b *browser) status(path string) int {
	resp, _ := b.get(path)
	return resp.StatusCode
}

// beginAsInGothsExample tries to complete a login before it begins one.
func beginAsInGothsExample(w http.ResponseWriter, r *http.Request) {
	if _, err := gothic.CompleteUserAuth(w, r); err != nil {
		gothsession.Begin(w, r)
	}
}

func TestTwoTabsLogInWithAnyTwoProvidersAndInAnyOrder(t *testing.T) {
	b := newBrowser(t)
	useProviders(t)
	for _, path := range []string{"/begin/", "/example/"} {
		for _, first := range providers {
			for _, second := range providers {
				for _, order := range [][]int{{0, 1}, {1, 0}} {
					tabs := []string{b.start(path, first), b.start(path, second)}
					for _, tab := range order {
						assert.Equal(t, http.StatusOK, b.status(tabs[tab]), "%s, %s and %s, tab %d of %v", path, first, second, tab, order)
					}
					require.Empty(t, b.Jar.Cookies(b.app))
				}
			}
		}
	}
}

func TestARequestThatDoesNotNameALoginNeitherOpensNorEndsIt(t *testing.T) {
	b := newBrowser(t)
	useProviders(t)
	for _, provider := range []string{"github", "twitterv2"} {
		callback := b.start("/begin/", provider)
		for _, stray := range []string{
			strings.NewReplacer("state=", "x=", "oauth_token=", "x=").Replace(callback),
			strings.NewReplacer("state=", "oauth_token=", "oauth_token=", "oauth_token=other").Replace(callback),
			"/callback",
		} {
			assert.Equal(t, http.StatusForbidden, b.status(stray), stray)
		}
		b.get("/logout")
		assert.Equal(t, http.StatusOK, b.status(callback), provider)
	}
}

func TestACallbackThatItsProviderRefusesEndsItsLogin(t *testing.T) {
	b := newBrowser(t)
	useProviders(t)
	callback := b.start("/begin/", "twitterv2")
	assert.Equal(t, http.StatusForbidden, b.status(strings.Replace(callback, "verifier=", "verifier=wrong", 1)))
	assert.Empty(t, b.Jar.Cookies(b.app))
}

func beginWithHint(w http.ResponseWriter, r *http.Request) {
	authURL, err := gothsession.AuthURL(w, r)
	if err != nil {
		http.Error(w, "could not start the login", http.StatusBadRequest)
		return
	}
	http.Redirect(w, r, authURL+"&login_hint="+url.QueryEscape(r.FormValue("email")), http.StatusSeeOther)
}

func TestAuthURLBeginsALoginAndLeavesTheAnswerToTheApp(t *testing.T) {
	b := newBrowser(t)
	useProviders(t)
	for _, provider := range providers {
		resp, _ := b.get("/hint?state=chosen&email=alice&provider=" + provider)
		assert.Equal(t, http.StatusSeeOther, resp.StatusCode)
		assert.Equal(t, "no-store", resp.Header.Get("Cache-Control"))
		authURL := resp.Header.Get("Location")
		assert.Contains(t, authURL, "login_hint=alice")
		assert.NotContains(t, authURL, "chosen")
		assert.Equal(t, http.StatusOK, b.status(callbackFor(t, provider, authURL)), provider)
	}
	assert.Equal(t, http.StatusBadRequest, b.status("/hint?provider=unknown"))
	assert.Empty(t, b.Jar.Cookies(b.app))
}

func finishes(callback string, cookies ...*http.Cookie) bool {
	w, r := httptest.NewRecorder(), httptest.NewRequest("GET", callback, nil)
	for _, c := range cookies {
		r.AddCookie(c)
	}
	complete(w, r)
	return w.Code == http.StatusOK
}

// Left to chance, one cookie in a hundred would.
func TestNoCookieContainsTwoHyphens(t *testing.T) {
	useStore(t, key)
	useProviders(t)
	for range 500 {
		w := httptest.NewRecorder()
		gothsession.Begin(w, httptest.NewRequest("GET", "/?provider=github", nil))
		require.NotContains(t, w.Header().Get("Set-Cookie"), "--")
		require.True(t, finishes(callbackFor(t, "github", w.Header().Get("Location")), w.Result().Cookies()...))
	}
}

// Each line of the file is a provider, its URL and the cookie. They were made at the
// time at which a bubble starts.
func TestTheCookiesOfAnEarlierReleaseStillOpen(t *testing.T) {
	useStore(t, []byte(strings.Repeat("k", 32)))
	useProviders(t)
	text, err := os.ReadFile("testdata/v0.3.0.txt")
	require.NoError(t, err)
	var callbacks []string
	var cookies []*http.Cookie
	for line := range strings.Lines(string(text)) {
		var provider, authURL, name, value string
		_, err := fmt.Sscan(line, &provider, &authURL, &name, &value)
		require.NoError(t, err)
		require.Contains(t, value, "--")
		callbacks, cookies = append(callbacks, callbackFor(t, provider, authURL)), append(cookies, &http.Cookie{Name: name, Value: value})
	}
	require.Len(t, callbacks, len(providers))
	synctest.Test(t, func(t *testing.T) {
		for _, callback := range callbacks {
			assert.True(t, finishes(callback, cookies...), callback)
		}
	})
}
