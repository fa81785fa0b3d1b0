//go:build linux

package stores

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

// keysByMaster returns the keys that start with b's prefix.
func (b backend) keysByMaster(t *testing.T) [][]string {
	var all [][]string
	for _, s := range b.masters {
		client := redis.NewClient(&redis.Options{Addr: s.Addr})
		keys, err := client.Keys(t.Context(), "*").Result()
		require.NoError(t, errors.Join(err, client.Close()))
		all = append(all, slices.DeleteFunc(keys, func(key string) bool { return !strings.HasPrefix(key, b.Name) }))
	}
	return all
}

func (b backend) keys(t *testing.T) []string { return slices.Concat(b.keysByMaster(t)...) }

func TestEveryRedisKeyHasATTLAndOnlyUsersHaveAnIndex(t *testing.T) {
	each(t, redisKinds, func(t *testing.T, b backend) {
		client, store := b.redis(t), b.open(t)
		anonymous := create(t, store, newRecord("", time.Hour))
		alice := create(t, store, newRecord("alice", 2*time.Hour))
		next := revised(alice)
		next.ExpiresAt = time.Now().Add(3 * time.Hour)
		require.NoError(t, store.Update(t.Context(), next, alice.Version))
		short := newRecord("alice", time.Hour)
		short.Deadline = short.ExpiresAt // It must not shorten the index's life.
		create(t, store, short)

		want := map[string]time.Time{
			b.Name + "r1:" + short.ID:     short.ExpiresAt,
			b.Name + "r1:" + anonymous.ID: anonymous.ExpiresAt,
			b.Name + "r1:" + alice.ID:     next.ExpiresAt,
			b.Name + "u1:alice":           alice.Deadline.Add(10 * time.Minute),
		}
		require.Len(t, b.keys(t), len(want))
		for key, expiry := range want {
			assert.WithinDuration(t, expiry, time.Now().Add(client.PTTL(t.Context(), key).Val()), patience, key)
		}
	})
}

func TestTheRedisIndexStaysSmallOverAThousandLoginsThatMerelyExpire(t *testing.T) {
	each(t, []kind{single, cluster}, func(t *testing.T, b backend) {
		client, store := b.redis(t), b.open(t)
		const devices = 100
		createMany(t, store, "alice", devices)
		parallel(4, func(int) {
			for range 250 {
				assert.NoError(t, store.Create(t.Context(), newRecord("alice", time.Millisecond)))
			}
		})
		assert.Less(t, client.HLen(t.Context(), b.Name+"u1:alice").Val(), int64(2*devices))
		eventually(t, "List to leave only live entries", func() bool {
			return len(list(t, store, "alice")) == devices && client.HLen(t.Context(), b.Name+"u1:alice").Val() == devices
		})
	})
}

func TestNoPruningHidesACreateInProgress(t *testing.T) {
	each(t, redisKinds, func(t *testing.T, b backend) {
		other := b.open(t)
		var indexed atomic.Bool
		// The instance crashes right after it has written the record.
		store := b.hooked(t, func(cmd redis.Cmder) error {
			if runsScriptOn(cmd, "u1:") && indexed.Swap(true) {
				return errInjected
			}
			if runsScriptOn(cmd, "r1:") {
				_, err := other.List(t.Context(), "alice")
				assert.NoError(t, errors.Join(err, other.Create(t.Context(), newRecord("alice", time.Hour)), other.DeleteAll(t.Context())))
			}
			return nil
		})
		r := create(t, store, newRecord("alice", time.Hour))
		assert.Equal(t, []session.Record{r}, list(t, other, "alice"))
	})
}

func TestARecordOpensNothingIfItsIndexCannotBeWritten(t *testing.T) {
	t.Parallel()
	b := newBackend(t, cluster)
	store := b.hooked(t, func(cmd redis.Cmder) error {
		if runsScriptOn(cmd, "u1:") {
			return errInjected
		}
		return nil
	})
	r := newRecord("alice", time.Hour)
	assert.ErrorIs(t, store.Create(t.Context(), r), errInjected)
	assert.False(t, live(t, store, r))
}

