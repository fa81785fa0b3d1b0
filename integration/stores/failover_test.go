//go:build linux

package stores

import (
	"context"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/integration/testserver"
)

// fillPool makes the store's client open many connections.
func fillPool(t *testing.T, store session.Store, proxies ...*testserver.Proxy) {
	for _, p := range proxies {
		p.Delay(5 * time.Millisecond)
		defer p.Delay(0)
	}
	parallel(16, func(i int) {
		r := newRecord("filler", time.Hour)
		assert.ErrorIs(t, store.Update(t.Context(), r, 1), session.ErrNotFound)
		_, err := store.List(t.Context(), "filler")
		assert.NoError(t, err)
	})
}

// eachCall has each kind of call be the first after a fault.
func eachCall(t *testing.T, store session.Store, before, fault func()) {
	var others []session.Record
	for name, call := range map[string]func(r session.Record){
		"Create": func(session.Record) { assert.True(t, live(t, store, create(t, store, newRecord("bob", time.Hour)))) },
		"many Creates": func(session.Record) {
			parallel(20, func(i int) {
				assert.NoError(t, store.Create(t.Context(), newRecord([]string{"", "bob"}[i%2], time.Hour)))
			})
		},
		"many Updates": func(session.Record) {
			parallel(len(others), func(i int) {
				assert.NoError(t, store.Update(t.Context(), revised(others[i]), others[i].Version))
			})
		},
		"Get":    func(r session.Record) { assert.True(t, live(t, store, r)) },
		"Update": func(r session.Record) { assert.NoError(t, store.Update(t.Context(), revised(r), r.Version)) },
		"Delete": func(r session.Record) {
			assert.NoError(t, store.Delete(t.Context(), r.ID))
			assert.False(t, live(t, store, r))
		},
		"List": func(r session.Record) { assert.Len(t, list(t, store, r.UserID), 1) },
		"DeleteAll": func(r session.Record) {
			assert.NoError(t, store.DeleteAll(t.Context()))
			assert.False(t, live(t, store, r))
		},
	} {
		others = createMany(t, store, "", 8)
		before()
		r := create(t, store, newRecord(name, time.Hour))
		fault()
		t.Log(name)
		call(r)
	}
}

func TestConnectionsThatDiedInThePoolFailNoCall(t *testing.T) {
	eachWay(t, serverKinds, func(t *testing.T, b backend) {
		b, proxies := b.proxied(t)
		store := b.open(t)
		eachCall(t, store, func() { fillPool(t, store, proxies...) }, func() {
			for _, p := range proxies {
				p.Forget()
			}
		})
	})
}

func TestConnectionsThatPostgresHasEndedFailNoCall(t *testing.T) {
	eachWay(t, []kind{postgres}, func(t *testing.T, b backend) {
		store, admin := b.pooled(t, "&application_name="+b.Name), b.db(t, "")
		eachCall(t, store, func() { fillPool(t, store) }, func() {
			eventually(t, "the connections to end", func() bool {
				var n int
				require.NoError(t, admin.QueryRow("SELECT count(pg_terminate_backend(pid)) FROM pg_stat_activity WHERE application_name = $1", b.Name).Scan(&n))
				return n == 0
			})
		})
	})
}

// callsAfterFailover returns each kind of call, with a check that it reached the
// promoted server, which direct uses.
func callsAfterFailover(t *testing.T, direct session.Store) map[string]func(session.Store, session.Record) {
	creates := func(user string) func(session.Store, session.Record) {
		return func(s session.Store, _ session.Record) {
			assert.True(t, live(t, direct, create(t, s, newRecord(user, time.Hour))))
		}
	}
	return map[string]func(session.Store, session.Record){
		"Create": creates(""),
		"login":  creates("bob"),
		"many writes": func(s session.Store, _ session.Record) {
			records := createMany(t, direct, "", 8)
			parallel(len(records), func(i int) {
				assert.NoError(t, s.Update(t.Context(), revised(records[i]), records[i].Version))
				assert.NoError(t, s.Create(t.Context(), newRecord("", time.Hour)))
			})
		},
		"Update": func(s session.Store, r session.Record) {
			assert.NoError(t, s.Update(t.Context(), revised(r), r.Version))
		},
		"Delete": func(s session.Store, r session.Record) {
			assert.NoError(t, s.Delete(t.Context(), r.ID))
			assert.False(t, live(t, direct, r))
		},
		"List": func(s session.Store, r session.Record) { assert.Len(t, list(t, s, r.UserID), 1) },
		"DeleteAll": func(s session.Store, r session.Record) {
			assert.NoError(t, s.DeleteAll(t.Context()))
			assert.False(t, live(t, direct, r))
		},
	}
}

