package sqlstore

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/session/session/internal/dispatch"
)

// grace is how long work may go on after its caller has given up. A driver closes
// the connection of a statement that is cancelled. After a stall, each call gets
// its place just before its deadline, so without this every call would cost a
// connection, and the backlog would never clear.
const grace = time.Second

// A gate bounds how many calls are under way. Calls with the same key pass one at
// a time, so that those that wait for one locked row take one place, not all.
type gate struct {
	places, writers chan struct{} // hold an element for each call, and each write, under way
	last            sync.Map      // from a key to a channel that its latest call closes when it leaves
	succeeded       atomic.Bool   // whether the last call to leave did
}

// newGate returns a gate with n places. Unless there is only one, writes cannot take
// them all, since a database may go on reading while every write waits.
func newGate(n int) *gate {
	return &gate{places: make(chan struct{}, n), writers: make(chan struct{}, max(1, n*3/4))}
}

// pass is like [dispatch.Await], but runs f when g has a place for it. The key "" waits
// for no other call. f's context has ctx's values, and ends a second after ctx; f then
// loses its place, even if it never returns. If warm is true, the place came
// straight from a call that succeeded.
func pass[T any](ctx context.Context, g *gate, key string, writes bool, f func(ctx context.Context, warm bool) (T, error)) (T, error) {
	var zero T
	endTurn, err := g.awaitTurn(ctx, key)
	if err != nil {
		return zero, err
	}
	limits, taken, waited := []chan struct{}{g.places}, 0, false
	if writes {
		limits = []chan struct{}{g.writers, g.places}
	}
	work, cancel := context.WithCancel(context.WithoutCancel(ctx))
	leave := sync.OnceFunc(func() {
		cancel()
		endTurn()
		for _, limit := range limits[:taken] {
			<-limit
		}
	})
	for ; taken < len(limits); taken++ {
		waited = waited || len(limits[taken]) == cap(limits[taken])
		select {
		case limits[taken] <- struct{}{}:
		case <-ctx.Done():
			leave()
			return zero, ctx.Err()
		}
	}

	value, err := dispatch.Await(ctx, func() (T, error) {
		defer leave()
		value, err := f(work, waited && g.succeeded.Load())
		g.succeeded.Store(err == nil)
		return value, err
	})
	if ctx.Err() != nil {
		time.AfterFunc(grace, leave)
	}
	return value, err
}

// awaitTurn waits until the earlier calls with this key have left, and returns the
// function that ends this turn.
func (g *gate) awaitTurn(ctx context.Context, key string) (func(), error) {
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
