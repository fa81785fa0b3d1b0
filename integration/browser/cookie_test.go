package browser_test

import (
	"crypto/tls"
	"fmt"
	"net/http"
	"testing"

	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/chromedp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session/integration/internal/exampleapp"
	"github.com/session/session/integration/internal/visitor"
)

const addTeapot = `button[value="Teapot"]`

// fillLogin opens the example's login form and types alice's name and a password.
func (b *tab) fillLogin(app *exampleapp.App, password string) {
	b.t.Helper()
	b.open(app.URL + "/login")
	b.typeLogin(password)
}

func (b *tab) typeLogin(password string) {
	b.t.Helper()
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

// trusting accepts the certificate that the example makes at its start.
var trusting = &http.Transport{DisableKeepAlives: true, TLSClientConfig: &tls.Config{InsecureSkipVerify: true}}

// outsider returns a new visitor of the example, outside the browser.
func outsider(t *testing.T, app *exampleapp.App) *visitor.Visitor {
	return visitor.New(t, app.URL, trusting)
}

// shopWithCopy returns the shop page as the holder of a copied cookie sees it,
// in a browser of their own.
func shopWithCopy(t *testing.T, app *exampleapp.App, cookie string) string {
	t.Helper()
	resp := outsider(t, app).Get("/", "Cookie", cookieName+"="+cookie, "User-Agent", copyAgent)
	require.Equal(t, http.StatusOK, resp.StatusCode)
	return resp.Text
}

func TestScriptsCanNeitherReadNorReplaceTheCookie(t *testing.T) {
	t.Parallel()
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
	t.Parallel()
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

func TestALoginLeadsBackToThePageThatWasAskedFor(t *testing.T) {
	t.Parallel()
	app := exampleapp.Start(t, "")
	b := launch(t)
	page := app.URL + "/account?from=mail&tab=a%26b"
	b.open(page)
	for _, password := range []string{"wrong", "wonderland"} {
		require.Equal(t, "Log in", b.text("h1"))
		b.typeLogin(password)
		b.press("#login")
	}
	assert.Equal(t, "Logged in as alice", b.text("h1"))
	assert.Equal(t, page, b.address())
}

func TestAPlantedCookieGainsNothingFromTheLogin(t *testing.T) {
	t.Parallel()
	app := exampleapp.Start(t, "")
	resp := outsider(t, app).Submit("/cart", "product=Top+hat")
	require.Len(t, resp.Cookies(), 1)
	planted := resp.Cookies()[0].Value

	b := launch(t)
	_, err := chromedp.Call(b.ctx, network.SetCookie, network.SetCookieParams{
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
	t.Parallel()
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
	t.Parallel()
	app := exampleapp.Start(t, "")
	b := launch(t)
	b.login(app)
	b.press("#logout")

	run(b, chromedp.NavigateBack())
	assert.Equal(t, "Log in", b.text("h1"))
}

func TestACrossSitePostIsRefused(t *testing.T) {
	t.Parallel()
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
	t.Parallel()
	for _, remember := range []bool{false, true} {
		t.Run(fmt.Sprint("remember=", remember), func(t *testing.T) {
			t.Parallel()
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
	t.Parallel()
	app := exampleapp.Start(t, "", "-tls")
	b := launch(t, chromedp.IgnoreCertErrors)
	b.login(app)
	assert.Equal(t, "h2", run(b, chromedp.Evaluate[string](`performance.getEntriesByType("navigation")[0].nextHopProtocol`)))
}
