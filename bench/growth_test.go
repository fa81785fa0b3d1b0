package main

import (
	"fmt"
	"net/http"
	"runtime"
	"sync"
	"testing"

	"github.com/session/session"
)

// padded adds values to a login's, so that the session has the given number.
func padded[S store](keys int, path string, s S) bool {
	if path == pathLogin {
		// The value that a read wants lands at a random place among them.
		defer func() {
			for i := 3; i < keys; i++ {
				s.set(fmt.Sprint("key", i), "value")
			}
		}()
	}
	return work(path, s)
}

func BenchmarkKeys(b *testing.B) {
	for _, keys := range []int{10, 100, 1000} {
		m, peer := newManager(session.Config{}), newSCS()
		handlers := map[string]http.Handler{
			ours: m.Middleware(handle(func(_ http.ResponseWriter, r *http.Request) bool {
				s, err := m.Load(r.Context())
				must(err)
				return padded(keys, r.URL.Path, ourView{m, r, s})
			})),
			"scs": peer.LoadAndSave(handle(func(_ http.ResponseWriter, r *http.Request) bool {
				return padded(keys, r.URL.Path, scsView{peer, r})
			})),
		}
		for _, path := range []string{pathRead, pathWrite} {
			for _, name := range []string{ours, "scs"} {
				b.Run(fmt.Sprint(keys, path, "/", name), func(b *testing.B) {
					c := newHTTPCaller(handlers[name])
					takeTurns(b, c, path, logInMany(b, c, 16))
				})
			}
		}
	}
}

// spread shares b.N requests among goroutines, each with a caller of its own.
func spread(b *testing.B, goroutines int, h http.Handler, path string, cookies func(goroutine int) string) {
	b.ResetTimer()
	var wg sync.WaitGroup
	for i := range goroutines {
		wg.Go(func() {
			c, own := newHTTPCaller(h), cookies(i)
			for range (b.N + i) / goroutines {
				if !c.call(path, own) {
					b.Error("the request failed")
					return
				}
			}
		})
	}
	wg.Wait()
	b.StopTimer()
}

// BenchmarkCores reads on every core at once.
func BenchmarkCores(b *testing.B) {
	handlers := map[string]http.Handler{ours: ourHandler(newManager(session.Config{})), "scs": scsHandler(newSCS())}
	for _, cores := range []int{1, 2} {
		for _, name := range []string{ours, "scs"} {
			b.Run(fmt.Sprint(cores, "/", name), func(b *testing.B) {
				defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(cores))
				cookies := logInMany(b, newHTTPCaller(handlers[name]), cores)
				spread(b, cores, handlers[name], pathRead, func(i int) string { return cookies[i] })
			})
		}
	}
}

// BenchmarkWriters increments a counter in one session from 64 goroutines, and
// reports the share of the increments that were kept.
func BenchmarkWriters(b *testing.B) {
	const counter session.Key[int] = "counter"
	run := func(b *testing.B, wrap func(http.Handler) http.Handler, increment func(*http.Request) int) {
		var last int
		h := wrap(handle(func(_ http.ResponseWriter, r *http.Request) bool {
			if n := increment(r); r.URL.Path == pathCheck {
				last = n
			}
			return true
		}))
		c := newHTTPCaller(h)
		cookies := logIn(b, c)
		spread(b, 64, h, pathWrite, func(int) string { return cookies })
		mustCall(b, c, pathCheck, cookies)
		kept := last - 2 // the first and the last request counted too
		if kept == 0 {
			b.Fatal("the session was not found")
		}
		b.ReportMetric(100*float64(kept)/float64(b.N), "%kept")
	}
	b.Run(ours, func(b *testing.B) {
		m := newManager(session.Config{})
		run(b, m.Middleware, func(r *http.Request) int {
			s, err := m.Load(r.Context())
			must(err)
			n, err := counter.Update(r.Context(), s, func(n int) (int, error) { return n + 1, nil })
			must(err)
			return n
		})
	})
	b.Run("scs", func(b *testing.B) {
		m := newSCS()
		run(b, m.LoadAndSave, func(r *http.Request) int {
			n := m.GetInt(r.Context(), string(counter)) + 1
			m.Put(r.Context(), string(counter), n)
			return n
		})
	})
}
