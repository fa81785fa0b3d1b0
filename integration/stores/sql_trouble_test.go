//go:build linux

package stores

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/integration/testserver"
)

var rowLockKinds = []kind{postgres, mariadb}

// holdLock runs a statement in a transaction that lasts until unlock, or the test's end.
func (b backend) holdLock(t *testing.T, statement string) (unlock func()) {
	tx, err := b.db(t, "").Begin()
	require.NoError(t, err)
	unlock = func() { _ = tx.Rollback() }
	t.Cleanup(unlock)
	_, err = tx.Exec(statement)
	require.NoError(t, err)
	return unlock
}

func (b backend) lockRow(t *testing.T, id string) (unlock func()) {
	return b.holdLock(t, "UPDATE "+b.Name+" SET deadline = deadline + 1 WHERE id = '"+id+"'")
}

// beforeMySQLGivesUp ends before a lock wait does, after which a blocked call would get its turn.
func beforeMySQLGivesUp(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 40*time.Second)
	t.Cleanup(cancel)
	return ctx
}

func TestALockedRowHoldsUpOnlyTheCallsThatNeedItHoweverManyTheyAre(t *testing.T) {
	withAndWithoutBatch(t, rowLockKinds, func(t *testing.T, b backend) {
		store, ctx := b.open(t), beforeMySQLGivesUp(t)
		others, locked := createMany(t, store, "", 40), create(t, store, newRecord("", time.Hour))
		unlock := b.lockRow(t, locked.ID)

		var blocked sync.WaitGroup
		var returned atomic.Int32
		parallel(len(others), func(i int) {
			blocked.Go(func() {
				assert.NoError(t, store.Delete(t.Context(), locked.ID))
				returned.Add(1)
			})
			blocked.Go(func() { _ = store.Update(t.Context(), revised(locked), locked.Version) })
			assert.NoError(t, store.Delete(ctx, others[i].ID))
			assert.NoError(t, store.Create(ctx, newRecord("alice", time.Hour)))
			_, err := store.Get(ctx, others[i].ID)
			assert.ErrorIs(t, err, session.ErrNotFound)
		})
		assert.Zero(t, returned.Load(), "a logout returned while its row was there")
		unlock()
		blocked.Wait()
		assert.False(t, live(t, store, locked))
	})
}

func TestASweepPassesOverALockedRow(t *testing.T) {
	each(t, rowLockKinds, func(t *testing.T, b backend) {
		// On a small table MySQL prefers a scan, which would meet a live row's lock too.
		for _, expired := range []int{3, 450} {
			b, db := b.sibling(), b.db(t, "")
			store := b.sqlStore(t, db)
			fill(t, b, db, expired, -time.Hour)
			execAll(t, db, fmt.Sprintf("INSERT INTO %s VALUES ('8oldest', NULL, 1, 1, 1, ''), ('8live', NULL, 1, %d, 1, '')",
				b.Name, time.Now().Add(time.Hour).UnixMilli()))
			b.lockRow(t, "8oldest")
			b.lockRow(t, "8live")
			n, err := store.DeleteExpired(beforeMySQLGivesUp(t))
			assert.NoError(t, err)
			assert.EqualValues(t, expired, n)
		}
	})
}

func TestDeleteAllEndsEveryOtherSessionAndThenWaitsForALockedRow(t *testing.T) {
	each(t, rowLockKinds, func(t *testing.T, b backend) {
		db := b.db(t, "")
		store, r := b.sqlStore(t, db), newRecord("alice", time.Hour)
		r.ID = "0" // the first
		create(t, store, r)
		fill(t, b, db, 450, time.Hour)
		unlock := b.lockRow(t, r.ID)

		deleted := make(chan error, 1)
		go func() { deleted <- store.DeleteAll(t.Context()) }()
		eventually(t, "the other rows to go", func() bool { return countRows(t, b, db) == 1 })
		assert.NoError(t, store.Create(beforeMySQLGivesUp(t), newRecord("bob", time.Hour)))
		assert.Empty(t, deleted)
		unlock()
		assert.NoError(t, <-deleted)
		assert.False(t, live(t, store, r))
	})
}

