//go:build linux

package stores

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

type countingStore interface {
	session.Store
	Count(context.Context) (session.Counts, error)
}

func assertCounts(t *testing.T, store countingStore, want session.Counts) {
	t.Helper()
	got, err := store.Count(t.Context())
	require.NoError(t, err)
	assert.Equal(t, want, got)
}

func TestCountGivesTheStoresOwnSessionsThatHaveNotEnded(t *testing.T) {
	eachWay(t, allKinds, func(t *testing.T, b backend) {
		store := b.open(t).(countingStore)
		assertCounts(t, store, session.Counts{})
		createMany(t, store, "", 12) // enough to reach each master of a cluster
		records := createMany(t, store, "alice", 10)
		create(t, store, newRecord(strings.Repeat("セ", 85), time.Hour))
		require.NoError(t, store.Delete(t.Context(), records[0].ID))
		expired := revised(records[1])
		expired.ExpiresAt = time.Now().Add(-time.Second)
		require.NoError(t, store.Update(t.Context(), expired, records[1].Version))
		b.Name += "r1" // This prefix starts as the store's keys do.
		create(t, b.open(t), newRecord("bob", time.Hour))

		assertCounts(t, store, session.Counts{LoggedIn: 9, Guests: 12})
	})
}

func TestCountGoesThroughARedisOfManyKeys(t *testing.T) {
	t.Parallel()
	b := evicting(t, single, "noeviction")
	b.Batch = true
	store := b.open(t).(countingStore)
	parallel(50, func(int) { createMany(t, store, "", 30) })
	assertCounts(t, store, session.Counts{Guests: 1500})
}
