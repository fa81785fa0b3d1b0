//go:build linux

package stores

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/integration/testserver"
)

// evicting starts servers that hold 6 MB each.
func evicting(t *testing.T, k kind, policy string) backend {
	args := []string{"--maxmemory", "6mb", "--maxmemory-policy", policy}
	if k == cluster {
		return backendOn(k, testserver.RedisCluster(t, args...)...)
	}
	return backendOn(k, testserver.Redis(t, args...))
}

// onEachMaster sends a command to every master.
func (b backend) onEachMaster(t *testing.T, command ...any) {
	for _, s := range b.masters {
		require.NoError(t, redisAt(t, s.Addr).Do(t.Context(), command...).Err())
	}
}

// logInUsers creates a session for each of 40 users.
func logInUsers(name string, logIn func(session.Record)) (users []session.Record) {
	for i := range 40 {
		users = append(users, newRecord(fmt.Sprint(name, i), time.Hour))
		logIn(users[i])
	}
	return users
}

func assertRevokes(t *testing.T, store session.Store, users []session.Record) {
	t.Helper()
	a := newApp(t, store, session.Config{})
	for _, r := range users {
		require.NoError(t, a.RevokeUser(t.Context(), r.UserID))
		require.False(t, live(t, store, r), r.UserID)
	}
}

func TestRevokeUserLeavesNobodyLoggedInWhileRedisEvicts(t *testing.T) {
	t.Parallel()
	for policy, k := range map[string]kind{"volatile-random": cluster, "allkeys-random": single} {
		t.Run(policy, func(t *testing.T) {
			t.Parallel()
			b := evicting(t, k, policy)
			store, client := b.open(t), b.redis(t)
			var users []session.Record
			eventually(t, "an index to be evicted ahead of its record", func() bool {
				users = append(users, logInUsers(fmt.Sprint(len(users), "-"), func(r session.Record) { create(t, store, r) })...)
				for range 20 {
					guest := newRecord("", time.Hour)
					guest.Data = make([]byte, 64<<10)
					create(t, store, guest)
				}
				return slices.ContainsFunc(users[:40], func(r session.Record) bool {
					return client.Exists(t.Context(), b.Name+"r1:"+r.ID).Val() > client.Exists(t.Context(), b.Name+"u1:"+r.UserID).Val()
				})
			})
			assertRevokes(t, store, users[:40])
		})
	}
}

// Deleting the index stands for its eviction.
func TestARecordThatItsIndexHasLostStaysDead(t *testing.T) {
	eachWay(t, []kind{single, cluster}, func(t *testing.T, b backend) {
		client, store := b.redis(t), b.open(t)
		older := newRecord("alice", time.Hour)
		b.createAsReleased(t, client, older)
		lost := append(createMany(t, store, "alice", 2), older)
		for _, r := range lost {
			require.True(t, live(t, store, r))
		}
		require.NoError(t, client.Del(t.Context(), b.Name+"u1:alice").Err())
		assertDead := func(after string) {
			for _, r := range lost {
				assert.False(t, live(t, store, r), "after %s", after)
				assert.False(t, live(t, b.open(t), r), "on another instance, after %s", after)
			}
		}
		assertDead("the eviction")

		next := create(t, store, newRecord("alice", time.Hour))
		assertDead("a login has made the index again")
		assert.ErrorIs(t, store.Create(t.Context(), lost[0]), session.ErrNotFound)
		assert.ErrorIs(t, store.Create(t.Context(), revised(lost[0])), session.ErrConflict)
		assertDead("another Create")
		assert.ErrorIs(t, store.Update(t.Context(), revised(lost[0]), lost[0].Version), session.ErrNotFound)
		assert.ErrorIs(t, store.Update(t.Context(), revised(lost[1]), 1), session.ErrNotFound)
		assert.ErrorIs(t, b.open(t).Update(t.Context(), revised(older), older.Version), session.ErrNotFound)
		assertDead("an Update")
		assert.Empty(t, client.Get(t.Context(), b.Name+"r1:"+older.ID).Val(), "what the Update wrote is deleted")
		assert.Equal(t, []session.Record{next}, list(t, store, "alice"))
	})
}

func TestAnEntryInAnotherUsersIndexOpensNothing(t *testing.T) {
	t.Parallel()
	b := newBackend(t, single)
	store, other := b.open(t), b.open(t)
	r := create(t, store, newRecord("alice", time.Hour))
	require.NoError(t, other.Delete(t.Context(), r.ID))
	r.UserID = "bob"
	r = create(t, other, revised(r))
	require.NoError(t, b.redis(t).Del(t.Context(), b.Name+"u1:bob").Err())
	assert.False(t, live(t, store, r))
	assert.ErrorIs(t, store.Update(t.Context(), revised(r), r.Version), session.ErrNotFound)
}

func TestAnIndexThatCannotBeReadIsAnErrorAndNoLogout(t *testing.T) {
	t.Parallel()
	b := newBackend(t, single)
	store := b.open(t)
	r := create(t, store, newRecord("alice", time.Hour))
	require.NoError(t, b.redis(t).Set(t.Context(), b.Name+"u1:alice", "no hash", time.Hour).Err())
	_, err := store.Get(t.Context(), r.ID)
	assert.ErrorContains(t, err, "WRONGTYPE")
	assert.ErrorContains(t, store.Update(t.Context(), revised(r), r.Version), "WRONGTYPE")
}

func TestOnlyRevokeAllScansOrAsksRedisAboutItself(t *testing.T) {
	t.Parallel()
	b := newBackend(t, single)
	store := b.hooked(t, func(cmd redis.Cmder) error {
		assert.NotContains(t, []string{"scan", "keys", "info", "config", "role", "cluster"}, cmd.Name())
		return nil
	})
	assertRevokes(t, store, createMany(t, store, "alice", 20))
}

func TestAFullRedisUpdatesARecordUnlessItGrows(t *testing.T) {
	t.Parallel()
	b := evicting(t, single, "noeviction")
	store, r := b.withACL(t, docsACL(t)), newRecord("alice", time.Minute)
	r.Version = 1 // A longer version is no growth.
	create(t, store, r)
	b.onEachMaster(t, "config", "set", "maxmemory", "1")

	next := r
	next.Version, next.ExpiresAt = 1<<53, r.ExpiresAt.Add(time.Hour)
	require.NoError(t, store.Update(t.Context(), next, r.Version))
	assert.Greater(t, b.redis(t).PTTL(t.Context(), b.Name+"r1:"+r.ID).Val(), time.Hour/2)

	grown := next
	grown.Version, grown.Data = 2, append(slices.Clone(r.Data), '+')
	err := store.Update(t.Context(), grown, next.Version)
	assert.ErrorIs(t, err, session.ErrStoreFull)
	require.ErrorContains(t, err, "OOM")
	assert.NotContains(t, err.Error(), "MemoryConfig")
	assertHolds(t, store, next)
}

func TestAFullRedisStillLogsOutAndRevokes(t *testing.T) {
	t.Parallel()
	b := evicting(t, single, "noeviction")
	store := b.open(t)
	users := logInUsers("user", func(r session.Record) { create(t, store, r) })
	b.onEachMaster(t, "config", "set", "maxmemory", "1")
	require.ErrorContains(t, store.Create(t.Context(), newRecord("alice", time.Hour)), "OOM")
	assert.True(t, live(t, b.open(t), users[0]))
	assertRevokes(t, store, users)
}
