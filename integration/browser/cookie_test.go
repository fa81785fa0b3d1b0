package browser_test

import (
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"testing"

	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/chromedp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session/integration/internal/exampleapp"
)

const addTeapot = `button[value="Teapot"]`

// fillLogin opens the example's login form and types alice's name and a password.
func (b *tab) fillLogin(app *exampleapp.App, password string) {
	b.t.Helper()
	b.open(app.URL + "/login")
	run(b, chromedp.SendKeys(chromedp.CSS("[name=user]"), "alice"))
	run(b, chromedp.SendKeys(chromedp.CSS("[name=password]"), password))
}

func (b *tab) login(app *exampleapp.App) {
	b.t.Helper()
	b.fillLogin(app, "wonderland")
	b.press("#login")
	require.Equal(b.t, "Logged in as alice", b.text("h1"))
}

func (b *tab) loggedIn(app *exampleapp.App) bool {
	b.t.Helper()
	b.open(app.URL + "/account")
	return b.text("h1") == "Logged in as alice"
}

// outsider is an HTTP client outside the browser, with no cookies of its own.
// It accepts the certificate that the example makes at its start.
var outsider = &http.Client{
	Transport:     &http.Transport{DisableKeepAlives: true, TLSClientConfig: &tls.Config{InsecureSkipVerify: true}},
	CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
}

// shopWithCopy returns the shop page as the holder of a copied cookie sees it,
// in a browser of their own.
func shopWithCopy(t *testing.T, app *exampleapp.App, cookie string) string {
	t.Helper()
	req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, app.URL, nil)
	require.NoError(t, err)
	req.AddCookie(&http.Cookie{Name: cookieName, Value: cookie})
	req.Header.Set("User-Agent", copyAgent)
	resp, err := outsider.Do(req)
	require.NoError(t, err)
	body, err := io.ReadAll(resp.Body)
	require.NoError(t, err)
	require.NoError(t, resp.Body.Close())
	require.Equal(t, http.StatusOK, resp.StatusCode)
	return string(body)
}

func TestScriptsCanNeitherReadNorReplaceTheCookie(t *testing.T) {
	app := exampleapp.Start(t, "")
	b := launch(t)
	b.login(app)

	cookie := b.cookie()
	require.NotNil(t, cookie)
	assert.True(t, cookie.Secure)
	assert.Equal(t, network.CookieSameSiteLax, cookie.SameSite)
	assert.Equal(t, "theme=dark", run(b, chromedp.Evaluate[string](`document.cookie = "theme=dark"; document.cookie`)))

	run(b, chromedp.Evaluate[chromedp.Void](`document.cookie = "`+cookieName+`=x; Secure; Path=/"`))
	assert.True(t, b.loggedIn(app))
}

func TestTheCookieChangesAtLoginAndTheCartComesAlong(t *testing.T) {
	app := exampleapp.Start(t, "")
	b := launch(t)
	b.open(app.URL)
	assert.Nil(t, b.cookie(), "looking needs no session")
	b.press(addTeapot)
	before := b.cookie()
	require.NotNil(t, before)

	b.login(app)
	assert.NotEqual(t, before.Value, b.cookie().Value)
	assert.Equal(t, "Teapot × 1", b.text("#cart"))
}

func TestAPlantedCookieGainsNothingFromTheLogin(t *testing.T) {
	app := exampleapp.Start(t, "")
	resp, err := outsider.PostForm(app.URL+"/cart", url.Values{"product": {"Top hat"}})
	require.NoError(t, err)
	require.NoError(t, resp.Body.Close())
	require.Len(t, resp.Cookies(), 1)
	planted := resp.Cookies()[0].Value

	b := launch(t)
	_, err = chromedp.Call(b.ctx, network.SetCookie, network.SetCookieParams{
		Name: cookieName, Value: planted, URL: app.URL, Path: "/", Secure: new(true),
	})
	require.NoError(t, err)
	b.open(app.URL)
	require.Equal(t, "Top hat × 1", b.text("#cart"), "the browser is in the planted session")
	b.login(app)

	page := shopWithCopy(t, app, planted)
	assert.NotContains(t, page, "alice")
	assert.Contains(t, page, "Nothing yet.")
}

func TestLogoutRemovesTheCookieAndACopyOpensNothing(t *testing.T) {
	app := exampleapp.Start(t, "")
	b := launch(t)
	b.login(app)
	copied := b.cookie().Value
	require.Contains(t, shopWithCopy(t, app, copied), "alice")

	b.press("#logout")
	assert.Nil(t, b.cookie())
	assert.NotContains(t, shopWithCopy(t, app, copied), "alice")
	assert.False(t, b.loggedIn(app))
}

func TestTheBackButtonDoesNotShowTheAccountAfterLogout(t *testing.T) {
	app := exampleapp.Start(t, "")
	b := launch(t)
	b.login(app)
	b.press("#logout")

	run(b, chromedp.NavigateBack())
	assert.Equal(t, "Log in", b.text("h1"))
}

func TestACrossSitePostIsRefused(t *testing.T) {
	app := exampleapp.Start(t, "")
	other := serve(t, otherHost, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = fmt.Fprintf(w, `<!doctype html><form method="post">
			<input name="user" value="bob"><input name="password" value="builder">
			<button id="logout" formaction="%[1]s/logout">a</button>
			<button id="login" formaction="%[1]s/login">b</button></form>`, app.URL)
	}))
	b := launch(t)
	b.login(app)

	for _, button := range []string{"#logout", "#login"} {
		b.open(other)
		assert.Equal(t, http.StatusForbidden, b.press(button), button)
		assert.True(t, b.loggedIn(app), button)
	}
}

func TestOnlyARememberedLoginSurvivesClosingTheBrowser(t *testing.T) {
	for _, remember := range []bool{false, true} {
		t.Run(fmt.Sprint("remember=", remember), func(t *testing.T) {
			app := exampleapp.Start(t, "")
			profile := chromedp.UserDataDir(t.TempDir())
			b := launch(t, profile)
			b.fillLogin(app, "wonderland")
			if remember {
				run(b, chromedp.Click(chromedp.CSS("[name=remember]")))
			}
			b.press("#login")
			require.True(t, b.loggedIn(app))
			b.quit()

			assert.Equal(t, remember, launch(t, profile).loggedIn(app))
		})
	}
}

func TestLoginWorksOverHTTPSAndHTTP2(t *testing.T) {
	app := exampleapp.Start(t, "", "-tls")
	b := launch(t, chromedp.IgnoreCertErrors)
	b.login(app)
	assert.Equal(t, "h2", run(b, chromedp.Evaluate[string](`performance.getEntriesByType("navigation")[0].nextHopProtocol`)))
}
