//go:build linux

package stores

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"os"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/sqlstore"
)

func execAll(t *testing.T, db *sql.DB, statements ...string) {
	t.Helper()
	for _, statement := range statements {
		_, err := db.ExecContext(t.Context(), statement)
		require.NoError(t, err, statement)
	}
}

// countRows waits while a sweep has an SQLite file locked.
func countRows(t *testing.T, b backend, db *sql.DB) (n int) {
	t.Helper()
	eventually(t, "a count of the rows", func() bool { return db.QueryRow("SELECT COUNT(*) FROM "+b.Name).Scan(&n) == nil })
	return n
}

// fill adds n rows that expire after life, four for each user.
func fill(t *testing.T, b backend, db *sql.DB, n int, life time.Duration) {
	t.Helper()
	source := map[kind]string{
		postgres: "SELECT md5(random()::text)::bytea, ('user' || n / 4)::bytea, 1, %[2]d + n %% 1000, %[2]d + 1000, '' FROM generate_series(1, %[1]d) n",
		mariadb: "SELECT LEFT(SHA2(CONCAT(n, RAND()), 256), 32), CONCAT('user', n DIV 4), 1, %[2]d + n %% 1000, %[2]d + 1000, '' " +
			"FROM JSON_TABLE(CONCAT('[0', REPEAT(',0', %[1]d - 1), ']'), '$[*]' COLUMNS (n FOR ORDINALITY)) numbers",
		sqlite: "WITH RECURSIVE s(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM s WHERE n < %[1]d) " +
			"SELECT randomblob(32), CAST('user' || (n / 4) AS BLOB), 1, %[2]d + n %% 1000, %[2]d + 1000, x'' FROM s",
	}[b.Kind]
	execAll(t, db, "INSERT INTO "+b.Name+" "+fmt.Sprintf(source, n, time.Now().Add(life).UnixMilli()))
}

func TestExpiredRowsGoByThemselves(t *testing.T) {
	each(t, sqlKinds, func(t *testing.T, b backend) {
		db := b.db(t, "")
		store := b.sqlStore(t, db)
		fill(t, b, db, 1000, -time.Hour)
		fill(t, b, db, 10, time.Hour)
		create(t, store, newRecord("alice", 500*time.Millisecond))
		eventually(t, "the first sweep", func() bool { return countRows(t, b, db) <= 11 })
		eventually(t, "a later sweep", func() bool {
			require.NoError(t, store.Delete(t.Context(), create(t, store, newRecord("", time.Hour)).ID))
			return countRows(t, b, db) == 10
		})
	})
}

func TestDeleteExpiredCountsEachRowOnceAcrossInstances(t *testing.T) {
	each(t, sqlKinds, func(t *testing.T, b backend) {
		db := b.db(t, "")
		stores := []*sqlstore.Store{b.sqlStore(t, db), b.sqlStore(t, b.db(t, ""))}
		fill(t, b, db, 1050, -time.Hour)
		fill(t, b, db, 10, time.Hour)
		var total atomic.Int64
		parallel(len(stores), func(i int) {
			n, err := stores[i].DeleteExpired(t.Context())
			assert.NoError(t, err)
			total.Add(n)
		})
		assert.EqualValues(t, 1050, total.Load())
		assert.Equal(t, 10, countRows(t, b, db))
	})
}

func TestASweepSparesARowThatWasExtendedAfterItWasSelected(t *testing.T) {
	t.Parallel()
	b := newBackend(t, postgres)
	db := b.db(t, "")
	store := b.sqlStore(t, b.spiedDB(t, func(query string, _ []driver.NamedValue) (err error) {
		if strings.Contains(query, "ORDER BY expires_at") {
			_, err = db.Exec("UPDATE " + b.Name + " SET expires_at = expires_at + 7200000")
		}
		return err
	}))
	fill(t, b, db, 1, -time.Hour)
	n, err := store.DeleteExpired(t.Context())
	require.NoError(t, err)
	assert.Zero(t, n)
}

