package sqlstore_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/session/session/sqlstore"
)

// The tests that need a driver are in the integration module.

func TestATableNameMustBeAPlainIdentifier(t *testing.T) {
	for _, table := range []string{
		"a b", "a;drop table users", `a"b`, "a`b", "a?", "a\n", "1a", "a.b.c", ".a", "a.", "é", strings.Repeat("a", 49),
	} {
		cfg := sqlstore.Config{Dialect: sqlstore.Postgres, Table: table}
		_, err := sqlstore.Schema(cfg)
		assert.ErrorContains(t, err, "session: sqlstore: Config.Table", "%q", table)
		_, err = sqlstore.New(t.Context(), nil, cfg)
		assert.ErrorContains(t, err, "session: sqlstore: Config.Table", "%q", table)
	}
}

func TestTheDialectMustBeChosen(t *testing.T) {
	for _, dialect := range []sqlstore.Dialect{"", "oracle"} {
		_, err := sqlstore.Schema(sqlstore.Config{Dialect: dialect})
		assert.ErrorContains(t, err, "session: sqlstore: Config.Dialect")
	}
}

func TestNewRefusesANilDatabase(t *testing.T) {
	_, err := sqlstore.New(t.Context(), nil, sqlstore.Config{Dialect: sqlstore.SQLite})
	assert.ErrorContains(t, err, "the database is nil")
}
