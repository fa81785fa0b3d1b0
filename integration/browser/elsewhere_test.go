package browser_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session/integration/internal/exampleapp"
)

func TestInFirefoxTheAccountPageShowsACopiedCookieAndANewLoginEndsIt(t *testing.T) {
	t.Parallel()
	app := exampleapp.Start(t, "")
	b := launchFirefox(t)
	submit := func(password string) {
		b.fill("[name=user]", "alice")
		b.fill("[name=password]", password)
		b.click("#login")
	}
	b.open(app.URL + "/login")
	submit("wonderland")
	assert.Regexp(t, `^Firefox on \w+$`, b.text("#devices .name"))
	b.open(app.URL + "/account")
	require.NotContains(t, b.text("#devices"), "Also used by")

	copied := b.cookie()
	require.Contains(t, shopWithCopy(t, app, copied), "Shopping as alice")
	b.open(app.URL + "/account")
	require.Contains(t, b.text("#devices"), "Also used by Edge on Windows from 127.0.0.1")
	b.keepPicture("account-firefox")

	b.click("#login-again")
	submit("wrong")
	assert.Equal(t, "Wrong user name or password.", b.text("#problem"))
	require.Contains(t, shopWithCopy(t, app, copied), "Shopping as alice")

	submit("wonderland")
	assert.NotContains(t, b.text("#devices"), "Also used by")
	assert.Equal(t, "Logged in as alice", b.text("h1"))
	assert.NotContains(t, shopWithCopy(t, app, copied), "alice")
}
