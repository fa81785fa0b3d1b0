package apitest

import (
	"bufio"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

func TestARequestThatNeverCallsTheManagerCostsNothing(t *testing.T) {
	a := newApp(t, session.Config{})
	b, _ := a.loggedIn("alice")
	a.store.takeCalls()
	resp := a.do(b, func(c *call) { c.say("static") })
	assert.Empty(t, a.store.takeCalls())
	for _, name := range []string{"Set-Cookie", "Vary", "Cache-Control"} {
		assert.NotContains(t, resp.header, name)
	}
}

func TestAPanicPassesThroughAndDropsUnsavedChanges(t *testing.T) {
	a := newApp(t, session.Config{})
	b, _ := a.loggedIn("alice")
	for _, body := range []string{"", "early"} {
		resp := a.do(b, func(c *call) {
			if body != "" {
				c.say(body)
			}
			c.ok(note.Set(c.load(), "x"))
			_, _ = count.Update(c.ctx, c.load(), func(int) (int, error) { panic("on purpose") })
		})
		assert.Equal(t, body+"recovered\n", resp.body)
		assert.Empty(t, get(a, b, note))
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
