package dispatch_test

import (
	"context"
	"errors"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session/internal/dispatch"
)

// A departure is a batch that is under way until its answer is sent.
type departure struct {
	ctx    context.Context
	ins    []int
	answer chan error
}

// A rig is a queue that answers n with -n, when the test says so.
type rig struct {
	*dispatch.Queue[int, int]
	t    *testing.T
	sent chan departure
	wg   sync.WaitGroup
}

func withRig(t *testing.T, test func(*rig)) { withRigAt(t, dispatch.Overlapping, test) }

func withRigAt(t *testing.T, pace dispatch.Pace, test func(*rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{t: t, sent: make(chan departure, 10)}
		r.Queue = dispatch.NewQueue(pace, func(ctx context.Context, ins []int) (outs []int, err error) {
			d := departure{ctx, ins, make(chan error)}
			r.sent <- d
			for _, n := range ins {
				outs = append(outs, -n)
			}
			select {
			case err = <-d.answer:
			case <-t.Context().Done():
			}
			return outs, err
		})
		t.Cleanup(r.wg.Wait)
		test(r)
	})
}

// call starts a call that must end in want, and waits until it can get no further.
func (r *rig) call(ctx context.Context, n int, want error) {
	r.wg.Go(func() {
		got, err := r.Do(ctx, n)
		if assert.ErrorIs(r.t, err, want, "call %d", n) && err == nil {
			assert.Equal(r.t, -n, got)
		}
	})
	synctest.Wait()
}

// left returns the batch that has just left, which must hold these calls.
func (r *rig) left(want ...int) departure {
	r.t.Helper()
	synctest.Wait()
	require.Len(r.t, r.sent, 1)
	d := <-r.sent
	require.Equal(r.t, want, d.ins)
	return d
}

// congest fills the lanes, and returns a function that frees one.
func (r *rig) congest() (free func()) {
	var d departure
	for n := range 2 {
		r.call(context.Background(), n, nil)
		d = r.left(n)
	}
	return func() { close(d.answer) }
}

func TestALoneCallGoesAtOnceWithItsOwnContext(t *testing.T) {
	withRig(t, func(r *rig) {
		ctx := context.WithValue(context.Background(), r, "own")
		r.call(ctx, 7, nil)
		assert.Equal(r.t, "own", r.left(7).ctx.Value(r))
	})
}

func TestWaitingCallsShareABatchAndNoneJoinsOneThatHasLeft(t *testing.T) {
	withRig(t, func(r *rig) {
		free, failure := r.congest(), errors.New("failure")
		r.call(context.WithValue(context.Background(), r, "own"), 3, failure)
		r.call(context.Background(), 4, failure)
		free()
		shared := r.left(3, 4)
		assert.Nil(r.t, shared.ctx.Value(r))
		r.call(context.Background(), 5, nil)
		shared.answer <- failure
		r.left(5)
	})
}

func TestEachCallKeepsItsOwnDeadline(t *testing.T) {
	withRig(t, func(r *rig) {
		free := r.congest()
		var cancels []context.CancelFunc
		for n := range 3 {
			ctx, cancel := context.WithCancel(context.Background())
			cancels = append(cancels, cancel)
			r.call(ctx, n, context.Canceled)
		}
		cancels[0]()
		free()
		shared := r.left(1, 2)
		cancels[1]()
		synctest.Wait()
		assert.NoError(r.t, shared.ctx.Err(), "one call still waits")
		cancels[2]()
		synctest.Wait()
		assert.Error(r.t, shared.ctx.Err())
	})
}

func TestACallGetsItsOwnAnswerThoughAnotherHasGivenUp(t *testing.T) {
	withRig(t, func(r *rig) {
		free := r.congest()
		ctx, cancel := context.WithCancel(context.Background())
		r.call(ctx, 3, context.Canceled)
		r.call(context.Background(), 4, nil)
		cancel()
		free()
		r.left(4)
	})
}

func TestBatchesThatHangHoldUpNoOtherForLong(t *testing.T) {
	withRig(t, func(r *rig) {
		r.congest()
		r.call(context.Background(), 3, nil)
		assert.Empty(r.t, r.sent)
		time.Sleep(10 * time.Millisecond)
		r.left(3)
	})
}

func TestABatchThatCouldOnlyWaitForAConnectionStaysOpen(t *testing.T) {
	withRigAt(t, dispatch.Overlapping.AtMost(2), func(r *rig) {
		free := r.congest()
		for n := 3; n <= 5; n++ {
			r.call(context.Background(), n, nil)
			time.Sleep(time.Second)
		}
		assert.Empty(r.t, r.sent)
		free()
		r.left(3, 4, 5)
	})
}

func TestAPipelineWithEnoughCallsDoesNotWait(t *testing.T) {
	const enough = 16
	withRigAt(t, dispatch.Pipelined, func(r *rig) {
		r.congest()
		for range enough - 1 {
			r.call(context.Background(), 3, nil)
		}
		assert.Empty(r.t, r.sent)
		r.call(context.Background(), 3, nil)
		r.left(slices.Repeat([]int{3}, enough)...)
	})
}

func TestABatchIsNoLargerThanMaxBatch(t *testing.T) {
	withRig(t, func(r *rig) {
		free := r.congest()
		for range dispatch.MaxBatch + 1 {
			r.call(context.Background(), 3, nil)
		}
		free()
		close(r.left(slices.Repeat([]int{3}, dispatch.MaxBatch)...).answer)
		r.left(3)
	})
}

func TestIfIdleRunsOnlyWhileNoBatchIsUnderWay(t *testing.T) {
	withRig(t, func(r *rig) {
		assert.True(r.t, r.IfIdle(func() { assert.False(r.t, r.IfIdle(r.t.Fail)) }))
		r.call(context.Background(), 1, nil)
		assert.False(r.t, r.IfIdle(r.t.Fail))
	})
}

func TestAwaitReturnsWhenItsContextEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		hang := func() (int, error) { <-t.Context().Done(); return 1, nil }
		_, err := dispatch.Await(ctx, hang)
		assert.ErrorIs(t, err, context.DeadlineExceeded)
	})
}

func TestAPanicInAClientIsTheCallersError(t *testing.T) {
	_, err := dispatch.Await(t.Context(), func() (int, error) { panic("in a hook") })
	assert.ErrorContains(t, err, "in a hook")
	_, err = dispatch.NewQueue(dispatch.Overlapping, func(context.Context, []int) ([]int, error) { panic("in a hook") }).Do(t.Context(), 1)
	assert.ErrorContains(t, err, "in a hook")
}

func TestAPanicInTheBackgroundEndsOnlyItsOwnWork(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ran := false
		dispatch.Start(func() error { ran = true; panic("in a sweep") })
		synctest.Wait()
		assert.True(t, ran)
	})
}
