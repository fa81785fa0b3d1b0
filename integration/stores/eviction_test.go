//go:build linux

package stores

import (
	"context"
	"fmt"
	"net/url"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/integration/testserver"
	"github.com/session/session/sessiontest"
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

// flood has guests write 6 kB each, while the users keep reading, until Redis has
// evicted most of the users' indexes. It returns the users whose records are left.
func flood(t *testing.T, b backend, store session.Store, users []session.Record) (left []session.Record) {
	client := b.redis(t)
	eventually(t, "the indexes to be evicted", func() bool {
		parallel(4, func(int) {
			for range 25 {
				guest := newRecord("", time.Hour)
				guest.Data = make([]byte, 6<<10)
				assert.NoError(t, store.Create(t.Context(), guest))
			}
		})
		left = nil
		var hidden int
		for _, r := range users {
			if live(t, store, r) {
				left = append(left, r)
				hidden += 1 - int(client.Exists(t.Context(), b.Name+"u1:"+r.UserID).Val())
			}
		}
		require.NotEmpty(t, left)
		return hidden > len(left)/2
	})
	return left
}

// logInUsers creates a session for each of 40 users.
func logInUsers(name string, logIn func(session.Record)) (users []session.Record) {
	for i := range 40 {
		users = append(users, newRecord(fmt.Sprint(name, i), time.Hour))
		logIn(users[i])
	}
	return users
}

// createAsFormat1 writes r as the first release does.
func (b backend) createAsFormat1(t *testing.T, client redis.UniversalClient, r session.Record) {
	index, life := b.Name+"u1:"+url.QueryEscape(r.UserID), time.Until(r.Deadline)+10*time.Minute
	require.NoError(t, client.HSet(t.Context(), index, fmt.Sprint(r.Version, ":", r.ID), 0).Err())
	if client.PTTL(t.Context(), index).Val() < life {
		require.NoError(t, client.PExpire(t.Context(), index, life).Err())
	}
	value := fmt.Sprintf("%d %d %d %s\n%s", r.Version, r.ExpiresAt.UnixMilli(), r.Deadline.UnixMilli(), url.QueryEscape(r.UserID), r.Data)
	require.NoError(t, client.Set(t.Context(), b.Name+"r1:"+r.ID, value, time.Until(r.ExpiresAt)).Err())
}

func assertRevokes(t *testing.T, store session.Store, users []session.Record) {
	t.Helper()
	a := newApp(t, store, session.Config{})
	for _, r := range users {
		require.NoError(t, a.RevokeUser(t.Context(), r.UserID))
		require.False(t, live(t, store, r), r.UserID)
	}
}

func TestRevokeUserEndsSessionsWhoseIndexVolatileLRUHasEvicted(t *testing.T) {
	t.Parallel()
	for _, k := range []kind{single, cluster} {
		t.Run(string(k), func(t *testing.T) {
			t.Parallel()
			b := evicting(t, k, "volatile-lru")
			store, client := b.open(t), b.redis(t)
			list(t, store, "nobody") // The first sweep is over before anything is evicted.
			older := logInUsers("older", func(r session.Record) { b.createAsFormat1(t, client, r) })
			assertRevokes(t, store, flood(t, b, store, older))

			// No sweep is due any more.
			newer := logInUsers("newer", func(r session.Record) { create(t, store, r) })
			assertRevokes(t, b.open(t), flood(t, b, store, newer))
		})
	}
}

func TestRevokeUserFailsAloudOnceAllKeysLRUHasEvictedAndWorksWhenThatIsMended(t *testing.T) {
	t.Parallel()
	b, book := evicting(t, single, "volatile-lru").logged()
	store := b.open(t)
	flood(t, b, store, logInUsers("first", func(r session.Record) { create(t, store, r) }))
	list(t, store, "nobody") // A sweep under this policy must not count later.
	b.onEachMaster(t, "config", "set", "maxmemory-policy", "allkeys-lru")

	users := flood(t, b, store, logInUsers("user", func(r session.Record) { create(t, store, r) }))
	err := newApp(t, store, session.Config{}).RevokeUser(t.Context(), users[0].UserID)
	assert.ErrorContains(t, err, "maxmemory-policy allkeys-lru")
	eventually(t, "a login to warn of it", func() bool {
		create(t, b.open(t), newRecord("alice", time.Hour))
		return book.count("maxmemory-policy allkeys-lru") > 0
	})

	b.onEachMaster(t, "config", "set", "maxmemory-policy", "volatile-lru")
	assertRevokes(t, store, users)
}

func TestAnAllKeysPolicyWorksUntilItEvictsAlsoAfterARestartResetsTheCount(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t, "--maxmemory", "1gb", "--maxmemory-policy", "allkeys-lru", "--appendonly", "yes", "--appendfsync", "always")
	b := backendOn(single, server)
	store := b.open(t)
	r := create(t, store, newRecord("alice", time.Hour))
	assert.Len(t, list(t, store, "alice"), 1)

	require.NoError(t, b.redis(t).Del(t.Context(), b.Name+"u1:alice", b.Name+"m1:alice").Err())
	server.Kill(t)
	server.Restart(t)
	assertRevokes(t, store, []session.Record{r})
}