func TestAMySQLFailoverFailsNoCall(t *testing.T) {
	t.Parallel()
	old, promoted := startServers(t, mariadb), newBackend(t, mariadb)
	promoted.Name = old.Name
	admin, direct := old.db(t, ""), promoted.open(t)
	for _, b := range []backend{old, promoted} {
		// Root could write in spite of read_only.
		execAll(t, b.db(t, ""), "CREATE USER IF NOT EXISTS app@'127.0.0.1'", "GRANT ALL ON test.* TO app@'127.0.0.1'")
	}
	for _, options := range []string{"", "?rejectReadOnly=true", "?rejectReadOnly=true&interpolateParams=true"} {
		old.Batch = options != "?rejectReadOnly=true"
		for name, call := range callsAfterFailover(t, direct) {
			t.Run(options+" "+name, func(t *testing.T) {
				execAll(t, admin, "SET GLOBAL read_only = 0")
				proxy := testserver.NewProxy(t, old.Addrs[0])
				db := openDB(t, "mysql", "app@tcp("+proxy.Addr+")/test"+options)
				db.SetMaxIdleConns(16)
				store := old.sqlStore(t, db)
				fillPool(t, store, proxy)

				execAll(t, admin, "SET GLOBAL read_only = 1")
				proxy.Redirect(promoted.Addrs[0])
				call(store, create(t, direct, newRecord(options+name, time.Hour)))
			})
		}
	}
}

func TestARedisFailoverBehindOneAddressFailsNoCall(t *testing.T) {
	t.Parallel()
	old, promoted := startServers(t, single), startServers(t, single)
	promoted.Name = old.Name
	admin, direct := old.redis(t), promoted.open(t)
	nowhere := testserver.Redis(t) // The demoted server lags for good.
	nowhere.Freeze(t)
	host, port, _ := net.SplitHostPort(nowhere.Addr)
	for _, old.Batch = range []bool{false, true} {
		for name, call := range callsAfterFailover(t, direct) {
			require.NoError(t, admin.Do(t.Context(), "replicaof", "no", "one").Err())
			b, proxies := old.proxied(t)
			store := b.open(t)
			fillPool(t, store, proxies...)

			require.NoError(t, admin.Do(t.Context(), "replicaof", host, port).Err())
			proxies[0].Redirect(promoted.Addrs[0])
			t.Log(name)
			call(store, create(t, direct, newRecord(b.name()+name, time.Hour)))
		}
	}
}

// The demoted server still answers the reads, which come first in most batches.
func TestWithBatchAFailoverAmongReadsFailsNoLogout(t *testing.T) {
	t.Parallel()
	old, promoted := startServers(t, single), startServers(t, single)
	old.Batch = true
	nowhere := testserver.Redis(t)
	nowhere.Freeze(t)
	host, port, _ := net.SplitHostPort(nowhere.Addr)
	admin := old.redis(t)
	for range 4 {
		require.NoError(t, admin.Do(t.Context(), "replicaof", "no", "one").Err())
		b, proxies := old.proxied(t)
		proxies[0].Delay(time.Millisecond)
		store := b.open(t)
		var done atomic.Bool
		parallel(33, func(i int) {
			for i > 0 && !done.Load() {
				_, err := store.Get(t.Context(), "id")
				assert.ErrorIs(t, err, session.ErrNotFound)
			}
			if i == 0 {
				defer done.Store(true)
				assert.NoError(t, store.Delete(t.Context(), "id"))
				assert.NoError(t, admin.Do(t.Context(), "replicaof", host, port).Err())
				proxies[0].Redirect(promoted.Addrs[0])
				for range 20 {
					assert.NoError(t, store.Delete(t.Context(), "id"))
				}
			}
		})
	}
}

