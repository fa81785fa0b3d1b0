// Package example_test runs examples/login as a process and uses it with curl.
package example_test

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session/integration/internal/exampleapp"
)

func TestMain(m *testing.M) { exampleapp.Main(m) }

const alice = "user=alice&password=wonderland"

// A jar is one visitor: curl with a cookie file.
type jar struct {
	t    *testing.T
	file string
}

func newJar(t *testing.T) jar { return jar{t, filepath.Join(t.TempDir(), "cookies")} }

func (j jar) copy() jar {
	j.t.Helper()
	cookies, err := os.ReadFile(j.file)
	require.NoError(j.t, err)
	require.Contains(j.t, string(cookies), "__Host-session")
	other := newJar(j.t)
	require.NoError(j.t, os.WriteFile(other.file, cookies, 0o600))
	return other
}

func (j jar) curl(args ...string) (status int, body string) {
	j.t.Helper()
	out := exampleapp.Curl(j.t, j.file, append(args, "--write-out", "%{http_code}")...)
	status, err := strconv.Atoi(out[len(out)-3:])
	require.NoError(j.t, err)
	return status, out[:len(out)-3]
}

// page follows redirects to a page that must exist.
func (j jar) page(args ...string) string {
	j.t.Helper()
	status, body := j.curl(append(args, "--location")...)
	require.Equal(j.t, 200, status, body)
	return body
}

func (j jar) loggedIn(app *exampleapp.App) bool {
	j.t.Helper()
	return strings.Contains(j.page(app.URL+"/account"), "Logged in as alice")
}

func TestCurlLogsInAndOutAndOldCookiesOpenNothing(t *testing.T) {
	t.Parallel()
	app := exampleapp.Start(t, "")
	user := newJar(t)
	assert.False(t, user.loggedIn(app))
	assert.Contains(t, user.page(app.URL+"/cart", "-d", "product=Teapot"), "Teapot × 1")
	beforeLogin := user.copy()

	status, _ := user.curl(app.URL+"/login", "-d", "user=alice&password=wrong")
	assert.Equal(t, 401, status)
	assert.False(t, user.loggedIn(app))

	account := user.page(app.URL+"/login", "-d", alice)
	assert.Contains(t, account, "Logged in as alice")
	assert.Contains(t, account, "Teapot × 1")
	assert.Contains(t, account, "Welcome back")
	assert.NotContains(t, user.page(app.URL+"/account"), "Welcome back")
	assert.False(t, beforeLogin.loggedIn(app))
	assert.NotContains(t, beforeLogin.page(app.URL), "Teapot × 1")

	beforeLogout := user.copy()
	require.True(t, beforeLogout.loggedIn(app))
	user.page(app.URL+"/logout", "-d", "")
	assert.False(t, user.loggedIn(app))
	assert.False(t, beforeLogout.loggedIn(app))
}

func TestAGetDoesNotLogOut(t *testing.T) {
	t.Parallel()
	app := exampleapp.Start(t, "")
	user := newJar(t)
	user.page(app.URL+"/login", "-d", alice)
	status, _ := user.curl(app.URL + "/logout")
	assert.Equal(t, 405, status)
	assert.True(t, user.loggedIn(app))
}
