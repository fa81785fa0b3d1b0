//go:build linux

package stores

import (
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

func TestAUsersSessionsAreListedAndRevokedFromAnotherInstance(t *testing.T) {
	each(t, append([]kind{single, cluster}, sqlKinds...), func(t *testing.T, b backend) {
		web, admin := twoApps(t, b, session.Config{})
		var cookies, ids [3]string
		for i := range cookies {
			time.Sleep(2 * time.Millisecond) // The order of List goes by the millisecond.
			cookies[i], ids[i] = web.login("alice")
		}
		other, otherID := web.login("Alice")
		anonymous := web.do("", "/set=cart").cookie()
		assert.Equal(t, []string{ids[2], ids[1], ids[0]}, admin.ids("alice"))

		assert.ErrorIs(t, admin.Revoke(t.Context(), "alice", otherID), session.ErrNotFound)
		require.NoError(t, admin.Revoke(t.Context(), "alice", ids[0]))
		assert.Empty(t, web.user(cookies[0]))
		assert.Equal(t, []string{ids[2], ids[1]}, admin.ids("alice"))

		require.NoError(t, admin.RevokeUser(t.Context(), "alice", ids[1]))
		assert.Empty(t, web.user(cookies[2]))
		assert.Equal(t, "alice", web.user(cookies[1]))
		assert.Equal(t, "Alice", web.user(other))
		assert.Equal(t, "cart", web.do(anonymous, "/get=cart").body)

		neighbour := newApp(t, b.sibling().open(t), session.Config{})
		spared, _ := neighbour.login("alice")
		require.NoError(t, admin.RevokeAll(t.Context()))
		assert.Empty(t, web.user(cookies[1])+web.user(other)+web.do(anonymous, "/get=cart").body)
		assert.Empty(t, admin.ids("alice"))
		assert.Equal(t, "alice", neighbour.user(spared))
	})
}

func TestARevocationHoldsAgainstAParallelRenew(t *testing.T) {
	each(t, append([]kind{single, cluster}, sqlKinds...), func(t *testing.T, b backend) {
		web, admin := twoApps(t, b, session.Config{})
		for round := range 15 {
			cookie, id := web.login("alice")
			renew := web.hold(cookie, "/renew")
			var renewed reply
			parallel(2, func(i int) {
				switch {
				case i == 0:
					renewed = renew()
				case round%3 == 0:
					assert.NoError(t, admin.Revoke(t.Context(), "alice", id))
				case round%3 == 1:
					assert.NoError(t, admin.RevokeUser(t.Context(), "alice"))
				default:
					assert.NoError(t, admin.RevokeAll(t.Context()))
				}
			})
			assert.Contains(t, []int{http.StatusOK, http.StatusGone}, renewed.status, renewed.body)
			assert.Empty(t, web.user(cookie)+web.user(renewed.cookie()))
			assert.Empty(t, admin.ids("alice"))
		}
	})
}

func TestMaxPerUserEndsTheLeastRecentlyUsed(t *testing.T) {
	eachStore(t, func(t *testing.T, b backend) {
		a1, a2 := twoApps(t, b, session.Config{MaxPerUser: 2})
		var cookies [3]string
		for i := range cookies {
			time.Sleep(2 * time.Millisecond)
			cookies[i], _ = []*app{a1, a2}[i%2].login("alice")
		}
		assert.Empty(t, a1.user(cookies[0]))
		// A login in the same browser leaves a marker, which is not counted.
		assert.Equal(t, "alice", a1.user(a2.do(cookies[2], "/login=alice").cookie()))
		assert.Equal(t, "alice", a1.user(cookies[1]))
	})
}

func TestParallelLoginsAgreeOnWhoStaysUnderMaxPerUser(t *testing.T) {
	each(t, append([]kind{single, cluster}, sqlKinds...), func(t *testing.T, b backend) {
		a1, a2 := twoApps(t, b, session.Config{MaxPerUser: 3})
		var cookies, ids [16]string
		parallel(len(cookies), func(i int) { cookies[i], ids[i] = []*app{a1, a2}[i%2].login("alice") })
		var working []string
		for i, cookie := range cookies {
			if a1.user(cookie) == "alice" {
				working = append(working, ids[i])
			}
		}
		assert.Len(t, working, 3)
		assert.ElementsMatch(t, working, a2.ids("alice"))
	})
}

func TestARememberedSessionKeepsItsValuesAndDeadlineThroughRenew(t *testing.T) {
	eachStore(t, func(t *testing.T, b backend) {
		a1, a2 := twoApps(t, b, session.Config{})
		old := a1.do("", "/remember=alice/set=theme").cookie()
		before, err := a1.List(t.Context(), "alice")
		require.NoError(t, err)
		require.Len(t, before, 1)
		assert.WithinDuration(t, time.Now().Add(400*24*time.Hour), before[0].ExpiresAt, patience)

		renewed := a2.do(old, "/renew")
		assert.Contains(t, renewed.setCookie, "Max-Age=")
		assert.Equal(t, "alicetheme", a1.do(renewed.cookie(), "/user/get=theme").body)
		assert.Empty(t, a1.user(old))
		after, err := a1.List(t.Context(), "alice")
		require.NoError(t, err)
		require.Len(t, after, 1)
		assert.True(t, after[0].Remembered)
		assert.Equal(t, before[0].ID, after[0].ID)
		assert.Equal(t, before[0].ExpiresAt, after[0].ExpiresAt)
	})
}

func TestWatchEndsWhenAnotherInstanceRevokesTheSession(t *testing.T) {
	eachStore(t, func(t *testing.T, b backend) {
		web, admin := twoApps(t, b, session.Config{})
		cookie, id := web.login("alice")
		watch, ended := web.hold(cookie, "/watch"), make(chan reply, 1)
		go func() { ended <- watch() }()

		admin.do(cookie, "/add")
		select {
		case r := <-ended:
			t.Fatalf("the watch of a live session ended: %v", r)
		case <-time.After(200 * time.Millisecond):
		}
		require.NoError(t, admin.Revoke(t.Context(), "alice", id))
		assert.Equal(t, reply{status: http.StatusGone}, <-ended)
	})
}
