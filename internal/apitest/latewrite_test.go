package apitest

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"runtime"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

// expectUseAt checks that the store has a use at that time, under the default idle timeout.
func (a *app) expectUseAt(id string, at time.Time) {
	a.t.Helper()
	assert.WithinDuration(a.t, at.Add(30*time.Minute), a.record(id).ExpiresAt, 0)
}

// afterAPause runs f when alice has logged in, and then done nothing for ten minutes.
func afterAPause(t *testing.T, name string, cfg session.Config, f func(t *testing.T, a *app, b browser, id string)) {
	bubble(t, name, func(t *testing.T) {
		a := newApp(t, cfg)
		b, id := a.loggedIn("alice")
		time.Sleep(10 * time.Minute)
		a.store.takeCalls()
		f(t, a, b, id)
		time.Sleep(time.Minute) // for the writes that are still under way
	})
}

// settledCalls returns the store's calls since it was last asked, once none is under way.
func (a *app) settledCalls() []string {
	time.Sleep(time.Minute)
	return a.store.takeCalls()
}

func TestActivityIsWrittenBesideTheResponse(t *testing.T) {
	none := session.Config{}
	afterAPause(t, "no page waits for it", none, func(t *testing.T, a *app, b browser, id string) {
		a.store.slowWrites(time.Second)
		start := time.Now()
		assert.WithinDuration(t, start, a.info(b).LastSeenAt, 0)
		assert.Zero(t, time.Since(start))
		assert.Equal(t, []string{"Get", "Update"}, a.settledCalls())
		a.expectUseAt(id, start)
	})
	afterAPause(t, "it starts with the response, not with the handler's return", none, func(_ *testing.T, a *app, b browser, id string) {
		a.do(b, func(c *call) {
			c.load()
			c.say("page")
			synctest.Wait()
			a.expectUseAt(id, time.Now())
		})
	})
	afterAPause(t, "it starts at once for a load after the header", none, func(_ *testing.T, a *app, b browser, id string) {
		a.do(b, func(c *call) {
			c.say("page")
			c.load()
			synctest.Wait()
			a.expectUseAt(id, time.Now())
		})
	})
	afterAPause(t, "it starts after a second in a long request", none, func(t *testing.T, a *app, b browser, id string) {
		a.do(b, func(c *call) {
			s, start := c.load(), time.Now()
			time.Sleep(time.Second + 1)
			a.expectUseAt(id, start)
			time.Sleep(25 * time.Minute)
			c.ok(note.Set(s, "x"))
		})
		assert.Equal(t, "x", get(a, b, note))
	})
	afterAPause(t, "it survives the handler's panic", none, func(_ *testing.T, a *app, b browser, id string) {
		a.do(b, func(c *call) { c.load(); panic("on purpose") })
		synctest.Wait()
		a.expectUseAt(id, time.Now())
	})
	afterAPause(t, "it survives a failed save", none, func(_ *testing.T, a *app, b browser, id string) {
		a.store.failOnce("Update")
		set(a, b, note, "x")
		synctest.Wait()
		a.expectUseAt(id, time.Now())
	})
	afterAPause(t, "it has the request's values, and outlives its context", none, func(t *testing.T, a *app, b browser, id string) {
		a.store.intercept(func(ctx context.Context, _ string, real func() error) error {
			time.Sleep(time.Millisecond)
			assert.Equal(t, "tenant", ctx.Value(appKey{}))
			assert.NoError(t, ctx.Err())
			return real()
		})
		ctx, hangUp := context.WithCancel(context.WithValue(t.Context(), appKey{}, "tenant"))
		serve(ctx, b, a.Preload(okHandler))
		hangUp()
		loaded := time.Now()
		assert.Equal(t, []string{"Get", "Update"}, a.settledCalls())
		a.expectUseAt(id, loaded)
	})
	afterAPause(t, "it has the values that were added inside the middleware", none, func(t *testing.T, a *app, b browser, _ string) {
		a.store.intercept(func(ctx context.Context, _ string, real func() error) error {
			assert.Equal(t, "tenant", ctx.Value(appKey{}))
			return real()
		})
		a.do(b, func(c *call) { c.ctx = context.WithValue(c.ctx, appKey{}, "tenant"); c.load() })
		assert.Equal(t, []string{"Get", "Update"}, a.settledCalls())
	})
	afterAPause(t, "it does not keep a framework's context", none, func(t *testing.T, a *app, b browser, _ string) {
		a.store.intercept(func(ctx context.Context, call string, real func() error) error {
			assert.Equal(t, call == "Get", ctx.Value(appKey{}) != nil, call)
			return real()
		})
		type reused struct{ context.Context }
		a.do(b, func(c *call) { c.ctx = &reused{context.WithValue(c.ctx, appKey{}, "this request")}; c.load() })
		assert.Equal(t, []string{"Get", "Update"}, a.settledCalls())
	})
	afterAPause(t, "it is dropped with a session that has ended", none, func(t *testing.T, a *app, b browser, _ string) {
		a.do(b, func(c *call) {
			s := c.load()
			a.twin(session.Config{}).logout(b.copy())
			assert.ErrorIs(t, s.Save(c.ctx), session.ErrEnded)
		})
		assert.NotContains(t, a.settledCalls(), "Update")
	})
	afterAPause(t, "parallel requests share one write", none, func(t *testing.T, a *app, b browser, _ string) {
		var finishes []func() response
		for range 5 {
			finishes = append(finishes, a.start(b.copy(), func(c *call) { c.load(); c.pause() }))
		}
		for _, finish := range finishes {
			finish()
			synctest.Wait()
		}
		assert.Equal(t, []string{"Get", "Get", "Get", "Get", "Get", "Update"}, a.settledCalls())
	})
	afterAPause(t, "it undoes no other write", none, func(t *testing.T, a *app, b browser, id string) {
		passive := a.twin(session.Config{Passive: func(*http.Request) bool { return true }})
		a.store.slowWrites(time.Second)
		start := time.Now()
		a.user(b)
		set(passive, b, note, "x")
		assert.Equal(t, []string{"Get", "Update", "Get", "Update"}, a.settledCalls())
		a.expectUseAt(id, start)
		assert.Equal(t, "x", get(passive, b, note))
	})
	afterAPause(t, "it does not write under a token that has been renewed", none, func(t *testing.T, a *app, b browser, id string) {
		passive := a.twin(session.Config{Passive: func(*http.Request) bool { return true }})
		a.store.slowWrites(time.Second)
		a.user(b)
		passive.renew(b)
		renewed := a.record(id)
		time.Sleep(time.Minute)
		assert.Equal(t, renewed, a.record(id))
	})
	bubble(t, "a use during the write gets a write of its own, after it", func(t *testing.T) {
		a := newApp(t, session.Config{IdleTimeout: time.Minute})
		b, id := a.loggedIn("alice")
		time.Sleep(10 * time.Second)
		a.store.slowWrites(4 * time.Second)
		a.user(b)
		time.Sleep(3 * time.Second)
		a.user(b)
		last := time.Now()
		a.store.heal()
		time.Sleep(10 * time.Second)
		assert.WithinDuration(t, last.Add(time.Minute), a.record(id).ExpiresAt, 0)
	})
}

