package browser_test

import (
	"flag"
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/integration/internal/visitor"
	"github.com/session/session/internal/dbsc"
	"github.com/session/session/internal/devicekey"
)

var realTime = flag.Bool("realtime", false, "also run the test that waits out a proof cookie's 10 minutes; use -timeout 15m")

const (
	proofLife   = 10 * time.Minute // for the server
	proofMaxAge = 8 * time.Minute  // for the browser
)

// A copycat is a client with a key of its own, which sends the cookies that it
// was given whether or not they have expired.
type copycat struct {
	*fleet
	cookies map[string]string
	key     devicekey.Key
}

func (f *fleet) copycat() *copycat {
	return &copycat{f, map[string]string{}, devicekey.New(f.t)}
}

func (f *fleet) copyCookies(d *device) *copycat {
	c := f.copycat()
	for _, cookie := range d.cookies() {
		c.cookies[cookie.Name] = cookie.Value
	}
	require.Len(d.t, c.cookies, 2)
	return c
}

// post follows no redirect.
func (c *copycat) post(path string, header http.Header) (*http.Response, string) {
	c.t.Helper()
	v := visitor.Of(c.t, c.front) // a new one each time, so that it keeps nothing from an answer
	for name, values := range header {
		v.Header.Set(name, values[0])
	}
	for name, value := range c.cookies {
		v.SetCookies(&http.Cookie{Name: name, Value: value})
	}
	reply := v.Post(path)
	return reply.Response, strings.TrimSpace(reply.Text)
}

func (c *copycat) get(path string) string {
	c.t.Helper()
	_, body := c.post(path, nil)
	return body
}

func (c *copycat) find(pattern, text string) string {
	c.t.Helper()
	match := regexp.MustCompile(pattern).FindStringSubmatch(text)
	require.NotNil(c.t, match, text)
	return match[1]
}

func (c *copycat) register(offer string) (*http.Response, string) {
	c.t.Helper()
	path, jwt := c.key.Accept(offer)
	return c.post(path, http.Header{dbsc.HeaderResponse: {jwt}})
}

func (c *copycat) refresh(offer, identifier string, withKey bool) *http.Response {
	c.t.Helper()
	path, header := c.find(`path="(.*?)"`, offer), http.Header{dbsc.HeaderID: {identifier}}
	resp, _ := c.post(path, header)
	header.Set(dbsc.HeaderResponse, c.key.Sign(c.find(`^"(.*?)"`, resp.Header.Get(dbsc.HeaderChallenge)), withKey))
	resp, _ = c.post(path, header)
	return resp
}

// triesEverything checks that c, whose proof has expired, gets nowhere, though it
// also knows the first login's offer and the owner's identifier.
func (c *copycat) triesEverything(proofName, identifier string) {
	t, offer := c.t, c.log().offers[0]
	t.Helper()
	refused := func(resp *http.Response, what string) {
		t.Helper()
		assert.Equal(t, http.StatusBadRequest, resp.StatusCode, what)
		assert.Empty(t, resp.Cookies(), what)
	}
	before := len(c.log().events)
	assert.Equal(t, unavailable, c.get("/account"), "with the expired proof")
	assert.Contains(t, c.log().events[before:], session.EventRejected)
	assert.Equal(t, anonymous, c.get("/"))
	assert.Equal(t, notCounted, c.get("/visit"))
	resp, _ := c.register(offer)
	refused(resp, "registration")
	refused(c.refresh(offer, identifier, false), "refresh")
	refused(c.refresh(offer, identifier, true), "refresh that brings a key")

	delete(c.cookies, proofName)
	assert.Equal(t, anonymous, c.get("/"), "without a proof")
	assert.Equal(t, "nobody 1", c.get("/visit"))
	_, body := c.post("/account", http.Header{dbsc.HeaderSkipped: {`unreachable;session_identifier="` + identifier + `"`}})
	assert.Equal(t, unavailable, body, "pleading an outage")
	resp, _ = c.post("/renew", nil)
	assert.Empty(t, resp.Cookies(), "Renew")
}

// identifier returns the name of the binding that was refreshed last.
func (f *fleet) identifier() string {
	posts := f.log().posts
	identifier := posts[len(posts)-1].Get(dbsc.HeaderID)
	require.NotEmpty(f.t, identifier)
	return identifier
}

