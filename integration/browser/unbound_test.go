package browser_test

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/integration/internal/exampleapp"
)

// An unboundTour is what a client that never registers visits, and sees.
var unboundTour = []struct{ Path, Page string }{
	{"/visit", "nobody 1"},
	{"/login", aliceUnbound},
	{"/visit", "alice 1"},
	{"/props/expire-proof", "expired 1"},
	{"/props/expire-proof", "expired 0"},
	{"/visit", "alice 2"},
	{"/renew", aliceUnbound},
	{"/visit", "alice 3"},
	{"/login?remember", aliceUnbound},
	{"/logout", anonymous},
}

// checkTour has a client take the tour, and return the pages that it saw.
func checkTour(t *testing.T, take func(*fleet) []string) {
	f := newFleet(t)
	f.props.HandleFunc("/props/expire-proof", func(w http.ResponseWriter, r *http.Request) {
		for _, c := range r.Cookies() {
			if strings.HasPrefix(c.Name, proofPrefix) {
				http.SetCookie(w, &http.Cookie{Name: c.Name, Path: "/", Secure: true, MaxAge: -1})
			}
		}
		w.Header().Set("Cache-Control", "no-store")
		_, _ = fmt.Fprint(w, "expired ", len(w.Header()["Set-Cookie"]))
	})
	var want []string
	for _, step := range unboundTour {
		want = append(want, step.Page)
	}
	assert.Equal(t, want, take(f))
	seen := f.log()
	assert.Len(t, seen.offers, 2)
	assert.Empty(t, seen.posts)
	assert.NotContains(t, seen.events, session.EventRejected)
	assert.Empty(t, f.sessions())
}

func TestCurlNeverRegistersAndKeepsAnOrdinarySession(t *testing.T) {
	dir := t.TempDir()
	jar, cert := filepath.Join(dir, "cookies"), filepath.Join(dir, "cert.pem")
	checkTour(t, func(f *fleet) (pages []string) {
		require.NoError(t, os.WriteFile(cert, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: f.front.Certificate().Raw}), 0o600))
		for _, step := range unboundTour {
			pages = append(pages, exampleapp.Curl(t, jar, "--location", "--cacert", cert, f.front.URL+step.Path))
		}
		return pages
	})
}

// The pause after a login is the time for a registration, which Chromium would
// have sent within half a second.
const tourPage = `<!doctype html><iframe></iframe><script type="module">
const frame = document.querySelector("iframe"), pages = [];
for (const {Path} of %s) {
  await new Promise(loaded => { frame.onload = loaded; frame.src = Path; });
  pages.push(frame.contentDocument?.body.textContent);
  if (Path.startsWith("/login")) await new Promise(done => setTimeout(done, 1000));
}
fetch("/props/report", {method: "POST", body: JSON.stringify(pages)});
</script>`

func TestFirefoxNeverRegistersAndKeepsAnOrdinarySession(t *testing.T) {
	firefox := exampleapp.Need(t, "firefox-esr", "firefox-esr", "firefox")
	checkTour(t, func(f *fleet) []string {
		steps, err := json.Marshal(unboundTour)
		require.NoError(t, err)
		report := make(chan []string, 1)
		f.props.HandleFunc("/props/tour", func(w http.ResponseWriter, _ *http.Request) { _, _ = fmt.Fprintf(w, tourPage, steps) })
		f.props.HandleFunc("/props/report", func(_ http.ResponseWriter, r *http.Request) {
			var pages []string
			assert.NoError(t, json.NewDecoder(r.Body).Decode(&pages))
			assert.Contains(t, r.UserAgent(), "Firefox/")
			report <- pages
		})

		ctx, cancel := context.WithTimeout(t.Context(), patience)
		defer cancel()
		profile := firefoxProfile(f)
		cmd := exec.CommandContext(ctx, firefox, "--headless", "--no-remote", "--profile", profile, f.url+"/props/tour")
		cmd.Env = append(os.Environ(), "HOME="+profile, "MOZ_CRASHREPORTER_DISABLE=1")
		// Its children write to the profile, so they must end with it.
		cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
		cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
		exited := make(chan []byte, 1)
		go func() {
			out, err := cmd.CombinedOutput()
			exited <- fmt.Append(out, err)
		}()
		select {
		case pages := <-report:
			cancel()
			<-exited
			return pages
		case out := <-exited:
			t.Fatalf("Firefox did not finish the tour:\n%s", out)
			return nil
		}
	})
}

// firefoxProfile makes a profile that trusts the fleet's certificate. It resolves
// no names, and sends all but loopback to a proxy that refuses it.
func firefoxProfile(f *fleet) (dir string) {
	proxy, err := url.Parse(serve(f.t, otherHost, http.NotFoundHandler()))
	require.NoError(f.t, err)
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
	sum := sha256.Sum256(f.front.Certificate().Raw)
	const sha256OID = "OID.2.16.840.1.101.3.4.2.1"
	trust := fmt.Sprintf("%s:\t%s\t%s\t\n", strings.TrimPrefix(f.url, "https://"), sha256OID, strings.ReplaceAll(fmt.Sprintf("% X", sum), " ", ":"))

	dir = f.t.TempDir()
	require.NoError(f.t, os.WriteFile(filepath.Join(dir, "user.js"), []byte(prefs.String()), 0o600))
	require.NoError(f.t, os.WriteFile(filepath.Join(dir, "cert_override.txt"), []byte(trust), 0o600))
	return dir
}
