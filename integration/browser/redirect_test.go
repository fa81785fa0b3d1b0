package browser_test

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/integration/internal/exampleapp"
)

// trickyPaths returns every string of up to four pieces that mean something to a URL
// parser, each followed by host.
func trickyPaths(host string) (paths []string) {
	pieces := []string{"/", `\`, "/.", "/../", "/%2e", "%2f", "%5c", "\t", "\n", "\x00", " ", "#", "?", "@", "http:", "／"}
	starts := []string{""}
	for range 4 {
		var longer []string
		for _, start := range starts {
			for _, piece := range pieces {
				longer, paths = append(longer, start+piece), append(paths, start+piece+host)
			}
		}
		starts = longer
	}
	return paths
}

// leaving returns the locations that the browser's own parser takes for another site.
func (b *tab) leaving(locations []string) []string {
	list, err := json.Marshal(locations)
	require.NoError(b.t, err)
	return run(b, chromedp.Evaluate[[]string](string(list)+`.filter(l => URL.parse(l, location)?.origin !== location.origin)`))
}

func TestNoValueThatReturnPathAcceptsLeavesTheSite(t *testing.T) {
	t.Parallel()
	says := func(text string) http.HandlerFunc {
		return func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, text) }
	}
	other := serve(t, otherHost, says("the other site"))[len("http://"):]
	site := serve(t, appHost, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/login":
			http.Redirect(w, r, session.ReturnPath(r, "/"), http.StatusSeeOther)
		case "/unchecked":
			http.Redirect(w, r, r.FormValue("next"), http.StatusSeeOther)
		default:
			says("this site")(w, r)
		}
	}))
	b := launch(t)
	b.open(site)

	var accepted []string // as they are, and as http.Redirect sends them
	all := trickyPaths(other)
	for _, next := range all {
		r := &http.Request{Method: http.MethodPost, URL: &url.URL{Path: "/login"}, PostForm: url.Values{"next": {next}}}
		if session.ReturnPath(r, "") != "" {
			w := httptest.NewRecorder()
			http.Redirect(w, r, next, http.StatusSeeOther)
			accepted = append(accepted, next, w.Header().Get("Location"))
		}
	}
	t.Logf("%d of %d values are accepted", len(accepted)/2, len(all))
	require.NotEmpty(t, accepted)
	assert.Empty(t, b.leaving(accepted))

	// Without the check, each of these does take the browser away.
	for _, start := range []string{"//", `/\`, "/\t/", `/./\`, `/#/../\`} {
		require.True(t, slices.Contains(all, start+other))
		query := "?next=" + url.QueryEscape(start+other)
		b.open(site + "/unchecked" + query)
		assert.Equal(t, "the other site", b.text("body"), "%q", start)
		b.open(site + "/login" + query)
		assert.Equal(t, "this site", b.text("body"), "%q", start)
	}
}

func TestADeepLinkOutlastsTheLoginAndAScriptIsNotSentThere(t *testing.T) {
	t.Parallel()
	app := exampleapp.Start(t, "")
	b := launch(t)
	b.open(app.URL)
	script := `(() => { const r = new XMLHttpRequest(); r.open("GET", "/account", false); r.send(); return r.status })()`
	assert.Equal(t, http.StatusUnauthorized, run(b, chromedp.Evaluate[int](script)))

	link := fmt.Sprintf("%s/account?from=%s", app.URL, url.QueryEscape("a mail & more"))
	b.open(link)
	run(b, chromedp.SendKeys(chromedp.CSS("[name=user]"), "alice"))
	run(b, chromedp.SendKeys(chromedp.CSS("[name=password]"), "wonderland"))
	b.press("#login")
	assert.Equal(t, "Logged in as alice", b.text("h1"))
	assert.Equal(t, link, run(b, chromedp.Evaluate[string]("location.href")))
}
