// Package browser_test checks what only a real browser can show, in Chromium and Firefox.
// With go test -artifacts it keeps a screenshot of each page of the example.
package browser_test

import (
	"context"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/chromedp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session/integration/internal/exampleapp"
)

const (
	cookieName = "__Host-session"
	patience   = 5 * time.Minute // for one browser's whole life; only a failing test waits this long
)

func TestMain(m *testing.M) { exampleapp.Main(closingBrowsers{m}) }

// closingBrowsers closes the shared browsers before the check for leaked goroutines.
type closingBrowsers struct{ *testing.M }

func (m closingBrowsers) Run() int {
	defer ordinaryChromium.close()
	defer bindingChromium.close()
	return m.M.Run()
}

// A tab is one page of a browser. Its methods fail the test on any error.
type tab struct {
	t    *testing.T
	ctx  context.Context
	quit func() // closes the browser as a user would, so that it saves its cookies
}

// launch returns a browser with cookies of its own. With options, that is a process of its
// own too. Start servers first, so that the browser is gone when they stop.
func launch(t *testing.T, extra ...chromedp.ExecAllocatorOption) *tab {
	t.Helper()
	if len(extra) == 0 {
		return ordinaryChromium.window(t)
	}
	return launchFor(t, patience, extra...)
}

// launchFor starts a process with a profile of its own.
func launchFor(t *testing.T, life time.Duration, extra ...chromedp.ExecAllocatorOption) *tab {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), life)
	t.Cleanup(cancel)
	ctx, release := chromedp.NewExecAllocator(ctx, chromiumOptions(t, extra)...)
	t.Cleanup(release)
	ctx, _ = chromedp.NewContext(ctx)
	require.NoError(t, chromedp.Do(ctx))
	quit := sync.OnceFunc(func() {
		assert.NoError(t, chromedp.Cancel(ctx))
		release()
	})
	t.Cleanup(quit)
	return &tab{t, ctx, quit}
}

// unseenFeatures start processes for each window, to draw a toolbar that nobody sees or to
// have one ready for the next page.
const unseenFeatures = "InitialWebUI,WebUIReloadButton,WebUIOmniboxPopup,WebUIOmniboxAimPopup,PreloadTopChromeWebUI,SpareRendererForSitePerProcess"

func chromiumOptions(t *testing.T, extra []chromedp.ExecAllocatorOption) []chromedp.ExecAllocatorOption {
	t.Helper()
	return slices.Concat(chromedp.DefaultExecAllocatorOptions[:], []chromedp.ExecAllocatorOption{
		chromedp.ExecPath(exampleapp.Need(t, "chromium", "chromium", "chromium-browser", "google-chrome")),
		chromedp.WSURLReadTimeout(patience), // a busy machine can need more than the default 20 seconds to start it
		chromedp.DisableGPU,
		chromedp.Flag("no-sandbox", os.Geteuid() == 0), // as root, Chromium does not start with it
		chromedp.Flag("disable-background-networking", true),
		chromedp.Flag("disable-component-update", true),
		chromedp.Flag("disable-features", "Translate,"+unseenFeatures),
		chromedp.Flag("disable-quic", true),
		chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1"),
	}, extra)
}

// A sharedChromium is one process for many tests, since starting it is most of a test's work.
type sharedChromium struct {
	once    sync.Once
	ctx     context.Context
	release func() // nil until it has been started
	err     error
}

var ordinaryChromium, bindingChromium sharedChromium

// window returns a tab that shares no cookie, cache or key with any other window. The first
// call starts the process, with its options.
func (c *sharedChromium) window(t *testing.T, extra ...chromedp.ExecAllocatorOption) *tab {
	t.Helper()
	opts := chromiumOptions(t, extra)
	c.once.Do(func() {
		c.ctx, c.release = chromedp.NewExecAllocator(context.Background(), opts...)
		c.ctx, _ = chromedp.NewContext(c.ctx)
		c.err = chromedp.Do(c.ctx)
	})
	require.NoError(t, c.err)
	ctx, cancel := context.WithTimeout(c.ctx, patience)
	t.Cleanup(cancel)
	ctx, quit := chromedp.NewContext(ctx, chromedp.WithNewBrowserContext())
	t.Cleanup(quit)
	require.NoError(t, chromedp.Do(ctx))
	return &tab{t, ctx, quit}
}

func (c *sharedChromium) close() {
	if c.release != nil {
		_ = chromedp.Cancel(c.ctx) // if it does not close by itself, release kills it
		c.release()
	}
}

func run[T any](b *tab, action chromedp.Action[T]) T {
	b.t.Helper()
	v, err := chromedp.Run(b.ctx, action)
	require.NoError(b.t, err)
	return v
}

// load runs an action that navigates, and returns the new page's status. That is 0 if
// Chromium reported none, as it may on leaving a page that has speculation rules.
func (b *tab) load(action chromedp.Action[chromedp.Void]) int {
	b.t.Helper()
	resp, err := chromedp.RunResponse(b.ctx, action)
	require.NoError(b.t, err)
	if resp == nil {
		return 0
	}
	return int(resp.Status)
}

func (b *tab) open(url string) int {
	b.t.Helper()
	return b.load(chromedp.Navigate(url))
}

// press clicks a button or link that leads to another page.
func (b *tab) press(selector string) int {
	b.t.Helper()
	return b.load(chromedp.Click(chromedp.CSS(selector)))
}

// text waits for an element and returns what it shows.
func (b *tab) text(selector string) string {
	b.t.Helper()
	return strings.TrimSpace(run(b, chromedp.Text(chromedp.CSS(selector))))
}

func (b *tab) count(selector string) int {
	b.t.Helper()
	return run(b, chromedp.Evaluate[int]("document.querySelectorAll(`"+selector+"`).length"))
}

// cookies returns all that the browser holds for the page.
func (b *tab) cookies() []*network.Cookie {
	b.t.Helper()
	all, err := chromedp.Call(b.ctx, network.GetCookies, network.GetCookiesParams{})
	require.NoError(b.t, err)
	return all.Cookies
}

// cookiesStarting returns those whose names have the prefix.
func (b *tab) cookiesStarting(prefix string) []*network.Cookie {
	b.t.Helper()
	return slices.DeleteFunc(b.cookies(), func(c *network.Cookie) bool { return !strings.HasPrefix(c.Name, prefix) })
}

// cookie returns the session cookie that the browser holds for the page, or nil.
func (b *tab) cookie() *network.Cookie {
	b.t.Helper()
	for _, c := range b.cookies() {
		if c.Name == cookieName {
			return c
		}
	}
	return nil
}

// To a browser these are two sites, though both are loopback.
const (
	appHost   = "localhost"
	otherHost = "127.0.0.1"
)

func serve(t *testing.T, host string, h http.Handler) (url string) {
	srv := httptest.NewServer(h)
	t.Cleanup(srv.Close)
	return strings.Replace(srv.URL, "127.0.0.1", host, 1)
}