func TestAFinishedClusterFailoverFailsNoCall(t *testing.T) {
	t.Parallel()
	b := startServers(t, cluster)
	b.Name = "{" + b.Name + "}" // All keys are on one master.
	admin := b.redis(t).(*redis.ClusterClient)
	master, err := admin.MasterForKey(t.Context(), b.Name)
	require.NoError(t, err)
	dying := b.masters[slices.Index(b.Addrs, master.Options().Addr)]
	heir := testserver.RedisClusterReplica(t, b.masters, dying)
	heirClient := redisAt(t, heir.Addr)

	var stores []session.Store
	var records []session.Record
	for i := range 6 {
		b.Batch = i >= 3
		stores = append(stores, b.open(t))
		records = append(records, create(t, stores[i], newRecord("alice", time.Hour)))
	}
	eventually(t, "the replica to catch up", func() bool { return heirClient.DBSize(t.Context()).Val() >= 7 })
	dying.Kill(t)
	require.NoError(t, heirClient.Do(t.Context(), "cluster", "failover", "takeover").Err())
	for _, s := range b.masters {
		other := redisAt(t, s.Addr)
		eventually(t, "the others to learn of it", func() bool {
			return s == dying || slices.ContainsFunc(other.ClusterSlots(t.Context()).Val(), func(slots redis.ClusterSlot) bool {
				return slots.Nodes[0].Addr == heir.Addr
			})
		})
	}
	parallel(len(stores), func(i int) {
		switch r := records[i]; i % 3 {
		case 0:
			assert.NoError(t, stores[i].Create(t.Context(), newRecord("alice", time.Hour)))
		case 1:
			assert.NoError(t, stores[i].Delete(t.Context(), r.ID))
		default:
			_, err := stores[i].List(t.Context(), "alice")
			assert.NoError(t, err)
		}
	})
	assert.NoError(t, stores[0].DeleteAll(t.Context()))
}

func TestCallsThatHangForGoodDoNotUseUpAnSQLStore(t *testing.T) {
	t.Parallel()
	b := startServers(t, postgres)
	b.Driver = libPQ
	healthy := newBackend(t, postgres)
	healthy.Name = b.Name
	r := create(t, healthy.open(t), newRecord("alice", time.Hour))
	b, proxies := b.proxied(t)
	store := b.open(t)

	b.masters[0].Freeze(t)
	defer b.masters[0].Thaw(t)
	parallel(40, func(int) {
		ctx, cancel := context.WithTimeout(t.Context(), shortTimeout)
		defer cancel()
		_, err := store.Get(ctx, r.ID)
		assert.ErrorIs(t, err, context.DeadlineExceeded)
	})
	proxies[0].Redirect(healthy.Addrs[0])
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	_, err := store.Get(ctx, r.ID)
	assert.NoError(t, err)
}

func TestADeleteAllScansAgainIfAnotherServerTookOverItsCursor(t *testing.T) {
	t.Parallel()
	old, promoted := startServers(t, single), startServers(t, single)
	promoted.Name = old.Name
	direct := promoted.open(t)
	r := create(t, direct, newRecord("", time.Hour))
	b, proxies := old.proxied(t)
	var scans atomic.Int32
	store := b.hooked(t, func(cmd redis.Cmder) error {
		if cmd.Name() == "scan" && scans.Add(1) == 2 {
			proxies[0].Redirect(promoted.Addrs[0])
			proxies[0].Forget()
		}
		return nil
	})
	require.NoError(t, store.DeleteAll(t.Context()))
	assert.False(t, live(t, direct, r))
}

func TestSessionsSurviveASentinelFailover(t *testing.T) {
	t.Parallel()
	monitor, master, replica := testserver.RedisSentinel(t)
	b := backend{Kind: sentinel, Addrs: []string{monitor.Addr}}.sibling()
	a := newApp(t, b.open(t), session.Config{})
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
	b := startServers(t, cluster)
	store := b.open(t)
	r := create(t, store, newRecord("", time.Hour))
	key := b.Name + "r1:" + r.ID
	from := slices.IndexFunc(b.keysByMaster(t), func(keys []string) bool { return len(keys) > 0 })
	to := (from + 1) % len(b.masters)
	on := func(master int, args ...any) any {
		reply, err := redisAt(t, b.Addrs[master]).Do(t.Context(), args...).Result()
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
