//go:build linux

package stores

import (
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session/redisstore"
)

func TestReadsBypassAClientSideCache(t *testing.T) {
	eachWay(t, []kind{single, cluster}, func(t *testing.T, b backend) {
		b, proxies := b.proxied(t)
		client := b.redis(t, func(o *redis.UniversalOptions) { o.ClientSideCacheConfig = &redis.ClientSideCacheConfig{} })
		store := b.redisStore(t, client)
		r := create(t, store, newRecord("alice", time.Hour))
		const reads = 50
		trips := func(read func()) int64 {
			return fewestTrips(proxies, 1, func() {
				for range reads {
					read()
				}
			})
		}
		require.Less(t, trips(func() { client.Get(t.Context(), b.Name+"r1:"+r.ID) }), int64(reads), "the cache is on")
		assert.GreaterOrEqual(t, trips(func() { live(t, store, r) }), int64(reads))
	})
}

func TestNewRefusesASentinelClientThatLeadsToAReplica(t *testing.T) {
	t.Parallel()
	client := newBackend(t, sentinel).redis(t, func(o *redis.UniversalOptions) { o.ReadOnly = true })
	var err error
	eventually(t, "an answer within the second that New waits", func() bool {
		_, err = redisstore.New(client, redisstore.Config{})
		return err != nil
	})
	assert.ErrorContains(t, err, "ReplicaOnly")
}

func TestAPanicInAHookFailsTheCallAndSparesTheProcess(t *testing.T) {
	t.Parallel()
	b := newBackend(t, cluster)
	for _, b.Batch = range []bool{false, true} {
		store := b.hooked(t, func(redis.Cmder) error { panic("in the hook") })
		r := create(t, b.open(t), newRecord("alice", time.Hour))
		_, errGet := store.Get(t.Context(), r.ID)
		_, errList := store.List(t.Context(), "alice")
		for _, err := range []error{errGet, errList, store.Delete(t.Context(), r.ID), store.DeleteAll(t.Context())} {
			assert.ErrorContains(t, err, "panic: in the hook")
		}
	}
}
