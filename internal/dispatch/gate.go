package dispatch

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

// grace is how long work may go on after its caller has given up. A driver closes
// the connection of a statement that is cancelled. After a stall, each call gets
// its place just before its deadline, so without this every call would cost a
// connection, and the backlog would never clear.
const grace = time.Second

// A Gate bounds how many calls are under way. Calls with the same key pass one at
// a time, so that those that wait for one locked row take one place, not all.
type Gate struct {
	places chan bool // an element for each free place: whether its last call succeeded
	last   sync.Map  // from a key to a channel that its latest call closes when it leaves
}

// NewGate returns a gate with n places.
func NewGate(n int) *Gate {
	g := &Gate{places: make(chan bool, n)}
	for range n {
		g.places <- false
	}
	return g
}

// Pass is like [Await], but runs f when g has a place for it. The key "" waits for
// no other call. f's context has ctx's values, and ends a second after ctx; f then
// loses its place, even if it never returns. f is told whether the place came
// straight from a call that succeeded.
func Pass[T any](ctx context.Context, g *Gate, key string, f func(ctx context.Context, warm bool) (T, error)) (T, error) {
	return Await(ctx, func() (v T, err error) {
		endTurn := g.awaitTurn(key)
		warm, err := g.awaitPlace(ctx)
		if err != nil {
			endTurn()
			return v, err
		}
		work, cancel := context.WithCancel(context.WithoutCancel(ctx))
		var left atomic.Bool
		leave := func(succeeded bool) {
			if !left.Swap(true) {
				cancel()
				g.places <- succeeded
				endTurn()
			}
		}
		stop := context.AfterFunc(ctx, func() { time.AfterFunc(grace, func() { leave(false) }) })
		defer stop()
		err = Contain(func() (err error) {
			v, err = f(work, warm)
			return err
		})
		leave(err == nil)
		return v, err
	})
}

// awaitTurn waits until the earlier calls with this key have left.
func (g *Gate) awaitTurn(key string) (end func()) {
	if key == "" {
		return func() {}
	}
	mine := make(chan struct{})
	if earlier, ok := g.last.Swap(key, mine); ok {
		<-earlier.(chan struct{})
	}
	return func() {
		g.last.CompareAndDelete(key, mine)
		close(mine)
	}
}

func (g *Gate) awaitPlace(ctx context.Context) (warm bool, err error) {
	if err := ctx.Err(); err != nil {
		return false, err
	}
	select {
	case <-g.places:
		return false, nil // It may have been free for long.
	default:
	}
	select {
	case warm = <-g.places:
		return warm, nil
	case <-ctx.Done():
		return false, ctx.Err()
	}
}
