package sqlstore

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// A visit is a call that, once it has passed the gate, stays until it is told to leave.
type visit struct {
	passed chan context.Context
	leave  chan struct{}
	result chan error
}

func startVisit(ctx context.Context, t *testing.T, g *gate, key string) visit {
	v := visit{make(chan context.Context, 1), make(chan struct{}), make(chan error, 1)}
	go func() {
		_, err := pass(ctx, g, key, false, func(ctx context.Context, _ bool) (int, error) {
			v.passed <- ctx
			select {
			case <-v.leave:
			case <-t.Context().Done():
			}
			return 0, nil
		})
		v.result <- err
	}()
	synctest.Wait()
	return v
}

func TestCallsWithOneKeyTakeOnePlaceAndKeepTheirOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGate(2)
		ctx, cancel := context.WithCancel(t.Context())
		first, quitter, third := startVisit(t.Context(), t, g, "a"), startVisit(ctx, t, g, "a"), startVisit(t.Context(), t, g, "a")
		assert.Len(t, startVisit(t.Context(), t, g, "b").passed, 1)
		cancel()
		assert.ErrorIs(t, <-quitter.result, context.Canceled)
		synctest.Wait()
		assert.Empty(t, third.passed)

		close(first.leave)
		synctest.Wait()
		assert.Empty(t, quitter.passed)
		assert.Len(t, third.passed, 1)
		assert.Empty(t, startVisit(t.Context(), t, g, "").passed, "both places are taken")
	})
}

func TestWorkOutlastsItsCallerByASecondAndThenLosesItsPlace(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGate(1)
		ctx, cancel := context.WithCancel(context.WithValue(t.Context(), g, "own"))
		hung, next := startVisit(ctx, t, g, "a"), startVisit(t.Context(), t, g, "a")
		work := <-hung.passed
		assert.Equal(t, "own", work.Value(g))
		cancel()
		require.ErrorIs(t, <-hung.result, context.Canceled)

		time.Sleep(time.Second - time.Millisecond)
		assert.NoError(t, work.Err())
		assert.Empty(t, next.passed)
		time.Sleep(time.Millisecond)
		synctest.Wait()
		assert.Error(t, work.Err())
		assert.Len(t, next.passed, 1)

		close(hung.leave)
		assert.Empty(t, startVisit(t.Context(), t, g, "").passed, "the place is given back once")
	})
}

func TestWritesLeavePlacesToReads(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g, writing := newGate(4), make(chan bool, 4)
		for range 4 {
			go func() {
				_, _ = pass(t.Context(), g, "", true, func(context.Context, bool) (int, error) {
					writing <- true
					<-t.Context().Done()
					return 0, nil
				})
			}()
		}
		synctest.Wait()
		assert.Len(t, writing, 3)
		assert.Len(t, startVisit(t.Context(), t, g, "").passed, 1)
	})
}

func TestACallThatPanicsGivesItsPlaceBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGate(1)
		_, err := pass(t.Context(), g, "a", true, func(context.Context, bool) (int, error) { panic("in a driver") })
		assert.ErrorContains(t, err, "in a driver")
		assert.Len(t, startVisit(t.Context(), t, g, "a").passed, 1)
	})
}

func TestOnlyAPlaceThatComesStraightFromASuccessIsWarm(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g, warmth := newGate(1), make(chan bool, 3)
		follow := func(result error) {
			go func() {
				_, _ = pass(t.Context(), g, "", false, func(_ context.Context, warm bool) (int, error) {
					warmth <- warm
					return 0, result
				})
			}()
			synctest.Wait()
		}
		first := startVisit(t.Context(), t, g, "")
		follow(assert.AnError)
		follow(nil)
		close(first.leave)
		assert.True(t, <-warmth)
		assert.False(t, <-warmth, "after a failure")
		synctest.Wait()
		follow(nil)
		assert.False(t, <-warmth, "after a pause")
	})
}
