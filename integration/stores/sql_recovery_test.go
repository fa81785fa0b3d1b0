//go:build linux

package stores

import (
	"context"
	"database/sql/driver"
	"errors"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

func TestBehindAPgxpoolWritesWorkOnceAFailoverThatFoundNoPrimaryHasFinished(t *testing.T) {
	t.Parallel()
	b := newBackend(t, postgres)
	admin := b.db(t, "")
	execAll(t, admin, "CREATE ROLE "+b.Name+" LOGIN SUPERUSER")
	b.Driver = pgxPool
	_, dsn := b.dsn()
	db := openPgxPool(t, dsn+"&user="+b.Name+"&pool_max_conns=8")
	db.SetMaxOpenConns(8)
	store := b.sqlStore(t, db)
	execAll(t, admin, "ALTER ROLE "+b.Name+" SET default_transaction_read_only = on",
		"SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE usename = '"+b.Name+"'")
	require.Error(t, store.Create(t.Context(), newRecord("", time.Hour)))
	parallel(8, func(int) { _, _ = db.Exec("SELECT pg_sleep(0.3)") }) // fills the pool with read-only connections

	execAll(t, admin, "ALTER ROLE "+b.Name+" RESET ALL")
	for range 12 {
		assert.NoError(t, store.Create(t.Context(), newRecord("", time.Hour)))
	}
}

func TestAWriteInATransactionIsNotCommittedAfterItsCallHasFailed(t *testing.T) {
	t.Parallel()
	b := newBackend(t, mariadb)
	ctx, giveUp := context.WithCancel(t.Context())
	defer giveUp()
	store := b.sqlStore(t, b.spiedDB(t, func(query string, _ []driver.NamedValue) error {
		if strings.Contains(query, "@@read_only") {
			return errInjected // so that the store puts each statement into a transaction
		}
		if strings.HasPrefix(query, "UPDATE") {
			giveUp()
		}
		return nil
	}))
	r := create(t, store, newRecord("alice", time.Hour))
	require.ErrorIs(t, store.Update(ctx, revised(r), r.Version), context.Canceled)
	assert.Never(t, func() bool {
		got, err := store.Get(context.Background(), r.ID)
		return err == nil && got.Version != r.Version
	}, 500*time.Millisecond, 50*time.Millisecond)
}

// oldSQLite refuses what SQLite 3.24 does.
type oldSQLite struct{ driver.Conn }

func (c oldSQLite) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	switch {
	case strings.Contains(query, " OVER ("):
		return nil, errors.New(`near "(": syntax error`)
	case len(args) > 999:
		return nil, errors.New("too many SQL variables")
	}
	time.Sleep(5 * time.Millisecond) // so that calls wait together
	return c.Conn.(driver.ExecerContext).ExecContext(ctx, query, args)
}

func TestWritesGoAloneOnAnSQLiteThatRefusesSharedOnes(t *testing.T) {
	t.Parallel()
	b := newBackend(t, sqlite)
	b.Batch = true
	store := b.sqlStore(t, b.wrappedDB(t, "", func(c driver.Conn) driver.Conn { return oldSQLite{c} }))
	parallel(200, func(int) { assert.NoError(t, store.Create(t.Context(), newRecord("", time.Hour))) })

	r := create(t, store, newRecord("", time.Hour))
	var winners atomic.Int32
	parallel(6, func(int) {
		if err := store.Update(t.Context(), revised(r), r.Version); err == nil {
			winners.Add(1)
		} else {
			assert.ErrorIs(t, err, session.ErrConflict)
		}
	})
	assert.EqualValues(t, 1, winners.Load())
}
