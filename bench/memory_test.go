package main

import (
	"errors"
	"fmt"
	"net/http"
	"runtime"
	"testing"
	"time"

	"github.com/session/session"
)

func heapBytes() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}

// scaled shrinks a large count under -short, which only checks that the benchmarks work.
func scaled(n int) int {
	if testing.Short() {
		return n / 1000
	}
	return n
}

// A crowd logs in one new user after another.
type crowd struct {
	*session.Manager
	caller *httpCaller
	users  int
	err    error
}

func newCrowd(maxBytes int64) *crowd {
	store := session.NewMemoryStore(session.MemoryConfig{MaxBytes: maxBytes})
	c := &crowd{Manager: newManager(session.Config{Store: store})}
	c.caller = newHTTPCaller(c.Middleware(handle(func(_ http.ResponseWriter, r *http.Request) bool {
		if r.URL.Path == pathLogin {
			c.err = c.RegenerateOnLogin(r.Context(), userID(c.users))
		}
		s, err := c.Load(r.Context())
		must(err)
		if r.URL.Path == pathRead {
			return s.UserID() != ""
		}
		view := ourView{c.Manager, r, s}
		view.set("role", "editor")
		view.set("lang", "en-GB")
		view.set("theme", "dark")
		c.err = errors.Join(c.err, s.Save(r.Context()))
		return c.err == nil
	})))
	return c
}

func userID(n int) string { return fmt.Sprintf("user-%08d", n) }

func (c *crowd) add() bool {
	c.users++
	return c.caller.call(pathLogin, otherCookie)
}

// BenchmarkMemory reports the heap for each logged-in session, and the time of
// a login, a read, a List and a Revoke together, which would grow with the
// store if any of them scanned it.
func BenchmarkMemory(b *testing.B) {
	for _, n := range []int{10_000, 100_000, 1_000_000} {
		b.Run(fmt.Sprint(n, "/", ours), func(b *testing.B) {
			c := newCrowd(1 << 30)
			before := heapBytes()
			for range scaled(n) {
				c.add()
				must(c.err)
			}
			each := (heapBytes() - before) / float64(scaled(n))

			for b.Loop() {
				c.add()
				mustCall(b, c.caller, pathRead, nextCookies(c.caller, ""))
				infos, err := c.List(b.Context(), userID(c.users))
				must(err)
				must(c.Revoke(b.Context(), userID(c.users), infos[0].ID))
			}
			b.ReportMetric(each, "heap-B/session")
		})
	}
}

// BenchmarkFull fills a store of the default size, and compares the heap with MaxBytes.
func BenchmarkFull(b *testing.B) {
	maxBytes := int64(scaled(256 << 20))
	fill := func(b *testing.B, f func(*crowd) (writes int)) {
		for b.Loop() {
			c := newCrowd(maxBytes)
			before, start := heapBytes(), time.Now()
			writes := f(c)
			b.ReportMetric(float64(time.Since(start))/float64(writes), "ns/op")
			b.ReportMetric((heapBytes()-before)/float64(maxBytes), "heap/MaxBytes")
			runtime.KeepAlive(c)
		}
	}
	b.Run("logins/"+ours, func(b *testing.B) {
		fill(b, func(c *crowd) int {
			for c.add() {
			}
			if !errors.Is(c.err, session.ErrStoreFull) {
				b.Fatal(c.err)
			}
			return c.users
		})
	})
	b.Run("flood/"+ours, func(b *testing.B) {
		fill(b, func(c *crowd) int {
			users := logInMany(b, c.caller, scaled(10_000))
			writers := scaled(3_000_000)
			for range writers {
				mustCall(b, c.caller, pathWrite, otherCookie)
			}
			for _, cookies := range users { // nobody was logged out
				mustCall(b, c.caller, pathRead, cookies)
			}
			return writers
		})
	})
}
