package browser_test

import (
	"bufio"
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/coder/websocket"
	"github.com/coder/websocket/wsjson"
	"github.com/stretchr/testify/require"

	"github.com/session/session/integration/internal/exampleapp"
)

// A firefox is one tab of Firefox, driven by WebDriver BiDi. Its methods fail the
// test on any error.
type firefox struct {
	t      *testing.T
	ctx    context.Context
	conn   *websocket.Conn
	tab    string
	lastID int
}

// An object is a JSON object of the protocol.
type object map[string]any

// launchFirefox starts a Firefox with a profile of its own, which trusts the
// certificates of the given servers.
func launchFirefox(t *testing.T, trusted ...*httptest.Server) *firefox {
	t.Helper()
	program, profile := exampleapp.Need(t, "firefox-esr", "firefox-esr", "firefox"), firefoxProfile(t, trusted)
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, program, "--headless", "--no-remote", "--profile", profile, "--remote-debugging-port", "0")
	cmd.Env = append(os.Environ(), "HOME="+profile, "MOZ_CRASHREPORTER_DISABLE=1")
	// Its children write to the profile, so they must end with it.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	pipe, err := cmd.StderrPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())

	var printed strings.Builder
	var address string
	for lines := bufio.NewScanner(io.TeeReader(pipe, &printed)); address == "" && lines.Scan(); {
		_, address, _ = strings.Cut(lines.Text(), "WebDriver BiDi listening on ")
	}
	exited := make(chan struct{})
	go func() {
		defer close(exited)
		_, _ = io.Copy(io.Discard, pipe)
		_ = cmd.Wait() // the test's context has killed it
	}()
	t.Cleanup(func() { <-exited })
	require.NotEmpty(t, address, "Firefox printed:\n%s", &printed)

	conn, _, err := websocket.Dial(ctx, address+"/session", &websocket.DialOptions{HTTPClient: &http.Client{Transport: trusting}}) //nolint:bodyclose // Dial owns the body
	require.NoError(t, err)
	t.Cleanup(func() { _ = conn.CloseNow() })
	conn.SetReadLimit(16 << 20) // for screenshots

	b := &firefox{t: t, ctx: ctx, conn: conn}
	b.call("session.new", object{"capabilities": object{}}, nil)
	var created struct{ Context string }
	b.call("browsingContext.create", object{"type": "tab"}, &created)
	b.tab = created.Context
	return b
}

// try sends a command, and decodes its result unless that is nil.
func (b *firefox) try(method string, params object, result any) error {
	b.t.Helper()
	b.lastID++
	require.NoError(b.t, wsjson.Write(b.ctx, b.conn, object{"id": b.lastID, "method": method, "params": params}))
	var answer struct {
		Error, Message string
		Result         json.RawMessage
	}
	require.NoError(b.t, wsjson.Read(b.ctx, b.conn, &answer), "%s %v", method, params)
	if answer.Error != "" {
		return fmt.Errorf("%s: %s: %s", method, answer.Error, answer.Message)
	}
	if result == nil {
		return nil
	}
	return json.Unmarshal(answer.Result, result)
}

func (b *firefox) call(method string, params object, result any) {
	b.t.Helper()
	require.NoError(b.t, b.try(method, params, result))
}

func (b *firefox) open(url string) {
	b.t.Helper()
	b.call("browsingContext.navigate", object{"context": b.tab, "url": url, "wait": "complete"}, nil)
}

// with waits until a page that has the element has loaded. It then returns the
// value of a script, in which the element is e.
func (b *firefox) with(selector, script string) string {
	b.t.Helper()
	expression := fmt.Sprintf(`(e => e && document.readyState == "complete" ? String(%s) : null)(document.querySelector(%q))`, script, selector)
	for ; ; time.Sleep(20 * time.Millisecond) {
		var answer struct{ Result struct{ Type, Value string } }
		// It fails while one page gives way to the next.
		err := b.try("script.evaluate", object{"expression": expression, "target": object{"context": b.tab}, "awaitPromise": false}, &answer)
		if err == nil && answer.Result.Type == "string" {
			return answer.Result.Value
		}
	}
}

