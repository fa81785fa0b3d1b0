//go:build linux

package stores

import (
	"os"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session/sqlstore"
)

func TestSeveralInstancesCanCallNewAtOnceOnAnEmptyDatabase(t *testing.T) {
	each(t, sqlKinds, func(t *testing.T, b backend) {
		for range 3 {
			b := b.sibling()
			parallel(8, func(int) {
				db := b.db(t, "")
				store, err := sqlstore.New(t.Context(), db, b.sqlConfig())
				if assert.NoError(t, err) {
					assert.NoError(t, store.Create(t.Context(), newRecord("alice", time.Hour)))
				}
			})
			assert.Len(t, list(t, b.open(t), "alice"), 8)
		}
	})
}

func TestSkipCreateNeedsTheStatementsOfSchema(t *testing.T) {
	each(t, sqlKinds, func(t *testing.T, b backend) {
		db, cfg := b.db(t, ""), b.sqlConfig()
		cfg.SkipCreate = true
		_, err := sqlstore.New(t.Context(), db, cfg)
		require.ErrorContains(t, err, "sqlstore.Schema")

		statements, err := sqlstore.Schema(cfg)
		require.NoError(t, err)
		execAll(t, db, statements...)
		store, err := sqlstore.New(t.Context(), db, cfg)
		require.NoError(t, err)
		assert.True(t, live(t, store, create(t, store, newRecord("alice", time.Hour))))
	})
}

func TestTheDocsShowTheStatementsOfSchema(t *testing.T) {
	t.Parallel()
	page, err := os.ReadFile("../../docs/stores.md")
	require.NoError(t, err)
	for name, dialect := range map[string]sqlstore.Dialect{"PostgreSQL": sqlstore.Postgres, "MySQL and MariaDB": sqlstore.MySQL, "SQLite": sqlstore.SQLite} {
		statements, err := sqlstore.Schema(sqlstore.Config{Dialect: dialect})
		require.NoError(t, err)
		assert.Contains(t, string(page), name+":\n\n```sql\n"+strings.Join(statements, ";\n")+";\n```")
	}
}

func TestTheTableMayBeAKeywordInAnotherSchema(t *testing.T) {
	each(t, sqlKinds, func(t *testing.T, b backend) {
		db, schema := b.db(t, ""), "main"
		if b.Kind != sqlite {
			schema = b.Name
			execAll(t, db, "CREATE SCHEMA "+schema)
		}
		b.Name = schema + ".order"
		store := b.sqlStore(t, db)
		create(t, store, newRecord("alice", time.Hour))
		assert.Len(t, list(t, store, "alice"), 1)
	})
}

func TestAnExistingTableNeedsNoRightToChangeTheSchema(t *testing.T) {
	t.Parallel()
	b := newBackend(t, postgres)
	db := b.db(t, "")
	b.sqlStore(t, db)
	execAll(t, db, "CREATE ROLE "+b.Name+" LOGIN", "GRANT SELECT, INSERT, UPDATE, DELETE ON "+b.Name+" TO "+b.Name)
	store := b.sqlStore(t, b.db(t, "&user="+b.Name))
	assert.True(t, live(t, store, create(t, store, newRecord("alice", time.Hour))))
}
