package browser_test

import (
	"fmt"
	"net/http"
	"sync"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

func TestASlowFetchDuringLoginDoesNotLogTheUserOut(t *testing.T) {
	t.Parallel()
	const draft session.Key[string] = "draft"

	for name, loadsEarly := range map[string]bool{
		"it loaded its session before the login": true,
		"it loads its session after the login":   false,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			sessions, err := session.New(session.Config{})
			require.NoError(t, err)
			arrived, loggedIn, released := make(chan struct{}), make(chan struct{}), make(chan struct{})
			release := sync.OnceFunc(func() { close(released) })
			defer release()

			save := func(_ http.ResponseWriter, r *http.Request) {
				if s, err := sessions.Load(r.Context()); assert.NoError(t, err) {
					assert.NoError(t, draft.Set(s, r.URL.Path))
				}
			}
			mux := http.NewServeMux()
			mux.HandleFunc("GET /{$}", func(w http.ResponseWriter, r *http.Request) {
				if s, err := sessions.Load(r.Context()); assert.NoError(t, err) {
					_, _ = fmt.Fprintf(w, "<!doctype html><h1>user=%s</h1>", s.UserID())
				}
			})
			mux.HandleFunc("POST /fast", save)
			mux.HandleFunc("POST /slow", func(w http.ResponseWriter, r *http.Request) {
				load := func() {
					_, err := sessions.Load(r.Context())
					assert.NoError(t, err)
				}
				if loadsEarly {
					load()
				}
				close(arrived)
				// The old token is recognised for 10 seconds, so the load cannot
				// wait for a slow browser. The write and the response do.
				select {
				case <-loggedIn:
					load()
				case <-released:
				}
				<-released
				save(w, r)
			})
			mux.HandleFunc("POST /login", func(_ http.ResponseWriter, r *http.Request) {
				assert.NoError(t, sessions.RegenerateOnLogin(r.Context(), "alice"))
				close(loggedIn)
			})
			site := serve(t, appHost, sessions.Middleware(mux))

			b := launch(t)
			b.open(site)
			post := func(path string) string { return `fetch("` + path + `", {method: "POST"}).then(r => r.status)` }
			await := func(promise string) int { return run(b, chromedp.Evaluate[int](promise, chromedp.EvalAwaitPromise)) }
			require.Equal(t, http.StatusOK, await(post("/fast")))
			require.NotNil(t, b.cookie())

			run(b, chromedp.Evaluate[chromedp.Void]("window.slow = "+post("/slow")))
			select {
			case <-arrived:
			case <-b.ctx.Done():
				t.Fatal("the slow request never arrived")
			}
			require.Equal(t, http.StatusOK, await(post("/login")))
			release()
			assert.Equal(t, http.StatusOK, await("window.slow"))

			b.open(site)
			assert.Equal(t, "user=alice", b.text("h1"))
		})
	}
}
