package apitest

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/session/session"
)

func TestAPlantedCookieGainsNothingFromALogin(t *testing.T) {
	a := newApp(t, session.Config{})
	attacker := browser{}
	set(a, attacker, note, "planted")
	victim := attacker.copy()
	before := a.info(victim).ID

	assert.NotEqual(t, before, a.login(victim, "alice"))
	assert.Equal(t, "alice", a.user(victim))
	assert.Empty(t, get(a, victim, note))
	assert.Zero(t, a.info(attacker))
	assert.Empty(t, get(a, attacker, note))
	assert.NotContains(t, string(a.record(before).Data), "planted")
}

func TestEveryLoginStartsAnEmptySessionWithANewToken(t *testing.T) {
	a := newApp(t, session.Config{})
	b, first := a.loggedIn("alice")
	set(a, b, note, "old")
	old := b.copy()

	resp := a.do(b, func(c *call) {
		held := c.load()
		c.ok(count.Set(held, 1))
		c.ok(c.RegenerateOnLogin(c.ctx, "alice"))
		second := held.Info().ID
		assert.NotEqual(t, first, second)
		assert.False(t, note.Has(held) || count.Has(held))

		c.ok(c.RegenerateOnLogin(c.ctx, "bob"))
		assert.Equal(t, "bob", held.UserID())
		assert.Same(t, held, c.load())
	})
	assert.Len(t, resp.cookies, 1)
	assert.Equal(t, "bob", a.user(b))
	assert.Empty(t, a.user(old))
	assert.Empty(t, a.listIDs("alice"))
}

func TestAFailedLoginSendsNoCookieAndKeepsTheOldValues(t *testing.T) {
	for name, fault := range map[string]func(*spyStore){
		"reading the old record fails": func(s *spyStore) { s.fail("Get") },
		"creating the new one fails":   func(s *spyStore) { s.fail("Create") },
		"its answer is lost":           func(s *spyStore) { s.loseAnswer("Create") },
		"ending the old one fails":     func(s *spyStore) { s.fail("Update") },
	} {
		t.Run(name, func(t *testing.T) {
			a := newApp(t, session.Config{})
			b := browser{}
			set(a, b, note, "kept")
			a.takeEvents()
			fault(a.store)
			resp := a.do(b, func(c *call) {
				assert.ErrorIs(t, c.RegenerateOnLogin(c.ctx, "alice"), errDown)
				a.store.heal()
				assert.Empty(t, c.load().UserID())
			})
			assert.Empty(t, resp.cookies)
			assert.Equal(t, "kept", get(a, b, note))
			assert.Empty(t, a.listIDs("alice"))
			assert.Empty(t, a.takeEvents())
		})
	}
}

func TestALoginRefusesABadUserIDOrOption(t *testing.T) {
	a := newApp(t, session.Config{})
	resp := a.do(browser{}, func(c *call) {
		for _, id := range []string{"", strings.Repeat("x", 256), "a\x00b", "\xff"} {
			assert.ErrorContains(t, c.RegenerateOnLogin(c.ctx, id), "user ID", "%q", id)
		}
		assert.ErrorContains(t, c.RegenerateOnLogin(c.ctx, "alice", session.Carry(nil)), "Carry")
		for _, d := range []time.Duration{0, -time.Hour, 30} {
			assert.ErrorContains(t, c.RegenerateOnLogin(c.ctx, "alice", session.Remember(d)), "Remember")
		}
	})
	assert.Empty(t, resp.cookies)
	assert.Empty(t, a.store.takeCalls())

	for _, id := range []string{strings.Repeat("x", 255), "山田 太郎 ", "a"} {
		b, _ := a.loggedIn(id)
		assert.Equal(t, id, a.user(b))
	}
}

func TestATokenIsNotReplacedForAClientThatIsGone(t *testing.T) {
	for _, tc := range []struct{ call, during string }{
		{"login", ""}, {"login", "Get"}, {"login", "Create"}, {"Renew", ""}, {"Renew", "Get"}, {"Renew", "Update"},
	} {
		bubble(t, tc.call+" "+tc.during, func(t *testing.T) {
			a := newApp(t, session.Config{})
			b, id := a.loggedIn("alice")
			ctx, hangUp := context.WithCancel(t.Context())
			defer hangUp()
			if a.store.before(tc.during, hangUp); tc.during == "" {
				hangUp()
			}
			a.store.takeCalls()
			resp := serve(ctx, b, a.handler(func(c *call) {
				c.ctx = context.WithoutCancel(c.ctx)
				assert.ErrorIs(t, tokenChanges[tc.call](c), context.Canceled)
			}, nil))
			assert.Equal(t, tc.during == "Update", strings.Contains(fmt.Sprint(a.store.takeCalls()), "Update"))
			assert.Empty(t, resp.cookies)
			time.Sleep(time.Minute)
			assert.Equal(t, "alice", a.user(b))
			assert.Equal(t, []string{id}, a.listIDs("alice"))
		})
	}
	t.Run("a context that the handler cancelled is not the client's", func(t *testing.T) {
		a, b := newApp(t, session.Config{}), browser{}
		a.do(b, func(c *call) {
			ctx, cancel := context.WithCancel(c.ctx)
			cancel()
			c.ok(c.RegenerateOnLogin(ctx, "alice"))
		})
		assert.Equal(t, "alice", a.user(b))
	})
}