func TestAnSQLDeleteAllThatIsCutShortKeepsItsProgress(t *testing.T) {
	each(t, sqlKinds, func(t *testing.T, b backend) {
		db := b.db(t, "")
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		store := b.sqlStore(t, b.spiedDB(t, func(query string, _ []driver.NamedValue) error {
			if strings.HasPrefix(query, "DELETE") {
				cancel()
			}
			return nil
		}))
		fill(t, b, db, 1000, time.Hour)
		require.ErrorIs(t, store.DeleteAll(ctx), context.Canceled)
		assert.Equal(t, 800, countRows(t, b, db))
		require.NoError(t, store.DeleteAll(t.Context()))
		assert.Zero(t, countRows(t, b, db))
	})
}

func TestAWriteThatLosesADeadlockIsTriedAgain(t *testing.T) {
	eachAlone(t, []kind{postgres, mariadb}, func(t *testing.T, b backend) {
		db := b.db(t, "")
		store := b.sqlStore(t, b.refusingDB(t, "", "SKIP LOCKED")) // so that it waits while it holds locks
		execAll(t, db, "INSERT INTO "+b.Name+" VALUES ('a', NULL, 1, 1, 1, ''), ('b', NULL, 1, 2, 2, ''), ('c', NULL, 1, 3, 3, '')")
		begin := func() *sql.Tx {
			tx, err := db.BeginTx(t.Context(), nil)
			require.NoError(t, err)
			t.Cleanup(func() { _ = tx.Rollback() })
			return tx
		}
		lock := func(tx *sql.Tx, id string) error {
			_, err := tx.Exec("UPDATE " + b.Name + " SET version = version + 1 WHERE id = '" + id + "'")
			return err
		}
		gate, rival := begin(), begin()
		// MariaDB gives up the smaller transaction, PostgreSQL the first to check.
		waiting := "SELECT COUNT(*) FROM information_schema.innodb_trx WHERE trx_state = 'LOCK WAIT'"
		if b.Kind == postgres {
			waiting = "SELECT COUNT(*) FROM pg_locks WHERE NOT granted"
			_, err := rival.Exec("SET LOCAL deadlock_timeout = '1min'")
			require.NoError(t, err)
		}
		awaitWaiters := func(want int, what string) {
			eventually(t, what, func() bool {
				time.Sleep(150 * time.Millisecond) // MariaDB refreshes this table only when it is left alone.
				var n int
				return db.QueryRow(waiting).Scan(&n) == nil && n >= want
			})
		}
		require.NoError(t, lock(gate, "b"))
		for range 20 {
			require.NoError(t, lock(rival, "c"))
		}

		deleted, locked := make(chan error, 1), make(chan error, 1)
		go func() { deleted <- store.DeleteAll(t.Context()) }()
		awaitWaiters(1, "DeleteAll to hold a and wait for b")
		go func() { locked <- lock(rival, "a") }()
		awaitWaiters(2, "its rival to wait for a")
		require.NoError(t, gate.Rollback()) // DeleteAll goes on to c, and so closes the circle.
		require.NoError(t, <-locked)
		require.NoError(t, rival.Commit())
		assert.NoError(t, <-deleted)
		assert.Zero(t, countRows(t, b, db))
	})
}

func TestAWriteIsNotRepeatedWhenADriverWronglyCallsItUnsent(t *testing.T) {
	t.Parallel()
	b := newBackend(t, postgres)
	other := b.open(t)
	r := create(t, other, newRecord("alice", time.Hour))
	next := revised(r)
	var failed atomic.Bool
	store := b.sqlStore(t, b.spiedDB(t, func(query string, _ []driver.NamedValue) error {
		if !strings.HasPrefix(query, "UPDATE") || failed.Swap(true) {
			return nil
		}
		assert.NoError(t, other.Update(t.Context(), revised(next), next.Version))
		return driver.ErrBadConn
	}))
	err := store.Update(t.Context(), next, r.Version)
	assert.ErrorIs(t, err, driver.ErrBadConn)
	assert.NotErrorIs(t, err, session.ErrConflict)
}

