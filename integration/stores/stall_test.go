//go:build linux

package stores

import (
	"context"
	"database/sql/driver"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/integration/testserver"
	"github.com/session/session/redisstore"
)

// stallWrites takes the lock of CREATE INDEX, of mysqldump, or of another writer to
// an SQLite file. Each lets reads through.
func (b backend) stallWrites(t *testing.T) (resume func()) {
	statements := map[kind][2]string{
		postgres: {"BEGIN; LOCK TABLE " + b.Name + " IN SHARE MODE", "ROLLBACK"},
		mariadb:  {"LOCK TABLES " + b.Name + " READ LOCAL", "UNLOCK TABLES"},
		sqlite:   {"PRAGMA busy_timeout = 60000; BEGIN IMMEDIATE", "ROLLBACK"},
	}[b.Kind]
	conn, err := b.db(t, "").Conn(t.Context())
	require.NoError(t, err)
	_, err = conn.ExecContext(t.Context(), statements[0])
	require.NoError(t, err)
	resume = sync.OnceFunc(func() {
		_, err := conn.ExecContext(context.Background(), statements[1])
		assert.NoError(t, err)
		assert.NoError(t, conn.Close())
	})
	t.Cleanup(resume)
	return resume
}

// assertNoLateWrite has writes wait in a stall. Every other one gives up just before its end.
func assertNoLateWrite(t *testing.T, store, judge session.Store, creates bool, stall func() (resume func())) {
	// Redis tells the time by a record's TTL, which lags by the delay of the record's last write.
	var lag time.Duration
	records := make([]session.Record, 8)
	for i := range records {
		start := time.Now()
		records[i] = create(t, store, newRecord("alice", time.Hour))
		if _, onRedis := store.(*redisstore.Store); onRedis {
			lag = max(lag, time.Since(start))
		}
	}
	for _, r := range records { // Drivers prepare their statements now, and Redis loads its script.
		require.NoError(t, store.Update(t.Context(), r, r.Version))
	}
	late := newRecord("", time.Hour)
	resume := stall()
	var hasty, patient sync.WaitGroup
	ctx, cancel := context.WithTimeout(t.Context(), shortTimeout)
	defer cancel()
	for i, r := range records {
		if i%2 == 0 {
			hasty.Go(func() { assert.Error(t, store.Update(ctx, revised(r), r.Version)) })
			continue
		}
		records[i] = revised(r)
		patient.Go(func() { assert.NoError(t, store.Update(t.Context(), records[i], r.Version)) })
	}
	if creates {
		hasty.Go(func() { assert.Error(t, store.Create(ctx, late)) })
	}
	hasty.Wait()
	time.Sleep(lag + shortTimeout/4)
	resume()
	patient.Wait()

	time.Sleep(shortTimeout / 2) // Nothing shows when the server has dropped a write.
	for _, r := range records {
		assertHolds(t, judge, r)
	}
	assert.False(t, live(t, judge, late))
}

func TestAWriteThatFailedBehindALockIsNotAppliedLater(t *testing.T) {
	eachWay(t, sqlKinds, func(t *testing.T, b backend) {
		store, judge := b.pooled(t, map[kind]string{sqlite: patientWAL[b.Driver]}[b.Kind]), b.open(t)
		assertNoLateWrite(t, store, judge, true, func() func() { return b.stallWrites(t) })
		if b.Kind != sqlite {
			assertNoLateWrite(t, store, judge, false, func() func() {
				return b.holdLock(t, "SELECT 1 FROM "+b.Name+" FOR UPDATE")
			})
		}
	})
}

func TestAWriteThatFailedOnAFrozenServerIsNotAppliedLater(t *testing.T) {
	eachAlone(t, []kind{single, cluster, postgres, mariadb}, inEachWay(func(t *testing.T, b backend) {
		store := b.open(t)
		fillPool(t, store)
		assertNoLateWrite(t, store, b.open(t), b.sqlConfig().Dialect != "", func() func() {
			return b.fault(t, (*testserver.Server).Freeze, (*testserver.Server).Thaw)
		})
	}))
}

