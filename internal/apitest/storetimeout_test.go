package apitest

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/session/session"
)

func TestAFrozenStoreFailsWithinStoreTimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := newApp(t, session.Config{StoreTimeout: time.Second})
		b, id := a.loggedIn("alice")
		for name, f := range map[string]func(*call) error{
			"Save":       func(c *call) error { c.ok(note.Set(c.load(), "x")); return c.load().Save(c.ctx) },
			"Update":     func(c *call) error { _, err := count.Update(c.ctx, c.load(), increment); return err },
			"login":      func(c *call) error { return c.RegenerateOnLogin(c.ctx, "bob") },
			"Renew":      func(c *call) error { return c.Renew(c.ctx) },
			"Logout":     func(c *call) error { return c.Logout(c.ctx) },
			"List":       func(c *call) error { _, err := c.List(c.ctx, "alice"); return err },
			"Revoke":     func(c *call) error { return c.Revoke(c.ctx, "alice", id) },
			"RevokeUser": func(c *call) error { return c.RevokeUser(c.ctx, "alice") },
			"RevokeAll":  func(c *call) error { return c.RevokeAll(c.ctx) },
		} {
			start := time.Now()
			resp := a.do(b, func(c *call) {
				c.load()
				a.store.freeze()
				assert.ErrorIs(t, f(c), context.DeadlineExceeded, name)
			})
			assert.Equal(t, time.Second, time.Since(start), name)
			assert.Empty(t, resp.cookies, name)
			a.store.heal()
		}
	})
}

func TestEndlessConflictsStopAtStoreTimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := newApp(t, session.Config{})
		b, _ := a.loggedIn("alice")
		a.store.intercept(func(_ context.Context, call string, real func() error) error {
			if call == "Update" {
				return fmt.Errorf("wrapped: %w", session.ErrConflict)
			}
			return real()
		})
		start := time.Now()
		assert.Equal(t, http.StatusServiceUnavailable, set(a, b, note, "x").status)
		assert.Equal(t, 5*time.Second, time.Since(start))
		assert.Less(t, len(a.store.takeCalls()), 1000, "it backs off")
	})
}

// A userHandler adds the logged-in user to each log record, as apps do.
type userHandler struct {
	slog.Handler
	load func(context.Context)
}

func (h userHandler) Handle(ctx context.Context, r slog.Record) error {
	h.load(ctx)
	return h.Handler.Handle(ctx, r)
}

func TestLogHandlersAndStoresMayCallLoad(t *testing.T) {
	var a *app
	var results []error
	load := func(ctx context.Context) {
		_, err := a.Load(ctx)
		results = append(results, err)
	}
	a = newApp(t, session.Config{Logger: slog.New(userHandler{slog.NewTextHandler(io.Discard, nil), load})})
	a.store.intercept(func(ctx context.Context, _ string, real func() error) error {
		load(ctx)
		return real()
	})
	a.do(browser{}, func(c *call) {
		c.ok(note.Set(c.load(), "x"))
		c.say("early")
		assert.ErrorIs(t, c.Renew(c.ctx), session.ErrHeaderSent)
	})
	assert.Equal(t, []error{session.ErrNoMiddleware, nil}, results)
}
