package recipes_test

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session/integration/internal/exampleapp"
	"github.com/session/session/integration/internal/manual"
)

const patience = 2 * time.Minute // only a failing test waits this long

// codeBlock returns the block that has the given text, from a page in docs/recipes.
func codeBlock(t *testing.T, page, language, text string) string {
	blocks := manual.Blocks(t, "../../docs/recipes/"+page, language)
	i := slices.IndexFunc(blocks, func(block string) bool { return strings.Contains(block, text) })
	require.NotEqual(t, -1, i, "%s has no %s with %s", page, language, text)
	return blocks[i]
}

// A tab is one page of a browser. Its methods fail the test on any error.
type tab struct {
	t   *testing.T
	ctx context.Context
}

// A chromium is a running browser. The tests share one, since it is slow to start.
type chromium struct{ ctx context.Context }

func TestTheRecipesWorkInChromium(t *testing.T) {
	t.Parallel()
	c := launch(t)
	t.Run("AUserComesBackFromAPaymentPageLoggedIn", c.aUserComesBackFromAPaymentPageLoggedIn)
	t.Run("AStreamOutlastsARenewAndAnOutageButNotItsSession", c.aStreamOutlastsARenewAndAnOutageButNotItsSession)
	t.Run("ThePageWarnsAndTheButtonExtendsTheSession", c.thePageWarnsAndTheButtonExtendsTheSession)
}

func launch(t *testing.T) chromium {
	opts := slices.Concat(chromedp.DefaultExecAllocatorOptions[:], []chromedp.ExecAllocatorOption{
		chromedp.ExecPath(exampleapp.Need(t, "chromium", "chromium", "chromium-browser", "google-chrome")),
		chromedp.WSURLReadTimeout(patience),
		chromedp.DisableGPU,
		chromedp.Flag("no-sandbox", os.Geteuid() == 0), // as root, Chromium does not start with it
		chromedp.Flag("disable-component-update", true),
		chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1"),
	})
	ctx, cancel := context.WithTimeout(context.Background(), 3*patience)
	t.Cleanup(cancel)
	ctx, release := chromedp.NewExecAllocator(ctx, opts...)
	t.Cleanup(release)
	ctx, _ = chromedp.NewContext(ctx)
	require.NoError(t, chromedp.Do(ctx))
	t.Cleanup(func() { assert.NoError(t, chromedp.Cancel(ctx)) })
	return chromium{ctx}
}

// newTab has cookies of its own. Start servers first, so that it is gone when they stop.
func (c chromium) newTab(t *testing.T) *tab {
	ctx, closeTab := chromedp.NewContext(c.ctx, chromedp.WithNewBrowserContext())
	t.Cleanup(closeTab)
	require.NoError(t, chromedp.Do(ctx))
	return &tab{t, ctx}
}

func (b *tab) open(url string) {
	b.t.Helper()
	_, err := chromedp.RunResponse(b.ctx, chromedp.Navigate(url))
	require.NoError(b.t, err)
}

// eval runs a script that ends in a string.
func (b *tab) eval(script string) string {
	b.t.Helper()
	result, err := chromedp.Run(b.ctx, chromedp.Evaluate[string](script))
	require.NoError(b.t, err)
	return result
}

// waitUntil asks again after an error too, since the page may be navigating.
func (b *tab) waitUntil(condition string) {
	b.t.Helper()
	require.Eventually(b.t, func() bool {
		holds, err := chromedp.Run(b.ctx, chromedp.Evaluate[bool](condition))
		return err == nil && holds
	}, patience, 25*time.Millisecond, condition)
}

func (b *tab) waitForText(text string) {
	b.t.Helper()
	b.waitUntil(fmt.Sprintf("document.body.innerText.includes(%q)", text))
}
