package browser_test

import (
	"encoding/pem"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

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
	t.Parallel()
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

func TestFirefoxNeverRegistersAndKeepsAnOrdinarySession(t *testing.T) {
	t.Parallel()
	checkTour(t, func(f *fleet) (pages []string) {
		b := launchFirefox(t, f.front)
		for _, step := range unboundTour {
			b.open(f.url + step.Path)
			pages = append(pages, b.text("pre"))
			if strings.HasPrefix(step.Path, "/login") {
				time.Sleep(time.Second) // Chromium would have registered within half of that
			}
		}
		return pages
	})
}
