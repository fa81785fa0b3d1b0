//go:build linux

package caches_test

import (
	"net/http"
	"strings"
	"testing"
	"testing/fstest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

const report = "the figures for May"

var written = time.Date(2026, time.May, 1, 0, 0, 0, 0, time.UTC)

// privateFiles lets a browser keep each file, but ask again before every use. The
// header comes before the guard, so that no shared cache keeps a refusal either.
func privateFiles(sessions *session.Manager, files http.Handler) http.Handler {
	guarded := sessions.RequireLogin(nil)(files)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "private, no-cache")
		guarded.ServeHTTP(w, r)
	})
}

// filesApp serves the report behind a login, at each path of fileRules.
func filesApp(t *testing.T) http.Handler {
	sessions, mux := newShop(t)
	files := fstest.MapFS{
		"files/report.txt": {Data: []byte(report), ModTime: written},
		"plain/report.txt": {Data: []byte(report), ModTime: written},
	}
	mux.Handle("/files/", privateFiles(sessions, http.FileServerFS(files)))
	mux.Handle("/plain/", sessions.RequireLogin(nil)(http.FileServerFS(files)))
	mux.Handle("/content/", sessions.RequireLogin(nil)(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "private, no-cache")
		w.Header().Set("ETag", `"may"`)
		http.ServeContent(w, r, "report.txt", written, strings.NewReader(report))
	})))
	return sessions.Middleware(mux)
}

// fileRules has the Cache-Control that each path answers a user with.
var fileRules = map[string]string{
	"/files/report.txt":   "private, no-cache",
	"/content/report.txt": "private, no-cache",
	"/plain/report.txt":   "private, no-store",
}

func TestAFileBehindALoginNeverReachesTheNextVisitor(t *testing.T) {
	eachSetup(t, filesApp(t), func(t *testing.T, n *nginx) {
		for path, rule := range fileRules {
			alice := n.after(t, "login")
			got := alice.Get(path)
			assert.Equal(t, report, got.Text, path)
			assert.Equal(t, []string{rule}, got.Header["Cache-Control"], path)
			again := alice.Get(path, "If-Modified-Since", got.Header.Get("Last-Modified"))
			assert.Contains(t, []int{http.StatusOK, http.StatusNotModified}, again.StatusCode, path)

			assert.Equal(t, http.StatusUnauthorized, n.visitor(t).Get(path).StatusCode, path)
			assert.Equal(t, http.StatusUnauthorized, n.visitor(t).Get(path, "Range", "bytes=0-2").StatusCode, path)
		}
	})
}

func TestAStrangersRefusalDoesNotLockTheUserOut(t *testing.T) {
	eachSetup(t, filesApp(t), func(t *testing.T, n *nginx) {
		require.Equal(t, http.StatusUnauthorized, n.visitor(t).Get("/files/report.txt").StatusCode)
		assert.Equal(t, report, n.after(t, "login").Get("/files/report.txt").Text)
	})
}

func TestABrowsersCopyOfAFileIsConfirmedOnlyUntilTheLogout(t *testing.T) {
	// Where it caches, nginx does not pass a request's conditions on.
	n := startNginx(t, filesApp(t), "proxy_cache off;")
	for path, condition := range map[string][2]string{
		"/files/report.txt":   {"If-Modified-Since", "Last-Modified"},
		"/content/report.txt": {"If-None-Match", "ETag"},
	} {
		alice := n.after(t, "login")
		assert.Equal(t, "the", alice.Get(path, "Range", "bytes=0-2").Text, path)

		known := alice.Get(path).Header.Get(condition[1])
		got := alice.Get(path, condition[0], known)
		assert.Equal(t, http.StatusNotModified, got.StatusCode, path)
		assert.Equal(t, []string{"private, no-cache"}, got.Header["Cache-Control"], path)

		alice.Post("/page", "Change", "logout")
		assert.Equal(t, http.StatusUnauthorized, alice.Get(path, condition[0], known).StatusCode, path)
	}
}
