//go:build !race

package apitest

import (
	"context"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/session/session"
)

// This many sessions take too long under the race detector.
func TestLateWritesAreBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const underWay, inAll = 1024, 16_384
		a := newApp(t, session.Config{OnEvent: func(context.Context, session.Event) {}})
		browsers, ids := make([]browser, inAll+1), make([]string, inAll+1)
		for i := range browsers {
			browsers[i] = browser{}
			serve(t.Context(), browsers[i], a.handler(func(c *call) {
				c.ok(c.RegenerateOnLogin(c.ctx, "alice"))
				ids[i] = c.load().Info().ID
			}, nil))
		}
		loggedIn := time.Now()
		time.Sleep(10 * time.Minute)
		var writes atomic.Int32
		a.store.intercept(func(_ context.Context, call string, real func() error) error {
			if call == "Update" {
				writes.Add(1)
				time.Sleep(time.Second)
			}
			return real()
		})
		start := time.Now()
		for _, b := range browsers {
			serve(t.Context(), b, a.Preload(okHandler))
		}
		synctest.Wait()
		assert.Zero(t, time.Since(start))
		assert.EqualValues(t, underWay, writes.Load())
		time.Sleep(time.Minute)
		for _, id := range ids[:inAll] {
			a.expectUseAt(id, start)
		}
		a.expectUseAt(ids[inAll], loggedIn)
		a.expectWarning("too far behind", nil)
	})
}