func TestABurstTakesOnlyAPartOfAnUnboundedPool(t *testing.T) {
	t.Parallel()
	b := newBackend(t, postgres)
	db := b.db(t, "")
	db.SetMaxIdleConns(100) // so that the pool keeps all that it opens
	store := b.sqlStore(t, db)
	parallel(128, func(int) { assert.NoError(t, store.Delete(t.Context(), "id")) })
	assert.LessOrEqual(t, db.Stats().OpenConnections, 16)
}

// Set SESSION_TEST_ROWS=1000000 to check the plans for a large table.
func TestEveryQueryUsesAnIndex(t *testing.T) {
	rows, err := strconv.Atoi(cmp.Or(os.Getenv("SESSION_TEST_ROWS"), "5000"))
	require.NoError(t, err)
	each(t, sqlKinds, func(t *testing.T, b backend) {
		var mu sync.Mutex
		seen := make(map[string][]any)
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		spied := b.spiedDB(t, func(query string, args []driver.NamedValue) error {
			mu.Lock()
			defer mu.Unlock()
			if _, ok := seen[query]; !ok && strings.Contains(query, "WHERE") {
				for _, arg := range args {
					seen[query] = append(seen[query], arg.Value)
				}
			}
			if strings.Contains(query, "ORDER BY id") {
				cancel()
			}
			return nil
		})
		db := b.db(t, "")
		b.sqlStore(t, db)
		fill(t, b, db, rows, time.Hour)
		fill(t, b, db, 300, -time.Hour)
		execAll(t, db, map[kind]string{postgres: "ANALYZE ", mariadb: "ANALYZE TABLE ", sqlite: "ANALYZE "}[b.Kind]+b.Name)

		store := b.sqlStore(t, spied)
		_, err := store.DeleteExpired(ctx)
		require.NoError(t, err)
		r := list(t, store, "user100")[0]
		require.True(t, live(t, store, r))
		require.ErrorIs(t, store.Update(ctx, revised(r), 2), session.ErrConflict)
		require.NoError(t, store.Delete(ctx, "id"))
		require.ErrorIs(t, store.DeleteAll(ctx), context.Canceled)

		require.Len(t, seen, 8)
		for query, args := range seen {
			plan := explain(t, b, db, query, args)
			assert.NotRegexp(t, `Seq Scan|SCAN|table=\w+ (partitions= )?type=ALL`, plan, query)
			assert.Regexp(t, `Index|USING .*INDEX|key=\w|Impossible WHERE`, plan, query)
		}
	})
}

// explain returns a query's plan as column=value pairs.
func explain(t *testing.T, b backend, db *sql.DB, query string, args []any) string {
	prefix := map[kind]string{postgres: "EXPLAIN ", mariadb: "EXPLAIN FORMAT=TRADITIONAL ", sqlite: "EXPLAIN QUERY PLAN "}[b.Kind]
	rows, err := db.QueryContext(t.Context(), prefix+query, args...)
	require.NoError(t, err, query)
	defer func() { _ = rows.Close() }()
	columns, err := rows.Columns()
	require.NoError(t, err)
	var plan strings.Builder
	for rows.Next() {
		values := make([]any, len(columns))
		for i := range values {
			values[i] = new(sql.NullString)
		}
		require.NoError(t, rows.Scan(values...))
		for i, v := range values {
			fmt.Fprintf(&plan, "%s=%s ", columns[i], v.(*sql.NullString).String)
		}
	}
	require.NoError(t, rows.Err())
	return plan.String()
}

func TestAnIDThatMySQLWouldCutIsRefused(t *testing.T) {
	t.Parallel()
	store, longest := newBackend(t, mariadb).open(t), strings.Repeat("a", 255)
	assert.ErrorContains(t, store.Create(t.Context(), newRecord(longest+"b", time.Hour)), "255 bytes")
	assert.Empty(t, list(t, store, longest))
}