// A busy machine can pause a write after the store's last look at its context.
func TestAWriteThatFailedOnItsWayToTheServerIsNotAppliedLater(t *testing.T) {
	each(t, sqlKinds, func(t *testing.T, b backend) {
		judge := b.open(t)
		r, late := create(t, judge, newRecord("alice", time.Hour)), newRecord("bob", time.Hour)
		var pause sync.Mutex
		store := b.sqlStore(t, b.wrappedDB(t, "", func(conn driver.Conn) driver.Conn { return pausedConn{conn, &pause} }))
		failLate := func(write func(context.Context) error) {
			pause.Lock()
			defer pause.Unlock()
			ctx, cancel := context.WithTimeout(t.Context(), shortTimeout)
			defer cancel()
			assert.ErrorIs(t, write(ctx), context.DeadlineExceeded)
			time.Sleep(shortTimeout / 4)
		}
		// Each second write takes its turn after the first, and conflicts if that was applied.
		failLate(func(ctx context.Context) error { return store.Update(ctx, revised(r), r.Version) })
		assert.NoError(t, store.Update(t.Context(), revised(r), r.Version))
		failLate(func(ctx context.Context) error { return store.Create(ctx, late) })
		assert.NoError(t, store.Create(t.Context(), revised(late)))
	})
}

func TestARenewOrLoginThatFailedInAStallLeavesTheUserLoggedIn(t *testing.T) {
	each(t, rowLockKinds, func(t *testing.T, b backend) {
		store := b.open(t)
		a, hasty := newApp(t, store, session.Config{}), newApp(t, store, session.Config{StoreTimeout: 2 * shortTimeout})
		for _, path := range []string{"/renew", "/login=alice"} {
			cookie, id := a.login("alice")
			unlock := b.lockRow(t, id)
			assert.Equal(t, http.StatusServiceUnavailable, hasty.try(cookie, path).status)
			unlock()
			b.lockRow(t, id)() // This waits behind the store's write.
			assert.Equal(t, "alice", a.user(cookie), path)
		}
	})
}

// In a bubble the app's clock stands still, while the server's goes on.
func TestAWriteSucceedsThoughTheServersClockHasRunAhead(t *testing.T) {
	each(t, []kind{single, postgres, mariadb, sqlite}, func(t *testing.T, b backend) {
		synctest.Test(t, func(t *testing.T) {
			r := create(t, b.open(t), newRecord("alice", time.Hour))
			store := b.open(t)
			for pause := syscall.NsecToTimespec(int64(2 * shortTimeout)); syscall.Nanosleep(&pause, &pause) != nil; {
				continue // A signal has interrupted it.
			}
			ctx, cancel := context.WithTimeout(t.Context(), shortTimeout)
			defer cancel()
			next := revised(r)
			require.NoError(t, store.Update(ctx, next, r.Version))
			assertHolds(t, store, next)
		})
	})
}

func TestWhileADatabaseReadsButDoesNotWriteReadsGoOn(t *testing.T) {
	withAndWithoutBatch(t, rowLockKinds, func(t *testing.T, b backend) {
		db := b.db(t, "")
		db.SetMaxOpenConns(4)
		store := b.sqlStore(t, db)
		records := createMany(t, b.open(t), "alice", 6)
		resume := b.stallWrites(t)
		var writes sync.WaitGroup
		for _, r := range records {
			writes.Go(func() { assert.NoError(t, store.Create(t.Context(), newRecord("", time.Hour))) })
			writes.Go(func() { _ = store.Update(t.Context(), revised(r), r.Version) })
			writes.Go(func() { assert.NoError(t, store.Delete(t.Context(), r.ID)) })
			time.Sleep(20 * time.Millisecond) // so that they share no statement
		}
		_, errGet := store.Get(beforeMySQLGivesUp(t), records[0].ID)
		assert.NoError(t, errGet)
		resume()
		writes.Wait()
	})
}

