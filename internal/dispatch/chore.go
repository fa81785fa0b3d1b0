package dispatch

import (
	"math"
	"sync/atomic"
	"time"
)

// A Chore is background work that calls start now and then, so that an idle
// store needs no goroutine. The zero value is due.
type Chore struct {
	due atomic.Int64 // Unix milliseconds
}

// Claim reports whether the chore is due. If so, it is not due again until Rest.
func (c *Chore) Claim() bool {
	due := c.due.Load()
	return time.Now().UnixMilli() >= due && c.due.CompareAndSwap(due, math.MaxInt64)
}

// Rest makes the chore due after d.
func (c *Chore) Rest(d time.Duration) { c.due.Store(time.Now().Add(d).UnixMilli()) }
