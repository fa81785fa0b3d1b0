//go:build linux

package stores

import (
	"testing"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/redisstore"
	"github.com/session/session/sessiontest"
)

func newRedisSessions(addr string, keys [][]byte) (*session.Manager, error) {
	client := redis.NewClient(&redis.Options{Addr: addr})
	store, err := redisstore.New(client, redisstore.Config{Prefix: "shop:session:", Batch: true})
	if err != nil {
		return nil, err
	}
	return session.New(session.Config{Store: store, SigningKeys: keys})
}

func TestTheRedisSetUpInTheDocsSharesALoginBetweenInstances(t *testing.T) {
	t.Parallel()
	addr, keys := newBackend(t, single).Addrs[0], [][]byte{oldSealKey}
	first, err := newRedisSessions(addr, keys)
	require.NoError(t, err)
	second, err := newRedisSessions(addr, keys)
	require.NoError(t, err)
	ctx := sessiontest.Context(t, second, sessiontest.Login(t, first, "alice")...)
	assert.Equal(t, "alice", second.From(ctx).UserID())
}
