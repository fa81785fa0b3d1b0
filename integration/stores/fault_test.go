//go:build linux

package stores

import (
	"context"
	"io"
	"net/http"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/integration/testserver"
)

const (
	shortTimeout = 200 * time.Millisecond

	// tooLate leaves a busy machine room, and is still before go-redis's own
	// time-out of five seconds.
	tooLate = 4500 * time.Millisecond
)

// onMasters applies a fault, or its repair, to all of b's masters.
func (b backend) onMasters(t *testing.T, f func(*testserver.Server, testing.TB)) {
	for _, s := range b.masters {
		f(s, t)
	}
}

// fault applies a fault and returns its repair, which runs at the end of the
// test at the latest, since other tests use the same servers.
func (b backend) fault(t *testing.T, apply, undo func(*testserver.Server, testing.TB)) (repair func()) {
	probe := b.sibling().open(t)
	repair = sync.OnceFunc(func() {
		b.onMasters(t, undo)
		// A restarted cluster serves nothing at first, and this reaches every master.
		eventually(t, "the servers to recover", func() bool {
			for range 30 {
				if probe.Delete(context.Background(), newRecord("", 0).ID) != nil {
					return false
				}
			}
			return true
		})
	})
	t.Cleanup(repair)
	b.onMasters(t, apply)
	return repair
}

// assertOutage checks that requests fail in time, and leave the cookie alone.
func assertOutage(t *testing.T, a *app, cookie string) {
	requests := [][2]string{{cookie, "/user"}, {cookie, "/add"}, {cookie, "/logout"}, {"", "/login=bob"}, {"", "/set=cart"}}
	// There are more of them than a client has connections.
	parallel(8*len(requests), func(i int) {
		request, start := requests[i%len(requests)], time.Now()
		r := a.try(request[0], request[1])
		assert.Less(t, time.Since(start), tooLate, request[1])
		assert.Equal(t, http.StatusServiceUnavailable, r.status, request[1])
		assert.Empty(t, r.setCookie, request[1])
	})
}

func TestAKilledServerFailsRequestsAndKeepsWhatItAcknowledged(t *testing.T) {
	eachAlone(t, serverKinds, inEachWay(func(t *testing.T, b backend) {
		store := b.open(t)
		a, hasty := newApp(t, store, session.Config{}), newApp(t, store, session.Config{StoreTimeout: shortTimeout})
		cookie, id := a.login("alice")
		loggedOut, _ := a.login("alice")
		a.do(loggedOut, "/logout")

		// Each writer goes on until the crash fails one of its requests.
		const writers = 4
		var acknowledged atomic.Int64
		var wg sync.WaitGroup
		for range writers {
			wg.Go(func() {
				for a.try(cookie, "/add").status == http.StatusOK {
					acknowledged.Add(1)
				}
			})
		}
		eventually(t, "some writes", func() bool { return acknowledged.Load() > 20 })
		repair := b.fault(t, (*testserver.Server).Kill, (*testserver.Server).Restart)
		wg.Wait()
		assertOutage(t, hasty, cookie)
		repair()

		var r reply
		eventually(t, "the app to recover", func() bool {
			r = a.try(cookie, "/count")
			_, err := a.List(t.Context(), "alice")
			return r.status == http.StatusOK && err == nil && a.try(loggedOut, "/user").status == http.StatusOK
		})
		count, err := strconv.ParseInt(r.body, 10, 64)
		require.NoError(t, err)
		assert.GreaterOrEqual(t, count, acknowledged.Load())
		assert.LessOrEqual(t, count, acknowledged.Load()+writers)
		assert.Empty(t, a.user(loggedOut))
		assert.Equal(t, []string{id}, a.ids("alice"))
	}))
}

func TestAFrozenServerFailsRequestsWithinStoreTimeout(t *testing.T) {
	eachAlone(t, serverKinds, inEachWay(func(t *testing.T, b backend) {
		store := b.open(t)
		a, hasty := newApp(t, store, session.Config{}), newApp(t, store, session.Config{StoreTimeout: shortTimeout})
		cookie, _ := a.login("alice")
		a.do(cookie, "/add")

		repair := b.fault(t, (*testserver.Server).Freeze, (*testserver.Server).Thaw)
		assertOutage(t, hasty, cookie)
		repair()
		eventually(t, "the app to recover", func() bool { return a.try(cookie, "/user").status == http.StatusOK })
		assert.Equal(t, "alice1", a.do(cookie, "/user/count").body)
	}))
}

func TestEveryCallReturnsWhenItIsCancelledOnAFrozenServer(t *testing.T) {
	eachAlone(t, serverKinds, inEachWay(func(t *testing.T, b backend) {
		store := b.open(t)
		r := create(t, store, newRecord("alice", time.Hour))
		b.fault(t, (*testserver.Server).Freeze, (*testserver.Server).Thaw)
		assertEveryCallCanBeCancelled(t, store, r)
	}))
}

