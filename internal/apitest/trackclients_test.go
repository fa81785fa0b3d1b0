package apitest

import (
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/sessiontest"
)

type client struct{ userAgent, ip string }

var (
	owner = client{"Firefox/150.0", "192.0.2.1"}
	thief = client{"curl/8.0", "198.51.100.7"}
)

// as runs f in a request from that client, with its address set outside the middleware.
func (a *app) as(who client, b browser, f func(*call)) response {
	h := a.handler(f, nil)
	return b.receive(a.send(b.header(), http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		r.RemoteAddr = net.JoinHostPort(who.ip, "4000")
		h.ServeHTTP(w, r)
	}), withHeader("User-Agent", who.userAgent)))
}

func (a *app) seenBy(who client, b browser) (info session.Info) {
	a.as(who, b, func(c *call) { info = c.load().Info() })
	return info
}

func tracking(t *testing.T, name string, cfg session.Config, f func(t *testing.T, a *app, b browser, id string)) {
	bubble(t, name, func(t *testing.T) {
		cfg.TrackClients = true
		a, b := newApp(t, cfg), browser{}
		a.as(owner, b, func(c *call) { c.ok(c.RegenerateOnLogin(c.ctx, "alice")) })
		id := a.takeEvents()[0].ID
		a.store.takeCalls()
		f(t, a, b, id)
	})
}

