package apitest

import (
	"errors"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/session/session"
)

func TestUpdate(t *testing.T) {
	a := newApp(t, session.Config{})
	b, _ := a.loggedIn("alice")
	refused := errors.New("refused")

	t.Run("stores its own key at once, on top of an unsaved Set", func(t *testing.T) {
		a.do(b, func(c *call) {
			c.ok(note.Set(c.load(), "later"))
			c.ok(count.Set(c.load(), 10))
			n, err := count.Update(c.ctx, c.load(), func(n int) (int, error) {
				assert.Equal(t, "later", read(c, note), "f may use the session")
				return n + 1, nil
			})
			c.ok(err)
			assert.Equal(t, 11, n)
			assert.Equal(t, 11, get(a, b.copy(), count))
			assert.Empty(t, get(a, b.copy(), note))
		})
		assert.Equal(t, 11, get(a, b, count))
		assert.Equal(t, "later", get(a, b, note))
	})
	t.Run("writes nothing if f fails", func(t *testing.T) {
		a.do(b, func(c *call) {
			n, err := count.Update(c.ctx, c.load(), func(int) (int, error) { return 99, refused })
			assert.Equal(t, refused, err)
			assert.Zero(t, n)
		})
		assert.Equal(t, 11, get(a, b, count))
	})
	t.Run("does not fail over an outdated value", func(t *testing.T) {
		a.do(b, func(c *call) {
			s := c.load()
			set(a, b.copy(), count, 100)
			n, err := count.Update(c.ctx, s, func(n int) (int, error) {
				if n < 50 {
					return 0, refused
				}
				return n - 50, nil
			})
			c.ok(err)
			assert.Equal(t, 50, n)
		})
	})
	t.Run("starts a session", func(t *testing.T) {
		b := browser{}
		a.do(b, func(c *call) {
			_, err := count.Update(c.ctx, c.load(), increment)
			c.ok(err)
		})
		assert.Equal(t, 1, get(a, b, count))
	})
}

func TestUpdateLosesNoIncrement(t *testing.T) {
	a := newApp(t, session.Config{})
	b, _ := a.loggedIn("alice")
	var results sync.Map
	together(a, b, 64, func(c *call, _ int) {
		// Goroutines of one request race too.
		var wg sync.WaitGroup
		for range 3 {
			wg.Go(func() {
				n, err := count.Update(c.ctx, c.load(), func(n int) (int, error) {
					runtime.Gosched()
					return n + 1, nil
				})
				c.ok(err)
				_, seen := results.LoadOrStore(n, true)
				assert.False(t, seen)
			})
		}
		wg.Wait()
	})
	assert.Equal(t, 64*3, get(a, b, count))
}

func TestPopFindsAValueThatWasStoredAfterTheLoad(t *testing.T) {
	a := newApp(t, session.Config{})
	b, _ := a.loggedIn("alice")
	a.do(b, func(c *call) {
		s := c.load()
		set(a, b.copy(), note, "new")
		v, ok, err := note.Pop(c.ctx, s)
		c.ok(err)
		assert.True(t, ok)
		assert.Equal(t, "new", v)
	})
}

func TestOnlyOneCallerPopsAValue(t *testing.T) {
	a := newApp(t, session.Config{})
	b := browser{}
	set(a, b, note, "once")
	var winners atomic.Int32
	together(a, b, 64, func(c *call, _ int) {
		v, ok, err := note.Pop(c.ctx, c.load())
		c.ok(err)
		assert.Equal(t, ok, v == "once")
		if ok {
			winners.Add(1)
		}
	})
	assert.EqualValues(t, 1, winners.Load())
}
