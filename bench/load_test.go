//go:build linux

package main

import (
	"net/http"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/session/session/integration/testserver"
)

// atOnce is how many requests are under way at once.
const atOnce = 64

func BenchmarkLoad(b *testing.B) { eachServer(b, proxiedStores, benchmarkLoad) }

// benchmarkLoad compares with scs at its fastest, without an idle timeout: on
// loopback, and through a proxy that adds a millisecond to each round trip.
func benchmarkLoad(b *testing.B, s server) {
	far := testserver.NewProxy(b, s.addr)
	far.Delay(time.Millisecond)
	for _, route := range []struct{ name, addr string }{{"near", s.addr}, {"far", far.Addr}} {
		for _, work := range []struct{ name, path string }{
			{"read", pathRead}, {"write", pathWrite}, {"login+with", pathWith}, {"login+set", pathLogin},
		} {
			for _, lib := range s.apps(0) {
				b.Run(route.name+"/"+work.name+"/"+lib.name, func(b *testing.B) { keepBusy(b, s, lib.connect(b, route.addr), work.path) })
			}
		}
	}
}

// keepBusy has each user, with a session of its own, make one request after
// another. Only those that end while the timer runs are counted.
func keepBusy(b *testing.B, s server, h http.Handler, path string) {
	var timed, stopped atomic.Bool
	var counted atomic.Int64
	var warm, done sync.WaitGroup
	latencies := make([][]time.Duration, atOnce)
	warm.Add(atOnce)
	for i := range atOnce {
		c, cookies := newHTTPCaller(h), otherCookie
		done.Go(func() {
			request := func(path string) {
				if !c.call(path, cookies) {
					b.Errorf("%s did not find its session", path)
					stopped.Store(true)
				}
			}
			if path == pathRead || path == pathWrite {
				request(pathLogin)
				cookies = nextCookies(c, "")
			}
			for range 3 { // They open the connections, and prepare the statements.
				request(path)
			}
			warm.Done()
			for !stopped.Load() {
				start := time.Now()
				if request(path); timed.Load() {
					latencies[i] = append(latencies[i], time.Since(start))
					counted.Add(1)
				}
			}
			if cookies = nextCookies(c, cookies); path != pathRead {
				request(pathWrite) // The last login or write left a session that works.
			}
		})
	}
	warm.Wait()
	serverCPU, appCPU := -s.process.CPUTime(b), -ownCPUTime()
	timed.Store(true)
	for b.Loop() {
		for before := counted.Load(); counted.Load() == before && !stopped.Load(); {
			time.Sleep(20 * time.Millisecond)
		}
	}
	timed.Store(false)
	appCPU, serverCPU = appCPU+ownCPUTime(), serverCPU+s.process.CPUTime(b)
	stopped.Store(true)
	done.Wait()
	if !b.Failed() {
		reportLatencies(b, latencies)
		b.ReportMetric(float64(appCPU.Microseconds()/counted.Load()), "app-cpu-µs")
		b.ReportMetric(float64(serverCPU.Microseconds()/counted.Load()), "server-cpu-µs")
	}
}

// ownCPUTime includes the proxy's.
func ownCPUTime() time.Duration {
	var usage syscall.Rusage
	must(syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}