func TestAWriteOfTheRequestCarriesItsActivity(t *testing.T) {
	for name, f := range map[string]func(*call){
		"Set":    func(c *call) { c.ok(note.Set(c.load(), "x")) },
		"Update": func(c *call) { _, err := count.Update(c.ctx, c.load(), increment); c.ok(err) },
		"Flash":  func(c *call) { notices.Add(c.load(), "x") },
		"Renew":  func(c *call) { c.load(); c.ok(c.Renew(c.ctx)) },
		"Touch":  func(c *call) { c.ok(c.load().Touch(c.ctx)) },
	} {
		afterAPause(t, name, session.Config{}, func(t *testing.T, a *app, b browser, id string) {
			a.store.slowWrites(2 * time.Second) // longer than activity waits for a save to begin
			start := time.Now()
			a.do(b, f)
			a.expectUseAt(id, start)
			assert.Equal(t, []string{"Get", "Update"}, a.settledCalls())
		})
	}
	afterAPause(t, "a logout needs none", session.Config{}, func(t *testing.T, a *app, b browser, _ string) {
		a.do(b, func(c *call) {
			s := c.load()
			c.ok(c.Logout(c.ctx))
			assert.Zero(t, s.Info())
		})
		assert.NotContains(t, a.settledCalls(), "Update")
	})
}

