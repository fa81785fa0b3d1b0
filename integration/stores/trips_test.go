//go:build linux

package stores

import (
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/integration/testserver"
)

func roundTrips(proxies []*testserver.Proxy) (n int64) {
	for _, p := range proxies {
		n += p.RoundTrips()
	}
	return n
}

// fewestTrips returns the fewest round trips that f took in several runs. That
// leaves out handshakes, the loading of scripts and a cluster client's errands.
func fewestTrips(proxies []*testserver.Proxy, runs int, f func()) int64 {
	trips := make([]int64, runs)
	for i := range trips {
		before := roundTrips(proxies)
		f()
		trips[i] = roundTrips(proxies) - before
	}
	return slices.Min(trips)
}

// tripsOf is fewestTrips to a server that is far enough away for calls to overlap.
func tripsOf(proxies []*testserver.Proxy, f func()) int64 {
	for _, p := range proxies {
		p.Delay(5 * time.Millisecond)
		defer p.Delay(0)
	}
	return fewestTrips(proxies, 6, f)
}

// onOneMaster puts all keys of a cluster's backend on one master. Otherwise the
// proxies would count two trips that go to a record and to its index at once.
func (b backend) onOneMaster() backend {
	if b.Kind == cluster {
		b.Name = "{" + b.Name + "}"
	}
	return b
}

func TestGetAndUpdateTakeOneRoundTrip(t *testing.T) {
	each(t, []kind{single, cluster, sentinel, postgres}, func(t *testing.T, b backend) {
		b, proxies := b.onOneMaster().proxied(t)
		store := b.open(t)
		r := create(t, store, newRecord("alice", time.Hour))
		assert.EqualValues(t, 1, fewestTrips(proxies, 10, func() { assert.True(t, live(t, store, r)) }), "Get")
		assert.EqualValues(t, 1, fewestTrips(proxies, 10, func() {
			prev := r.Version
			r = revised(r)
			assert.NoError(t, store.Update(t.Context(), r, prev))
		}), "Update")
	})
}

func TestALoginOnOneRedisServerTakesOneRoundTrip(t *testing.T) {
	eachWay(t, []kind{single, sentinel}, func(t *testing.T, b backend) {
		b, proxies := b.proxied(t)
		store := b.open(t)
		assert.EqualValues(t, 1, tripsOf(proxies, func() { create(t, store, newRecord("alice", time.Hour)) }))
		assert.Len(t, list(t, store, "alice"), 6)
	})
}

func TestAnInstanceTakesASecondRoundTripOnlyForItsFirstReadOfALogin(t *testing.T) {
	eachWay(t, []kind{single}, func(t *testing.T, b backend) {
		writer := b.open(t)
		b, proxies := b.proxied(t)
		store := b.open(t)
		var r session.Record
		assert.EqualValues(t, 2, tripsOf(proxies, func() {
			first := create(t, writer, newRecord("alice", time.Hour))
			r = revised(first)
			require.NoError(t, writer.Update(t.Context(), r, first.Version))
			assert.True(t, live(t, store, r))
		}))
		assert.EqualValues(t, 1, tripsOf(proxies, func() { assert.True(t, live(t, store, r)) }))
	})
}
