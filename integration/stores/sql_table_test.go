//go:build linux

package stores

import (
	"database/sql"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session/sqlstore"
)

// indexCount returns how many indexes a table has beside its primary key.
func indexCount(t *testing.T, b backend, db *sql.DB, table string) (n int) {
	query := map[kind]string{
		postgres: "SELECT COUNT(*) FROM pg_index WHERE indrelid = $1::text::regclass AND NOT indisprimary",
		mariadb:  "SELECT COUNT(*) FROM information_schema.statistics WHERE table_name = ? AND index_name <> 'PRIMARY'",
		sqlite:   "SELECT COUNT(*) FROM pragma_index_list(?) WHERE origin = 'c'",
	}[b.Kind]
	require.NoError(t, db.QueryRow(query, table).Scan(&n))
	return n
}

func TestNewChangesNoTableThatOnlyLooksLikeOurs(t *testing.T) {
	eachWay(t, sqlKinds, func(t *testing.T, b backend) {
		for _, columns := range []string{
			"id VARCHAR(32), user_id INT, expires_at BIGINT",
			"id VARCHAR(32), user_id INT, expires_at BIGINT, version INT, deadline BIGINT, data TEXT",
		} {
			b, db := b.sibling(), b.db(t, "")
			execAll(t, db, "CREATE TABLE "+b.Name+" ("+columns+")")
			_, err := sqlstore.New(t.Context(), db, b.sqlConfig())
			assert.ErrorContains(t, err, "Config.Table")
			assert.Zero(t, indexCount(t, b, db, b.Name))
		}
	})
}

func TestNewHidesNoTableFurtherDownTheSearchPath(t *testing.T) {
	t.Parallel()
	b := newBackend(t, postgres)
	execAll(t, b.db(t, ""), "CREATE SCHEMA "+b.Name, "CREATE TABLE "+b.Name+" (token TEXT)")
	_, err := sqlstore.New(t.Context(), b.db(t, "&search_path="+b.Name+",public"), b.sqlConfig())
	assert.ErrorContains(t, err, "Config.Table")
}

func TestOurTableGetsItsIndexesThoughARenamedTableHasTheirNames(t *testing.T) {
	eachWay(t, sqlKinds, func(t *testing.T, b backend) {
		db := b.db(t, "")
		b.sqlStore(t, db)
		execAll(t, db, "ALTER TABLE "+b.Name+" RENAME TO "+b.Name+"_old")
		parallel(4, func(int) {
			_, err := sqlstore.New(t.Context(), b.db(t, ""), b.sqlConfig())
			assert.NoError(t, err)
		})
		assert.Equal(t, 2, indexCount(t, b, db, b.Name))
		assert.Equal(t, 2, indexCount(t, b, db, b.Name+"_old"))
	})
}

func TestNewAddsAMissingIndexOrWithSkipCreateLogsIt(t *testing.T) {
	each(t, sqlKinds, func(t *testing.T, b backend) {
		b, book := b.logged()
		db, cfg := b.db(t, ""), b.sqlConfig()
		b.sqlStore(t, db)
		if b.Kind == mariadb {
			execAll(t, db, "DROP INDEX user_id ON "+b.Name)
		} else {
			execAll(t, db, "DROP INDEX "+b.Name+"_user_id_idx")
		}
		cfg.SkipCreate = true
		_, err := sqlstore.New(t.Context(), db, cfg)
		require.NoError(t, err)
		assert.Equal(t, 1, book.count("lacks an index on user_id"))
		assert.Equal(t, 1, indexCount(t, b, db, b.Name))

		b.sqlStore(t, db)
		assert.Equal(t, 2, indexCount(t, b, db, b.Name))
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
