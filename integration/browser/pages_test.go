package browser_test

import (
	"net/http"
	"os"
	"path/filepath"
	"testing"

	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/chromedp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session/integration/internal/exampleapp"
)

const (
	endDevice = "#devices button"

	phoneAgent   = "Mozilla/5.0 (iPhone; CPU iPhone OS 18_6 like Mac OS X) AppleWebKit/605.1.15 Version/18.6 Mobile/15E148 Safari/604.1"
	copyAgent    = "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36 Edg/140.0.0.0"
	desktopAgent = "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36"
)

// loginAs logs alice in from outside the browser, as a device with that User-Agent.
func loginAs(t *testing.T, app *exampleapp.App, userAgent string) {
	t.Helper()
	resp := outsider(t, app).Submit("/login", "user=alice&password=wonderland&remember=on", "User-Agent", userAgent)
	require.Equal(t, http.StatusSeeOther, resp.StatusCode)
}

func TestEndingASessionInOneProfileSignsTheOtherOutAtOnce(t *testing.T) {
	t.Parallel()
	app := exampleapp.Start(t, "")
	laptop, phone := launch(t), launch(t)
	laptop.login(app)

	for _, button := range []string{endDevice, "#end-others"} {
		// Wait for the stream, so that the news has to come from Watch.
		responses := chromedp.Events(phone.ctx, network.ResponseReceived)
		phone.login(app)
		for event, err := range responses {
			require.NoError(t, err)
			if event.Response.URL == app.URL+"/events" {
				break
			}
		}
		require.True(t, laptop.loggedIn(app))
		require.Equal(t, 2, laptop.count("#devices li"))
		require.Zero(t, phone.count("#ended"))

		laptop.press(button)
		assert.Contains(t, phone.text("#ended"), "This session has ended.")
		assert.NotContains(t, phone.text("body"), "alice")
		assert.False(t, phone.loggedIn(app))
		assert.Equal(t, 1, laptop.count("#devices li"))
	}
}

func TestAHostileUserAgentShowsAsText(t *testing.T) {
	t.Parallel()
	const hostile = `"></bdi><img src=x onerror="alert(1)"><script>alert(2)</script>`
	app := exampleapp.Start(t, "")
	loginAs(t, app, hostile)
	b := launch(t)
	b.login(app)
	assert.Contains(t, b.text("#devices"), hostile)
	assert.Zero(t, b.count("#devices img, #devices script"))
}

func TestAFlashMessageShowsOnce(t *testing.T) {
	t.Parallel()
	app := exampleapp.Start(t, "")
	b := launch(t)
	b.open(app.URL)
	b.press(addTeapot)
	assert.Equal(t, "Teapot added to your cart.", b.text("#flash"))
	b.load(chromedp.Reload())
	assert.Zero(t, b.count("#flash"))
	assert.Equal(t, "Teapot × 1", b.text("#cart"))
}

// checkLayout looks at the page on two screens, and keeps a picture of each.
func (b *tab) checkLayout(name string, wantLogout bool) {
	b.t.Helper()
	for screen, width := range map[string]int64{"phone": 360, "desktop": 760} {
		run(b, chromedp.EmulateViewport(width, 620))
		fits := `document.documentElement.scrollWidth <= document.documentElement.clientWidth`
		assert.True(b.t, run(b, chromedp.Evaluate[bool](fits)), "%s is too wide for a %s", name, screen)
		visible := `document.querySelector("#logout")?.checkVisibility() ?? false`
		assert.Equal(b.t, wantLogout, run(b, chromedp.Evaluate[bool](visible)), "logout on %s, %s", name, screen)
		file := filepath.Join(b.t.ArtifactDir(), name+"-"+screen+".png")
		require.NoError(b.t, os.WriteFile(file, run(b, chromedp.FullScreenshot(100)), 0o600))
	}
}

func TestEveryPageFitsTheScreenAndOffersLogoutWhenLoggedIn(t *testing.T) {
	t.Parallel()
	app := exampleapp.Start(t, "")
	loginAs(t, app, phoneAgent)
	b := launch(t, chromedp.UserAgent(desktopAgent))
	check := b.checkLayout

	b.open(app.URL)
	b.press(addTeapot)
	check("shop", false)
	b.fillLogin(app, "wrong")
	check("login", false)
	assert.Equal(t, http.StatusUnauthorized, b.press("#login"))
	check("login-refused", false)
	b.login(app)
	check("account", true)
	b.open(app.URL)
	check("shop-logged-in", true)
	b.open(app.URL + "/login")
	check("login-again", true)
	run(b, chromedp.Evaluate[chromedp.Void](`fetch("/logout", {method: "POST"})`))
	b.text("#ended")
	check("ended", false)
}
