//go:build linux

package stores

import (
	"context"
	"database/sql"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/integration/testserver"
	"github.com/session/session/sessiontest"
	"github.com/session/session/sqlstore"
)

// behindPgBouncer returns a PostgreSQL backend behind a pooler in transaction mode.
func behindPgBouncer(t *testing.T, driver string) backend {
	b := newBackend(t, postgres)
	b.Driver, b.Addrs = driver, []string{testserver.PgBouncer(t, b.Addrs[0]).Addr}
	return b
}

var poolerSetUps = []struct{ driver, options string }{
	{libPQ, ""},
	{libPQ, "&binary_parameters=yes"},
	{"pgx", "&default_query_exec_mode=exec"},
	{"pgx", "&default_query_exec_mode=describe_exec"},
	{"pgx", "&default_query_exec_mode=simple_protocol"},
}

func TestBehindPgBouncerEveryLogoutAndRevocationEndsItsSession(t *testing.T) {
	t.Parallel()
	for _, setUp := range poolerSetUps {
		t.Run(setUp.driver+setUp.options, func(t *testing.T) {
			b := behindPgBouncer(t, setUp.driver)
			db := b.db(t, setUp.options)
			db.SetMaxIdleConns(16)
			// The app's own query can be mixed up with ours too, and so can another table's.
			ctx, stop := context.WithCancel(t.Context())
			var app sync.WaitGroup
			defer app.Wait()
			defer stop()
			app.Go(func() {
				for ctx.Err() == nil {
					_, _ = db.Exec("SELECT 1 WHERE $1::bytea IS NULL", []byte("x"))
					time.Sleep(time.Millisecond)
				}
			})
			// pgx itself warns of this mode behind a pooler. It may fail, but only aloud.
			mayFail := strings.Contains(setUp.options, "describe_exec")
			open := func(table backend) (store *sqlstore.Store) {
				eventually(t, "New to succeed", func() bool {
					var err error
					store, err = sqlstore.New(t.Context(), db, table.sqlConfig())
					require.True(t, err == nil || mayFail, "%v", err)
					return err == nil
				})
				return store
			}
			tables := []backend{b.sibling(), b.sibling()}
			// A store is most at risk before it has seen a mix-up, so each round has new ones.
			for round := range 4 {
				var stores, judges [2]session.Store
				var records [2][]session.Record
				for i, table := range tables {
					table.Batch = i == 1
					stores[i], judges[i] = open(table), open(table)
					for user := range 8 {
						records[i] = append(records[i], create(t, judges[i], newRecord(fmt.Sprint(round, "-", user), time.Hour)))
					}
				}
				parallel(16, func(i int) {
					store, r := stores[i%2], records[i%2][i/2]
					if i < 8 {
						if listed, err := store.List(t.Context(), r.UserID); err == nil || !mayFail {
							assert.Len(t, listed, 1, "%v", err)
						}
					}
					if err := store.Update(t.Context(), revised(r), r.Version); !mayFail {
						assert.NoError(t, err)
					}
					assert.NoError(t, store.Delete(t.Context(), r.ID))
					_, err := judges[i%2].Get(t.Context(), r.ID)
					assert.ErrorIs(t, err, session.ErrNotFound)
				})
			}
		})
	}
}

func TestTheContractHoldsBehindPgBouncer(t *testing.T) {
	t.Parallel()
	for _, setUp := range []struct{ driver, options string }{poolerSetUps[0], poolerSetUps[2]} {
		t.Run(setUp.driver+setUp.options, func(t *testing.T) {
			t.Parallel()
			b := behindPgBouncer(t, setUp.driver)
			b.Batch = true
			db := b.db(t, setUp.options)
			db.SetMaxIdleConns(16)
			sessiontest.TestStore(t, func(t *testing.T) session.Store { return b.sibling().sqlStore(t, db) })
		})
	}
}

func TestPgxsNamedStatementsBehindPgBouncerFailWithTheFix(t *testing.T) {
	t.Parallel()
	b := behindPgBouncer(t, "pgx")
	// The second pool prepares what the first has, on the same server connection.
	var err error
	for _, db := range []*sql.DB{b.db(t, ""), b.db(t, "")} {
		_, err = sqlstore.New(t.Context(), db, b.sqlConfig())
	}
	require.ErrorContains(t, err, "default_query_exec_mode=exec")
}
