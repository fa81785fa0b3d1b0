//go:build linux

package stores

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/sqlstore"
)

// optional matches each statement that the store can do without.
var optional = map[kind][]string{
	postgres: {"pg_is_in_recovery", "current_query", "pg_index", "SKIP LOCKED", "clock_timestamp"},
	mariadb:  {"@@", "information_schema", "SKIP LOCKED", "SYSDATE"},
	sqlite:   {"PRAGMA", "PRAGMA busy_timeout =", "pragma_index_list", "pragma_database_list"},
}

func TestAServerThatRefusesACheckStillWorks(t *testing.T) {
	each(t, sqlKinds, func(t *testing.T, b backend) {
		options := map[kind]string{sqlite: "?_pragma=busy_timeout(60000)"}[b.Kind]
		for _, refused := range optional[b.Kind] {
			t.Run(refused, func(t *testing.T) {
				b, book := b.sibling().logged()
				b.Batch = true
				db, refusing := b.db(t, options), b.refusingDB(t, options, refused)
				b.sqlStore(t, refusing)
				store := b.sqlStore(t, refusing)
				assert.Equal(t, 2, indexCount(t, b, db, b.Name))

				fill(t, b, db, 3, -time.Hour)
				n, err := store.DeleteExpired(t.Context())
				require.NoError(t, err)
				assert.EqualValues(t, 3, n)
				kept := create(t, store, newRecord("bob", time.Hour))
				records := createMany(t, store, "alice", 8)
				assert.Len(t, list(t, store, "alice"), 8)
				parallel(len(records), func(i int) {
					assert.NoError(t, store.Update(t.Context(), revised(records[i]), records[i].Version))
					assert.NoError(t, store.Delete(t.Context(), records[i].ID))
				})
				assert.Equal(t, 1, countRows(t, b, db))
				require.NoError(t, store.Update(t.Context(), revised(kept), kept.Version))
				require.NoError(t, store.DeleteAll(t.Context()))
				assert.Zero(t, countRows(t, b, db))
				assert.Zero(t, book.count("\n"))
			})
		}
	})
}

func TestAServerThatWillNotSayThatItIsReadOnlyFailsAListAllTheSame(t *testing.T) {
	t.Parallel()
	b := newBackend(t, postgres)
	b.open(t)
	store := b.sqlStore(t, b.refusingDB(t, "&default_transaction_read_only=on", "pg_is_in_recovery"))
	_, err := store.List(t.Context(), "alice")
	assert.ErrorContains(t, err, "read-only")
}

func TestALogoutIsCommittedThoughMySQLWillNotSayThatAutocommitIsOff(t *testing.T) {
	t.Parallel()
	b := newBackend(t, mariadb)
	other := b.open(t)
	r := create(t, other, newRecord("alice", time.Hour))
	require.NoError(t, b.sqlStore(t, b.refusingDB(t, "?autocommit=0", "@@")).Delete(t.Context(), r.ID))
	assert.False(t, live(t, other, r))
}

func TestStatementsAreGuardedIfTheServerWillNotSayHowTheyArePrepared(t *testing.T) {
	t.Parallel()
	b := newBackend(t, postgres)
	var arguments int
	store := b.sqlStore(t, b.spiedDB(t, func(query string, args []driver.NamedValue) error {
		if strings.Contains(query, "current_query") {
			return errors.New("no such function")
		}
		arguments = len(args)
		return nil
	}))
	list(t, store, "alice")
	assert.Greater(t, arguments, 1)
}

func TestADatabaseInMemoryIsFoundOutWithoutThePragma(t *testing.T) {
	t.Parallel()
	b := backend{Kind: sqlite, Addrs: []string{":memory:"}}.sibling()
	db := b.refusingDB(t, "", "pragma_database_list")
	b.sqlStore(t, db)
	assert.Equal(t, 1, db.Stats().MaxOpenConnections)
}

func TestAWrongDialectIsNotTakenForARefusedCheck(t *testing.T) {
	each(t, sqlKinds, func(t *testing.T, b backend) {
		db, cfg := b.db(t, ""), b.sqlConfig()
		b.sqlStore(t, db)
		for _, cfg.Dialect = range []sqlstore.Dialect{sqlstore.Postgres, sqlstore.MySQL, sqlstore.SQLite} {
			if cfg.Dialect != b.sqlConfig().Dialect {
				_, err := sqlstore.New(t.Context(), db, cfg)
				assert.ErrorContains(t, err, "Config.Dialect", cfg.Dialect)
			}
		}
	})
}

func newSessions(ctx context.Context, db *sql.DB, keys [][]byte) (*session.Manager, error) {
	db.SetMaxOpenConns(16)
	db.SetMaxIdleConns(16)

	store, err := sqlstore.New(ctx, db, sqlstore.Config{Dialect: sqlstore.Postgres, Batch: true})
	if err != nil {
		return nil, err
	}
	return session.New(session.Config{Store: store, SigningKeys: keys})
}

func TestTheSQLSetUpOfTheDocsKeepsALogin(t *testing.T) {
	t.Parallel()
	b := newBackend(t, postgres)
	execAll(t, b.db(t, ""), "CREATE SCHEMA "+b.Name)
	db := b.db(t, "&search_path="+b.Name)
	sessions, err := newSessions(t.Context(), db, [][]byte{[]byte(newRecord("", 0).ID)})
	require.NoError(t, err)

	sessions.Middleware(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		err = sessions.RegenerateOnLogin(r.Context(), "alice")
	})).ServeHTTP(httptest.NewRecorder(), httptest.NewRequest("POST", "https://example.com/", nil))
	require.NoError(t, err)
	b.Name += ".sessions"
	assert.Len(t, list(t, b.open(t), "alice"), 1)
}
