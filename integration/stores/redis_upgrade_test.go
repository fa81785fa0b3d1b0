//go:build linux

package stores

import (
	"fmt"
	"net/url"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

// createAsReleased writes r as v0.1.0 and v0.2.0 leave it after an Update:
// its entry has a version that the record no longer shows.
func (b backend) createAsReleased(t *testing.T, client redis.UniversalClient, r session.Record) {
	index := b.Name + "u1:" + url.QueryEscape(r.UserID)
	require.NoError(t, client.HSet(t.Context(), index, fmt.Sprint(revised(r).Version, ":", r.ID), 0).Err())
	require.NoError(t, client.PExpire(t.Context(), index, time.Until(r.Deadline)+10*time.Minute).Err())
	value := fmt.Sprintf("%d %d %d %s\n%s", r.Version, r.ExpiresAt.UnixMilli(), r.Deadline.UnixMilli(), url.QueryEscape(r.UserID), r.Data)
	require.NoError(t, client.Set(t.Context(), b.Name+"r1:"+r.ID, value, time.Until(r.ExpiresAt)).Err())
}

// createInMirrorOnly writes r as v0.2.0 has it once Redis has evicted the index.
func (b backend) createInMirrorOnly(t *testing.T, client redis.UniversalClient, r session.Record) {
	b.createAsReleased(t, client, r)
	require.NoError(t, client.HSet(t.Context(), b.Name+"m1:"+url.QueryEscape(r.UserID), "0:"+r.ID, 0).Err())
	require.NoError(t, client.Del(t.Context(), b.Name+"u1:"+url.QueryEscape(r.UserID)).Err())
}

func TestASessionOfAnOlderReleaseOpensInOneRoundTripAndIsRevoked(t *testing.T) {
	eachWay(t, []kind{single, cluster}, func(t *testing.T, b backend) {
		client := b.redis(t)
		for user, write := range map[string]func(*testing.T, redis.UniversalClient, session.Record){
			"indexed": b.createAsReleased, "mirrored": b.createInMirrorOnly,
		} {
			r := newRecord(user, time.Hour)
			write(t, client, r)
			require.NoError(t, b.open(t).Update(t.Context(), revised(r), r.Version), "by an instance that has not read it")
			b, proxies := b.proxied(t)
			store := b.open(t)
			trips := fewestTrips(proxies, 10, func() { assert.True(t, live(t, store, r), user) })
			assert.LessOrEqual(t, trips, int64(min(len(proxies), 2)), "one to the record's master, and one to the index's")
			assertRevokes(t, b.open(t), []session.Record{r})
			assert.False(t, live(t, store, r), user)
		}
	})
}

func TestAnIndexIsReadWholeOnceForAllItsOlderSessionsAndNeverForNewOnes(t *testing.T) {
	t.Parallel()
	b := newBackend(t, single)
	var wholeReads atomic.Int32
	store := b.hooked(t, func(cmd redis.Cmder) error {
		if cmd.Name() == "hgetall" {
			wholeReads.Add(1)
		}
		return nil
	})
	client, writer := b.redis(t), b.open(t)
	var older []session.Record
	for i := range 10 {
		older = append(older, newRecord("alice", time.Hour))
		b.createAsReleased(t, client, older[i])
	}
	for _, r := range older {
		assert.True(t, live(t, store, r))
		assert.True(t, live(t, store, create(t, writer, newRecord("alice", time.Hour))))
	}
	assert.EqualValues(t, 1, wholeReads.Load())
}

func TestAMirrorGetsATTLThatOutlastsItsSessionsOrGoesIfItHasNone(t *testing.T) {
	each(t, []kind{single, cluster}, func(t *testing.T, b backend) {
		client, store := b.redis(t), b.open(t)
		for name, meet := range map[string]func(session.Record){
			"read": func(r session.Record) { live(t, store, r) },
			"list": func(r session.Record) { list(t, store, r.UserID) },
			"login": func(r session.Record) {
				short := newRecord(r.UserID, time.Hour)
				short.Deadline = short.ExpiresAt
				create(t, store, short)
			},
		} {
			r := newRecord(name, time.Hour)
			b.createInMirrorOnly(t, client, r)
			meet(r)
			eventually(t, "a TTL after a "+name, func() bool {
				return client.PTTL(t.Context(), b.Name+"m1:"+name).Val() > time.Until(r.Deadline)
			})
			assert.True(t, live(t, store, r))
		}

		require.NoError(t, client.HSet(t.Context(), b.Name+"m1:returning", "0:expired", 0).Err())
		create(t, store, newRecord("returning", time.Hour))
		eventually(t, "the mirror to go", func() bool { return client.Exists(t.Context(), b.Name+"m1:returning").Val() == 0 })
	})
}
