package apitest

import (
	"context"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"
	"unsafe"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

func event(kind session.EventKind, id, userID string) session.Event {
	return session.Event{Kind: kind, ID: id, UserID: userID}
}

func (a *app) expectEvents(want ...session.Event) {
	a.t.Helper()
	assert.Equal(a.t, want, a.takeEvents())
}

func TestEachThingThatHappensHasOneEvent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := newApp(t, session.Config{})
		b := browser{}
		set(a, b, note, "x")
		set(a, b, note, "y")
		a.expectEvents(event(session.EventCreated, a.info(b).ID, ""))

		// A write that forces a second attempt does not double the event.
		twin := a.twin(session.Config{})
		a.store.before("Update", func() { set(twin, b.copy(), note, "z") })
		id := a.login(b, "alice", session.Carry(note))
		a.expectEvents(event(session.EventLogin, id, "alice"))
		old := b.copy()
		a.store.before("Update", func() { set(twin, b.copy(), note, "z") })
		a.renew(b)
		a.user(old)
		a.expectEvents(event(session.EventRenewed, id, "alice"))
		a.logout(b.copy())
		a.logout(b)
		a.expectEvents(event(session.EventLogout, id, "alice"))

		_, first := a.loggedIn("alice")
		_, second := a.loggedIn("alice")
		a.takeEvents()
		require.NoError(t, a.Revoke(t.Context(), "alice", first))
		require.NoError(t, a.RevokeUser(t.Context(), "alice"))
		require.NoError(t, a.RevokeAll(t.Context()))
		require.NoError(t, a.RevokeAll(t.Context()))
		all := event(session.EventRevoked, "", "")
		a.expectEvents(event(session.EventRevoked, first, "alice"), event(session.EventRevoked, second, "alice"), all, all)

		b, _ = a.loggedIn("alice")
		a.takeEvents()
		time.Sleep(time.Hour)
		a.user(b)
		a.expectEvents()
	})
}

func TestTwoCallersThatEndOneSessionCauseOneEvent(t *testing.T) {
	a := newApp(t, session.Config{})
	b, id := a.loggedIn("alice")
	a.takeEvents()
	a.store.before("Delete", func() { a.logout(b) })
	require.NoError(t, a.RevokeUser(t.Context(), "alice"))
	a.expectEvents(event(session.EventLogout, id, "alice"))
}

func TestARejectedCookieHasOneEventForTheRequest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := newApp(t, session.Config{LoginSecret: true})
		b, id := a.loggedIn("alice")
		other, _ := a.loggedIn("bob")
		old := b.copy()
		a.renew(b)
		time.Sleep(time.Minute)
		a.takeEvents()

		junk := browser{cookieName: "junk"}
		unknown, known := event(session.EventRejected, "", ""), event(session.EventRejected, id, "alice")
		for _, tc := range []struct {
			cookies []browser
			want    session.Event
		}{
			{[]browser{junk, junk}, unknown},
			{[]browser{b, other}, unknown},
			{slices.Repeat([]browser{b}, 9), unknown},
			{[]browser{old}, known},
			{[]browser{{cookieName: b[cookieName]}}, known},
		} {
			a.do(browser{}, func(c *call) { c.load(); c.load() }, withCookies(tc.cookies...))
			a.expectEvents(tc.want)
		}
	})
}

func TestOnEventMayCallTheManager(t *testing.T) {
	var a *app
	var seen []string
	a = newApp(t, session.Config{MaxPerUser: 1, OnEvent: func(ctx context.Context, e session.Event) {
		s, err := a.Load(ctx)
		require.NoError(t, err)
		a.listIDs("alice")
		seen = append(seen, string(e.Kind)+" "+s.UserID())
		if e.Kind == session.EventCreated || e.Kind == session.EventLogin {
			assert.NoError(t, note.Set(s, "welcome"))
		}
	}})
	b := browser{cookieName: "junk"}
	set(a, b, count, 1)
	assert.Equal(t, "welcome", get(a, b, note))
	a.loggedIn("alice")
	a.login(b, "alice")
	assert.Equal(t, "welcome", get(a, b, note))
	a.renew(b)
	a.logout(b)
	assert.Equal(t, []string{"rejected ", "created ", "login alice", "login alice", "evicted alice", "renewed alice", "logout "}, seen)
}

func TestASessionThatALaterLoginEndsHasAnEvent(t *testing.T) {
	for name, prepare := range map[string]func(a *app, b browser, id string){
		"live":               func(*app, browser, string) {},
		"just renewed":       func(a *app, b browser, _ string) { a.renew(b.copy()) },
		"without its secret": func(_ *app, b browser, _ string) { delete(b, loginCookieName) },
		"of a newer format":  func(a *app, _ browser, id string) { a.rewrite(id, func(d []byte) []byte { d[0] = 3; return d }) },
	} {
		a := newApp(t, session.Config{LoginSecret: true})
		b, old := a.loggedIn("alice")
		prepare(a, b, old)
		a.takeEvents()
		id := a.login(b, "bob")
		events := slices.DeleteFunc(a.takeEvents(), func(e session.Event) bool { return e.Kind == session.EventRejected })
		assert.Equal(t, []session.Event{event(session.EventReplaced, old, "alice"), event(session.EventLogin, id, "bob")}, events, name)
	}
}

func TestAnEndWhoseAnswerIsLostStillHasItsEvent(t *testing.T) {
	a := newApp(t, session.Config{})
	for kind, end := range map[session.EventKind]func(*call) error{
		session.EventLogout:  func(c *call) error { return c.Logout(c.ctx) },
		session.EventRevoked: func(c *call) error { return c.RevokeUser(c.ctx, "alice") },
	} {
		b, id := a.loggedIn("alice")
		a.takeEvents()
		a.store.loseAnswer("Delete")
		a.do(b, func(c *call) { assert.ErrorIs(t, end(c), errDown) })
		a.expectEvents(event(kind, id, "alice"))
	}
}

func TestOnEventsContextHasTheCallersValuesAndOutlivesAHangUp(t *testing.T) {
	var audit []session.EventKind
	a := newApp(t, session.Config{OnEvent: func(ctx context.Context, e session.Event) {
		if ctx.Err() == nil && ctx.Value(appKey{}) != nil {
			audit = append(audit, e.Kind)
		}
	}})
	b, _ := a.loggedIn("alice")
	a.loggedIn("bob")
	ctx, hangUp := context.WithCancel(context.WithValue(t.Context(), appKey{}, true))
	hangUp()
	serve(ctx, b, a.handler(func(c *call) { c.ok(c.Logout(c.ctx)) }, nil))
	assert.NoError(t, a.RevokeUser(ctx, "bob"))
	assert.Equal(t, []session.EventKind{session.EventLogout, session.EventRevoked}, audit)
}

func TestAnEventKeepsNoPartOfTheRequest(t *testing.T) {
	body := strings.Clone("alice&password=wonderland")
	a := newApp(t, session.Config{})
	a.loggedIn(body[:5])
	kept := a.takeEvents()[0].UserID
	assert.Equal(t, "alice", kept)
	assert.NotSame(t, unsafe.StringData(body), unsafe.StringData(kept))
}
