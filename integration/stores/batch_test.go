//go:build linux

package stores

import (
	"cmp"
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

func TestOnlyWithBatchDoReadsShareRoundTrips(t *testing.T) {
	each(t, []kind{single, cluster, postgres, mariadb}, func(t *testing.T, b backend) {
		records := createMany(t, b.open(t), "", 64)
		b, proxies := b.proxied(t)
		for _, b.Batch = range []bool{false, true} {
			store := b.pooled(t, map[kind]string{mariadb: "?interpolateParams=true"}[b.Kind])
			trips := tripsOf(proxies, func() {
				parallel(len(records), func(i int) {
					got, err := store.Get(t.Context(), records[i].ID)
					assert.NoError(t, err)
					assert.Equal(t, records[i], got)
				})
			})
			assert.Equal(t, b.Batch, trips < 32, "%d round trips", trips)
			assert.EqualValues(t, 1, tripsOf(proxies, func() { live(t, store, records[0]) }))
		}
	})
}

func TestOneUnreadableRecordFailsNoOtherCallOfItsBatch(t *testing.T) {
	each(t, []kind{single, sqlite}, func(t *testing.T, b backend) {
		b.Batch = true
		store := b.open(t)
		records := createMany(t, store, "", 32)
		if key := b.Name + "r1:" + records[0].ID; b.Kind == single {
			client := b.redis(t)
			require.NoError(t, client.Del(t.Context(), key).Err())
			require.NoError(t, client.LPush(t.Context(), key, "GET fails on a list").Err())
		} else {
			execAll(t, b.db(t, "?_pragma=busy_timeout(60000)"), "UPDATE "+b.Name+" SET version = 'x' WHERE id = CAST('"+records[0].ID+"' AS BLOB)")
		}
		for range 10 {
			parallel(len(records), func(i int) {
				_, err := store.Get(t.Context(), records[i].ID)
				assert.Equal(t, i == 0, err != nil, "record %d: %v", i, err)
				assert.NotErrorIs(t, err, session.ErrNotFound)
			})
		}
	})
}

func TestALockedRowHoldsUpNoOtherLogout(t *testing.T) {
	t.Parallel()
	b := newBackend(t, postgres)
	store := b.open(t)
	records := createMany(t, store, "", 32)
	tx, err := b.db(t, "").BeginTx(t.Context(), nil)
	require.NoError(t, err)
	_, err = tx.Exec("SELECT 1 FROM "+b.Name+" WHERE id = $1 FOR UPDATE", []byte(records[0].ID))
	require.NoError(t, err)

	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	var deleted atomic.Int32
	// Every fourth call is for the locked row, which is freed when the others have returned.
	parallel(len(records), func(i int) {
		if i%4 == 0 {
			assert.NoError(t, store.Delete(ctx, records[0].ID))
		} else if assert.NoError(t, store.Delete(ctx, records[i].ID)); deleted.Add(1) == 24 {
			assert.NoError(t, tx.Rollback())
		}
	})
}

func TestAFrozenMasterHoldsUpOnlyTheCallsThatNeedIt(t *testing.T) {
	eachAlone(t, []kind{cluster}, inEachWay(func(t *testing.T, b backend) {
		open := func() (*redis.ClusterClient, session.Store) {
			client := b.redis(t, func(o *redis.UniversalOptions) { o.ReadTimeout = 2 * patience }).(*redis.ClusterClient)
			return client, b.redisStore(t, client)
		}
		client, store := open()
		_, stranger := open()
		frozen := func(key string) bool {
			master, err := client.MasterForKey(t.Context(), b.Name+key)
			require.NoError(t, err)
			return master.Options().Addr == b.masters[0].Addr
		}
		needsIt := func(r session.Record) bool { return frozen("r1:"+r.ID) || r.UserID != "" && frozen("u1:"+r.UserID) }
		var records []session.Record
		var healthy atomic.Int32
		for i := range 60 {
			r := create(t, store, newRecord([]string{"", fmt.Sprint("user", i)}[i%2], time.Hour))
			if records = append(records, r); !needsIt(r) {
				healthy.Add(1)
			}
		}
		// This user's next login looks for a mirror and checks the other sessions, on all masters.
		login := newRecord("busy", time.Hour)
		for i := 0; needsIt(login) || !frozen("m1:"+login.UserID); i++ {
			login = newRecord(fmt.Sprint("busy", i), time.Hour)
		}
		createMany(t, store, login.UserID, 15)
		createMany(t, stranger, "", 1) // Its client learns the slots.
		b.masters[0].Freeze(t)
		defer b.masters[0].Thaw(t)

		ctx, cancel := context.WithTimeout(t.Context(), patience)
		defer cancel()
		require.NoError(t, store.Create(ctx, login))
		parallel(len(records), func(i int) {
			r := records[i]
			_, err := store.Get(ctx, r.ID)
			if needsIt(r) {
				assert.ErrorIs(t, err, context.Canceled)
				return
			}
			_, errFirstSight := stranger.Get(ctx, r.ID)
			assert.NoError(t, errors.Join(err, errFirstSight, store.Update(ctx, revised(r), r.Version), store.Delete(ctx, r.ID)))
			if healthy.Add(-1) == 0 {
				cancel()
			}
		})
	}))
}

func TestWithBatchNoWriteIsSentAgainWithItsNeighbours(t *testing.T) {
	each(t, []kind{single, cluster}, func(t *testing.T, b backend) {
		other := b.open(t)
		b.Batch = true
		lossy, proxies := b.proxied(t)
		store := lossy.open(t)
		neighbours := createMany(t, store, "alice", 16)
		for range 10 {
			r := create(t, store, newRecord("alice", time.Hour))
			require.NoError(t, store.Update(t.Context(), r, r.Version)) // It loads the script.
			next := revised(r)
			for _, p := range proxies {
				p.Delay(time.Millisecond)
			}
			dropReply(t, proxies, next.Data, func() {
				assert.NoError(t, other.Update(t.Context(), revised(next), next.Version))
			})
			parallel(len(neighbours), func(i int) {
				if i != len(neighbours)/2 {
					assert.True(t, live(t, store, neighbours[i]))
					return
				}
				err := store.Update(t.Context(), next, r.Version)
				assert.Error(t, err)
				assert.NotErrorIs(t, err, session.ErrConflict)
			})
		}
	})
}

type hookKey struct{}

// A contextHook counts the commands that come with hookKey in their context.
type contextHook struct {
	hook
	seen *atomic.Int32
}

func (h contextHook) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		if cmd.Name() == "get" && ctx.Value(hookKey{}) != nil {
			h.seen.Add(1)
		}
		return next(ctx, cmd)
	}
}

