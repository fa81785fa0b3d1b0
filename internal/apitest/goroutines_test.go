package apitest

import (
	"context"
	"net/http"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/session/session"
)

func TestParallelLoadsShareOneReadAndItsFailure(t *testing.T) {
	for _, failure := range []error{nil, errDown} {
		synctest.Test(t, func(t *testing.T) {
			a := newApp(t, session.Config{})
			b, _ := a.loggedIn("alice")
			a.store.takeCalls()
			a.store.once("Get", func(real func() error) error {
				if time.Sleep(time.Second); failure != nil {
					return failure
				}
				return real()
			})
			a.do(b, func(c *call) {
				var wg sync.WaitGroup
				for range 40 {
					wg.Go(func() {
						_, err := c.Load(c.ctx)
						assert.ErrorIs(t, err, failure)
					})
				}
				wg.Wait()
			})
			assert.Equal(t, []string{"Get"}, a.store.takeCalls())
		})
	}
}

// sessionCalls are the calls that take a loaded session to the store.
var sessionCalls = map[string]func(*call, *session.Session) error{
	"Save":   func(c *call, s *session.Session) error { return s.Save(c.ctx) },
	"Update": func(c *call, s *session.Session) error { _, err := count.Update(c.ctx, s, increment); return err },
	"Pop":    func(c *call, s *session.Session) error { _, _, err := note.Pop(c.ctx, s); return err },
	"Touch":  func(c *call, s *session.Session) error { return s.Touch(c.ctx) },
	"login":  func(c *call, _ *session.Session) error { return c.RegenerateOnLogin(c.ctx, "bob") },
	"Renew":  func(c *call, _ *session.Session) error { return c.Renew(c.ctx) },
	"Logout": func(c *call, _ *session.Session) error { return c.Logout(c.ctx) },
}

func TestEachCallReturnsWithinStoreTimeoutWithItsWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := newApp(t, session.Config{StoreTimeout: time.Second, MaxPerUser: 5})
		b, _ := a.loggedIn("alice")
		a.do(b, func(c *call) {
			s := c.load()
			time.Sleep(2 * time.Minute)
			a.store.freeze()
			var wg sync.WaitGroup
			for range 5 {
				for name, f := range sessionCalls {
					time.Sleep(10 * time.Millisecond)
					wg.Go(func() {
						start := time.Now()
						// Once one Touch has failed, the next ones return at once and do nothing.
						if err := f(c, s); name != "Touch" || time.Since(start) > 0 {
							assert.ErrorIs(t, err, context.DeadlineExceeded, name)
						}
						assert.LessOrEqual(t, time.Since(start), time.Second, name)
					})
				}
			}
			wg.Wait()
		})
	})
}

func TestACallThatHangsHoldsUpNeitherReadsNorAnEmptySeal(t *testing.T) {
	for name, f := range sessionCalls {
		bubble(t, name, func(t *testing.T) {
			a := newApp(t, session.Config{})
			b, _ := a.loggedIn("alice")
			set(a, b, note, "text")
			var start time.Time
			var wg sync.WaitGroup
			resp := a.do(b, func(c *call) {
				s := c.load()
				time.Sleep(2 * time.Minute)
				a.store.freeze()
				wg.Go(func() { _ = f(c, s) })
				synctest.Wait()
				start = time.Now()
				c.say(c.load().UserID() + read(c, note))
			})
			assert.Zero(t, time.Since(start))
			assert.Equal(t, http.StatusOK, resp.status)
			assert.Equal(t, "alicetext", resp.body)
			wg.Wait()
		})
	}
}

func TestASetDuringAnotherCallsWriteIsKept(t *testing.T) {
	for name, f := range sessionCalls {
		if name == "Logout" {
			continue
		}
		bubble(t, name, func(t *testing.T) {
			a := newApp(t, session.Config{})
			b, _ := a.loggedIn("alice")
			a.do(b, func(c *call) {
				s := c.load()
				time.Sleep(2 * time.Minute)
				c.ok(count.Set(s, 1))
				c.ok(note.Set(s, "first"))
				c.store.before("Update", func() {
					assert.Equal(t, "first", read(c, note))
					c.ok(count.Set(s, 7))
					c.ok(note.Set(s, "second"))
				})
				c.ok(f(c, s))
			})
			assert.Equal(t, 7, get(a, b, count))
			assert.Equal(t, "second", get(a, b, note))
		})
	}
}

func TestAHungWriteFailsNoLoadAndNoWatch(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := newApp(t, session.Config{})
		b, _ := a.loggedIn("alice")
		time.Sleep(25 * time.Minute) // activity is due, and a load waits for it
		a.store.intercept(func(_ context.Context, call string, real func() error) error {
			if time.Sleep(time.Second); call == "Update" {
				time.Sleep(5 * time.Second)
				return errDown
			}
			return real()
		})
		a.do(b, func(c *call) {
			var wg sync.WaitGroup
			for range 40 {
				wg.Go(func() { assert.Equal(t, "alice", c.load().UserID()) })
			}
			time.Sleep(2 * time.Second)
			start := time.Now()
			watched, cancel := c.Watch(c.ctx, time.Hour)
			defer cancel()
			assert.NoError(t, context.Cause(watched))
			assert.Zero(t, time.Since(start))
			wg.Wait()
		})
	})
}
