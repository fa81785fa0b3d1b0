package session_test

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"io"
	"mime/multipart"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

func fetch(t *testing.T, client *http.Client, url string) response {
	t.Helper()
	resp, err := client.Get(url)
	require.NoError(t, err)
	body, err := io.ReadAll(resp.Body)
	require.NoError(t, errors.Join(err, resp.Body.Close()))
	return response{resp.StatusCode, resp.Header, resp.Cookies(), string(body)}
}

// onBothProtocols runs f with a way to start a TLS server on loopback.
func onBothProtocols(t *testing.T, f func(t *testing.T, serve func(http.Handler) *httptest.Server)) {
	for name, http2 := range map[string]bool{"HTTP1": false, "HTTP2": true} {
		t.Run(name, func(t *testing.T) {
			f(t, func(h http.Handler) *httptest.Server {
				server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
					assert.Equal(t, http2, r.ProtoMajor == 2)
					h.ServeHTTP(w, r)
				}))
				server.EnableHTTP2 = http2
				server.StartTLS()
				t.Cleanup(server.Close)
				return server
			})
		})
	}
}

func TestStreamingAndResponseControllerWork(t *testing.T) {
	onBothProtocols(t, func(t *testing.T, serve func(http.Handler) *httptest.Server) {
		a := newApp(t, session.Config{})
		received := make(chan struct{})
		server := serve(a.handler(func(c *call) {
			_, canHijack := c.w.(http.Hijacker)
			assert.Equal(t, c.r.ProtoMajor == 1, canHijack)
			assert.NotNil(t, c.w.(interface{ CloseNotify() <-chan bool }).CloseNotify())
			assert.ErrorIs(t, c.w.(http.Pusher).Push("/x", nil), http.ErrNotSupported)
			rc := http.NewResponseController(c.w)
			c.ok(rc.SetReadDeadline(time.Now().Add(time.Minute)))
			c.ok(rc.SetWriteDeadline(time.Now().Add(time.Minute)))
			c.ok(rc.EnableFullDuplex())

			c.ok(note.Set(c.load(), "x"))
			c.w.Header().Set("Trailer", "Checksum")
			c.say("one\n")
			c.w.(http.Flusher).Flush()
			<-received
			c.say("two\n")
			c.w.Header().Set("Checksum", "3")
		}, nil))

		resp, err := server.Client().Get(server.URL)
		require.NoError(t, err)
		defer func() { _ = resp.Body.Close() }()
		assert.Len(t, resp.Cookies(), 1)
		body := bufio.NewReader(resp.Body)
		line, err := body.ReadString('\n')
		close(received)
		require.NoError(t, err)
		rest, err := io.ReadAll(body)
		require.NoError(t, err)
		assert.Equal(t, "one\ntwo\n", line+string(rest))
		assert.Equal(t, "3", resp.Trailer.Get("Checksum"))
	})
}

// An opaqueWriter offers the real writer's abilities only through Unwrap.
type opaqueWriter struct{ http.ResponseWriter }

func (w opaqueWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

func TestHijackSavesFirst(t *testing.T) {
	for name, wrap := range map[string]func(http.ResponseWriter) http.ResponseWriter{
		"directly":         func(w http.ResponseWriter) http.ResponseWriter { return w },
		"behind a wrapper": func(w http.ResponseWriter) http.ResponseWriter { return opaqueWriter{w} },
	} {
		t.Run(name, func(t *testing.T) {
			a := newApp(t, session.Config{})
			inner := a.handler(func(c *call) {
				c.ok(note.Set(c.load(), "x"))
				conn, rw, err := http.NewResponseController(c.w).Hijack()
				if err != nil {
					assert.ErrorIs(t, err, errDown)
					return
				}
				_, _ = rw.WriteString("HTTP/1.1 204 No Content\r\n")
				c.ok(c.w.Header().Write(rw))
				_, _ = rw.WriteString("\r\n")
				c.ok(errors.Join(rw.Flush(), conn.Close()))
			}, nil)
			h := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { inner.ServeHTTP(wrap(w), r) })

			b := browser{}
			assert.Equal(t, http.StatusNoContent, b.receive(a.send("", h)).status)
			assert.Equal(t, "x", get(a, b, note))
			a.store.fail()
			assert.Equal(t, http.StatusServiceUnavailable, a.send("", h).status)
		})
	}
}

func TestSwitchingProtocolsIsFinal(t *testing.T) {
	a := newApp(t, session.Config{})
	w := httptest.NewRecorder()
	a.handler(func(c *call) {
		c.ok(note.Set(c.load(), "x"))
		c.w.WriteHeader(http.StatusSwitchingProtocols)
	}, nil).ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/", nil))
	assert.Len(t, w.Result().Cookies(), 1)
}

