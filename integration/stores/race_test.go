//go:build linux

package stores

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

func TestASlowRequestCannotWriteToASessionThatEndedElsewhere(t *testing.T) {
	eachStore(t, func(t *testing.T, b backend) {
		slow, other := twoApps(t, b, session.Config{})
		// Each way to end a session returns the cookie that replaces it, if any.
		for name, end := range map[string]func(cookie, id string) string{
			"Logout":     func(cookie, _ string) string { other.do(cookie, "/logout"); return "" },
			"login":      func(cookie, _ string) string { return other.do(cookie, "/login=alice").cookie() },
			"Renew":      func(cookie, _ string) string { return other.do(cookie, "/renew").cookie() },
			"Revoke":     func(_, id string) string { assert.NoError(t, other.Revoke(t.Context(), "alice", id)); return "" },
			"RevokeUser": func(_, _ string) string { assert.NoError(t, other.RevokeUser(t.Context(), "alice")); return "" },
			"RevokeAll":  func(_, _ string) string { assert.NoError(t, other.RevokeAll(t.Context())); return "" },
		} {
			cookie, id := slow.login("alice")
			slow.do(cookie, "/set=flash")
			autoSave := slow.hold(cookie, "/set=late")
			var writes []func() reply
			for _, path := range []string{"/set=late/save", "/add", "/pop=flash", "/renew"} {
				writes = append(writes, slow.hold(cookie, path))
			}
			next := end(cookie, id)

			assert.Equal(t, reply{status: http.StatusOK}, autoSave(), name)
			for _, write := range writes {
				assert.Equal(t, reply{status: http.StatusGone}, write(), name)
			}
			assert.Empty(t, slow.do(cookie, "/user/get=late").body, name)
			if next != "" {
				assert.Equal(t, "alice0", slow.do(next, "/user/get=late/count").body, name)
				slow.do(next, "/logout")
			}
			assert.Empty(t, slow.ids("alice"), name)
		}
	})
}

func TestASlowRequestCannotWriteToAnExpiredSession(t *testing.T) {
	eachStore(t, func(t *testing.T, b backend) {
		store := b.open(t)
		for idle := 250 * time.Millisecond; idle < patience; idle *= 2 {
			a := newApp(t, store, session.Config{IdleTimeout: idle})
			cookie := a.try("", "/login=alice").cookie()
			write := a.hold(cookie, "/add")
			if cookie == "" || len(a.ids("alice")) == 0 {
				write() // The machine is slow, and the session may have expired before it was loaded.
				continue
			}
			eventually(t, "the session to expire", func() bool { return len(a.ids("alice")) == 0 })
			assert.Equal(t, reply{status: http.StatusGone}, write())
			assert.Empty(t, a.user(cookie))
			return
		}
		t.Fatal("no session lived until it was loaded")
	})
}

func TestARequestWithThePreLoginCookieCannotOverwriteTheLogin(t *testing.T) {
	eachStore(t, func(t *testing.T, b backend) {
		a1, a2 := twoApps(t, b, session.Config{})
		before := a1.do("", "/set=cart/set=other").cookie()
		after := a2.do(before, "/login=alice").cookie()
		assert.Equal(t, reply{status: http.StatusOK}, a1.do(before, "/user/get=cart/set=late"))
		assert.Equal(t, "alicecart", a1.do(after, "/user/get=cart/get=other/get=late").body)
		assert.Equal(t, "alice", a1.user(before+"; "+after), "a marker yields to a live cookie")
	})
}

func TestParallelWritesToDifferentKeysAllSurvive(t *testing.T) {
	eachStore(t, func(t *testing.T, b backend) {
		a1, a2 := twoApps(t, b, session.Config{})
		cookie, _ := a1.login("alice")
		var writes []func() reply
		var path, want strings.Builder
		for i := range 64 {
			writes = append(writes, []*app{a1, a2}[i%2].hold(cookie, fmt.Sprint("/set=k", i)))
			fmt.Fprint(&path, "/get=k", i)
			fmt.Fprint(&want, "k", i)
		}
		parallel(len(writes), func(i int) { assert.Equal(t, reply{status: http.StatusOK}, writes[i]()) })
		assert.Equal(t, want.String(), a2.do(cookie, path.String()).body)
	})
}

// Slow attempts collide more often, so the stores take turns,
// or on a busy machine they would starve each other.
func TestUpdateLosesNoIncrementWith64WritersOnEachInstance(t *testing.T) {
	var alone sync.Mutex
	eachStore(t, func(t *testing.T, b backend) {
		alone.Lock()
		defer alone.Unlock()
		cfg, plain := session.Config{StoreTimeout: 3 * patience}, b
		plain.Batch = false
		a1, a2 := newApp(t, b.open(t), cfg), newApp(t, plain.open(t), cfg)
		cookie, _ := a1.login("alice")
		start := time.Now()
		parallel(128, func(i int) { []*app{a1, a2}[i%2].do(cookie, "/add") })
		t.Log("the last writer took", time.Since(start))
		assert.Equal(t, "128", a1.do(cookie, "/count").body)
	})
}

func TestOneOfManyParallelRequestsPopsAValue(t *testing.T) {
	eachStore(t, func(t *testing.T, b backend) {
		a1, a2 := twoApps(t, b, session.Config{})
		cookie := a1.do("", "/set=flash").cookie()
		var pops []func() reply
		for i := range 16 {
			pops = append(pops, []*app{a1, a2}[i%2].hold(cookie, "/pop=flash"))
		}
		var got atomic.Int32
		parallel(len(pops), func(i int) {
			r := pops[i]()
			assert.Equal(t, http.StatusOK, r.status)
			if r.body == "flash" {
				got.Add(1)
			}
		})
		assert.EqualValues(t, 1, got.Load())
	})
}

func TestRecordingActivityUndoesNoWrite(t *testing.T) {
	eachStore(t, func(t *testing.T, b backend) {
		// Activity is recorded once in a thirtieth of this.
		a1, a2 := twoApps(t, b, session.Config{IdleTimeout: 15 * time.Second})
		cookie, _ := a1.login("alice")
		before, err := a1.List(t.Context(), "alice")
		require.NoError(t, err)
		time.Sleep(600 * time.Millisecond)
		parallel(16, func(i int) { []*app{a1, a2}[i/8].do(cookie, []string{"/user", "/add"}[i%2]) })

		assert.Equal(t, "8", a1.do(cookie, "/count").body)
		after, err := a2.List(t.Context(), "alice")
		require.NoError(t, err)
		require.Len(t, after, 1)
		assert.True(t, after[0].ExpiresAt.After(before[0].ExpiresAt))
	})
}

func TestTwoLiveCookiesAreAnonymousAndALogoutEndsBoth(t *testing.T) {
	eachStore(t, func(t *testing.T, b backend) {
		a1, a2 := twoApps(t, b, session.Config{})
		alice, _ := a1.login("alice")
		bob, _ := a2.login("bob")
		assert.Empty(t, a1.user(alice+"; "+bob))
		a1.do(alice+"; "+bob, "/logout")
		assert.Empty(t, a2.user(alice)+a2.user(bob))
	})
}
