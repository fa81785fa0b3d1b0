package browser_test

import (
	"bytes"
	"fmt"
	"net/http"
	"sync"
	"testing"

	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/chromedp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

func TestALoginIsBoundAndOutlivesItsProofCookie(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	d := f.device().bind("/login")
	assert.True(t, f.sessions()[0].Bound)
	assert.Equal(t, []session.EventKind{session.EventLogin, session.EventBound}, f.log().events)
	assert.Empty(t, run(d.tab, chromedp.Evaluate[string]("document.cookie")))
	require.Equal(t, "alice 1", d.get("/visit"))
	assert.Len(t, f.log().posts, 1, "a fresh proof needs no refresh")

	d.staysBound()
	assert.Equal(t, "alice 2", d.get("/visit"))
	assert.Len(t, f.log().posts, 3, "a refresh is a challenge and its answer")
}

func TestAProofThatTheServerTakesForExpiredCostsOneErrorPageAndNoLogin(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	d := f.device().bind("/login")
	d.plant(f.url, d.proof().Name, f.agedProof(proofLife), proofLife) // as after the browser's clock was put back
	assert.Equal(t, unavailable, d.get("/account"))
	assert.Contains(t, f.log().events, session.EventRejected)
	assert.Equal(t, "alice 1", d.get("/visit"))
}

func TestARememberedBindingSurvivesClosingTheBrowser(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	profile := chromedp.UserDataDir(t.TempDir())
	d := f.device(profile).bind("/login?remember")
	d.quit()

	d = f.device(profile)
	require.Equal(t, aliceBound, d.get("/"), "with the proof from before")
	d.expireProof()
	d.quit()

	d = f.device(profile)
	assert.Equal(t, aliceBound, d.get("/"), "with none")
	d.await(refreshed)
}

func TestABindingSurvivesARenew(t *testing.T) {
	t.Parallel()
	d := newFleet(t).device().bind("/login")
	before := d.cookie().Value
	assert.Equal(t, aliceBound, d.get("/renew"))
	assert.NotEqual(t, before, d.cookie().Value)
	d.staysBound()
}

func TestABindingSurvivesTheRetirementOfItsSigningKeyAfterARenew(t *testing.T) {
	t.Parallel()
	f, next := newFleet(t), bytes.Repeat([]byte("n"), 32)
	d := f.device().bind("/login")
	f.deploy(func(cfg *session.Config) { cfg.SigningKeys = [][]byte{next, fleetKey} })
	d.staysBound()
	require.Equal(t, aliceBound, d.get("/renew"))
	f.deploy(func(cfg *session.Config) { cfg.SigningKeys = [][]byte{next} })
	d.staysBound()
}

func TestASecondLoginIsBoundAndEndsTheFirstBinding(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	d := f.device().bind("/login")
	first := d.proof().Name
	require.Contains(t, d.get("/login"), "alice")
	d.await(registered, endedByUs)
	assert.NotEqual(t, first, d.proof().Name)
	d.staysBound()
	assert.Len(t, f.sessions(), 1)
}

// elsewhere serves a page of another site.
func elsewhere(t *testing.T, html string) (url string) {
	return serve(t, otherHost, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = fmt.Fprint(w, "<!doctype html>", html)
	}))
}

func TestALinkFromAnotherSiteArrivesLoggedInThoughTheProofHasExpired(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	other := elsewhere(t, `<a href="`+f.url+`">go</a>`)
	d := f.device().bind("/login")
	d.expireProof()
	d.open(other)
	d.press("a")
	assert.Equal(t, aliceBound, d.text("pre"))
	d.await(refreshed)
}

func TestALoginThroughACrossSiteCallbackIsBound(t *testing.T) {
	t.Parallel()
	for _, method := range []string{http.MethodGet, http.MethodPost} {
		t.Run(method, func(t *testing.T) {
			t.Parallel()
			f := newFleet(t)
			provider := elsewhere(t, `<form method="`+method+`" action="`+f.url+`/login"><button>Allow</button></form>`)
			d := f.device()
			require.Equal(t, "nobody 1", d.get("/visit"))
			d.open(provider)
			d.press("button")
			assert.Contains(t, d.text("pre"), "alice")
			d.await(registered)
			assert.Empty(t, f.log().posts[0].Get("Cookie"), "only the challenge names the session")
			d.staysBound()
		})
	}
}

// visitAtOnce sends n visits in parallel, and checks that they count from+1 to from+n.
func (d *device) visitAtOnce(from, n int) {
	d.t.Helper()
	var want []string
	for i := range n {
		want = append(want, fmt.Sprint("alice ", from+i+1))
	}
	script := fmt.Sprintf(`Promise.all(Array.from({length: %d}, () => fetch("/visit", {method: "POST"}).then(r => r.text())))`, n)
	assert.ElementsMatch(d.t, want, run(d.tab, chromedp.Evaluate[[]string](script, chromedp.EvalAwaitPromise)))
}