func TestInWALModeAReadDoesNotWaitForAWrite(t *testing.T) {
	t.Parallel()
	b := newBackend(t, sqlite)
	execAll(t, b.db(t, ""), "PRAGMA journal_mode = WAL")
	writing, read := make(chan struct{}), make(chan struct{})
	store := b.sqlStore(t, b.spiedDB(t, func(query string, _ []driver.NamedValue) error {
		if strings.HasPrefix(query, "UPDATE") {
			close(writing)
			<-read // as for a slow disk
		}
		return nil
	}))
	r := create(t, store, newRecord("alice", time.Hour))
	updated := make(chan error, 1)
	go func() { updated <- store.Update(t.Context(), revised(r), r.Version) }()
	<-writing
	ctx, cancel := context.WithTimeout(t.Context(), patience/2)
	defer cancel()
	_, err := store.Get(ctx, r.ID)
	assert.NoError(t, err)
	close(read)
	assert.NoError(t, <-updated)
}

func TestWritesToAReadOnlyDatabaseCostFewConnectionsAndSayWhy(t *testing.T) {
	withAndWithoutBatch(t, []kind{postgres}, func(t *testing.T, b backend) {
		admin := b.db(t, "")
		execAll(t, admin, "CREATE ROLE "+b.Name+" LOGIN SUPERUSER")
		var opened atomic.Int32
		db := b.wrappedDB(t, "&user="+b.Name, func(conn driver.Conn) driver.Conn { opened.Add(1); return conn })
		store := b.sqlStore(t, db)
		r := create(t, b.open(t), newRecord("alice", time.Hour))
		execAll(t, admin, "ALTER ROLE "+b.Name+" SET default_transaction_read_only = on")
		db.SetMaxIdleConns(0)
		db.SetMaxIdleConns(16)

		opened.Store(0)
		parallel(100, func(i int) {
			assert.ErrorContains(t, store.Create(t.Context(), newRecord("bob", time.Hour)), "read-only")
			assert.ErrorContains(t, store.Update(t.Context(), revised(r), r.Version), "read-only")
			assertHolds(t, store, r)
			assert.ErrorContains(t, store.Delete(t.Context(), r.ID), "read-only")
		})
		assert.Less(t, opened.Load(), int32(300), "for 300 writes")

		// The pool is full of read-only connections, and new ones write.
		parallel(16, func(int) { assertHolds(t, store, r) })
		execAll(t, admin, "ALTER ROLE "+b.Name+" RESET ALL")
		parallel(16, func(int) { assert.NoError(t, store.Create(t.Context(), newRecord("bob", time.Hour))) })
	})
}

func TestTheErrorsOfAClosedClientMatchErrClosed(t *testing.T) {
	eachWay(t, allKinds, func(t *testing.T, b backend) {
		var store countingStore
		var closeClient func() error
		if b.sqlConfig().Dialect == "" {
			client := b.redis(t)
			store, closeClient = b.redisStore(t, client), client.Close
		} else {
			db := b.db(t, "")
			store, closeClient = b.sqlStore(t, db), db.Close
		}
		r := create(t, store, newRecord("alice", time.Hour))
		require.NoError(t, closeClient())
		parallel(8, func(int) {
			_, errGet := store.Get(t.Context(), r.ID)
			_, errList := store.List(t.Context(), "alice")
			_, errCount := store.Count(t.Context())
			for i, err := range []error{
				errGet, errList, errCount, store.Create(t.Context(), newRecord("bob", time.Hour)),
				store.Update(t.Context(), revised(r), r.Version), store.Delete(t.Context(), r.ID), store.DeleteAll(t.Context()),
			} {
				assert.ErrorIs(t, err, net.ErrClosed, "call %d", i)
			}
		})
	})
}