func TestARequestWaitsForItsActivity(t *testing.T) {
	afterAPause(t, "in the last third of the idle time", session.Config{}, func(_ *testing.T, a *app, b browser, id string) {
		time.Sleep(10*time.Minute + time.Second)
		a.store.slowWrites(time.Second)
		start := time.Now()
		a.do(b, func(c *call) { c.load(); a.expectUseAt(id, start) })
	})
	bubble(t, "with a MemoryStore", func(t *testing.T) {
		store := session.NewMemoryStore(session.MemoryConfig{})
		cfg := session.Config{Store: store, SigningKeys: [][]byte{testKey}}
		a := newApp(t, cfg)
		b, id := a.loggedIn("alice")
		direct, err := session.New(cfg)
		require.NoError(t, err)
		time.Sleep(10 * time.Minute)
		serve(t.Context(), b, direct.Preload(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { a.expectUseAt(id, time.Now()) })))
	})
}

func TestActivityShowsBeforeItIsStored(t *testing.T) {
	afterAPause(t, "in List and to MaxPerUser", session.Config{MaxPerUser: 2}, func(t *testing.T, a *app, laptop browser, id string) {
		kiosk, _ := a.loggedIn("alice")
		time.Sleep(time.Second)
		a.do(laptop, func(c *call) {
			own := c.load().Info()
			assert.WithinDuration(t, time.Now().Add(30*time.Minute), own.ExpiresAt, 0)
			listed, err := c.List(c.ctx, "alice")
			c.ok(err)
			assert.Equal(t, own, listed[0])
			a.loggedIn("alice")
		})
		assert.True(t, a.stored(id))
		assert.Empty(t, a.user(kiosk))
	})
	afterAPause(t, "also if it is stored while the list is on its way", session.Config{}, func(t *testing.T, a *app, b browser, _ string) {
		a.store.intercept(func(_ context.Context, call string, real func() error) error {
			switch call {
			case "Update":
				time.Sleep(time.Second)
			case "List":
				defer time.Sleep(2 * time.Second)
			}
			return real()
		})
		used := a.info(b).LastSeenAt
		listed, err := a.List(t.Context(), "alice")
		require.NoError(t, err)
		assert.Equal(t, used, listed[0].LastSeenAt)
	})
}

func TestALateWriteThatFails(t *testing.T) {
	afterAPause(t, "is logged once a minute, and tried at the next load", session.Config{}, func(t *testing.T, a *app, b browser, id string) {
		a.store.fail("Update")
		for range 70 {
			a.user(b)
			time.Sleep(time.Second)
		}
		assert.Equal(t, 2, strings.Count(a.logged(), errDown.Error()))
		a.store.heal()
		a.user(b)
		synctest.Wait()
		a.expectUseAt(id, time.Now())
	})
	afterAPause(t, "is not logged if the store has been closed", session.Config{}, func(t *testing.T, a *app, b browser, _ string) {
		a.store.once("Update", func(func() error) error { return fmt.Errorf("my store: %w", net.ErrClosed) })
		a.user(b)
		assert.Contains(t, a.settledCalls(), "Update")
		assert.Empty(t, a.logged())
	})
	afterAPause(t, "costs no other session its activity", session.Config{}, func(_ *testing.T, a *app, alice browser, _ string) {
		bob, id := a.loggedIn("bob")
		time.Sleep(time.Minute)
		a.store.hang("Update", false)
		a.user(alice)
		synctest.Wait()
		for range 2 { // while alice's write hangs, and just after it has failed
			a.user(bob)
			synctest.Wait()
			a.expectUseAt(id, time.Now())
			time.Sleep(time.Minute)
		}
	})
	for name, fault := range map[string]func(){"a panic": func() { panic("in the store") }, "Goexit": runtime.Goexit} {
		afterAPause(t, "by "+name+" ends nothing else", session.Config{}, func(t *testing.T, a *app, b browser, id string) {
			a.store.once("Update", func(func() error) error { fault(); return nil })
			for range 2 {
				a.user(b)
				synctest.Wait()
			}
			a.expectUseAt(id, time.Now())
			assert.Equal(t, name == "a panic", strings.Contains(a.logged(), "in the store"))
		})
	}
}

func TestALateWriteDoesNotBringBackASessionThatHasExpiredMeanwhile(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := &hoardingStore{Store: session.NewMemoryStore(session.MemoryConfig{})}
		a := newApp(t, session.Config{Store: store, IdleTimeout: time.Minute, StoreTimeout: time.Hour})
		b, _ := a.loggedIn("alice")
		time.Sleep(30 * time.Second)
		a.store.once("Update", func(func() error) error { time.Sleep(40 * time.Second); return errDown })
		a.do(b, func(c *call) { c.ok(note.Set(c.load(), "x")) })
		synctest.Wait()
		assert.Empty(t, a.user(b))
	})
}
