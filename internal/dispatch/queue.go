package dispatch

import (
	"context"
	"runtime"
	"sync"
	"time"
)

// MaxBatch is the most calls that one batch holds.
const MaxBatch = 256

// A Pace says when a batch leaves.
type Pace struct {
	lanes   int           // how many batches are under way before calls begin to wait
	maxWait time.Duration // keeps batches that hang from holding up those behind them
	most    int           // how many may be under way even then; 0 is any number
	enough  int           // a batch with this many calls leaves at once; 0 turns that off
}

// Overlapping suits a server, which works on one batch while the app fills another.
var Overlapping = Pace{lanes: 2, maxWait: 10 * time.Millisecond}

// Pipelined is Overlapping for commands that share only the round trip. A batch larger
// than enough would save little more, and the server would idle while the app fills it.
var Pipelined = Pace{lanes: 2, maxWait: 10 * time.Millisecond, enough: 16}

// AtMost returns p for a client with n connections. A further batch could only wait
// for one, so it stays open and grows, and a backlog clears in few round trips.
func (p Pace) AtMost(n int) Pace {
	p.lanes, p.most = min(p.lanes, n), n
	return p
}

// A Queue merges calls that wait at the same moment into batches. A lone call
// goes at once, and no call joins a batch that has left, so each sees every
// write that returned before it began.
type Queue[In, Out any] struct {
	send    func(context.Context, []In) ([]Out, error)
	lanes   chan struct{} // holds an element for each batch under way, unless it left without waiting for one
	running chan struct{} // holds one for those too; it has no room if their number has no limit
	pace    Pace

	mu   sync.Mutex
	next *batch[In, Out] // the batch that a call may still join, or nil
}

type batch[In, Out any] struct {
	// These are guarded by Queue.mu.
	calls   []call[In]
	waiting int
	cancel  context.CancelFunc // nil until the batch leaves

	filled chan struct{} // closed once it has Pace.enough calls

	done chan struct{} // closed once the rest is set
	out  []Out
	err  error
}

type call[In any] struct {
	ctx   context.Context
	in    In
	place int // in out; -1 if the call had ended before the batch left
}

// NewQueue returns a queue that hands each batch to send, which returns an Out
// for each In, or an error for all. A lone call's send has that call's context.
// Otherwise the context has no values, and ends when no call waits any more.
func NewQueue[In, Out any](pace Pace, send func(context.Context, []In) ([]Out, error)) *Queue[In, Out] {
	return &Queue[In, Out]{send: send, lanes: make(chan struct{}, pace.lanes), running: make(chan struct{}, pace.most), pace: pace}
}

// Do returns the answer to in, or ctx's error as soon as ctx ends.
func (q *Queue[In, Out]) Do(ctx context.Context, in In) (Out, error) {
	var zero Out
	b, i := q.join(ctx, in)
	select {
	case <-b.done:
	case <-ctx.Done():
		q.leave(b)
		return zero, ctx.Err()
	}
	switch place := b.calls[i].place; {
	case place < 0:
		return zero, ctx.Err()
	case b.err != nil:
		return zero, b.err
	default:
		return b.out[place], nil
	}
}

// IfIdle calls f as a batch of its own, on the caller's goroutine, unless another
// is under way. It reports whether it did.
func (q *Queue[In, Out]) IfIdle(f func()) bool {
	if len(q.lanes) > 0 {
		return false
	}
	select {
	case q.lanes <- struct{}{}:
		defer func() { <-q.lanes }()
		f()
		return true
	default:
		return false
	}
}

func (q *Queue[In, Out]) join(ctx context.Context, in In) (*batch[In, Out], int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.next == nil || len(q.next.calls) == MaxBatch {
		q.next = &batch[In, Out]{filled: make(chan struct{}), done: make(chan struct{})}
		go q.run(q.next)
	}
	b := q.next
	b.calls = append(b.calls, call[In]{ctx, in, -1})
	b.waiting++
	if len(b.calls) == q.pace.enough {
		close(b.filled)
	}
	return b, len(b.calls) - 1
}

func (q *Queue[In, Out]) leave(b *batch[In, Out]) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if b.waiting--; b.waiting == 0 && b.cancel != nil {
		b.cancel()
	}
}

func (q *Queue[In, Out]) run(b *batch[In, Out]) {
	growStack(0)
	if q.takeLane(b) {
		defer func() { <-q.lanes }()
	}
	if cap(q.running) > 0 {
		q.running <- struct{}{}
		defer func() { <-q.running }()
	}
	defer close(b.done)
	ctx, ins := q.depart(b)
	defer b.cancel()
	if len(ins) > 0 {
		b.err = Contain(func() (err error) {
			b.out, err = q.send(ctx, ins)
			return err
		})
	}
}

func (q *Queue[In, Out]) takeLane(b *batch[In, Out]) bool {
	busy := len(q.lanes) > 0
	select {
	case q.lanes <- struct{}{}:
		if busy {
			runtime.Gosched() // The last batch's callers may have more to ask.
		}
		return true
	case <-b.filled:
		return false
	case <-time.After(q.pace.maxWait):
		return false
	}
}

// depart closes b to further calls, and returns what those that still wait ask for.
func (q *Queue[In, Out]) depart(b *batch[In, Out]) (context.Context, []In) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.next == b {
		q.next = nil
	}
	ins := make([]In, 0, len(b.calls))
	for i := range b.calls {
		if c := &b.calls[i]; c.ctx.Err() == nil {
			c.place, ins = len(ins), append(ins, c.in)
		}
	}
	if len(b.calls) == 1 {
		b.cancel = func() {}
		return b.calls[0].ctx, ins
	}
	ctx, cancel := context.WithCancel(context.Background())
	b.cancel = cancel
	return ctx, ins
}
