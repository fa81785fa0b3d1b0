package apitest

import (
	"context"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/sessiontest"
)

func TestListIsMostRecentlyUsedFirstAndHasNoMarkers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := newApp(t, session.Config{})
		set(a, browser{}, note, "anonymous")
		a.loggedIn("Alice")
		phone, phoneID := a.loggedIn("alice")
		time.Sleep(2 * time.Minute)
		laptop, _ := a.loggedIn("alice")
		laptopID := a.login(laptop, "alice")
		assert.Equal(t, []string{laptopID, phoneID}, a.listIDs("alice"))
		time.Sleep(time.Second)
		a.user(phone)
		assert.Equal(t, []string{phoneID, laptopID}, a.listIDs("alice"))

		a.store.takeCalls()
		assert.Empty(t, a.listIDs(""))
		assert.Empty(t, a.listIDs("a\x00"))
		assert.Empty(t, a.store.takeCalls())
	})
}

func TestRevokeEndsOnlyThatUsersSession(t *testing.T) {
	a := newApp(t, session.Config{})
	ctx := t.Context()
	b, marker := a.loggedIn("alice")
	id := a.login(b, "alice")
	other, _ := a.loggedIn("alice")
	anonymous := browser{}
	set(a, anonymous, note, "x")

	assert.ErrorIs(t, a.Revoke(ctx, "mallory", id), session.ErrNotFound)
	assert.ErrorIs(t, a.Revoke(ctx, "Alice", id), session.ErrNotFound)
	assert.ErrorIs(t, a.Revoke(ctx, "", a.info(anonymous).ID), session.ErrNotFound)
	assert.ErrorIs(t, a.Revoke(ctx, "alice", marker), session.ErrNotFound)
	a.store.takeCalls()
	for _, junk := range []string{"", id + "0", strings.Repeat("\x00", 32), id[:10] + "*" + id[11:]} {
		assert.ErrorIs(t, a.Revoke(ctx, "alice", junk), session.ErrNotFound)
	}
	assert.Empty(t, a.store.takeCalls())

	assert.Equal(t, "alice", a.user(b))
	require.NoError(t, a.twin(session.Config{}).Revoke(ctx, "alice", id))
	assert.Empty(t, a.user(b), "dead on the very next request")
	assert.Equal(t, "alice", a.user(other))
	assert.ErrorIs(t, a.Revoke(ctx, "alice", id), session.ErrNotFound)
}

func TestRevokeUserSparesTheNamedSessions(t *testing.T) {
	a := newApp(t, session.Config{})
	here, marker := a.loggedIn("alice")
	id := a.login(here, "alice")
	phone, _ := a.loggedIn("alice", session.Remember(day))
	bob, _ := a.loggedIn("bob")

	require.NoError(t, a.RevokeUser(t.Context(), "alice", id))
	assert.Equal(t, "alice", a.user(here))
	assert.Empty(t, a.user(phone))
	assert.Equal(t, "bob", a.user(bob))
	assert.True(t, a.stored(marker), "it still guards the spared session's cookie")
	assert.ErrorContains(t, a.RevokeUser(t.Context(), ""), "user ID")
}

func TestRevokeUserGoesOnAfterAFailureAndReportsIt(t *testing.T) {
	a := newApp(t, session.Config{})
	for range 3 {
		a.loggedIn("alice")
	}
	a.takeEvents()
	a.store.once("Delete", func(func() error) error { return errDown })
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	assert.ErrorIs(t, a.RevokeUser(cancelled, "alice"), errDown)
	assert.Len(t, a.listIDs("alice"), 1)
	assert.Len(t, a.takeEvents(), 2)
}

func TestASlowOnEventDoesNotUseUpRevokeUsersTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := newApp(t, session.Config{})
		_, live := a.loggedIn("alice")
		_, corrupt := a.loggedIn("alice")
		a.rewrite(corrupt, func([]byte) []byte { return nil })

		var events []session.Event
		slow := a.twin(session.Config{OnEvent: func(_ context.Context, e session.Event) {
			events = append(events, e)
			time.Sleep(time.Minute)
		}})
		require.NoError(t, slow.RevokeUser(t.Context(), "alice"))
		assert.False(t, a.stored(live) || a.stored(corrupt))
		assert.Equal(t, []session.Event{event(session.EventRevoked, live, "alice")}, events)
	})
}

// A foldingStore breaks the contract: its index ignores case.
type foldingStore struct{ session.Store }

func (s foldingStore) List(ctx context.Context, userID string) ([]session.Record, error) {
	return s.Store.List(ctx, strings.ToLower(userID))
}

func TestAnotherUsersSessionIsNotListedEvenIfTheStoreReturnsIt(t *testing.T) {
	a := newApp(t, session.Config{Store: foldingStore{session.NewMemoryStore(session.MemoryConfig{})}})
	b, _ := a.loggedIn("alice")
	assert.Empty(t, a.listIDs("ALICE"))
	require.NoError(t, a.RevokeUser(t.Context(), "ALICE"))
	assert.Equal(t, "alice", a.user(b))
}

func TestRevokeAllEndsEverySession(t *testing.T) {
	a := newApp(t, session.Config{})
	alice, _ := a.loggedIn("alice")
	anonymous := browser{}
	set(a, anonymous, note, "x")
	require.NoError(t, a.RevokeAll(t.Context()))
	assert.Empty(t, a.user(alice))
	assert.Empty(t, get(a, anonymous, note))
}

func TestManySessionsAreDeletedInParallel(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := newApp(t, session.Config{})
		for range 300 {
			sessiontest.Login(t, a.Manager, "alice")
		}
		a.takeEvents()
		a.store.intercept(func(_ context.Context, _ string, real func() error) error {
			time.Sleep(100 * time.Millisecond)
			return real()
		})
		require.NoError(t, a.RevokeUser(t.Context(), "alice"))
		assert.Empty(t, a.listIDs("alice"))
		assert.Len(t, a.takeEvents(), 300)
	})
}

func TestAStoresPanicInRevokeUserReachesTheCaller(t *testing.T) {
	a := newApp(t, session.Config{})
	for range 20 {
		a.loggedIn("alice")
	}
	a.store.intercept(func(_ context.Context, call string, real func() error) error {
		if call == "Delete" {
			panic("on purpose")
		}
		return real()
	})
	assert.Panics(t, func() { _ = a.RevokeUser(t.Context(), "alice") })
}