// agedProof returns a proof of alice's session as the fleet issued it age ago.
func (f *fleet) agedProof(age time.Duration) string {
	tickets, err := dbsc.NewTickets([][]byte{fleetKey}, cookieName)
	require.NoError(f.t, err)
	return tickets.Issue(dbsc.Proof, f.sessions()[0].ID, time.Now().Add(proofLife-age))
}

// clone returns a second Chromium with all of d's cookies and none of its keys.
func (f *fleet) clone(d *device, life time.Duration) *device {
	other := f.deviceFor(life)
	for _, c := range d.cookies() {
		left := time.Hour
		if !c.Session {
			left = time.Until(time.Unix(int64(c.Expires), 0))
		}
		other.plant(f.url, c.Name, c.Value, left)
	}
	return other
}

// Otherwise the refusals below could be due to a mistake in what it sends.
func TestTheCopycatCanBindAndRefreshASessionOfItsOwn(t *testing.T) {
	t.Parallel()
	c := newFleet(t).copycat()
	login, _ := c.post("/login", nil)
	offer := login.Header.Get(dbsc.HeaderRegistration)
	_, instructions := c.register(offer)
	resp := c.refresh(offer, c.find(`"session_identifier":"(.*?)"`, instructions), false)
	assert.Equal(t, http.StatusOK, resp.StatusCode)
	assert.Len(t, resp.Cookies(), 1)
}

func TestACopyOfEveryCookieIsOutOnceTheProofHasExpiredAndDoesTheOwnerNoHarm(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	owner := f.device().bind("/login")
	require.Equal(t, "alice 1", owner.get("/visit"))
	owner.staysBound()
	proof, identifier, script, browser := owner.proof().Name, f.identifier(), f.copyCookies(owner), f.clone(owner, patience)

	require.Equal(t, aliceBound, browser.get("/"), "a fresh copy works")
	browser.expireProof()
	assert.Equal(t, anonymous, browser.get("/"))
	assert.Equal(t, "nobody 1", browser.get("/visit"))

	script.cookies[proof] = f.agedProof(proofLife - time.Minute)
	require.Equal(t, aliceBound, script.get("/"), "a copy works to the end of the 10 minutes")
	script.cookies[proof] = f.agedProof(proofLife)
	script.triesEverything(proof, identifier)

	owner.staysBound()
	assert.Equal(t, "alice 2", owner.get("/visit"))
}

func TestAfterTenRealMinutesTheOwnerIsInAndTheCopyIsOut(t *testing.T) {
	t.Parallel()
	if !*realTime {
		t.Skip("takes 11 minutes; run it with -realtime")
	}
	const life = proofLife + 2*patience
	f := newFleet(t)
	idle := f.deviceFor(life).bind("/login")
	require.Equal(t, "alice 1", idle.get("/visit"))
	proof, script, browser := idle.proof(), f.copyCookies(idle), f.clone(idle, life)
	expiry := time.Unix(int64(proof.Expires), 0)
	require.WithinDuration(t, time.Now().Add(proofMaxAge), expiry, time.Minute)

	// A second owner keeps clicking, and must never notice a thing.
	busy := f.deviceFor(life).bind("/login")
	first, clicks := busy.proof().Value, 0
	for end := time.Now().Add(proofLife + 10*time.Second); time.Now().Before(end); time.Sleep(5 * time.Second) {
		clicks++
		require.Equal(t, fmt.Sprint("alice ", clicks), busy.get("/visit"))
		if current := busy.proof().Value; current != first {
			t.Logf("the busy owner had a new proof at click %d, %v before the copy's expiry", clicks, time.Until(expiry).Round(time.Second))
			first = current
		}
		if time.Until(expiry) > 15*time.Second {
			require.Equal(t, aliceBound, script.get("/"))
			require.Equal(t, aliceBound, browser.get("/"))
		}
	}
	busy.await(refreshed)

	assert.Equal(t, anonymous, browser.get("/"))
	require.Empty(t, idle.proofs())
	assert.Equal(t, "alice 2", idle.get("/visit"))
	idle.await(refreshed)
	t.Logf("%d clicks; the protocol took %d requests for two logins and their refreshes", clicks, len(f.log().posts))

	script.triesEverything(proof.Name, f.identifier())
	idle.staysBound()
	assert.Equal(t, "alice 3", idle.get("/visit"))
}
