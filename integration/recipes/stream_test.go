package recipes_test

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/integration/internal/faulty"
)

var streamConfig = session.Config{
	Passive: func(r *http.Request) bool { return strings.HasPrefix(r.URL.Path, "/events") },
}

// A feed returns a user's news, one line at a time, until ctx ends.
type feed func(ctx context.Context, userID string) <-chan string

// streamRoutes checks each stream's session at the given interval, such as 10 seconds.
func streamRoutes(mux *http.ServeMux, sessions *session.Manager, every time.Duration, subscribe feed) {
	guard := sessions.RequireLogin(nil)
	mux.Handle("GET /events", guard(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ctx, stop := sessions.Watch(r.Context(), every)
		defer stop()
		news := subscribe(ctx, sessions.From(ctx).UserID())

		w.Header().Set("Content-Type", "text/event-stream")
		_, _ = fmt.Fprint(w, "retry: 1000\n\n") // the browser waits a second before it reconnects
		for http.NewResponseController(w).Flush() == nil {
			select {
			case <-ctx.Done():
				return
			case line, ok := <-news:
				if !ok {
					return
				}
				_, _ = fmt.Fprintf(w, "data: %s\n\n", line)
			}
		}
	})))
	mux.Handle("GET /events/check", guard(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(http.StatusNoContent)
	})))
}

// newStreamSite greets each stream with its user and its number.
func newStreamSite(t *testing.T) *site {
	site := newSiteInProcess(t, streamConfig)
	var streams atomic.Int32
	streamRoutes(site.mux, site.sessions, 20*time.Millisecond, func(_ context.Context, userID string) <-chan string {
		news := make(chan string, 1)
		news <- fmt.Sprint("stream ", streams.Add(1), " of ", userID)
		return news
	})
	return site
}

// openStream reads up to the greeting, and returns a function that waits for the end.
func (v *person) openStream(greeting string) (waitForEnd func()) {
	resp := v.Open(http.MethodGet, "/events")
	require.Equal(v.t, http.StatusOK, resp.StatusCode)
	lines := bufio.NewScanner(resp.Body)
	for lines.Scan() && !strings.HasPrefix(lines.Text(), "data: ") {
	}
	require.Equal(v.t, "data: "+greeting, lines.Text())
	return func() {
		_, err := io.Copy(io.Discard, resp.Body)
		require.NoError(v.t, err)
		require.NoError(v.t, resp.Body.Close())
	}
}

func TestAStreamEndsAlikeAtARenewAndARevocationAndOnlyTheNextStatusTellsWhich(t *testing.T) {
	t.Parallel()
	site := newStreamSite(t)
	site.listen()
	v := site.loggedIn("alice")
	waitForEnd := v.openStream("stream 1 of alice")
	require.NoError(t, v.run(v.renew))
	waitForEnd()
	assert.Equal(t, http.StatusNoContent, v.Get("/events/check").StatusCode)

	v.store.Fail(faulty.Get)
	assert.Equal(t, http.StatusServiceUnavailable, v.Get("/events").StatusCode)
	assert.Equal(t, http.StatusServiceUnavailable, v.Get("/events/check").StatusCode)
	v.store.Mend()

	waitForEnd = v.openStream("stream 2 of alice")
	require.NoError(t, v.sessions.RevokeUser(t.Context(), "alice"))
	waitForEnd()
	assert.Equal(t, http.StatusUnauthorized, v.Get("/events").StatusCode)
	assert.Equal(t, http.StatusUnauthorized, v.Get("/events/check").StatusCode)
}

func TestReconnectingKeepsNoIdleSessionAlive(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		site := newSiteInProcess(t, streamConfig)
		streamRoutes(site.mux, site.sessions, 10*time.Second, func(context.Context, string) <-chan string {
			news := make(chan string)
			close(news)
			return news
		})
		v := site.loggedIn("alice")
		time.Sleep(29 * time.Minute)
		assert.Equal(t, "retry: 1000\n\n", v.Get("/events").Text)
		assert.Equal(t, http.StatusNoContent, v.Get("/events/check").StatusCode)
		time.Sleep(time.Minute)
		assert.Equal(t, guest, v.user())
	})
}

func (c chromium) aStreamOutlastsARenewAndAnOutageButNotItsSession(t *testing.T) {
	t.Parallel()
	site := newStreamSite(t)
	site.mux.Handle("GET /page", says("<!doctype html>"+codeBlock(t, "ending.md", "html", "EventSource")))
	site.mux.HandleFunc("GET /login", func(w http.ResponseWriter, r *http.Request) {
		says("Please log in, to return to "+session.ReturnPath(r, "/")).ServeHTTP(w, r)
	})
	var down atomic.Bool // until the page has had a 503 for its check too
	app := site.handler
	site.handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if down.Load() && strings.HasPrefix(r.URL.Path, "/events") {
			down.Store(r.URL.Path != "/events/check")
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		app.ServeHTTP(w, r)
	})
	site.listen()

	b := c.newTab(t)
	b.open(site.url + site.route(site.logInAs("alice")))
	b.open(site.url + "/page?a=1&b=2")
	b.waitForText("stream 1 of alice")

	renew := `fetch("` + site.route(site.renew) + `", {method: "POST"}); ""`
	b.eval(renew)
	b.waitForText("stream 2 of alice")

	down.Store(true)
	b.eval(renew)
	b.waitForText("stream 3 of alice")

	require.NoError(t, site.sessions.RevokeUser(t.Context(), "alice"))
	b.waitForText("Please log in, to return to /page?a=1&b=2")
}
