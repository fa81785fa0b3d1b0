package apitest

import (
	"bytes"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"mime/multipart"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

// These fail only with -race.
func TestTheMiddlewareAddsNoDataRace(t *testing.T) {
	a := newApp(t, session.Config{})
	t.Run("sub-requests are routed while the request is read", func(t *testing.T) {
		mux := http.NewServeMux()
		mux.Handle("/items/{id}", okHandler)
		r := httptest.NewRequest(http.MethodGet, "/items/7", nil)
		r.SetPathValue("tenant", "acme")
		var wg sync.WaitGroup
		for range 4 {
			sub := r.WithContext(t.Context())
			wg.Go(func() { assert.Equal(t, "/items/7", sub.URL.Path); assert.NoError(t, sub.Context().Err()) })
			wg.Go(func() {
				a.Middleware(mux).ServeHTTP(httptest.NewRecorder(), sub)
				assert.Equal(t, "7acme", sub.PathValue("id")+sub.PathValue("tenant"))
			})
		}
		wg.Wait()
	})
	t.Run("a hijacker hands the request to a goroutine", func(t *testing.T) {
		resp := a.do(browser{}, func(c *call) {
			conn, _, err := http.NewResponseController(c.w).Hijack()
			c.ok(err)
			go func() {
				_, _ = fmt.Fprint(conn, "HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n", c.r.FormValue("room"))
				_ = conn.Close()
			}()
		}, func(r *http.Request) { r.URL.RawQuery = "room=1" })
		assert.Equal(t, "1", resp.body)
	})
	bubble(t, "the handler edits the header while the session is written", func(t *testing.T) {
		a := newApp(t, session.Config{})
		a.do(browser{}, func(c *call) {
			var wg sync.WaitGroup
			wg.Go(func() { c.r.Header.Set("X-User", "guest") })
			c.ok(note.Set(c.load(), "x"))
			c.say("done")
			wg.Wait()
		}, withHeader("X-Forwarded-Proto", "https"), func(r *http.Request) { r.Host = "shop.example" })
		assert.Empty(t, a.logged())
	})
	t.Run("two goroutines write to a writer that allows it", func(t *testing.T) {
		resp := a.send("", http.TimeoutHandler(a.handler(func(c *call) {
			c.ok(note.Set(c.load(), "x"))
			var wg sync.WaitGroup
			wg.Go(func() { c.say("a") })
			wg.Go(func() { c.say("a") })
			wg.Wait()
		}, nil), time.Minute, ""))
		assert.Equal(t, "aa", resp.body)
		assert.Len(t, resp.cookies, 1)
	})
}

func TestASetDoesNotRaceWithAnEditOfTheHeader(t *testing.T) {
	a := newApp(t, session.Config{})
	a.handler(func(c *call) {
		s := c.load()
		var wg sync.WaitGroup
		wg.Go(func() { _ = note.Set(s, "x") })
		c.r.Header.Set("X-User", "guest") // before proxying
		wg.Wait()
	}, nil).ServeHTTP(httptest.NewRecorder(), httptest.NewRequest("GET", "http://shop.example/", nil))
	assert.Contains(t, a.logged(), "plain HTTP")
}

type statusHook struct {
	http.ResponseWriter
	hook func()
}

func (w statusHook) WriteHeader(status int) {
	w.hook()
	w.ResponseWriter.WriteHeader(status)
}

func TestOuterMiddlewareSeesTheRouteAndTheForm(t *testing.T) {
	const pattern = "POST /shops/{shop}/files/{path...}"
	a := newApp(t, session.Config{})
	mux := http.NewServeMux()
	mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
		assert.Equal(t, "tea", r.PostFormValue("item"))
		w.WriteHeader(http.StatusCreated)
	})
	resp := a.send("", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		a.Middleware(mux).ServeHTTP(statusHook{w, func() { assert.Equal(t, pattern, r.Pattern) }}, r)
		assert.Equal(t, pattern, r.Pattern)
		assert.Equal(t, "7", r.PathValue("shop"))
		assert.Equal(t, "a/b", r.PathValue("path"))
		assert.Equal(t, "tea", r.PostFormValue("item"))
	}), withHeader("Content-Type", "application/x-www-form-urlencoded"), func(r *http.Request) {
		r.Method, r.URL.Path, r.Body = http.MethodPost, "/shops/7/files/a/b", io.NopCloser(strings.NewReader("item=tea"))
	})
	assert.Equal(t, http.StatusCreated, resp.status)
}

// The measure is an unwrapped handler, since net/http itself leaves the file in some versions.
func TestAnUploadLeavesNoTemporaryFiles(t *testing.T) {
	var body bytes.Buffer
	form := multipart.NewWriter(&body)
	file, err := form.CreateFormFile("file", "a.txt")
	require.NoError(t, err)
	_, err = file.Write(make([]byte, 4096))
	require.NoError(t, errors.Join(err, form.Close()))

	onBothProtocols(t, func(t *testing.T, serve func(http.Handler) *httptest.Server) {
		filesLeft := func(wrap func(http.Handler) http.Handler) int {
			dir := t.TempDir()
			t.Setenv("TMPDIR", dir)
			t.Setenv("TMP", dir)
			files := func() int {
				entries, err := os.ReadDir(dir)
				assert.NoError(t, err)
				return len(entries)
			}
			server := serve(wrap(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
				assert.NoError(t, r.ParseMultipartForm(1))
				assert.Equal(t, 1, files())
			})))
			resp, err := server.Client().Post(server.URL, form.FormDataContentType(), bytes.NewReader(body.Bytes()))
			require.NoError(t, err)
			require.NoError(t, resp.Body.Close())
			server.Close() // which waits for net/http's own clean-up
			return files()
		}
		unwrapped := filesLeft(func(h http.Handler) http.Handler { return h })
		assert.LessOrEqual(t, filesLeft(newApp(t, session.Config{}).Middleware), unwrapped)
	})
}

func TestIssuingACookieOverPlainHTTPWarnsOnce(t *testing.T) {
	for _, tc := range []struct {
		host, header, value string
		tls                 bool
		warnings            int
	}{
		{host: "example.com", warnings: 1},
		{host: "192.168.1.5:8080", warnings: 1},
		{host: "localhost.example.com", warnings: 1},
		{host: "example.com", header: "X-Forwarded-Proto", value: "http, https", warnings: 1},
		{host: "example.com", header: "Forwarded", value: "for=192.0.2.1;proto=http", warnings: 1},
		{host: "example.com", tls: true},
		{host: "example.com", header: "X-Forwarded-Proto", value: "HTTPS, http"},
		{host: "example.com", header: "Forwarded", value: `for=192.0.2.1;Proto="https"`},
		{host: "localhost:8080"},
		{host: "app.localhost"},
		{host: "127.0.0.1:8080"},
		{host: "[::1]:8080"},
	} {
		a := newApp(t, session.Config{})
		request := func(f func(*call)) {
			a.do(browser{}, func(c *call) {
				c.r.Host = tc.host
				c.r.Header.Set(tc.header, tc.value)
				if tc.tls {
					c.r.TLS = &tls.ConnectionState{}
				}
				f(c)
			})
		}
		request(func(c *call) { c.load() })
		assert.Empty(t, a.logged(), "no cookie, no warning")
		for range 3 {
			request(func(c *call) { c.ok(note.Set(c.load(), "x")) })
		}
		assert.Equal(t, tc.warnings, strings.Count(a.logged(), "browsers will drop it"), "%+v", tc)
	}
}
