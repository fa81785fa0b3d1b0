package browser_test

import (
	"net/http"
	"strconv"
	"sync/atomic"
	"testing"

	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/chromedp"
	"github.com/stretchr/testify/require"
)

// This file has what the single sign-on tests need to log in from several tabs.

// sibling opens another tab of the same browser.
func (b *tab) sibling() *tab {
	b.t.Helper()
	ctx, closeTab := chromedp.NewContext(b.ctx)
	b.t.Cleanup(closeTab)
	require.NoError(b.t, chromedp.Do(ctx))
	return &tab{t: b.t, ctx: ctx, quit: b.quit}
}

func twoTabs(t *testing.T) []*tab {
	t.Helper()
	first := launch(t)
	return []*tab{first, first.sibling()}
}

func (b *tab) address() string {
	b.t.Helper()
	return run(b, chromedp.Evaluate[string]("location.href"))
}

// soon runs a script that navigates, and does not wait for the next page.
func (b *tab) soon(script string) {
	b.t.Helper()
	run(b, chromedp.Evaluate[chromedp.Void]("void setTimeout(() => { "+script+" })"))
}

func (b *tab) leaveFor(url string) {
	b.t.Helper()
	b.soon("location = " + strconv.Quote(url))
}

// submit waits for a button and presses it, also in a tab that is not in front.
func (b *tab) submit(selector string) {
	b.t.Helper()
	b.text(selector)
	b.soon("document.querySelector(" + strconv.Quote(selector) + ").click()")
}

// waitingLogins returns the state cookies that the browser holds for the page.
func (b *tab) waitingLogins() []*network.Cookie { return b.cookiesStarting(statePrefix) }

// inPairs holds the first request for each path until the second has arrived,
// so that neither was sent with a cookie from the other's response.
func inPairs(next http.Handler, paths ...string) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("/", next)
	for _, path := range paths {
		var arrived atomic.Int32
		both := make(chan struct{})
		mux.HandleFunc(path, func(w http.ResponseWriter, r *http.Request) {
			if arrived.Add(1) == 2 {
				close(both)
			}
			select {
			case <-both:
				next.ServeHTTP(w, r)
			case <-r.Context().Done():
			}
		})
	}
	return mux
}
