//go:build linux

package release

import (
	"bufio"
	"encoding/json"
	"errors"
	"io"
	"maps"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/integration/testserver"
	"github.com/session/session/internal/dbsc"
	"github.com/session/session/internal/devicekey"
)

func run(t *testing.T, dir string, args ...string) {
	t.Helper()
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), "GOWORK=off")
	out, err := cmd.CombinedOutput()
	require.NoError(t, err, "%s", out)
}

// build returns the app as built against a release, and against this code. The tags
// choose how much of the API each uses.
func build(t *testing.T, release, oldTags, currentTags string) (old, current string) {
	if exec.Command("git", "cat-file", "-e", release).Run() != nil && os.Getenv("CI") != "true" {
		t.Skip("this needs a git clone with its history")
	}
	dir := t.TempDir()
	old, current = filepath.Join(dir, "old"), filepath.Join(dir, "current")
	run(t, "../..", "git", "archive", "-o", filepath.Join(dir, "release.tar"), release)
	run(t, dir, "tar", "-xf", "release.tar")
	module := filepath.Join(dir, "integration")
	require.NoError(t, os.CopyFS(filepath.Join(module, "app"), os.DirFS("testdata/app")))
	run(t, module, "go", "build", "-buildvcs=false", "-tags", oldTags, "-o", old, "./app")
	run(t, ".", "go", "build", "-buildvcs=false", "-tags", currentTags, "-o", current, "./testdata/app")
	return old, current
}

// start runs a binary until the test ends, and returns its URL.
func start(t *testing.T, binary string, args ...string) string {
	cmd := exec.Command(binary, args...)
	cmd.Stderr = os.Stderr
	stdin, err := cmd.StdinPipe()
	require.NoError(t, err)
	stdout, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	t.Cleanup(func() { assert.NoError(t, errors.Join(stdin.Close(), cmd.Wait())) })
	url, err := bufio.NewReader(stdout).ReadString('\n')
	require.NoError(t, err)
	return strings.TrimSpace(url)
}

// A browser keeps cookies by name.
type browser map[string]string

func (b browser) expect(t *testing.T, url, want string) http.Header {
	t.Helper()
	resp, body := b.send(t, http.MethodGet, url, http.Header{})
	assert.Equal(t, want, body, url)
	return resp.Header
}

func (b browser) send(t *testing.T, method, url string, header http.Header) (*http.Response, string) {
	t.Helper()
	req, err := http.NewRequest(method, url, nil)
	require.NoError(t, err)
	req.Header = header
	for name, value := range b {
		req.AddCookie(&http.Cookie{Name: name, Value: value})
	}
	resp, err := http.DefaultClient.Do(req)
	require.NoError(t, err)
	body, err := io.ReadAll(resp.Body)
	require.NoError(t, errors.Join(err, resp.Body.Close()))
	for _, c := range resp.Cookies() {
		b[c.Name] = c.Value
	}
	return resp, string(body)
}

var stores = map[string]func(*testing.T) string{
	"Redis":      func(t *testing.T) string { return "redis:" + testserver.Redis(t).Addr },
	"PostgreSQL": func(t *testing.T) string { return testserver.PostgresDSN(testserver.Postgres(t).Addr) },
}

func TestTheFirstReleaseAndThisCodeShareAStore(t *testing.T) {
	old, current := build(t, "119cbe4", "", "latest")
	for name, open := range stores {
		t.Run(name, func(t *testing.T) {
			store := open(t)
			a, b := start(t, old, store), start(t, current, store)
			t.Run("the release writes first", func(t *testing.T) { takeTurns(t, a, b) })
			t.Run("this code writes first", func(t *testing.T) { takeTurns(t, b, a) })
			t.Run("the release keeps messages unread", func(t *testing.T) { keepsMessages(t, a, b) })
		})
	}
}

func TestTheSecondReleaseAndThisCodeShareAStore(t *testing.T) {
	old, current := build(t, "dfbad5b", "format2", "format2,latest")
	for name, open := range stores {
		t.Run(name, func(t *testing.T) {
			store := open(t)
			for _, mode := range []string{"plain", "sealed"} {
				a, b := start(t, old, store, mode), start(t, current, store, mode)
				t.Run(mode+", the release writes first", func(t *testing.T) { takeTurns(t, a, b); bindInTurns(t, a, b) })
				t.Run(mode+", this code writes first", func(t *testing.T) { takeTurns(t, b, a); bindInTurns(t, b, a) })
				t.Run(mode+", the release keeps what it does not know", func(t *testing.T) { keepsMessages(t, a, b); keepsFields(t, a, b) })
			}
		})
	}
}