func TestWithBatchTheReadsThatMetAStallTakeFewStatements(t *testing.T) {
	t.Parallel()
	b := newBackend(t, postgres)
	b.Batch = true
	var statements atomic.Int32
	db := b.spiedDB(t, func(string, []driver.NamedValue) error { statements.Add(1); return nil })
	db.SetMaxOpenConns(2)
	store := b.sqlStore(t, db)
	r := create(t, b.open(t), newRecord("", time.Hour))
	unlock := b.holdLock(t, "LOCK TABLE "+b.Name)

	statements.Store(0)
	var reads sync.WaitGroup
	for range 200 { // The stall lasts over a second.
		reads.Go(func() {
			_, err := store.Get(t.Context(), r.ID)
			assert.NoError(t, err)
		})
		time.Sleep(6 * time.Millisecond)
	}
	unlock()
	reads.Wait()
	assert.Less(t, statements.Load(), int32(10))
}

func TestAReadWhoseCallerGaveUpCostsNoConnection(t *testing.T) {
	t.Parallel()
	b, proxies := newBackend(t, postgres).proxied(t)
	db := b.db(t, "")
	db.SetMaxOpenConns(1)
	store := b.sqlStore(t, db)
	process := func() (pid int) {
		require.NoError(t, db.QueryRow("SELECT pg_backend_pid()").Scan(&pid))
		return pid
	}
	// A busy machine may take more than the second that the statement is given.
	eventually(t, "the connection to outlive a read", func() bool {
		before := process()
		proxies[0].Delay(50 * time.Millisecond)
		ctx, cancel := context.WithTimeout(t.Context(), 25*time.Millisecond)
		defer cancel()
		trips := proxies[0].RoundTrips()
		_, err := store.Get(ctx, "id")
		require.ErrorIs(t, err, context.DeadlineExceeded)
		proxies[0].Delay(0)
		return process() == before && proxies[0].RoundTrips() > trips+1
	})
}

// demote leaves n of db's connections as on a server that a failover has made
// read-only. New ones reach the primary.
func demote(t *testing.T, db *sql.DB, n int) {
	var held []*sql.Tx
	for range n {
		tx, err := db.BeginTx(t.Context(), nil)
		require.NoError(t, err)
		_, err = tx.Exec("SET default_transaction_read_only = on")
		require.NoError(t, err)
		held = append(held, tx)
	}
	for _, tx := range held {
		require.NoError(t, tx.Commit())
	}
}

func TestAFailoverBehindAPoolThatTakesConnectionsBackFailsNoLogout(t *testing.T) {
	t.Parallel()
	logOut := func(t *testing.T, b backend, db *sql.DB, demoted int) {
		for _, b.Batch = range []bool{false, true} {
			store := b.sqlStore(t, db)
			records := createMany(t, b.open(t), "alice", 8)
			demote(t, db, demoted)
			parallel(len(records), func(i int) {
				assert.NoError(t, store.Update(t.Context(), revised(records[i]), records[i].Version))
				assert.NoError(t, store.Delete(t.Context(), records[i].ID))
			})
			assert.False(t, live(t, store, records[0]))
		}
	}
	t.Run("pgxpool", func(t *testing.T) {
		b := newBackend(t, postgres)
		pool, err := pgxpool.New(t.Context(), testserver.PostgresDSN(b.Addrs[0])+"&pool_max_conns=20")
		require.NoError(t, err)
		defer pool.Close()
		db := stdlib.OpenDBFromPool(pool)
		defer func() { _ = db.Close() }()
		logOut(t, b, db, 20)
	})
	t.Run("PgBouncer", func(t *testing.T) {
		// Its default of 20 connections is more than the store uses at a time.
		b := newBackend(t, postgres)
		b.Driver, b.Addrs = libPQ, []string{testserver.PgBouncer(t, b.Addrs[0], "default_pool_size = 20").Addr}
		logOut(t, b, b.db(t, "&binary_parameters=yes"), 20)
	})
}

