//go:build linux

package browser_test

import (
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/integration/internal/nginxtest"
	binding "github.com/session/session/internal/device"
)

// Chromium streams a request's body only over HTTP/2.
const uploadConfig = `
server {
	listen unix:%[1]s ssl http2;
	ssl_certificate %[2]s;
	ssl_certificate_key %[2]s;
	proxy_http_version 1.1;
	proxy_set_header Host $http_host;
	location / {
		proxy_pass %[3]s;
	}
	location = /upload/unbuffered {
		proxy_pass %[3]s;
		proxy_request_buffering off;
	}
}`

// An arrival is an upload's header as it reached the app.
type arrival struct {
	at      time.Time
	cookies string
}

// behindNginx returns the address of an nginx in front of a new fleet, whose pages
// under /upload/ answer a logged-in user with the request's body.
func behindNginx(t *testing.T) (f *fleet, url string, arrivals <-chan arrival) {
	f = newFleet(t)
	f.app = func(sessions *session.Manager) http.Handler {
		mux := http.NewServeMux()
		mux.Handle("/", f.standardApp(sessions))
		mux.Handle("POST /upload/", sessions.Preload(sessions.RequireLogin(nil)(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			body, err := io.ReadAll(r.Body)
			assert.NoError(t, err)
			_, _ = w.Write(body)
		}))))
		return mux
	}
	f.deploy(func(*session.Config) {})
	arrived := make(chan arrival, 8)
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if strings.HasPrefix(r.URL.Path, "/upload/") {
			arrived <- arrival{time.Now(), r.Header.Get("Cookie")}
		}
		f.ServeHTTP(w, r)
	}))
	t.Cleanup(origin.Close)

	// The fleet's own certificate is the one that its devices trust.
	key, err := x509.MarshalPKCS8PrivateKey(f.front.TLS.Certificates[0].PrivateKey)
	require.NoError(t, err)
	file := filepath.Join(t.TempDir(), "site.pem")
	require.NoError(t, os.WriteFile(file, append(
		pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: f.front.Certificate().Raw}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})...), 0o600))

	socket := nginxtest.Start(t, func(socket string) string { return fmt.Sprintf(uploadConfig, socket, file, origin.URL) })
	return f, fmt.Sprintf("https://%s:%d", appHost, nginxtest.Expose(t, socket)), arrived
}

// proofIssuedAt returns the cookie that the library would have set for alice then.
func (f *fleet) proofIssuedAt(then time.Time) *http.Cookie {
	binder, err := binding.New([][]byte{fleetKey}, http.Cookie{Name: cookieName, Path: "/"}, "")
	require.NoError(f.t, err)
	cookie, err := http.ParseSetCookie(binder.Proof(f.sessions()[0].ID, then))
	require.NoError(f.t, err)
	return cookie
}

// startUpload sends the first part of a body. finish sends the rest, and returns the answer.
func (d *device) startUpload(path string) (finish func() string) {
	d.t.Helper()
	run(d.tab, chromedp.Evaluate[chromedp.Void](`{
		const body = new ReadableStream({start(c) { window.upload = c }}).pipeThrough(new TextEncoderStream());
		upload.enqueue("first part, ");
		window.answer = fetch("`+path+`", {method: "POST", body, duplex: "half"}).then(r => r.text());
	}`))
	return func() string {
		const script = `upload.enqueue("last part"); upload.close(); answer`
		return strings.TrimSpace(run(d.tab, chromedp.Evaluate[string](script, chromedp.EvalAwaitPromise)))
	}
}

func TestAnUploadThatNginxHoldsPastTheProofsMaxAgeIsAccepted(t *testing.T) {
	t.Parallel()
	const whole = "first part, last part"
	f, url, arrivals := behindNginx(t)
	d := f.device()
	d.site = url
	d.bind("/login")
	maxAge := time.Duration(f.proofIssuedAt(time.Now()).MaxAge) * time.Second
	assert.WithinDuration(t, time.Now().Add(maxAge), time.Unix(int64(d.proof().Expires), 0), time.Minute)

	// held makes an upload that starts a second before its proof reaches the given age,
	// and that nginx holds until after that. The browser is told to keep the cookie for
	// longer, or on a slow machine it would fetch a new one before it starts.
	held := func(age time.Duration) string {
		reached := time.Now().Add(time.Second)
		proof := f.proofIssuedAt(reached.Add(-age))
		d.plant(url, proof.Name, proof.Value, proofLife)
		finish := d.startUpload("/upload/buffered")
		time.Sleep(time.Until(reached) + 100*time.Millisecond)
		require.Empty(t, arrivals, "nginx did not hold the upload")

		answer, got := finish(), <-arrivals
		require.Contains(t, got.cookies, proof.Value)
		require.True(t, got.at.After(reached))
		return answer
	}

	assert.Equal(t, whole, held(maxAge), "held past the proof's Max-Age")
	assert.Equal(t, unavailable, held(proofLife), "held past the proof's life")
	require.Equal(t, aliceBound, d.get("/account"), "which logs nobody out")

	// A proof is judged when the header arrives, and without buffering that is at once.
	finish := d.startUpload("/upload/unbuffered")
	select {
	case <-arrivals:
	case <-d.ctx.Done():
		t.Fatal("nginx held the upload")
	}
	assert.Equal(t, whole, finish())
}
