package browser_test

import (
	"net/http"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session/integration/internal/exampleapp"
)

// followInstructions starts the example with -tls, and Chromium as the example
// says to, but in the test's own profile.
func followInstructions(t *testing.T) (*exampleapp.App, *device) {
	app := exampleapp.Start(t, "", "-tls")
	command, ok := strings.CutPrefix(app.Line("chromium "), `--user-data-dir="$(mktemp -d)"`)
	require.True(t, ok, command)
	args := strings.Fields(command)
	opts := []chromedp.ExecAllocatorOption{chromedp.UserAgent(desktopAgent)}
	for _, arg := range args[:len(args)-1] {
		name, value, _ := strings.Cut(strings.TrimPrefix(arg, "--"), "=")
		opts = append(opts, chromedp.Flag(name, value))
	}
	require.Equal(t, app.URL, args[len(args)-1])
	return app, newDevice(app.URL, launch(t, opts...))
}

// docs/account.png is this test's account-desktop.png.
func TestTheExamplesInstructionsShowABoundDeviceBesideAnOrdinaryOne(t *testing.T) {
	t.Parallel()
	app, d := followInstructions(t)
	phone := launch(t, chromedp.IgnoreCertErrors, chromedp.UserAgent(phoneAgent))
	phone.fillLogin(app, "wonderland")
	run(phone, chromedp.Click(chromedp.CSS("[name=remember]")))
	phone.press("#login")
	assert.Contains(t, phone.text("main"), "This one is not bound")
	require.Contains(t, shopWithCopy(t, app, phone.cookie().Value), "alice")
	phone.quit()

	d.open(app.URL)
	d.press(addTeapot)
	d.login(app)
	d.await(registered)
	d.load(chromedp.Reload())
	assert.Equal(t, 2, d.count("#devices li"))
	assert.Equal(t, 1, d.count("#devices .bound"))
	assert.Contains(t, d.text("#devices li:has(.bound)"), "This device")
	assert.Equal(t, "Chrome on Linux", d.text("#devices li:has(.bound) .name"))
	assert.Equal(t, 1, d.count(".elsewhere"))
	assert.Equal(t, "Safari on iOS", d.text("#devices li:has(.elsewhere) .name"))
	assert.NotContains(t, d.text("main"), "This one is not bound")
	d.checkLayout("account", true)

	d.expireProof()
	assert.True(t, d.loggedIn(app))
	d.await(refreshed)
}

func TestTheExampleLogsInAndOutWhileTheDeviceIsUnproven(t *testing.T) {
	t.Parallel()
	app, d := followInstructions(t)
	// Chromium does not refresh a cookie that it holds, and the server deletes a bad
	// one, so each spoilt proof lasts for one request that loads the session.
	var proof string
	spoil := func() { d.plant(app.URL, proof, "spoilt", proofLife) }
	reachErrorPage := func() {
		d.await(registered)
		proof = d.proof().Name
		// This ends the account page's stream. On a file of the site, Chromium would ask
		// for /favicon.ico, and that request could use up a spoilt proof.
		d.open("about:blank")
		spoil()
		require.Equal(t, http.StatusOK, d.open(app.URL+"/login"))
		spoil()
		require.Equal(t, http.StatusServiceUnavailable, d.open(app.URL+"/account"))
	}
	submit := func(password string) int {
		run(d.tab, chromedp.SendKeys(chromedp.CSS("[name=user]"), "alice"))
		run(d.tab, chromedp.SendKeys(chromedp.CSS("[name=password]"), password))
		spoil()
		return d.press("#login")
	}

	d.login(app)
	reachErrorPage()
	assert.Equal(t, "We could not confirm this device", d.text("h1"))
	d.checkLayout("unproven", true)
	assert.Equal(t, http.StatusUnauthorized, submit("wrong"))
	assert.Equal(t, "Wrong user name or password.", d.text("#problem"))
	assert.Equal(t, http.StatusOK, submit("wonderland"))
	assert.Equal(t, "Logged in as alice", d.text("h1"))
	assert.Equal(t, 1, d.count("#devices li"), "the unproven session has ended")

	reachErrorPage()
	spoil()
	assert.Equal(t, http.StatusOK, d.press("#logout"))
	d.await(endedByUs)
	assert.Nil(t, d.cookie())
}
