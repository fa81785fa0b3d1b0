package sqlstore

import (
	"cmp"
	"fmt"
	"regexp"
)

// The limit of 48 leaves room for an index's suffix in PostgreSQL's 63 bytes.
var tableName = regexp.MustCompile(`^(?:([A-Za-z_]\w{0,62})\.)?([A-Za-z_]\w{0,47})$`)

const ifNew = " IF NOT EXISTS"

// A table is a checked table name in a known dialect.
type table struct {
	dialect      Dialect
	schema, name string
}

func parseTable(cfg Config) (table, error) {
	if cfg.Dialect != Postgres && cfg.Dialect != MySQL && cfg.Dialect != SQLite {
		return table{}, fmt.Errorf("session: sqlstore: Config.Dialect is %q; set it to sqlstore.Postgres, sqlstore.MySQL or sqlstore.SQLite", cfg.Dialect)
	}
	m := tableName.FindStringSubmatch(cmp.Or(cfg.Table, "sessions"))
	if m == nil {
		return table{}, fmt.Errorf("session: sqlstore: Config.Table is %q; use table or schema.table, "+
			"of ASCII letters, digits and underscores, with no digit first and 48 at most in the table's name", cfg.Table)
	}
	return table{cfg.Dialect, m[1], m[2]}, nil
}

// String returns the table's name as SQL.
func (t table) String() string { return t.inSchema(t.name) }

func (t table) inSchema(name string) string {
	if t.schema == "" {
		return t.dialect.quote(name)
	}
	return t.dialect.quote(t.schema) + "." + t.dialect.quote(name)
}

// Schema returns the statements that create the table and its indexes, for a
// migration tool. Run them in order, and set [Config.SkipCreate].
func Schema(cfg Config) ([]string, error) {
	t, err := parseTable(cfg)
	if err != nil {
		return nil, err
	}
	return t.statements(), nil
}

// IDs are bytes and times are Unix milliseconds, so that no collation,
// character set or time zone has a say.
func (t table) statements() []string {
	create := func(id, data, keys, options string) string {
		return fmt.Sprintf(`CREATE TABLE IF NOT EXISTS %[1]s (
	id %[2]s NOT NULL PRIMARY KEY,
	user_id %[2]s,
	version BIGINT NOT NULL,
	expires_at BIGINT NOT NULL,
	deadline BIGINT NOT NULL,
	data %[3]s NOT NULL%[4]s
)%[5]s`, t, id, data, keys, options)
	}
	if t.dialect == MySQL {
		return []string{create(fmt.Sprintf("VARBINARY(%d)", maxID), "LONGBLOB", ",\n\tINDEX (user_id),\n\tINDEX (expires_at)", " ENGINE=InnoDB")}
	}
	bytes := "BLOB"
	if t.dialect == Postgres {
		bytes = "BYTEA"
	}
	return []string{create(bytes, bytes, "", ""), t.index("user_id", "idx", ifNew), t.index("expires_at", "idx", ifNew)}
}

// index returns the statement that indexes a column, under a name that ends in suffix.
func (t table) index(column, suffix, condition string) string {
	plain := t.name + "_" + column + "_" + suffix
	name, on, where := t.dialect.quote(plain), t.String(), ""
	if t.dialect == SQLite { // It wants the schema on the index.
		name, on = t.inSchema(plain), t.dialect.quote(t.name)
	}
	if column == "user_id" && t.dialect != MySQL {
		where = " WHERE user_id IS NOT NULL"
	}
	return fmt.Sprintf("CREATE INDEX%s %s ON %s (%s)%s", condition, name, on, column, where)
}

// indexedColumns returns a query for the first column of each of the table's indexes.
func (t table) indexedColumns() string {
	schema := func(otherwise string) string {
		if t.schema == "" {
			return otherwise
		}
		return "'" + t.schema + "'"
	}
	switch t.dialect {
	case Postgres:
		return fmt.Sprintf("SELECT attname FROM pg_index JOIN pg_attribute ON attrelid = indrelid AND attnum = indkey[0] "+
			"WHERE indrelid = '%s'::regclass AND indisvalid", t)
	case MySQL:
		return fmt.Sprintf("SELECT column_name FROM information_schema.statistics "+
			"WHERE table_schema = %s AND table_name = '%s' AND seq_in_index = 1%s", schema("DATABASE()"), t.name, texts[MySQL].all)
	default:
		return fmt.Sprintf("SELECT COALESCE(c.name, '') FROM pragma_index_list('%s', %s) i, pragma_index_info(i.name, %[2]s) c "+
			"WHERE c.seqno = 0", t.name, schema("'main'"))
	}
}

func (t table) selectNothing(list string) string {
	return fmt.Sprintf("SELECT %s FROM %s WHERE 1 = 0", list, t)
}