func TestAWriterThatCannotFlushDoesNotSeemTo(t *testing.T) {
	a := newApp(t, session.Config{})
	resp := a.send("", http.TimeoutHandler(a.handler(func(c *call) {
		assert.NotImplements(t, (*http.Flusher)(nil), c.w)
		assert.ErrorIs(t, http.NewResponseController(c.w).Flush(), http.ErrNotSupported)
		c.ok(note.Set(c.load(), "x"))
	}, nil), time.Minute, ""))
	assert.Len(t, resp.cookies, 1)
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

func TestAnUploadLeavesNoTemporaryFiles(t *testing.T) {
	onBothProtocols(t, func(t *testing.T, serve func(http.Handler) *httptest.Server) {
		dir := t.TempDir()
		t.Setenv("TMPDIR", dir)
		t.Setenv("TMP", dir)
		files := func() int {
			entries, err := os.ReadDir(dir)
			assert.NoError(t, err)
			return len(entries)
		}
		server := serve(newApp(t, session.Config{}).handler(func(c *call) {
			c.ok(c.r.ParseMultipartForm(1))
			assert.Equal(t, 1, files())
		}, nil))

		var body bytes.Buffer
		form := multipart.NewWriter(&body)
		file, err := form.CreateFormFile("file", "a.txt")
		require.NoError(t, err)
		_, err = file.Write(make([]byte, 4096))
		require.NoError(t, errors.Join(err, form.Close()))
		resp, err := server.Client().Post(server.URL, form.FormDataContentType(), &body)
		require.NoError(t, err)
		require.NoError(t, resp.Body.Close())
		// net/http removes them after it has answered.
		assert.Eventually(t, func() bool { return files() == 0 }, 10*time.Second, time.Millisecond)
	})
}

func TestASaveOutlivesTheClientAndKeepsTheContextsValues(t *testing.T) {
	type traceKey struct{}
	onBothProtocols(t, func(t *testing.T, serve func(http.Handler) *httptest.Server) {
		a := newApp(t, session.Config{})
		b, _ := a.loggedIn("alice")
		a.store.intercept(func(ctx context.Context, _ string, real func() error) error {
			assert.Equal(t, "trace", ctx.Value(traceKey{}))
			return real()
		})
		ctx, hangUp := context.WithCancel(t.Context())
		defer hangUp()
		inner := a.handler(func(c *call) {
			hangUp()
			<-c.ctx.Done()
			c.ok(note.Set(c.load(), "kept"))
		}, nil)
		done := make(chan struct{})
		server := serve(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			defer close(done)
			inner.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), traceKey{}, "trace")))
		}))

		req, err := http.NewRequestWithContext(ctx, http.MethodGet, server.URL, nil)
		require.NoError(t, err)
		req.Header.Set("Cookie", b.header())
		_, err = server.Client().Do(req)
		require.ErrorIs(t, err, context.Canceled)
		<-done
		a.store.heal()
		assert.Equal(t, "kept", get(a, b, note))
	})
}

func TestAFailedSaveIsAnsweredBehindAReverseProxy(t *testing.T) {
	onBothProtocols(t, func(t *testing.T, serve func(http.Handler) *httptest.Server) {
		backend := serve(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "success") }))
		target, err := url.Parse(backend.URL)
		require.NoError(t, err)
		proxy := &httputil.ReverseProxy{
			Rewrite:   func(r *httputil.ProxyRequest) { r.SetURL(target) },
			Transport: backend.Client().Transport,
		}
		a := newApp(t, session.Config{})
		a.store.fail()
		front := serve(a.handler(func(c *call) {
			c.ok(note.Set(c.load(), "x"))
			proxy.ServeHTTP(c.w, c.r)
		}, nil))
		assert.Equal(t, http.StatusServiceUnavailable, fetch(t, front.Client(), front.URL).status)

		resp := a.do(browser{}, func(c *call) {
			c.ok(note.Set(c.load(), "x"))
			c.say("success")
			panic("on purpose")
		})
		assert.Contains(t, resp.body, "recovered", "any other panic passes through")
	})
}

func TestReadFromCopiesEverything(t *testing.T) {
	a := newApp(t, session.Config{})
	for _, size := range []int{0, 1, 512, 513, 100_000} {
		text := strings.Repeat("x", size)
		resp := a.do(browser{}, func(c *call) {
			n, err := c.w.(io.ReaderFrom).ReadFrom(strings.NewReader(text))
			c.ok(err)
			assert.EqualValues(t, size, n)
		})
		assert.Equal(t, text, resp.body)
	}
}