func TestRequestsInFlightDuringRegistrationSucceed(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	d := f.device()
	arrived, store, stored, answer := make(chan struct{}), make(chan struct{}), make(chan struct{}), make(chan struct{})
	f.around.Store(new(func(serve func()) {
		f.around.Store(nil)
		pause := func(reached, resume chan struct{}) {
			close(reached)
			select {
			case <-resume:
			case <-d.ctx.Done():
			}
		}
		pause(arrived, store)
		serve()
		pause(stored, answer) // the answer is small, so it stays in the server's buffer
	}))
	reach := func(step chan struct{}) {
		select {
		case <-step:
		case <-d.ctx.Done():
			t.Fatal("Chromium never registered")
		}
	}

	require.Equal(t, aliceUnbound, d.get("/login"))
	reach(arrived)
	d.visitAtOnce(0, 8)

	// These have read the session unbound, and write it bound.
	var loaded sync.WaitGroup
	loaded.Add(8)
	f.afterLoad.Store(new(func() {
		loaded.Done()
		select {
		case <-stored:
		case <-d.ctx.Done():
		}
	}))
	go func() {
		loaded.Wait()
		f.afterLoad.Store(nil)
		close(store)
	}()
	d.visitAtOnce(8, 8)

	reach(stored)
	require.Equal(t, aliceBound, d.get("/"), "bound, and the browser does not know yet")
	d.visitAtOnce(16, 8)
	close(answer)
	d.await(registered)

	d.expireProof()
	d.visitAtOnce(24, 8)
}

func TestAStoreOutageDuringARefreshLogsNobodyOut(t *testing.T) {
	t.Parallel()
	for name, postsBefore := range map[string]int{"before the challenge": 0, "before its answer": 1} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := newFleet(t)
			d := f.device().bind("/login")
			require.Equal(t, "alice 1", d.get("/visit"))
			token := d.cookie().Value

			// The store is back for the page itself, which could replace the cookie.
			outageAt := len(f.log().posts) + postsBefore + 1
			f.around.Store(new(func(serve func()) {
				if len(f.log().posts) == outageAt {
					f.redis.Kill(t)
					defer f.redis.Restart(t)
				}
				serve()
			}))
			d.expireProof()
			assert.Equal(t, notCounted, d.get("/visit"))
			d.await(serverError)
			assert.Equal(t, token, d.cookie().Value)

			f.awaitStore()
			require.Equal(t, aliceBound, d.get("/"))
			assert.Equal(t, "alice 2", d.get("/visit"))
		})
	}
}

func TestABrowserThatHasUsedUpItsSignaturesKeepsItsSessionAndCanLogInAgain(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	d := f.device().bind("/login")
	token := d.cookie().Value
	d.useUpSignatures()
	assert.Equal(t, anonymous, d.get("/"))
	assert.Equal(t, notCounted, d.get("/visit"))
	assert.Equal(t, unavailable, d.get("/account"))
	assert.Equal(t, token, d.cookie().Value)

	assert.Contains(t, d.get("/login"), "alice")
	assert.Equal(t, "alice 1", d.get("/visit"))
	assert.Len(t, f.sessions(), 1)
}

func TestABrowserThatHasLostItsKeyIsAnonymousAndCanLogInAgain(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	d := f.device().bind("/login")
	d.staysBound()
	key := &network.DeviceBoundSessionKey{Site: "https://" + appHost, ID: f.identifier()}
	_, err := chromedp.Call(d.ctx, network.DeleteDeviceBoundSession, network.DeleteDeviceBoundSessionParams{Key: key})
	require.NoError(t, err)
	d.expireProof()
	assert.Equal(t, anonymous, d.get("/"))

	d.bind("/login").staysBound()
	assert.Len(t, f.sessions(), 1)
}

func TestBindingWorksWithOtherCookieSettings(t *testing.T) {
	t.Parallel()
	for name, change := range map[string]func(*session.Config){
		"Strict, with a login secret": func(cfg *session.Config) { cfg.Cookie.SameSite, cfg.LoginSecret = http.SameSiteStrictMode, true },
		"None, with a DevicePath":     func(cfg *session.Config) { cfg.Cookie.SameSite, cfg.DevicePath = http.SameSiteNoneMode, "/auth/device" },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := newFleet(t)
			f.deploy(change)
			d := f.device().bind("/login")
			d.staysBound()
			assert.Equal(t, "alice 1", d.get("/visit"))
			assert.Len(t, f.log().posts, 3, "one registration and one refresh")
		})
	}
}

func TestLogoutEndsTheBinding(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	d := f.device().bind("/login")
	copied := f.copyCookies(d)
	assert.Equal(t, anonymous, d.get("/logout"))
	d.await(endedByUs)
	assert.Empty(t, d.cookies())
	assert.Equal(t, anonymous, copied.get("/"))

	posts := len(f.log().posts)
	assert.Equal(t, anonymous, d.get("/"))
	assert.Len(t, f.log().posts, posts, "the browser still refreshes")
}

func TestSwitchingBindingOffAndOnLogsNobodyOut(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	early, late := f.device().bind("/login"), f.device()

	f.deploy(func(cfg *session.Config) { cfg.BindDevices = false })
	early.staysBound()
	assert.Equal(t, aliceUnbound, late.get("/login"))
	assert.Empty(t, late.proofs())

	f.deploy(func(*session.Config) {})
	early.staysBound()
	assert.Equal(t, aliceUnbound, late.get("/"))
	assert.Len(t, f.log().offers, 1)
}
