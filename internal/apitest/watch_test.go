package apitest

import (
	"context"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/session/session"
)

const interval = 10 * time.Second

// watching runs f in a logged-in request that is being watched.
func watching(t *testing.T, name string, f func(c *call, b browser, watched context.Context)) {
	bubble(t, name, func(t *testing.T) {
		a := newApp(t, session.Config{StoreTimeout: time.Hour})
		b, _ := a.loggedIn("alice")
		a.do(b.copy(), func(c *call) {
			watched, cancel := c.Watch(c.ctx, interval)
			defer cancel()
			f(c, b, watched)
		})
	})
}

func causeAfter(ctx context.Context, d time.Duration) error {
	time.Sleep(d)
	synctest.Wait()
	return context.Cause(ctx)
}

func TestWatchCancelsWithinOneIntervalOfTheEnd(t *testing.T) {
	for name, end := range endings {
		watching(t, name, func(c *call, b browser, watched context.Context) {
			assert.NoError(c.t, causeAfter(watched, 25*time.Second))
			end(c.twin(session.Config{}), b)
			assert.Equal(c.t, session.ErrEnded, causeAfter(watched, interval))
		})
	}
	watching(t, "its own logout, even with a flash after it", func(c *call, _ browser, watched context.Context) {
		c.ok(c.Logout(c.ctx))
		c.ok(note.Set(c.load(), "goodbye"))
		c.ok(c.load().Save(c.ctx))
		assert.Equal(c.t, session.ErrEnded, causeAfter(watched, interval))
	})
	bubble(t, "no session at all", func(t *testing.T) {
		newApp(t, session.Config{}).do(browser{}, func(c *call) {
			watched, cancel := c.Watch(c.ctx, interval)
			defer cancel()
			assert.Equal(t, session.ErrEnded, causeAfter(watched, interval))
		})
	})
}

func TestWatch(t *testing.T) {
	watching(t, "follows its own login and Renew", func(c *call, _ browser, watched context.Context) {
		c.ok(c.Renew(c.ctx))
		assert.NoError(c.t, causeAfter(watched, time.Minute))
		c.ok(c.RegenerateOnLogin(c.ctx, "bob"))
		assert.NoError(c.t, causeAfter(watched, time.Minute))
		c.store.before("Get", func() { c.ok(c.Renew(c.ctx)) })
		assert.NoError(c.t, causeAfter(watched, time.Minute), "also while it is asking the store")
		c.ok(c.RevokeUser(c.ctx, "bob"))
		assert.Equal(c.t, session.ErrEnded, causeAfter(watched, interval))
	})
	watching(t, "is not activity", func(c *call, _ browser, watched context.Context) {
		c.store.takeCalls()
		assert.NoError(c.t, causeAfter(watched, 30*time.Minute-time.Second))
		assert.NotContains(c.t, c.store.takeCalls(), "Update")
		assert.Equal(c.t, session.ErrEnded, causeAfter(watched, interval))
	})
	for name, fault := range map[string]func(*spyStore){"fails": func(s *spyStore) { s.fail() }, "is frozen": (*spyStore).freeze} {
		watching(t, "lasts until the last known expiry while the store "+name, func(c *call, b browser, watched context.Context) {
			time.Sleep(20 * time.Minute)
			c.user(b)
			assert.NoError(c.t, causeAfter(watched, time.Minute))
			fault(c.store)
			assert.NoError(c.t, causeAfter(watched, 29*time.Minute-time.Second))
			assert.Equal(c.t, session.ErrEnded, causeAfter(watched, interval))
		})
	}
	watching(t, "stops asking when it is cancelled", func(c *call, _ browser, _ context.Context) {
		second, cancel := c.Watch(c.ctx, time.Second)
		cancel()
		c.store.takeCalls()
		assert.Equal(c.t, context.Canceled, causeAfter(second, 5*time.Second))
		assert.Empty(c.t, c.store.takeCalls())
	})
	bubble(t, "says why it cannot start", func(t *testing.T) {
		a := newApp(t, session.Config{})
		b, _ := a.loggedIn("alice")
		a.store.fail()
		a.do(b, func(c *call) {
			watched, cancel := c.Watch(c.ctx, 0)
			defer cancel()
			assert.ErrorContains(t, context.Cause(watched), "positive interval")
			watched, cancel = c.Watch(c.ctx, interval)
			defer cancel()
			assert.ErrorIs(t, context.Cause(watched), errDown)
		})
	})
}

func TestWatchWaitsForItsOwnRenewToBeAnswered(t *testing.T) {
	watching(t, "the store is slow to answer", func(c *call, _ browser, watched context.Context) {
		c.store.once("Update", func(real func() error) error {
			defer time.Sleep(3 * interval)
			return real()
		})
		c.ok(c.Renew(c.ctx))
		assert.NoError(c.t, causeAfter(watched, time.Minute))
	})
}

type panickingWriter struct{}

func (panickingWriter) Write([]byte) (int, error) { panic("in the log handler") }

func TestAPanicInAWatchCountsAsAFailingStore(t *testing.T) {
	for name, logger := range map[string]*slog.Logger{"a store's": nil, "the log's too": slog.New(slog.NewTextHandler(panickingWriter{}, nil))} {
		bubble(t, name, func(t *testing.T) {
			a := newApp(t, session.Config{Logger: logger})
			b, _ := a.loggedIn("alice")
			a.do(b, func(c *call) {
				watched, cancel := c.Watch(c.ctx, time.Minute)
				defer cancel()
				a.store.intercept(func(context.Context, string, func() error) error { panic("in the store") })
				assert.NoError(t, causeAfter(watched, 29*time.Minute))
				assert.ErrorIs(t, causeAfter(watched, 2*time.Minute), session.ErrEnded)
			})
			assert.Equal(t, logger == nil, strings.Contains(a.logged(), "in the store"))
		})
	}
}
