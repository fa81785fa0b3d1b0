//go:build linux

package stores

import (
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/integration/testserver"
	"github.com/session/session/redisstore"
)

func TestReadsBypassAClientSideCache(t *testing.T) {
	eachWay(t, []kind{single, cluster}, func(t *testing.T, b backend) {
		b, proxies := b.proxied(t)
		client := b.redis(t, func(o *redis.UniversalOptions) { o.ClientSideCacheConfig = &redis.ClientSideCacheConfig{} })
		store := b.redisStore(t, client)
		r := create(t, store, newRecord("alice", time.Hour))
		const reads = 50
		trips := func(read func()) (n int64) {
			n = -roundTrips(proxies)
			for range reads {
				read()
			}
			return n + roundTrips(proxies)
		}
		require.Less(t, trips(func() { client.Get(t.Context(), b.Name+"r1:"+r.ID) }), int64(reads), "the cache is on")
		assert.GreaterOrEqual(t, trips(func() { live(t, store, r) }), int64(reads))
	})
}

func TestNewRefusesASentinelClientThatLeadsToAReplica(t *testing.T) {
	client := newBackend(t, sentinel).redis(t, func(o *redis.UniversalOptions) { o.ReadOnly = true })
	var err error
	eventually(t, "an answer within the second that New waits", func() bool {
		_, err = redisstore.New(client, redisstore.Config{})
		return err != nil
	})
	assert.ErrorContains(t, err, "ReplicaOnly")
}

func TestSessionsSurviveASentinelFailover(t *testing.T) {
	t.Parallel()
	monitor, master, replica := testserver.RedisSentinel(t)
	b := backend{Kind: sentinel, Addrs: []string{monitor.Addr}}.sibling()
	a := newApp(t, b.surveyed(t), session.Config{})
	cookie, id := a.login("alice")
	b.masters = []*testserver.Server{replica}
	eventually(t, "the replica to catch up", func() bool { return len(b.keys(t)) == 2 })

	admin := redis.NewSentinelClient(&redis.Options{Addr: monitor.Addr})
	defer func() { _ = admin.Close() }()
	eventually(t, "the failover to start", func() bool { return admin.Failover(t.Context(), testserver.MasterName).Err() == nil })
	master.Kill(t)
	eventually(t, "the failover to end", func() bool {
		_ = admin.Failover(t.Context(), testserver.MasterName) // A sentinel gives up if the replica is slow to answer.
		return strings.Join(admin.GetMasterAddrByName(t.Context(), testserver.MasterName).Val(), ":") == replica.Addr
	})
	eventually(t, "a write on the new master", func() bool { return a.try(cookie, "/set=after").status == http.StatusOK })

	assert.Equal(t, "aliceafter", a.do(cookie, "/user/get=after").body)
	assert.Equal(t, []string{id}, a.ids("alice"))
}

func TestWritesFollowARecordWhoseClusterSlotMoves(t *testing.T) {
	t.Parallel()
	b := startServers(t, cluster).sibling()
	store := b.open(t)
	r := create(t, store, newRecord("", time.Hour))
	key := b.Name + "r1:" + r.ID
	from := slices.IndexFunc(b.keysByMaster(t), func(keys []string) bool { return len(keys) > 0 })
	to := (from + 1) % len(b.masters)
	on := func(master int, args ...any) any {
		reply, err := backend{Addrs: b.Addrs[master : master+1]}.redis(t).Do(t.Context(), args...).Result()
		require.NoError(t, err, "%v", args)
		return reply
	}
	update := func() {
		next := revised(r)
		require.NoError(t, store.Update(t.Context(), next, r.Version))
		r = next
		got, err := store.Get(t.Context(), r.ID)
		require.NoError(t, err)
		assert.Equal(t, r, got)
	}

	slot, toID := on(from, "cluster", "keyslot", key), on(to, "cluster", "myid")
	on(to, "cluster", "setslot", slot, "importing", on(from, "cluster", "myid"))
	on(from, "cluster", "setslot", slot, "migrating", toID)
	host, port, _ := net.SplitHostPort(b.Addrs[to])
	on(from, "migrate", host, port, key, 0, patience.Milliseconds())
	update() // through ASK
	on(to, "cluster", "setslot", slot, "node", toID)
	on(from, "cluster", "setslot", slot, "node", toID)
	update() // through MOVED
}

func TestAPanicInAHookFailsTheCallAndSparesTheProcess(t *testing.T) {
	t.Parallel()
	b := evicting(t, single, "volatile-lru")
	// A List asks for INFO, and then waits for a sweep, which scans and sets its note.
	for _, command := range []string{"info", "scan", "set"} {
		store := b.sibling().hooked(t, func(cmd redis.Cmder) error {
			if cmd.Name() == command {
				panic("in the hook")
			}
			return nil
		})
		_, err := store.List(t.Context(), "alice")
		assert.ErrorContains(t, err, "panic: in the hook", command)
	}
}
