package browser_test

import (
	"crypto/sha256"
	"encoding/base64"
	"slices"
	"time"

	"github.com/chromedp/cdproto/cdp"
	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/chromedp"
	"github.com/stretchr/testify/require"
)

// bindingFeatures makes Chromium on Linux bind sessions, with keys in software.
// Its quota of signatures stays as users have it.
const bindingFeatures = "DeviceBoundSessions,EnableBoundSessionCredentialsSoftwareKeysForManualTesting"

const proofPrefix = cookieName + ".proof."

// What Chromium reports of its bindings.
const (
	registered   = "register: Success"
	refreshed    = "refresh: Refreshed"
	serverError  = "refresh: ServerError"
	quotaUsedUp  = "refresh: SigningQuotaExceeded"
	endedByUs    = "end: ServerRequested"
	reportBuffer = 1024 // more than any test causes
)

// A device is a Chromium that binds sessions, and the site that it visits.
type device struct {
	*tab
	site    string
	reports chan string
}

func (f *fleet) device(extra ...chromedp.ExecAllocatorOption) *device {
	f.t.Helper()
	if len(extra) == 0 {
		return newDevice(f.url, bindingChromium.window(f.t, f.bindingOptions()...))
	}
	return f.deviceFor(patience, extra...)
}

// deviceFor starts a process, with a profile on disk.
func (f *fleet) deviceFor(life time.Duration, extra ...chromedp.ExecAllocatorOption) *device {
	f.t.Helper()
	return newDevice(f.url, launchFor(f.t, life, append(extra, f.bindingOptions()...)...))
}

// bindingOptions are the same for every fleet, since httptest has one certificate.
func (f *fleet) bindingOptions() []chromedp.ExecAllocatorOption {
	spki := sha256.Sum256(f.front.Certificate().RawSubjectPublicKeyInfo)
	return []chromedp.ExecAllocatorOption{
		chromedp.Flag("enable-features", bindingFeatures),
		chromedp.Flag("ignore-certificate-errors-spki-list", base64.StdEncoding.EncodeToString(spki[:])),
	}
}

func newDevice(site string, b *tab) *device {
	b.t.Helper()
	d := &device{b, site, make(chan string, reportBuffer)}
	events := chromedp.Events(b.ctx, network.DeviceBoundSessionEventOccurred)
	go func() {
		defer close(d.reports)
		for e, err := range events {
			switch {
			case err != nil:
				return
			case e.CreationEventDetails != nil:
				d.reports <- "register: " + e.CreationEventDetails.FetchResult.String()
			case e.RefreshEventDetails != nil:
				d.reports <- "refresh: " + e.RefreshEventDetails.RefreshResult.String()
			case e.TerminationEventDetails != nil:
				d.reports <- "end: " + e.TerminationEventDetails.DeletionReason.String()
			}
		}
	}()
	_, err := chromedp.Call(b.ctx, network.EnableDeviceBoundSessions, network.EnableDeviceBoundSessionsParams{Enable: true})
	require.NoError(b.t, err)
	return d
}

// await waits until Chromium has reported all of want, in any order, and drops
// the reports in between.
func (d *device) await(want ...string) {
	d.t.Helper()
	var got []string
	for report := range d.reports {
		got = append(got, report)
		if want = slices.DeleteFunc(want, func(w string) bool { return w == report }); len(want) == 0 {
			return
		}
	}
	d.t.Fatalf("Chromium never reported %q, only %q", want, got)
}

// get navigates to a path, and returns the plain text page that it ends on.
func (d *device) get(path string) string {
	d.t.Helper()
	d.open(d.site + path)
	return d.text("pre")
}

// bind logs in at path, and waits until the session is bound.
func (d *device) bind(path string) *device {
	d.t.Helper()
	require.Contains(d.t, d.get(path), "alice")
	d.await(registered)
	require.Equal(d.t, aliceBound, d.get("/"))
	return d
}

// proofs returns the proof cookies that the browser holds for the page.
func (b *tab) proofs() []*network.Cookie { return b.cookiesStarting(proofPrefix) }

func (b *tab) proof() *network.Cookie {
	b.t.Helper()
	proofs := b.proofs()
	require.Len(b.t, proofs, 1)
	return proofs[0]
}

// plant stores a cookie for url, which the browser keeps for life.
func (b *tab) plant(url, name, value string, life time.Duration) {
	b.t.Helper()
	_, err := chromedp.Call(b.ctx, network.SetCookie, network.SetCookieParams{
		URL: url, Name: name, Value: value, Path: "/", Secure: new(true), HTTPOnly: new(true),
		SameSite: network.CookieSameSiteLax, Expires: cdp.TimeSinceEpoch(time.Now().Add(life).Unix()),
	})
	require.NoError(b.t, err)
}

// expireProof does what the browser does when the cookie's Max-Age is over.
func (b *tab) expireProof() {
	b.t.Helper()
	c := b.proof()
	_, err := chromedp.Call(b.ctx, network.DeleteCookies, network.DeleteCookiesParams{Name: c.Name, Domain: c.Domain, Path: c.Path})
	require.NoError(b.t, err)
	require.Empty(b.t, b.proofs())
}

// staysBound checks that the user gets past the proof's expiry, by a refresh.
func (d *device) staysBound() {
	d.t.Helper()
	d.expireProof()
	require.Equal(d.t, aliceBound, d.get("/"))
	d.await(refreshed)
}

// useUpSignatures makes the browser refresh until its quota stops it. It then has
// no proof for longer than any test takes.
func (d *device) useUpSignatures() {
	d.t.Helper()
	for refreshes := 0; len(d.proofs()) > 0; refreshes++ {
		require.Less(d.t, refreshes, 20, "Chromium has no quota")
		d.expireProof()
		d.open(d.site + "/account")
	}
	d.await(quotaUsedUp)
}
