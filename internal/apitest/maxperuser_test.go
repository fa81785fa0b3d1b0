package apitest

import (
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/session/session"
)

func TestMaxPerUser(t *testing.T) {
	bubble(t, "ends the least recently used, and counts no marker", func(t *testing.T) {
		a := newApp(t, session.Config{MaxPerUser: 2})
		oldest, _ := a.loggedIn("alice")
		time.Sleep(time.Minute)
		idle, _ := a.loggedIn("alice")
		idleID := a.login(idle, "alice")
		bob, _ := a.loggedIn("bob")
		time.Sleep(time.Minute)
		assert.Equal(t, "alice", a.user(oldest))

		time.Sleep(time.Microsecond)
		a.takeEvents()
		newest, id := a.loggedIn("alice")
		assert.Equal(t, []session.Event{event(session.EventLogin, id, "alice"), event(session.EventEvicted, idleID, "alice")}, a.takeEvents())
		assert.Equal(t, []string{"alice", "", "alice", "bob"}, []string{a.user(oldest), a.user(idle), a.user(newest), a.user(bob)})
	})
	bubble(t, "lets parallel logins agree on who stays", func(t *testing.T) {
		a := newApp(t, session.Config{MaxPerUser: 3})
		apps := []*app{a, a.twin(session.Config{MaxPerUser: 3})}
		ids := make([]string, 32)
		var wg sync.WaitGroup
		for i := range ids {
			wg.Go(func() { _, ids[i] = apps[i%2].loggedIn("alice") })
		}
		wg.Wait()
		assert.Len(t, a.listIDs("alice"), 3)
		assert.Subset(t, ids, a.listIDs("alice"))
	})
	for _, failing := range []string{"List", "Delete"} {
		bubble(t, "does not fail the login if "+failing+" fails", func(t *testing.T) {
			a := newApp(t, session.Config{MaxPerUser: 1})
			a.loggedIn("alice")
			a.store.fail(failing)
			b, _ := a.loggedIn("alice")
			assert.Equal(t, "alice", a.user(b))
			assert.Contains(t, a.logged(), "MaxPerUser")
		})
	}
}

func TestMaxPerUserNeverEndsTheNewestLogin(t *testing.T) {
	bubble(t, "when the clock stands still", func(t *testing.T) {
		a := newApp(t, session.Config{MaxPerUser: 1})
		for _, instance := range slices.Repeat([]*app{a, a.twin(session.Config{MaxPerUser: 1})}, 10) {
			_, id := instance.loggedIn("alice")
			assert.Equal(t, []string{id}, a.listIDs("alice"))
		}
	})
	bubble(t, "however busy another session is", func(t *testing.T) {
		a := newApp(t, session.Config{MaxPerUser: 1})
		thief, _ := a.loggedIn("alice")
		a.store.once("Create", func(real func() error) error {
			time.Sleep(time.Second)
			set(a.twin(session.Config{}), thief, note, "busy")
			return real()
		})
		_, id := a.loggedIn("alice")
		assert.Equal(t, []string{id}, a.listIDs("alice"))
	})
	bubble(t, "when it overtakes an earlier one", func(t *testing.T) {
		a := newApp(t, session.Config{MaxPerUser: 1})
		var newest string
		a.store.once("Create", func(real func() error) error {
			defer func() { _, newest = a.twin(session.Config{}).loggedIn("alice") }()
			defer time.Sleep(time.Second)
			return real()
		})
		a.loggedIn("alice")
		assert.Equal(t, []string{newest}, a.listIDs("alice"))
	})
	bubble(t, "when the first List hangs", func(t *testing.T) {
		a := newApp(t, session.Config{MaxPerUser: 1})
		a.loggedIn("alice")
		for range 10 {
			a.store.hang("List", false)
			_, id := a.loggedIn("alice")
			assert.Equal(t, []string{id}, a.listIDs("alice"))
		}
	})
	bubble(t, "when the first List fails and the clock stands still", func(t *testing.T) {
		a := newApp(t, session.Config{MaxPerUser: 1})
		for range 20 {
			a.store.failOnce("List")
			_, id := a.loggedIn("alice")
			assert.Contains(t, a.listIDs("alice"), id)
		}
	})
}

func TestALoginThatCannotRankItselfSparesANewerOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := newApp(t, session.Config{MaxPerUser: 1})
		var newest string
		a.store.once("List", func(func() error) error {
			a.store.before("List", func() {
				time.Sleep(time.Millisecond)
				_, newest = a.twin(session.Config{MaxPerUser: 1}).loggedIn("alice")
			})
			return errDown
		})
		a.loggedIn("alice")
		assert.Equal(t, []string{newest}, a.listIDs("alice"))
	})
}

// A login stores its record before it ends the one that it replaces. Each of these
// runs between the two.
func TestMaxPerUserCountsALoginUnderWayAsOneSession(t *testing.T) {
	setUp := func(t *testing.T, limit int) (a *app, phone, laptop browser) {
		a = newApp(t, session.Config{MaxPerUser: limit})
		phone, _ = a.loggedIn("alice")
		time.Sleep(time.Second)
		laptop, _ = a.loggedIn("alice")
		time.Sleep(time.Second)
		return a, phone, laptop
	}
	bubble(t, "a new device fits", func(t *testing.T) {
		a, phone, laptop := setUp(t, 3)
		a.store.before("Update", func() { a.loggedIn("alice") })
		a.login(laptop, "alice")
		assert.Equal(t, "alice", a.user(phone))
		assert.Len(t, a.listIDs("alice"), 3)
	})
	bubble(t, "another device logs in again", func(t *testing.T) {
		a, phone, laptop := setUp(t, 3)
		tablet, _ := a.loggedIn("alice")
		a.store.before("Update", func() { a.login(tablet, "alice") })
		a.login(laptop, "alice")
		assert.Equal(t, "alice", a.user(phone))
	})
	bubble(t, "the two are evicted together, so a failure leaves none too many", func(t *testing.T) {
		a, _, laptop := setUp(t, 1)
		var newest string
		a.store.once("Update", func(func() error) error {
			time.Sleep(time.Second)
			_, newest = a.loggedIn("alice")
			return errDown
		})
		a.do(laptop, func(c *call) { assert.Error(t, c.RegenerateOnLogin(c.ctx, "alice")) })
		assert.Equal(t, []string{newest}, a.listIDs("alice"))
	})
}