func assertEveryCallCanBeCancelled(t *testing.T, store session.Store, r session.Record) {
	for name, call := range map[string]func(context.Context) error{
		"Create":    func(ctx context.Context) error { return store.Create(ctx, newRecord("bob", time.Hour)) },
		"Get":       func(ctx context.Context) error { _, err := store.Get(ctx, r.ID); return err },
		"Update":    func(ctx context.Context) error { return store.Update(ctx, revised(r), r.Version) },
		"Delete":    func(ctx context.Context) error { return store.Delete(ctx, r.ID) },
		"List":      func(ctx context.Context) error { _, err := store.List(ctx, "alice"); return err },
		"DeleteAll": store.DeleteAll,
		"Count":     func(ctx context.Context) error { _, err := store.(countingStore).Count(ctx); return err },
	} {
		ctx, cancel := context.WithCancel(t.Context())
		time.AfterFunc(50*time.Millisecond, cancel)
		start := time.Now()
		assert.ErrorIs(t, call(ctx), context.Canceled, name)
		assert.Less(t, time.Since(start), tooLate, name)
	}
}

// dropReply loses the reply to the next request that contains marker, calls
// meanwhile, and fails the test if no such request comes.
func dropReply(t *testing.T, proxies []*testserver.Proxy, marker []byte, meanwhile func()) {
	var dropped atomic.Bool
	for _, p := range proxies {
		p.DropReply(marker, func() {
			dropped.Store(true)
			meanwhile()
		})
	}
	t.Cleanup(func() { assert.True(t, dropped.Load(), "no reply was dropped") })
}

func TestAnIncrementWhoseReplyIsLostCountsOnce(t *testing.T) {
	eachWay(t, serverKinds, func(t *testing.T, b backend) {
		for _, overtaken := range []bool{false, true} {
			lossy, proxies := b.proxied(t)
			a, other := newApp(t, lossy.open(t), session.Config{}), newApp(t, b.open(t), session.Config{})
			// Every write of this session carries the marker.
			cookie := a.do("", "/login=alice/set=marker").cookie()
			a.do(cookie, "/add")

			dropReply(t, proxies, b.onWire([]byte("marker")), func() {
				if overtaken {
					assert.Equal(t, "3", other.do(cookie, "/add/count").body, "the lost write was applied")
				}
			})
			r := a.try(cookie, "/add")
			assert.Empty(t, r.setCookie)
			if overtaken {
				assert.Equal(t, http.StatusServiceUnavailable, r.status)
				assert.Equal(t, "3", a.do(cookie, "/count").body)
			} else {
				assert.Equal(t, slices.Contains(redisKinds, b.Kind), r.status == http.StatusOK, "only redisstore asks again")
				assert.Equal(t, "2", a.do(cookie, "/count").body)
			}
		}
	})
}

// The mark that a deletion leaves lasts only seconds.
func TestARedisCreateIsNotRepeatedOnceItsDeletionMayHaveLeftNoTrace(t *testing.T) {
	t.Parallel()
	b := newBackend(t, single)
	synctest.Test(t, func(t *testing.T) {
		var lost atomic.Bool
		store := b.hooked(t, func(cmd redis.Cmder) error {
			if runsScriptOn(cmd, "r1:") && !lost.Swap(true) {
				time.Sleep(3 * time.Second)
				return io.EOF
			}
			return nil
		})
		r := newRecord("alice", time.Hour)
		assert.ErrorIs(t, store.Create(t.Context(), r), io.EOF)
		assert.False(t, live(t, store, r))
	})
}

func TestACreateWhoseReplyIsLostIsListedAndStaysDeleted(t *testing.T) {
	eachWay(t, serverKinds, func(t *testing.T, b backend) {
		lossy, proxies := b.proxied(t)
		store, other := lossy.open(t), b.open(t)
		// This loads the scripts where r will go, so that the write is applied at the first try.
		r := create(t, store, newRecord("alice", time.Hour))
		require.NoError(t, store.Delete(t.Context(), r.ID))

		r = revised(r)
		dropReply(t, proxies, b.onWire(r.Data), func() {
			listed, err := other.List(t.Context(), "alice")
			assert.NoError(t, err)
			assert.Len(t, listed, 1)
			assert.NoError(t, other.Delete(t.Context(), r.ID))
		})
		err := store.Create(t.Context(), r)
		require.Error(t, err)
		assert.NotErrorIs(t, err, session.ErrConflict)
		assert.False(t, live(t, other, r))
	})
}
