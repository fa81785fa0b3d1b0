//go:build linux

package stores

import (
	"cmp"
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// patientWAL has the docs' DSN for each driver, with a longer time-out.
var patientWAL = map[string]string{
	"":    "?_pragma=busy_timeout(60000)&_pragma=journal_mode(WAL)",
	mattn: "?_busy_timeout=60000&_journal_mode=WAL",
}

func TestAWriteThatWaitsForAnSQLiteFileStopsNoRead(t *testing.T) {
	eachWay(t, []kind{sqlite}, func(t *testing.T, b backend) {
		db := b.db(t, patientWAL[b.Driver])
		db.SetMaxOpenConns(1)
		store := b.sqlStore(t, db)
		r := create(t, store, newRecord("alice", time.Hour))
		other := b.db(t, patientWAL[b.Driver])
		other.SetMaxOpenConns(1)
		execAll(t, other, "BEGIN IMMEDIATE")

		updated := make(chan error, 1)
		go func() { updated <- store.Update(t.Context(), revised(r), r.Version) }()
		ctx, cancel := context.WithTimeout(t.Context(), patience/2)
		defer cancel()
		for range 20 {
			time.Sleep(5 * time.Millisecond)
			_, err := store.Get(ctx, r.ID)
			require.NoError(t, err)
		}
		assert.Empty(t, updated)
		execAll(t, other, "COMMIT")
		assert.NoError(t, <-updated)

		var timeout int
		require.NoError(t, db.QueryRow("PRAGMA busy_timeout").Scan(&timeout))
		assert.Equal(t, 60000, timeout, "the app's queries wait as long as before")
	})
}

func TestACallOnABusySQLiteFileReturnsWhenItsContextEnds(t *testing.T) {
	eachWay(t, []kind{sqlite}, func(t *testing.T, b backend) {
		patient := map[string]string{"": "?_pragma=busy_timeout(60000)", mattn: "?_busy_timeout=60000"}[b.Driver]
		store := b.sqlStore(t, b.db(t, patient))
		r := create(t, store, newRecord("alice", time.Hour))
		other := b.db(t, patient)
		other.SetMaxOpenConns(1)
		execAll(t, other, "BEGIN EXCLUSIVE")
		defer execAll(t, other, "COMMIT")
		assertEveryCallCanBeCancelled(t, store, r)
	})
}

func TestADatabaseInMemoryWorksWithADefaultPool(t *testing.T) {
	eachWay(t, []kind{sqlite}, func(t *testing.T, b backend) {
		db := openDB(t, cmp.Or(b.Driver, "sqlite"), ":memory:")
		execAll(t, db, "CREATE TABLE own (n INT)")
		store := b.sqlStore(t, db)
		r := create(t, store, newRecord("alice", time.Hour))
		parallel(8, func(i int) {
			for n := range 50 {
				_, err := db.Exec("INSERT INTO own VALUES (1)")
				assert.NoError(t, err)
				// An interrupted statement must not cost the connection.
				hurried, cancel := context.WithTimeout(t.Context(), time.Duration(n*i)*5*time.Microsecond)
				_, _ = store.DeleteExpired(hurried)
				cancel()
				_, err = store.Get(t.Context(), r.ID)
				assert.NoError(t, err)
			}
		})
	})
}

func TestThePoolOfASharedDatabaseInMemoryIsLeftAlone(t *testing.T) {
	t.Parallel()
	b := newBackend(t, sqlite)
	db := openDB(t, "sqlite", "file:"+b.Name+"?mode=memory&cache=shared")
	store := b.sqlStore(t, db)
	assert.True(t, live(t, store, create(t, store, newRecord("alice", time.Hour))))
	assert.Zero(t, db.Stats().MaxOpenConnections)
}

func TestABusySQLiteFileIsWaitedFor(t *testing.T) {
	t.Parallel()
	b := newBackend(t, sqlite)
	store := b.open(t)
	r := create(t, store, newRecord("alice", time.Hour))
	other := b.db(t, "?_pragma=busy_timeout(60000)")
	other.SetMaxOpenConns(1)
	execAll(t, other, "BEGIN EXCLUSIVE")

	ctx, cancel := context.WithTimeout(t.Context(), shortTimeout)
	defer cancel()
	_, err := store.Get(ctx, r.ID)
	assert.ErrorIs(t, err, context.DeadlineExceeded)

	updated := make(chan error, 1)
	go func() { updated <- store.Update(t.Context(), revised(r), r.Version) }()
	select {
	case err := <-updated:
		t.Fatalf("Update returned %v while the file was locked", err)
	case <-time.After(shortTimeout):
	}
	execAll(t, other, "COMMIT")
	assert.NoError(t, <-updated)
}