func TestTrackClients(t *testing.T) {
	tracking(t, "shows a copy, and ends nothing", session.Config{}, func(t *testing.T, a *app, b browser, id string) {
		want := session.Client{UserAgent: thief.userAgent, IP: thief.ip, SeenAt: time.Unix(0, time.Now().UnixNano())}
		assert.Equal(t, want, a.seenBy(thief, b).Elsewhere)
		a.expectEvents(event(session.EventElsewhere, id, "alice"))

		time.Sleep(5 * time.Minute)
		a.as(owner, b, func(c *call) { c.ok(note.Set(c.load(), "x")); c.ok(c.Renew(c.ctx)) })
		listed, err := a.List(t.Context(), "alice")
		require.NoError(t, err)
		assert.Equal(t, want, listed[0].Elsewhere, "the owner's use does not erase it")
		assert.Equal(t, owner.ip, listed[0].IP)

		a.as(owner, b, func(c *call) { c.ok(c.RegenerateOnLogin(c.ctx, "alice", session.Reauth())) })
		assert.Zero(t, a.seenBy(owner, b).Elsewhere, "a login has a new token")
		assert.Empty(t, a.logged())
	})
	tracking(t, "costs a known client no store call", session.Config{Passive: func(*http.Request) bool { return true }}, func(t *testing.T, a *app, b browser, _ string) {
		a.seenBy(thief, b)
		a.takeEvents()
		a.store.takeCalls()
		time.Sleep(2 * time.Minute)
		for _, who := range []client{owner, {"Firefox/151.0.1", "192.0.2.200"}, thief, {"curl/8.1", "198.51.100.8"}} {
			a.seenBy(who, b)
			assert.Equal(t, []string{"Get"}, a.store.takeCalls(), who)
		}
		a.expectEvents()
	})
	tracking(t, "reports once a minute on all instances", session.Config{}, func(t *testing.T, a *app, b browser, _ string) {
		apps := []*app{a, a.twin(session.Config{TrackClients: true})}
		for _, tc := range []struct {
			after  time.Duration
			events int
		}{{0, 1}, {time.Minute - 1, 0}, {1, 1}} {
			time.Sleep(tc.after)
			var wg sync.WaitGroup
			for i := range 16 {
				wg.Go(func() { apps[i%2].seenBy(client{strings.Repeat("x", i), thief.ip}, b.copy()) })
			}
			wg.Wait()
			assert.Len(t, append(a.takeEvents(), apps[1].takeEvents()...), tc.events)
		}
	})
	tracking(t, "compares a passive request, and extends nothing", session.Config{Passive: func(*http.Request) bool { return true }}, func(t *testing.T, a *app, b browser, _ string) {
		before := a.seenBy(owner, b)
		time.Sleep(10 * time.Minute)
		after := a.seenBy(thief, b)
		assert.Equal(t, thief.ip, after.Elsewhere.IP)
		after.Elsewhere = session.Client{}
		assert.Equal(t, before, after)
	})
	tracking(t, "bounds and encrypts the client", required, func(t *testing.T, a *app, b browser, id string) {
		assert.Equal(t, strings.Repeat("x", 255), a.seenBy(client{strings.Repeat("x", 9000), thief.ip}, b).Elsewhere.UserAgent)
		assert.NotContains(t, string(a.record(id).Data), thief.ip)
	})
	tracking(t, "has no event and fails no page if the write fails", session.Config{}, func(t *testing.T, a *app, b browser, id string) {
		a.store.fail("Update")
		for range 2 {
			assert.Equal(t, thief.ip, a.seenBy(thief, b).Elsewhere.IP, "the request itself still shows it")
		}
		assert.Zero(t, a.seenBy(owner, b).Elsewhere)
		a.expectEvents()
		a.store.heal()
		a.seenBy(thief, b)
		a.expectEvents(event(session.EventElsewhere, id, "alice"))
	})
	tracking(t, "holds a page up for a fifth of StoreTimeout at most", session.Config{}, func(t *testing.T, a *app, b browser, _ string) {
		a.store.slowWrites(time.Hour)
		start := time.Now()
		assert.Equal(t, "alice", a.seenBy(thief, b).UserID)
		assert.Equal(t, time.Second, time.Since(start))
	})
	tracking(t, "has its event if the write's answer is lost", session.Config{}, func(t *testing.T, a *app, b browser, id string) {
		a.store.hang("Update", true)
		a.seenBy(thief, b)
		a.expectEvents(event(session.EventElsewhere, id, "alice"))
	})
	tracking(t, "compares a request that only renews", session.Config{}, func(t *testing.T, a *app, b browser, id string) {
		a.as(thief, b, func(c *call) {
			c.ok(c.Renew(c.ctx))
			assert.Equal(t, thief.ip, c.From(c.ctx).Info().Elsewhere.IP)
		})
		a.expectEvents(event(session.EventElsewhere, id, "alice"), event(session.EventRenewed, id, "alice"))
	})
	tracking(t, "still records activity if the store has no room for the client", session.Config{}, func(t *testing.T, a *app, b browser, _ string) {
		time.Sleep(time.Minute)
		a.store.once("Update", func(func() error) error { return session.ErrStoreFull })
		assert.WithinDuration(t, time.Now(), a.seenBy(thief, b).LastSeenAt, 0)
	})
	tracking(t, "does not take a test's look at a session for a client", session.Config{}, func(t *testing.T, a *app, b browser, _ string) {
		ctx := sessiontest.Context(t, a.Manager, &http.Cookie{Name: cookieName, Value: b[cookieName]})
		assert.Equal(t, "alice", a.From(ctx).UserID())
		assert.Zero(t, a.From(ctx).Info().Elsewhere)
	})
	tracking(t, "leaves guests alone, and does nothing when off", session.Config{}, func(t *testing.T, a *app, b browser, _ string) {
		assert.Zero(t, a.twin(session.Config{}).seenBy(thief, b).Elsewhere)
		guest := browser{}
		set(a, guest, note, "x")
		assert.Zero(t, a.seenBy(thief, guest).Elsewhere)
	})
	tracking(t, "warns of an address that is set inside the middleware", session.Config{}, func(t *testing.T, a *app, b browser, _ string) {
		a.as(owner, b, func(c *call) {
			c.r.RemoteAddr = "203.0.113.9"
			c.ok(c.RegenerateOnLogin(c.ctx, "alice"))
			assert.Zero(t, c.load().Info().Elsewhere)
		})
		assert.Contains(t, a.logged(), "TrackClients")
	})
}