// assertWaitsForAConnection takes every connection that the server allows db.
func assertWaitsForAConnection(t *testing.T, b backend, db *sql.DB, refusal string) {
	store := b.sqlStore(t, db)
	var taken []*sql.Conn
	for {
		conn, err := db.Conn(t.Context())
		if err != nil {
			require.ErrorContains(t, err, refusal)
			break
		}
		taken = append(taken, conn)
	}
	created := make(chan error, 1)
	go func() { created <- store.Create(t.Context(), newRecord("alice", time.Hour)) }()
	time.Sleep(shortTimeout)
	for _, conn := range taken {
		require.NoError(t, conn.Close())
	}
	assert.NoError(t, <-created)
}

func TestEveryLimitOnConnectionsIsWaitedFor(t *testing.T) {
	t.Parallel()
	t.Run("MySQL", func(t *testing.T) {
		b := backendOn(mariadb, testserver.MariaDB(t, "--max-connections=12", "--max-user-connections=3"))
		admin := b.db(t, "")
		for user, limit := range map[string]int{"e1203": 0, "e1226": 2, "e1040": 100} {
			execAll(t, admin, fmt.Sprintf("CREATE USER %s@'127.0.0.1' WITH MAX_USER_CONNECTIONS %d", user, limit),
				"GRANT ALL ON test.* TO "+user+"@'127.0.0.1'")
			db := openDB(t, "mysql", user+"@tcp("+b.Addrs[0]+")/test")
			assertWaitsForAConnection(t, b, db, user[1:])
			require.NoError(t, db.Close())
		}
	})
	t.Run("PostgreSQL", func(t *testing.T) {
		b := newBackend(t, postgres)
		execAll(t, b.db(t, ""), "CREATE ROLE "+b.Name+" LOGIN CONNECTION LIMIT 2", "GRANT CREATE ON SCHEMA public TO "+b.Name)
		assertWaitsForAConnection(t, b, b.db(t, "&user="+b.Name), "53300")
	})
	t.Run("PgBouncer", func(t *testing.T) {
		b := newBackend(t, postgres)
		b.Addrs = []string{testserver.PgBouncer(t, b.Addrs[0], "max_client_conn = 3").Addr}
		assertWaitsForAConnection(t, b, b.db(t, "&default_query_exec_mode=exec"), "max_client_conn")
	})
}

type panickingWriter struct{ called *atomic.Bool }

func (w panickingWriter) Write([]byte) (int, error) {
	w.called.Store(true)
	panic("in the log handler")
}

func TestPanicsInTheDriverAndTheLogHandlerEndNeitherTheProcessNorTheSweeps(t *testing.T) {
	t.Parallel()
	b := newBackend(t, sqlite)
	var logged, mended atomic.Bool
	b.log = slog.New(slog.NewTextHandler(panickingWriter{&logged}, nil))
	spied := b.spiedDB(t, func(query string, _ []driver.NamedValue) error {
		if strings.HasPrefix(query, "DELETE") && !mended.Load() {
			panic("in the driver")
		}
		return nil
	})
	spied.SetMaxOpenConns(1) // It must get its connection back.
	store, db := b.sqlStore(t, spied), b.db(t, "?_pragma=busy_timeout(60000)")
	parallel(8, func(int) { assert.ErrorContains(t, store.Delete(t.Context(), "id"), "panic: in the driver") })
	create(t, store, newRecord("", -time.Hour))
	eventually(t, "the sweep to log its failure", logged.Load)

	mended.Store(true)
	fill(t, b, db, 3, -time.Hour)
	eventually(t, "a later sweep", func() bool {
		require.NoError(t, store.Delete(t.Context(), create(t, store, newRecord("", time.Hour)).ID))
		return countRows(t, b, db) == 0
	})
}
