// Package dispatch runs the stores' calls to a client library, alone or in
// batches, so that a caller stops waiting when its context ends, whatever the
// library does. It keeps no goroutine while there is no call.
package dispatch

import (
	"context"
	"fmt"
	"runtime/debug"
	"time"
)

// Await returns f's result, or ctx's error as soon as ctx ends. f then goes on
// by itself, so it must write to nothing that the caller reads.
func Await[T any](ctx context.Context, f func() (T, error)) (T, error) {
	var zero, value T
	done := Start(func() (err error) {
		value, err = f()
		return err
	})
	select {
	case err := <-done:
		return value, err
	case <-ctx.Done():
		return zero, ctx.Err()
	}
}

// Start runs f in the background, and sends its error.
func Start(f func() error) <-chan error {
	done := make(chan error, 1)
	go func() {
		growStack(0)
		done <- Contain(f)
	}()
	return done
}

// growStack makes room for a client library in one step, while there is little to copy.
//
//go:noinline
func growStack(i int) byte {
	var room [10 << 10]byte
	return room[i]
}

// Contain turns a panic in f into an error. On a request's own goroutine
// net/http would recover it; on ours it would end the process.
func Contain(f func() error) (err error) {
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("panic: %v\n%s", p, debug.Stack())
		}
	}()
	return f()
}

// Sleep waits for d, and returns ctx's error if ctx ends first.
func Sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
