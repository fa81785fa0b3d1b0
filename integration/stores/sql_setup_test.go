//go:build linux

package stores

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/sessiontest"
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

func TestNewLeavesAnotherLibrarysTableAlone(t *testing.T) {
	each(t, sqlKinds, func(t *testing.T, b backend) {
		db := b.db(t, "")
		execAll(t, db, "CREATE TABLE "+b.Name+" (token VARCHAR(43), user_id INT)", "INSERT INTO "+b.Name+" VALUES ('t', 1)")
		_, err := sqlstore.New(t.Context(), db, b.sqlConfig())
		assert.ErrorContains(t, err, "Config.Table")
		assert.Equal(t, 1, countRows(t, b, db))
	})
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
	b := newBackend(t, postgres)
	db := b.db(t, "")
	b.sqlStore(t, db)
	execAll(t, db, "CREATE ROLE "+b.Name+" LOGIN", "GRANT SELECT, INSERT, UPDATE, DELETE ON "+b.Name+" TO "+b.Name)
	store := b.sqlStore(t, b.db(t, "&user="+b.Name))
	assert.True(t, live(t, store, create(t, store, newRecord("alice", time.Hour))))
}

func TestTheContractHoldsWithOtherDriverSettings(t *testing.T) {
	options := map[kind]string{
		postgres: "&default_transaction_isolation=serializable&default_query_exec_mode=exec",
		mariadb:  "?clientFoundRows=true&interpolateParams=true",
		sqlite:   "?_pragma=busy_timeout(5000)&_pragma=journal_mode(WAL)",
	}
	each(t, sqlKinds, func(t *testing.T, b backend) {
		db := b.db(t, options[b.Kind])
		db.SetMaxOpenConns(4)
		db.SetMaxIdleConns(4)
		sessiontest.TestStore(t, func(t *testing.T) session.Store { return b.sibling().sqlStore(t, db) })
	})
}

func TestAnIDThatMySQLWouldCutIsRefused(t *testing.T) {
	store, longest := newBackend(t, mariadb).open(t), strings.Repeat("a", 255)
	assert.ErrorContains(t, store.Create(t.Context(), newRecord(longest+"b", time.Hour)), "255 bytes")
	assert.Empty(t, list(t, store, longest))
}
