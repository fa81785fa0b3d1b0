package browser_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

func TestAPageThatNobodySeesTakesNoFlashMessage(t *testing.T) {
	t.Parallel()
	const notices session.Flash[string] = "notices"
	const noIcon = `<link rel="icon" href="data:,">`
	// Each page makes the browser ask for a path by itself.
	for name, tc := range map[string]struct{ page, path string }{
		"the 404 page for the icon": {"", "/favicon.ico"},
		"a prefetch":                {noIcon + `<link rel="prefetch" href="/other">`, "/other"},
		"a speculation rule":        {noIcon + `<script type="speculationrules">{"prefetch": [{"urls": ["/other"]}]}</script>`, "/other"},
	} {
		t.Run(name, func(t *testing.T) {
			sessions, err := session.New(session.Config{})
			require.NoError(t, err)
			mux := http.NewServeMux()
			mux.HandleFunc("/save", func(w http.ResponseWriter, r *http.Request) {
				notices.Add(sessions.From(r.Context()), "Saved.")
				_, _ = fmt.Fprint(w, "<!doctype html>", tc.page)
			})
			mux.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
				messages := notices.Take(sessions.From(r.Context()))
				if r.URL.Path == "/favicon.ico" {
					w.WriteHeader(http.StatusNotFound)
				}
				_, _ = fmt.Fprint(w, "<!doctype html>", noIcon, "<p>Messages: ", strings.Join(messages, " "))
			})
			answered := make(chan bool, 10) // whether the request had the session's cookie
			site := serve(t, appHost, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				sessions.Preload(mux).ServeHTTP(w, r)
				if r.URL.Path == tc.path {
					answered <- len(r.CookiesNamed(cookieName)) > 0
				}
			}))
			b := launch(t)

			b.open(site + "/save")
			select {
			case hadCookie := <-answered:
				require.True(t, hadCookie)
			case <-b.ctx.Done():
				t.Fatal("the browser never asked for", tc.path)
			}
			b.open(site + "/next")
			assert.Equal(t, "Messages: Saved.", b.text("p"))
			b.load(chromedp.Reload())
			assert.Equal(t, "Messages:", b.text("p"))
		})
	}
}