func TestNoPruningBetweenTheStepsOfALoginHidesIt(t *testing.T) {
	t.Parallel()
	b := newBackend(t, cluster)
	other := b.open(t)
	store := b.hooked(t, func(cmd redis.Cmder) error {
		if runsScriptOn(cmd, "u1:") {
			_, err := other.List(t.Context(), "alice")
			return err
		}
		return nil
	})
	r := create(t, store, newRecord("alice", time.Hour))
	assert.Equal(t, []session.Record{r}, list(t, other, "alice"))
}

func TestPruningSparesAnIDThatIsCreatedAgain(t *testing.T) {
	t.Parallel()
	b := newBackend(t, single)
	other := b.open(t)
	r := create(t, other, newRecord("alice", time.Hour))
	require.NoError(t, other.Delete(t.Context(), r.ID))
	pruner := b.hooked(t, func(cmd redis.Cmder) error {
		if cmd.Name() == "hdel" {
			return other.Create(t.Context(), revised(r))
		}
		return nil
	})
	assert.Empty(t, list(t, pruner, "alice"))
	assert.Len(t, list(t, other, "alice"), 1)
}

// In a cluster, v0.1.0 and v0.2.0 write such an entry before the record.
func TestTheEntryOfAnUnfinishedCreateGoesAfterItsDeadline(t *testing.T) {
	t.Parallel()
	b := newBackend(t, single)
	synctest.Test(t, func(t *testing.T) {
		store := b.open(t)
		require.NoError(t, b.redis(t).HSet(t.Context(), b.Name+"u1:alice", "7:id", time.Now().Add(time.Hour).UnixMilli()).Err())
		time.Sleep(time.Hour + time.Minute)
		list(t, store, "alice")
		assert.Len(t, b.keys(t), 1, "another instance's clock may be slower")
		time.Sleep(10 * time.Minute)
		list(t, store, "alice")
		assert.Empty(t, b.keys(t))
	})
}

func TestListFailsRatherThanLeaveOutARecordThatItCouldNotRead(t *testing.T) {
	t.Parallel()
	b := newBackend(t, single)
	client, store := b.redis(t), b.open(t)
	unreadable := b.Name + "r1:" + create(t, store, newRecord("alice", time.Hour)).ID
	require.NoError(t, client.Del(t.Context(), unreadable).Err())
	require.NoError(t, client.LPush(t.Context(), unreadable, "GET fails on a list").Err())
	// In most rounds an absent record's error comes before the failure.
	for _, r := range createMany(t, store, "alice", 20) {
		require.NoError(t, store.Delete(t.Context(), r.ID))
		_, err := store.List(t.Context(), "alice")
		require.ErrorContains(t, err, "WRONGTYPE")
	}
}

func TestADamagedRedisValueCountsAsAbsent(t *testing.T) {
	t.Parallel()
	b := newBackend(t, single)
	client, store := b.redis(t), b.open(t)
	r := create(t, store, newRecord("alice", time.Hour))
	for _, value := range []string{"", "junk", "1 2\n", "x 9999999999999 9999999999999 alice\n", "1 9999999999999 9999999999999 %\n"} {
		require.NoError(t, client.Set(t.Context(), b.Name+"r1:"+r.ID, value, time.Hour).Err())
		assert.False(t, live(t, store, r), "%q", value)
		assert.Empty(t, list(t, store, "alice"), "%q", value)
	}
}

