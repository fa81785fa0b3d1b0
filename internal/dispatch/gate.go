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
	places  chan struct{} // holds an element for each call under way
	waiting chan job      // calls that wait for a place
	last    sync.Map      // from a key to a channel that its latest call closes when it leaves
}

// A job runs a call. It reports whether that succeeded, and still has its place.
type job func(warm bool) (succeeded, hasPlace bool)

// NewGate returns a gate with n places.
func NewGate(n int) *Gate {
	return &Gate{places: make(chan struct{}, n), waiting: make(chan job)}
}

// Pass is like [Await], but runs f when g has a place for it. The key "" waits for
// no other call. f's context has ctx's values, and ends a second after ctx; f then
// loses its place, even if it never returns. If warm is true, the place came
// straight from a call that succeeded.
func Pass[T any](ctx context.Context, g *Gate, key string, f func(ctx context.Context, warm bool) (T, error)) (T, error) {
	var zero, value T
	endTurn, err := g.awaitTurn(ctx, key)
	if err != nil {
		return zero, err
	}
	work, cancel := context.WithCancel(context.WithoutCancel(ctx))
	var left atomic.Bool
	leave := func() (first bool) {
		if first = !left.Swap(true); first {
			cancel()
			endTurn()
		}
		return first
	}
	done := make(chan error, 1)
	call := func(warm bool) (succeeded, hasPlace bool) {
		err := Contain(func() (err error) {
			value, err = f(work, warm)
			return err
		})
		hasPlace = leave()
		done <- err
		return err == nil, hasPlace
	}

	select {
	case g.places <- struct{}{}:
		go g.serve(call)
	case g.waiting <- call:
	case <-ctx.Done():
		leave()
		return zero, ctx.Err()
	}
	select {
	case err := <-done:
		return value, err
	case <-ctx.Done():
		time.AfterFunc(grace, func() {
			if leave() {
				<-g.places
			}
		})
		return zero, ctx.Err()
	}
}

// serve runs call, and then those that wait. A new goroutine for each would have to
// grow its stack again inside the driver.
func (g *Gate) serve(call job) {
	for warm, hasPlace := call(false); hasPlace; warm, hasPlace = call(warm) {
		select {
		case call = <-g.waiting:
		default:
			<-g.places
			return
		}
	}
}

// awaitTurn waits until the earlier calls with this key have left, and returns the
// function that ends this turn.
func (g *Gate) awaitTurn(ctx context.Context, key string) (func(), error) {
	if err := ctx.Err(); err != nil || key == "" {
		return func() {}, err
	}
	mine := make(chan struct{})
	end := func() {
		g.last.CompareAndDelete(key, mine)
		close(mine)
	}
	last, ok := g.last.Swap(key, mine)
	if !ok {
		return end, nil
	}
	earlier := last.(chan struct{})
	select {
	case <-earlier:
		return end, nil
	case <-ctx.Done():
		go func() { // Later calls must still wait for the earlier ones.
			<-earlier
			end()
		}()
		return nil, ctx.Err()
	}
}
