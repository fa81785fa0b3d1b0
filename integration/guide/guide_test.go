// Package guide_test follows docs/guide.md. Its folders hold the guide's app at the
// start, once it can log in, and at the end.
package guide_test

import (
	"crypto/rand"
	"encoding/base64"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/session/session/integration/internal/exampleapp"
	"github.com/session/session/integration/internal/manual"
)

const (
	loginForm = `action="/login"`
	password  = "name=alice&password=wonderland"
)

// newBrowser returns a function that asks for a URL with curl, and follows redirects.
func newBrowser(t *testing.T) func(args ...string) string {
	jar := filepath.Join(t.TempDir(), "jar")
	return func(args ...string) string { return exampleapp.Curl(t, jar, append(args, "--location")...) }
}

func build(t *testing.T, folder string) manual.Program {
	return manual.Build(t, manual.Read(t, folder+"/main.go"), manual.Read(t, folder+"/app.go"))
}

func TestTheGuideShowsTheCodeOfTheseFoldersAndLeavesNoneOut(t *testing.T) {
	const page = "../../docs/guide.md"
	var files []string
	for _, name := range []string{"start/main.go", "login/main.go", "login/app.go", "final/main.go", "final/app.go", "final/app_test.go"} {
		files = append(files, manual.Read(t, name))
	}
	blocks := slices.Concat(manual.Blocks(t, page, "go"), manual.Blocks(t, page, "html"))
	for _, block := range blocks {
		assert.True(t, slices.ContainsFunc(files, func(file string) bool { return strings.Contains(file, block) }), "no file has:\n%s", block)
	}

	shown := strings.Join(blocks, "")
	for _, file := range files {
		_, code, _ := strings.Cut(file, "package main\n")
		for line := range strings.Lines(code) {
			assert.True(t, strings.Contains(shown, line), "the guide lacks %q", line)
		}
	}
}

func TestAtTheStartAnybodySeesTheReports(t *testing.T) {
	t.Parallel()
	url, _ := manual.Build(t, manual.Read(t, "start/main.go")).Start(t)
	assert.Equal(t, "Sales are up.\n", newBrowser(t)(url+"/reports"))
}

func assertOnlyAUserSeesTheReports(t *testing.T, url string) {
	t.Helper()
	open := newBrowser(t)
	assert.Contains(t, open(url+"/reports"), loginForm)
	assert.Equal(t, "Wrong name or password.\n", open("-d", "name=alice&password=guess", url+"/login"))
	assert.Contains(t, open("-i", "-H", "Sec-Fetch-Site: cross-site", "-d", password, url+"/login"), "403 Forbidden")
	assert.Contains(t, open(url+"/reports"), loginForm)

	assert.Contains(t, open("-d", password, url+"/login"), "Hello, Alice Liddell.")
	assert.Equal(t, "Sales are up.\n", open(url+"/reports"))
	assert.Contains(t, open("-d", "", url+"/logout"), loginForm)

	assert.Contains(t, open(url+"/reports"), `name="next" type="hidden" value="/reports"`)
	assert.Equal(t, "Sales are up.\n", open("-d", password+"&next=/reports", url+"/login"))
	assert.Contains(t, open("-d", password+"&next=reports", url+"/login"), "Hello, Alice Liddell.", "no path, so the fallback")
}

func TestWithALoginOnlyAUserSeesTheReports(t *testing.T) {
	t.Parallel()
	url, stop := build(t, "login").Start(t)
	assertOnlyAUserSeesTheReports(t, url)
	assert.Empty(t, stop(), "the log")
}

func TestTheFinishedAppShowsMessagesOnceAndRemembersThroughRestarts(t *testing.T) {
	t.Parallel()
	key := make([]byte, 32)
	_, _ = rand.Read(key) // it never fails
	app, env := build(t, "final"), "SESSION_KEYS="+base64.StdEncoding.EncodeToString(key)
	url, stop := app.Start(t, env)
	assertOnlyAUserSeesTheReports(t, url)

	ordinary, remembered := newBrowser(t), newBrowser(t)
	assert.Contains(t, ordinary("-d", password, url+"/login"), "You are logged in.")
	assert.NotContains(t, ordinary(url), "You are logged in.")
	remembered("-d", password+"&remember=on", url+"/login")

	assert.Empty(t, stop(), "the log")
	url, _ = app.Start(t, env)
	assert.Equal(t, "Sales are up.\n", ordinary(url+"/reports"))

	const restartBrowser = "--junk-session-cookies"
	assert.Contains(t, ordinary(restartBrowser, url+"/reports"), loginForm)
	assert.Equal(t, "Sales are up.\n", remembered(restartBrowser, url+"/reports"))

	assert.Contains(t, remembered("-d", "", url+"/logout"), "You are logged out.")
	assert.NotContains(t, remembered(url), "You are logged out.")
}
