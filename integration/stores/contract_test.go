//go:build linux

package stores

import (
	"maps"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/sessiontest"
)

// The contract is long, so it runs once for each driver and for each path through a store.
// The tests with other settings and behind PgBouncer add lib/pq, and Batch on MySQL.
func TestEachStoreKeepsTheContract(t *testing.T) {
	ways := map[kind][]way{
		single:   {{}, {Batch: true}},
		cluster:  {{Batch: true}},
		postgres: {{}, {Driver: pgxPool, Batch: true}},
		mariadb:  {{}},
		sqlite:   {{}, {Driver: mattn, Batch: true}},
	}
	each(t, slices.Sorted(maps.Keys(ways)), func(t *testing.T, b backend) {
		for _, b.way = range ways[b.Kind] {
			t.Run(b.name(), func(t *testing.T) {
				if b.Kind == single || b.Kind == cluster {
					client := b.redis(t)
					sessiontest.TestStore(t, func(t *testing.T) session.Store { return b.sibling().redisStore(t, client) })
					return
				}
				db := b.pool(t, "")
				sessiontest.TestStore(t, func(t *testing.T) session.Store { return b.sibling().sqlStore(t, db) })
			})
		}
	})
}

func TestAnyIDWorksAndCanBeUsedAgainByAnotherUser(t *testing.T) {
	eachWay(t, allKinds, func(t *testing.T, b backend) {
		store := b.open(t)
		for _, id := range []string{"1", "a:b", "r1:x", "{tag}", "a b", "a+b", "*", "\x00\xff", "セッション"} {
			r := newRecord("alice", time.Hour)
			r.ID, r.Data = id, nil
			create(t, store, r)
			require.NoError(t, store.Delete(t.Context(), id))
			r.UserID = "bob"
			create(t, store, revised(r))
			assert.Empty(t, list(t, store, "alice"))
			require.Len(t, list(t, store, "bob"), 1)
			assert.Equal(t, id, list(t, store, "bob")[0].ID)
			require.NoError(t, store.DeleteAll(t.Context()))
			assert.False(t, live(t, store, r), "%q", id)
		}
	})
}

// In a bubble the app's clock shows the year 2000, and hours pass for it alone.
func TestOnlyTheAppsClockDecidesExpiry(t *testing.T) {
	each(t, []kind{single, postgres, mariadb, sqlite}, func(t *testing.T, b backend) {
		synctest.Test(t, func(t *testing.T) {
			store := b.open(t)
			r := create(t, store, newRecord("alice", time.Hour))
			time.Sleep(time.Hour - time.Millisecond)
			assert.True(t, live(t, store, r))
			assert.Len(t, list(t, store, "alice"), 1)
			time.Sleep(time.Millisecond)
			assert.False(t, live(t, store, r))
			assert.ErrorIs(t, store.Update(t.Context(), revised(r), r.Version), session.ErrNotFound)
		})
	})
}

func TestTheContractHoldsWithOtherDriverSettings(t *testing.T) {
	options := map[kind]string{
		postgres: "&default_transaction_isolation=serializable&default_query_exec_mode=exec",
		mariadb:  "?clientFoundRows=true&interpolateParams=true",
		sqlite:   "?_pragma=busy_timeout(5000)&_pragma=journal_mode(WAL)",
	}
	each(t, sqlKinds, func(t *testing.T, b backend) {
		b.Batch = true
		db := b.db(t, options[b.Kind])
		db.SetMaxOpenConns(4)
		db.SetMaxIdleConns(4)
		sessiontest.TestStore(t, func(t *testing.T) session.Store { return b.sibling().sqlStore(t, db) })
	})
}

func TestTheContractHoldsOnMiniredis(t *testing.T) {
	t.Parallel()
	sessiontest.TestStore(t, func(t *testing.T) session.Store {
		return backend{Kind: single, Addrs: []string{miniredis.RunT(t).Addr()}}.sibling().open(t)
	})
}

func newEmptyStore(*testing.T) session.Store { return session.NewMemoryStore(session.MemoryConfig{}) }

// This is the example in docs/stores.md.
func TestMyStore(t *testing.T) {
	sessiontest.TestStore(t, func(t *testing.T) session.Store { return newEmptyStore(t) })
}

func TestASessionOfTheLargestSizeFits(t *testing.T) {
	eachStore(t, func(t *testing.T, b backend) {
		a1, a2 := twoApps(t, b, session.Config{})
		cookie := a1.do("", "/login=alice/fill=big").cookie()
		assert.Equal(t, 1<<20-100, len(a2.do(cookie, "/get=big").body))
	})
}