func (b *firefox) text(selector string) string {
	b.t.Helper()
	return strings.TrimSpace(b.with(selector, "e.innerText"))
}

func (b *firefox) fill(selector, value string) {
	b.t.Helper()
	b.with(selector, fmt.Sprintf("e.value = %q", value))
}

func (b *firefox) click(selector string) {
	b.t.Helper()
	b.with(selector, "setTimeout(() => e.click())")
}

// cookie returns the value of the session cookie.
func (b *firefox) cookie() string {
	b.t.Helper()
	var found struct {
		Cookies []struct{ Value struct{ Value string } }
	}
	b.call("storage.getCookies", object{"filter": object{"name": cookieName}}, &found)
	require.Len(b.t, found.Cookies, 1)
	return found.Cookies[0].Value.Value
}

// keepPicture saves a screenshot among the test's artifacts.
func (b *firefox) keepPicture(name string) {
	b.t.Helper()
	b.call("browsingContext.setViewport", object{"context": b.tab, "viewport": object{"width": 760, "height": 620}}, nil)
	var picture struct{ Data []byte }
	b.call("browsingContext.captureScreenshot", object{"context": b.tab, "origin": "document"}, &picture)
	require.NoError(b.t, os.WriteFile(filepath.Join(b.t.ArtifactDir(), name+".png"), picture.Data, 0o600))
}

// firefoxProfile makes a profile that resolves no names, and sends all but loopback
// to a proxy that refuses it.
func firefoxProfile(t *testing.T, trusted []*httptest.Server) (dir string) {
	proxy, err := url.Parse(serve(t, otherHost, http.NotFoundHandler()))
	require.NoError(t, err)
	var prefs strings.Builder
	for _, pref := range []string{
		`"network.proxy.type", 1`,
		`"network.proxy.http", "127.0.0.1"`, `"network.proxy.http_port", ` + proxy.Port(),
		`"network.proxy.ssl", "127.0.0.1"`, `"network.proxy.ssl_port", ` + proxy.Port(),
		`"network.proxy.failover_direct", false`, `"network.proxy.allow_bypass", false`,
		`"network.dns.forceResolve", "127.0.0.1"`, `"network.trr.mode", 5`,
		`"network.captive-portal-service.enabled", false`, `"network.connectivity-service.enabled", false`,
		`"network.dns.disablePrefetch", true`, `"dom.push.connection.enabled", false`,
		`"app.normandy.enabled", false`, `"extensions.update.enabled", false`, `"media.gmp-manager.updateEnabled", false`,
		`"browser.safebrowsing.update.enabled", false`, `"browser.region.update.enabled", false`,
		`"datareporting.policy.dataSubmissionEnabled", false`, `"datareporting.healthreport.uploadEnabled", false`,
		`"browser.newtabpage.enabled", false`, `"browser.aboutwelcome.enabled", false`,
		`"browser.startup.homepage_override.mstone", "ignore"`, `"termsofuse.bypassNotification", true`,
	} {
		fmt.Fprintf(&prefs, "user_pref(%s);\n", pref)
	}
	var trust strings.Builder
	for _, srv := range trusted {
		const sha256OID = "OID.2.16.840.1.101.3.4.2.1"
		host := strings.Replace(srv.Listener.Addr().String(), "127.0.0.1", appHost, 1)
		sum := fmt.Sprintf("% X", sha256.Sum256(srv.Certificate().Raw))
		fmt.Fprintf(&trust, "%s:\t%s\t%s\t\n", host, sha256OID, strings.ReplaceAll(sum, " ", ":"))
	}

	dir = t.TempDir()
	require.NoError(t, os.WriteFile(filepath.Join(dir, "user.js"), []byte(prefs.String()), 0o600))
	require.NoError(t, os.WriteFile(filepath.Join(dir, "cert_override.txt"), []byte(trust.String()), 0o600))
	return dir
}