// keepsMessages has a release write to a session between this code's flash messages.
func keepsMessages(t *testing.T, release, current string) {
	b := browser{}
	b.expect(t, current+"/add", "")
	b.expect(t, release, " 1 false")
	b.expect(t, release+"/renew", "")
	b.expect(t, current+"/add", "")
	b.expect(t, release, " 2 false")
	b.expect(t, current+"/take", "[z a z a]")
	b.expect(t, current+"/take", "[]")
}

// keepsFields has a release write to a session that has an Until and another client.
func keepsFields(t *testing.T, release, current string) {
	b := browser{}
	b.expect(t, current+"/until", "")
	b.send(t, http.MethodGet, current+"/elsewhere", http.Header{"User-Agent": {"thief"}})
	b.expect(t, release, "alice 1 false")
	b.expect(t, release+"/renew", "")
	b.expect(t, current+"/elsewhere", "thief")
	b.expect(t, current+"/reauth", "10m0s")
	b.expect(t, release+"/logout", "")
}

// bindInTurns has a session with every field of format 2 made and bound by the app
// at a, and used, refreshed and ended by the app at b.
func bindInTurns(t *testing.T, a, b string) {
	laptop, key := browser{}, devicekey.New(t)
	path, jwt := key.Accept(laptop.expect(t, a+"/options", "").Get(dbsc.HeaderRegistration))
	laptop.expect(t, b+"/info", "label=sid bound=false proved=1h0m0s ago idle=2h0m0s")
	resp, body := laptop.send(t, http.MethodPost, a+path, http.Header{dbsc.HeaderResponse: {jwt}})
	require.Equal(t, http.StatusOK, resp.StatusCode)
	laptop.expect(t, b, "alice 1 true")
	laptop.expect(t, a+"/info", "label=sid bound=true proved=1h0m0s ago idle=2h0m0s")

	maps.DeleteFunc(laptop, func(name, _ string) bool { return strings.Contains(name, ".proof.") })
	maps.Clone(laptop).expect(t, b, " 1 false")

	var binding struct {
		ID string `json:"session_identifier"`
	}
	require.NoError(t, json.Unmarshal([]byte(body), &binding))
	resp, _ = laptop.send(t, http.MethodPost, a+path, http.Header{dbsc.HeaderID: {binding.ID}})
	challenge := dbsc.Value(resp.Header, dbsc.HeaderChallenge)
	laptop.send(t, http.MethodPost, b+path, http.Header{dbsc.HeaderID: {binding.ID}, dbsc.HeaderResponse: {key.Sign(challenge, false)}})
	laptop.expect(t, a, "alice 2 true")

	maps.Clone(laptop).expect(t, b+"/logout", "")
	laptop.expect(t, a, " 1 false")
}

// takeTurns has each thing that the app at a writes read or ended by the app at b.
func takeTurns(t *testing.T, a, b string) {
	laptop := browser{}
	laptop.expect(t, a, " 1 false")
	laptop.expect(t, b, " 2 false")

	for _, change := range []string{"/login", "/login", "/renew"} {
		before := maps.Clone(laptop)
		laptop.expect(t, a+change, "")
		before.expect(t, b, session.ErrEnded.Error())
		laptop.expect(t, b+"/list", "1")
	}
	laptop.expect(t, b, "alice 3 false")
	laptop.expect(t, a, "alice 4 false")

	phone, tablet := browser{}, browser{}
	phone.expect(t, a+"/remember", "")
	phone.expect(t, b, "alice 1 true")
	tablet.expect(t, b+"/login", "")
	laptop.expect(t, a, " 1 false") // the third login evicted it

	maps.Clone(tablet).expect(t, a+"/logout", "")
	tablet.expect(t, b, " 1 false")
	phone.expect(t, b+"/revoke", "")
	phone.expect(t, a, " 1 false")
	phone.expect(t, a+"/list", "0")
}