func TestDeleteAllReachesEveryMasterAndOnlyItsOwnKeys(t *testing.T) {
	each(t, redisKinds, func(t *testing.T, base backend) {
		client := base.redis(t)
		foreign := []string{base.Name + "app:cache", base.Name + "app:r1:a:b", base.Name + "app:u1:not ours"}
		for _, key := range foreign {
			require.NoError(t, client.Set(t.Context(), key, "the app's own", time.Hour).Err())
		}
		var stores []session.Store
		var records [][]session.Record
		for _, prefix := range []string{"*", "app?", "[a]pp:", `app\`, "app", "app:", "app:x:", "app:r1:", "app:u1:", "app:r1:r1:"} {
			b := base
			b.Name += prefix
			store := b.open(t)
			var own []session.Record
			for i := range 12 {
				own = append(own, create(t, store, newRecord([]string{"", "alice", "u1:alice"}[i%3], time.Hour)))
			}
			stores, records = append(stores, store), append(records, own)
		}
		for _, keys := range base.keysByMaster(t) {
			require.NotEmpty(t, keys)
		}
		for i, store := range stores {
			// The stores before this one have been emptied, and must have spared it.
			for _, r := range records[i] {
				require.True(t, live(t, store, r))
			}
			require.Len(t, list(t, store, "alice"), 4)
			require.NoError(t, store.DeleteAll(t.Context()))
		}
		assert.ElementsMatch(t, foreign, base.keys(t))
	})
}

func TestARedisDeleteAllThatIsCutShortKeepsItsProgressAndTheIndex(t *testing.T) {
	t.Parallel()
	b := newBackend(t, single)
	store := b.open(t)
	const total = 1500
	parallel(10, func(int) {
		for range total / 10 {
			assert.NoError(t, store.Create(t.Context(), newRecord("alice", time.Hour)))
		}
	})
	var deleted atomic.Bool
	failing := b.hooked(t, func(cmd redis.Cmder) error {
		if cmd.Name() == "scan" && deleted.Load() {
			return errInjected
		}
		deleted.CompareAndSwap(false, cmd.Name() == "del")
		return nil
	})
	require.ErrorIs(t, failing.DeleteAll(t.Context()), errInjected)
	left := len(b.keys(t)) - 1
	assert.True(t, 0 < left && left < total, "%d records are left", left)
	assert.Equal(t, left, len(list(t, store, "alice")))

	require.NoError(t, store.DeleteAll(t.Context()))
	assert.Empty(t, b.keys(t))
}

func TestALoginFallsBackToStepsOnAClusterThatPassesForOneServer(t *testing.T) {
	t.Parallel()
	store := newBackend(t, single).hooked(t, sharded)
	assert.ElementsMatch(t, createMany(t, store, "alice", 2), list(t, store, "alice"))
}

// The hook stands for a proxy with the indexes on another shard than the records. It
// runs a script where its first key is, so the script's entry lands out of reach.
func TestALoginFallsBackToStepsBehindAProxyThatRoutesAScriptByItsFirstKey(t *testing.T) {
	t.Parallel()
	b := newBackend(t, single)
	store := b.hooked(t, func(cmd redis.Cmder) error {
		if args := cmd.Args(); strings.HasPrefix(cmd.Name(), "eval") && args[2] == 3 {
			args[4] = b.Name + "elsewhere"
		}
		return nil
	})
	assert.ElementsMatch(t, createMany(t, store, "alice", 3), list(t, store, "alice"))
	assert.EqualValues(t, 1, b.redis(t).HLen(t.Context(), b.Name+"elsewhere").Val(), "only the first login tries one step")
}

// An index that is evicted right after the login's script looks like such a proxy.
func TestOneEvictedIndexDoesNotSlowAllLaterLogins(t *testing.T) {
	t.Parallel()
	b := newBackend(t, single)
	synctest.Test(t, func(t *testing.T) {
		var evicted atomic.Bool
		var secondSteps atomic.Int32
		store := b.hooked(t, func(cmd redis.Cmder) error {
			if cmd.Name() == "hexists" && evicted.Load() {
				cmd.Args()[1] = b.Name + "absent"
			}
			if runsScriptOn(cmd, "u1:") {
				secondSteps.Add(1)
			}
			return nil
		})
		evicted.Store(true)
		r := create(t, store, newRecord("alice", time.Hour))
		evicted.Store(false)
		assert.True(t, live(t, store, r))

		time.Sleep(time.Minute)
		create(t, store, newRecord("bob", time.Hour))
		assert.EqualValues(t, 1, secondSteps.Load())
	})
}

func TestARedisRevokeAllThatRunsOutOfTimeNamesTheFix(t *testing.T) {
	t.Parallel()
	stuck := make(chan struct{})
	defer close(stuck)
	store := newBackend(t, single).hooked(t, func(redis.Cmder) error { <-stuck; return errInjected })
	err := newApp(t, store, session.Config{StoreTimeout: time.Millisecond}).RevokeAll(t.Context())
	assert.ErrorIs(t, err, context.DeadlineExceeded)
	assert.ErrorContains(t, err, "a longer Config.StoreTimeout")
}
