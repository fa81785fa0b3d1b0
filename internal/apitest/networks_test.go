package apitest

import (
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/session/session"
)

func (a *app) reauthAs(who client, b browser) {
	a.as(who, b, func(c *call) { c.ok(c.RegenerateOnLogin(c.ctx, "alice", session.Reauth())) })
}

// isNew reports whether a visit, a while after the last, counts as one from elsewhere.
func (a *app) isNew(who client, b browser) bool {
	time.Sleep(2 * time.Minute)
	return a.seenBy(who, b).Elsewhere.IP == who.ip
}

func TestAnOwnerHasSeveralNetworks(t *testing.T) {
	none, overIPv6 := session.Config{}, client{owner.userAgent, "2001:db8:1::7"}
	onNetwork := func(n int) client { return client{owner.userAgent, fmt.Sprintf("203.0.%d.1", n)} }
	tracking(t, "the second does not erase a thief", none, func(t *testing.T, a *app, b browser, _ string) {
		assert.True(t, a.isNew(thief, b))
		assert.False(t, a.isNew(overIPv6, b))
		assert.Equal(t, thief.ip, a.seenBy(owner, b).Elsewhere.IP)
	})
	tracking(t, "each needs the password once", required, func(t *testing.T, a *app, b browser, _ string) {
		assert.True(t, a.isNew(overIPv6, b))
		a.reauthAs(overIPv6, b)
		for _, who := range []client{owner, overIPv6, owner} {
			assert.False(t, a.isNew(who, b))
			a.reauthAs(who, b)
		}
		assert.NotContains(t, string(a.record(a.info(b).ID).Data), "2001:db8", "they are encrypted")
		assert.True(t, a.isNew(client{thief.userAgent, overIPv6.ip}, b), "and known for the owner's browser alone")
	})
	tracking(t, "one that was only seen is not kept", none, func(t *testing.T, a *app, b browser, _ string) {
		assert.True(t, a.isNew(overIPv6, b))
		a.reauthAs(owner, b)
		assert.True(t, a.isNew(overIPv6, b))
	})
	tracking(t, "a login without Reauth keeps none", none, func(t *testing.T, a *app, b browser, _ string) {
		a.as(overIPv6, b, func(c *call) { c.ok(c.RegenerateOnLogin(c.ctx, "alice", session.Carry(note))) })
		assert.True(t, a.isNew(owner, b))
	})
	tracking(t, "another user's login keeps none", none, func(t *testing.T, a *app, b browser, _ string) {
		a.as(overIPv6, b, func(c *call) { c.ok(c.RegenerateOnLogin(c.ctx, "bob", session.Reauth())) })
		assert.True(t, a.isNew(owner, b))
	})
	tracking(t, "the second click of a double click keeps them too", none, func(t *testing.T, a *app, b browser, _ string) {
		a.reauthAs(overIPv6, b.copy())
		a.reauthAs(overIPv6, b)
		assert.False(t, a.isNew(owner, b))
	})
	tracking(t, "the oldest of six is forgotten", none, func(t *testing.T, a *app, b browser, _ string) {
		for n := range 5 {
			a.reauthAs(onNetwork(n), b)
		}
		assert.False(t, a.isNew(onNetwork(0), b))
		assert.True(t, a.isNew(owner, b))
	})
	tracking(t, "a record needs format 2 only for a second network under TrackClients", none, func(t *testing.T, a *app, b browser, _ string) {
		a.reauthAs(owner, b)
		assert.EqualValues(t, 1, a.record(a.seenBy(owner, b).ID).Data[0])
		untracked := a.twin(none)
		untracked.reauthAs(overIPv6, b)
		assert.EqualValues(t, 1, a.record(untracked.info(b).ID).Data[0])
	})
}

func TestClientIP(t *testing.T) {
	fromHeader := func(r *http.Request) string { return r.Header.Get("Client") }
	logIn := func(c *call) { c.ok(c.RegenerateOnLogin(c.ctx, "alice")) }
	for result, want := range map[string]string{
		"203.0.113.7":        "203.0.113.7",
		"::ffff:203.0.113.7": "203.0.113.7",
		"[2001:db8::7]:443":  "2001:db8::7",
		"":                   "pipe",
		"<script>":           "pipe",
	} {
		a, b := newApp(t, session.Config{ClientIP: fromHeader}), browser{}
		a.do(b, logIn, withHeader("Client", result))
		assert.Equal(t, want, a.info(b).IP, result)
	}
	t.Run("gets the request as the middleware received it", func(t *testing.T) {
		a, b := newApp(t, session.Config{ClientIP: fromHeader, TrackClients: true}), browser{}
		a.do(b, func(c *call) {
			c.r.Header.Set("Client", thief.ip)
			c.r.RemoteAddr = thief.ip
			logIn(c)
		}, withHeader("Client", owner.ip))
		info := a.info(b, withHeader("Client", owner.ip))
		assert.Equal(t, owner.ip, info.IP)
		assert.Zero(t, info.Elsewhere)
		assert.Equal(t, thief.ip, a.info(b, withHeader("Client", thief.ip)).Elsewhere.IP)
		assert.Empty(t, a.logged())
	})
}

func TestTrackClientsSaysWhenItSeesOnlyAProxy(t *testing.T) {
	tracked := session.Config{TrackClients: true}
	for i, tc := range []struct {
		cfg                 session.Config
		peer, header, value string
		want                string
	}{
		{tracked, "10.0.0.2:1", "X-Forwarded-For", "203.0.113.7", "ClientIP"},
		{tracked, "127.0.0.1:1", "X-Forwarded-For", "203.0.113.7, 127.0.0.1", "ClientIP"},
		{tracked, "[::1]:1", "X-Real-Ip", "203.0.113.7", "ClientIP"},
		{tracked, "@", "Forwarded", `for="[2001:db8::7]:4711"`, "ClientIP"},
		{tracked, "10.0.0.2:1", "Other", "", ""},
		{tracked, "10.0.0.2:0", "X-Forwarded-For", "10.0.0.2", ""}, // the app has rewritten RemoteAddr
		{tracked, "198.51.100.1:1", "X-Forwarded-For", "203.0.113.7", ""},
		{session.Config{}, "10.0.0.2:1", "X-Forwarded-For", "203.0.113.7", ""},
		{session.Config{TrackClients: true, ClientIP: session.ForwardedFor()}, "10.0.0.2:1", "X-Forwarded-For", "203.0.113.7", ""},
	} {
		a := newApp(t, tc.cfg)
		logIn := a.handler(func(c *call) { c.ok(c.RegenerateOnLogin(c.ctx, "alice")) }, nil)
		for range 2 {
			a.send("", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				r.RemoteAddr = tc.peer
				logIn.ServeHTTP(w, r)
			}), withHeader(tc.header, tc.value))
		}
		a.expectWarning(tc.want, i)
	}
}
