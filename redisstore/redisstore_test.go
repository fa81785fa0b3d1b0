package redisstore_test

import (
	"context"
	"errors"
	"net"
	"testing"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/redisstore"
)

// The tests that need a server are in the integration module.

var errOffline = errors.New("this test has no network")

func offline(context.Context, string, string) (net.Conn, error) { return nil, errOffline }

func cluster(opts redis.ClusterOptions) *redis.ClusterClient {
	opts.Dialer = offline
	return redis.NewClusterClient(&opts)
}

func TestNewRefusesAClientThatCouldReadStaleData(t *testing.T) {
	for _, tc := range []struct {
		client redis.UniversalClient
		want   string
	}{
		{cluster(redis.ClusterOptions{ReadOnly: true}), "ReadOnly"},
		{cluster(redis.ClusterOptions{RouteByLatency: true}), "RouteByLatency"},
		{cluster(redis.ClusterOptions{RouteRandomly: true}), "RouteRandomly"},
		{redis.NewFailoverClusterClient(&redis.FailoverOptions{ReplicaOnly: true, Dialer: offline}), "ReplicaOnly"},
		{redis.NewRing(&redis.RingOptions{Dialer: offline}), "*redis.Ring"},
	} {
		_, err := redisstore.New(tc.client, redisstore.Config{})
		assert.ErrorContains(t, err, "session: redisstore: ")
		assert.ErrorContains(t, err, tc.want)
		assert.NoError(t, tc.client.Close())
	}
}

func TestNewRefusesANilClient(t *testing.T) {
	for _, client := range []redis.UniversalClient{nil, (*redis.Client)(nil), (*redis.ClusterClient)(nil)} {
		_, err := redisstore.New(client, redisstore.Config{})
		assert.ErrorContains(t, err, "the client is nil")
	}
}

func TestAnUnreachableServerFailsCallsButNotNew(t *testing.T) {
	client := redis.NewClient(&redis.Options{Dialer: offline, DialerRetries: 1, MaxRetries: -1})
	defer func() { _ = client.Close() }()
	store, err := redisstore.New(client, redisstore.Config{})
	require.NoError(t, err)

	_, err = store.Get(t.Context(), "id")
	assert.ErrorIs(t, err, errOffline)
	assert.NotErrorIs(t, err, session.ErrNotFound)
	_, err = store.List(t.Context(), "alice")
	assert.ErrorIs(t, err, errOffline)
	assert.ErrorIs(t, store.DeleteAll(t.Context()), errOffline)
}