func TestALostAnswerToATokenChangeKeepsTheUser(t *testing.T) {
	for name, change := range tokenChanges {
		for fault, inject := range map[string]func(*spyStore){
			"reset": func(s *spyStore) { s.loseAnswer("Update") },
			"hung":  func(s *spyStore) { s.hang("Update", true) },
		} {
			bubble(t, name+" "+fault, func(t *testing.T) {
				a := newApp(t, session.Config{})
				b, _ := a.loggedIn("alice")
				inject(a.store)
				assert.Len(t, a.do(b, func(c *call) { c.ok(change(c)) }).cookies, 1)
				assert.Equal(t, "alice", a.user(b))
			})
		}
	}
}

func TestAFailedLoginKeepsUnsavedChanges(t *testing.T) {
	a, b := newApp(t, session.Config{}), browser{}
	a.do(b, func(c *call) {
		c.ok(note.Set(c.load(), "kept"))
		c.store.failOnce("Create")
		assert.Error(t, c.RegenerateOnLogin(c.ctx, "alice"))
	})
	assert.Equal(t, "kept", get(a, b, note))
}

func TestALoginThatTimesOutLeavesNoRecord(t *testing.T) {
	for _, hung := range []string{"Create", "Update"} {
		bubble(t, hung, func(t *testing.T) {
			a, b := newApp(t, session.Config{}), browser{}
			set(a, b, note, "kept")
			a.store.hang(hung, hung == "Create")
			start := time.Now()
			a.do(b, func(c *call) { assert.ErrorIs(t, c.RegenerateOnLogin(c.ctx, "alice"), context.DeadlineExceeded) })
			assert.LessOrEqual(t, time.Since(start), 5*time.Second)
			assert.Empty(t, a.listIDs("alice"))
			assert.Equal(t, "kept", get(a, b, note))
		})
	}
	t.Run("even if the store is back only when the handler returns", func(t *testing.T) {
		a, b := newApp(t, session.Config{}), browser{}
		set(a, b, note, "kept")
		a.do(b, func(c *call) {
			c.store.fail("Update", "Delete")
			assert.ErrorIs(t, c.RegenerateOnLogin(c.ctx, "alice"), errDown)
			c.store.heal()
		})
		assert.Empty(t, a.listIDs("alice"))
	})
}

// Each store call fails in turn, in requests that must end more than one session.
func TestALoginOrLogoutReturnsNilOnlyIfItEndedEverySession(t *testing.T) {
	logout := func(c *call) error { return c.Logout(c.ctx) }
	for name, end := range map[string]func(*call) error{"login": tokenChanges["login"], "logout": logout} {
		for _, sessions := range []int{2, 9} {
			for failing, reached := 1, true; reached; failing++ {
				a := newApp(t, session.Config{})
				all := make([]browser, sessions)
				for i := range all {
					all[i], _ = a.loggedIn("bob")
				}
				calls := 0
				a.store.intercept(func(_ context.Context, _ string, real func() error) error {
					if calls++; calls == failing {
						return errDown
					}
					return real()
				})
				var err error
				resp := a.do(browser{}, func(c *call) { err = end(c) }, withCookies(all...))
				a.store.heal()
				reached = calls >= failing

				what := fmt.Sprintf("%s with %d sessions, call %d fails", name, sessions, failing)
				if assert.Equal(t, reached, err != nil, what); reached {
					assert.Empty(t, resp.cookies, what)
					assert.Empty(t, a.listIDs("alice"), what)
				} else {
					assert.Empty(t, a.listIDs("bob"), what)
				}
			}
		}
	}
}

func TestALoginThatLosesARaceLeavesOneRecord(t *testing.T) {
	for name, tc := range map[string]struct {
		parallel session.Key[string]
		want     string
	}{"for a value that it carries": {note, "new"}, "for another value": {"other", "old"}} {
		a, b := newApp(t, session.Config{}), browser{}
		set(a, b, note, "old")
		other := a.twin(session.Config{})
		a.store.before("Update", func() { set(other, b.copy(), tc.parallel, "new") })
		id := a.login(b, "alice", session.Carry(note))
		assert.Equal(t, []string{id}, a.listIDs("alice"), name)
		assert.Equal(t, tc.want, get(a, b, note), name)
	}
}