func TestTheContractHoldsUnderAVolatilePolicy(t *testing.T) {
	t.Parallel()
	b := evicting(t, single, "volatile-lru")
	b.onEachMaster(t, "config", "set", "maxmemory", "1gb")
	sessiontest.TestStore(t, func(t *testing.T) session.Store { return b.sibling().open(t) })
}

// ageSweep moves the last sweep into the past.
func (b backend) ageSweep(t *testing.T, client redis.UniversalClient, by time.Duration) {
	note, err := client.Get(t.Context(), b.Name+"s1:").Result()
	require.NoError(t, err)
	_, rest, _ := strings.Cut(note, " ")
	when := strconv.FormatInt(time.Now().Add(-by).UnixMilli(), 10)
	require.NoError(t, client.Set(t.Context(), b.Name+"s1:", when+" "+rest, 0).Err())
}

func TestLoginsSweepAwayTheMirrorsOfUsersWhoNeverReturn(t *testing.T) {
	t.Parallel()
	b := evicting(t, single, "volatile-lru")
	store, client := b.surveyed(t), b.redis(t)
	gone := create(t, store, newRecord("gone", time.Hour))
	create(t, store, newRecord("stays", time.Hour))
	require.NoError(t, store.Delete(t.Context(), gone.ID))
	assert.EqualValues(t, -1, client.TTL(t.Context(), b.Name+"m1:gone").Val())
	assert.Positive(t, client.TTL(t.Context(), b.Name+"u1:gone").Val(), "an older release would give it a TTL that is too short")

	b.ageSweep(t, client, 11*time.Minute)
	eventually(t, "a sweep", func() bool {
		create(t, store, newRecord("other", time.Hour))
		return client.Exists(t.Context(), b.Name+"m1:gone").Val() == 0
	})
	assert.EqualValues(t, 1, client.HLen(t.Context(), b.Name+"m1:stays").Val())
}

func TestAListAfterARollbackFindsWhatTheOlderReleaseCreated(t *testing.T) {
	t.Parallel()
	b := evicting(t, single, "volatile-lru")
	store, client := b.open(t), b.redis(t)
	flood(t, b, store, logInUsers("first", func(r session.Record) { create(t, store, r) }))
	list(t, store, "nobody")
	older := flood(t, b, store, logInUsers("older", func(r session.Record) { b.createAsFormat1(t, client, r) }))
	b.ageSweep(t, client, 2*time.Hour)
	assertRevokes(t, b.open(t), older)
}

func TestAListReadsAgainIfAnotherInstancesSweepEndsMeanwhile(t *testing.T) {
	t.Parallel()
	b := evicting(t, single, "volatile-lru")
	client, other, r := b.redis(t), b.open(t), newRecord("alice", time.Hour)
	b.createAsFormat1(t, client, r)
	require.NoError(t, client.Del(t.Context(), b.Name+"u1:alice").Err())
	store := b.hooked(t, func(cmd redis.Cmder) (err error) {
		if cmd.Name() == "info" {
			_, err = other.List(t.Context(), "nobody")
		}
		return err
	})
	assert.Len(t, list(t, store, "alice"), 1)
}

func TestASweepThatFailsOrIsSlowFailsListAndSaysWhy(t *testing.T) {
	t.Parallel()
	b, book := evicting(t, single, "volatile-lru").logged()
	var scanning atomic.Bool
	release := make(chan struct{})
	store := b.hooked(t, func(cmd redis.Cmder) error {
		if cmd.Name() != "scan" {
			return nil
		}
		scanning.Store(true)
		<-release
		return errInjected
	})
	eventually(t, "List to blame the sweep", func() bool {
		ctx, cancel := context.WithTimeout(t.Context(), shortTimeout)
		defer cancel()
		_, err := store.List(ctx, "alice")
		require.ErrorIs(t, err, context.DeadlineExceeded)
		return scanning.Load() && strings.Contains(err.Error(), "maxmemory-policy")
	})
	close(release)
	for range 5 {
		_, err := store.List(t.Context(), "alice")
		assert.ErrorIs(t, err, errInjected)
	}
	assert.Equal(t, 1, book.count("could not sweep"))
}

func TestAFullRedisStillLogsOutAndRevokes(t *testing.T) {
	t.Parallel()
	b := evicting(t, single, "noeviction")
	store := b.open(t)
	users := logInUsers("user", func(r session.Record) { create(t, store, r) })
	b.onEachMaster(t, "config", "set", "maxmemory", "1")
	require.ErrorContains(t, store.Create(t.Context(), newRecord("alice", time.Hour)), "OOM")
	assertRevokes(t, store, users)
}