func TestWithoutBatchHooksSeeEachRequestsContext(t *testing.T) {
	t.Parallel()
	b := newBackend(t, single)
	client, seen := b.redis(t), new(atomic.Int32)
	client.AddHook(contextHook{func(redis.Cmder) error { return nil }, seen})
	store := b.redisStore(t, client)
	parallel(32, func(int) {
		_, err := store.Get(context.WithValue(t.Context(), hookKey{}, true), "id")
		assert.ErrorIs(t, err, session.ErrNotFound)
	})
	assert.EqualValues(t, 32, seen.Load())
}

func TestAHookThatFailsABatchFailsEachOfItsCalls(t *testing.T) {
	t.Parallel()
	b := newBackend(t, single)
	b.Batch = true
	store := b.hooked(t, func(redis.Cmder) error { time.Sleep(time.Millisecond); return errInjected })
	parallel(32, func(i int) {
		_, err := store.Get(t.Context(), "id")
		assert.ErrorIs(t, err, errInjected)
		assert.ErrorIs(t, store.Delete(t.Context(), "id"), errInjected)
	})
}

// A commit for each session is what would make this slow.
func TestRevokingThousandsOfSessionsTakesFewStatements(t *testing.T) {
	each(t, sqlKinds, func(t *testing.T, b backend) {
		const sessions = 2000
		var deletes atomic.Int32
		store := b.sqlStore(t, b.spiedDB(t, func(query string, _ []driver.NamedValue) error {
			if strings.HasPrefix(query, "DELETE") {
				deletes.Add(1)
				time.Sleep(time.Millisecond) // as for a disk, however fast this one is
			}
			return nil
		}))
		db, a := b.db(t, ""), newApp(t, store, session.Config{StoreTimeout: 5 * patience})
		// On a busy machine fewer calls wait at the same moment, so the best of a few tries counts.
		fewest := int32(sessions)
		for try := 0; try < 4 && fewest >= sessions/4; try++ {
			fill(t, b, db, sessions, time.Hour)
			_, err := db.Exec("UPDATE "+b.Name+" SET user_id = "+cmp.Or(map[kind]string{postgres: "$1"}[b.Kind], "?"), []byte("alice"))
			require.NoError(t, err)

			require.NoError(t, a.RevokeUser(t.Context(), "alice"))
			require.Zero(t, countRows(t, b, db))
			fewest = min(fewest, deletes.Swap(0))
		}
		assert.Less(t, fewest, int32(sessions/4))
	})
}
