package sqlstore

import (
	"cmp"
	"context"
	"database/sql"
	"fmt"
	"regexp"
	"strings"
)

// The limit of 48 leaves room for an index's suffix in PostgreSQL's 63 bytes.
var tableName = regexp.MustCompile(`^(?:([A-Za-z_]\w{0,62})\.)?([A-Za-z_]\w{0,47})$`)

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
	index := func(column, where string) string {
		name, on := t.dialect.quote(t.name+"_"+column+"_idx"), t.String()
		if t.dialect == SQLite { // It wants the schema on the index.
			name, on = t.inSchema(t.name+"_"+column+"_idx"), t.dialect.quote(t.name)
		}
		return fmt.Sprintf("CREATE INDEX IF NOT EXISTS %s ON %s (%s)%s", name, on, column, where)
	}
	if t.dialect == MySQL {
		return []string{create("VARBINARY(255)", "LONGBLOB", ",\n\tINDEX (user_id),\n\tINDEX (expires_at)", " ENGINE=InnoDB")}
	}
	bytes := "BLOB"
	if t.dialect == Postgres {
		bytes = "BYTEA"
	}
	return []string{create(bytes, bytes, "", ""), index("user_id", " WHERE user_id IS NOT NULL"), index("expires_at", "")}
}

// ensureTable looks before it creates, so that a usual start needs neither
// the right to change the schema nor a lock on the table.
func (s *Store) ensureTable(ctx context.Context, t table, skipCreate bool) error {
	probe := func() error {
		_, err := s.records(ctx, s.sql.get, []byte("probe"), 0)
		return err
	}
	err := probe()
	if err == nil {
		return nil
	}
	if skipCreate {
		return fmt.Errorf("session: sqlstore: cannot read the table %s; create it with the statements of sqlstore.Schema, or unset Config.SkipCreate: %w", t, err)
	}
	// A failure does not matter if another instance has just made the table.
	createErr := s.run(ctx, func() error { return createTable(ctx, s.db, t) })
	if err := probe(); err != nil {
		return fmt.Errorf("session: sqlstore: cannot set up the table %s; check the connection and Config.Dialect, "+
			"and choose another Config.Table if something else has that name: %w", t, cmp.Or(createErr, err))
	}
	return nil
}

// createTable uses a transaction, so that no table is left without its indexes.
func createTable(ctx context.Context, db *sql.DB, t table) error {
	tx, err := db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }()
	for _, statement := range t.statements() {
		if _, err := tx.ExecContext(ctx, statement); err != nil {
			return err
		}
	}
	return tx.Commit()
}

// queries holds every statement that a Store runs on its table.
type queries struct {
	insert, get, version, update, delete, list string
	expiredIDs, idsFrom, deleteBatch           string
}

func newQueries(t table) queries {
	const columns = "id, user_id, version, expires_at, deadline, data"
	q := func(format string, args ...any) string { return t.dialect.bind(fmt.Sprintf(format, args...)) }
	// MySQL's ways to skip a duplicate also hide other errors or, depending on
	// the DSN, count the row as written. There the error tells.
	onConflict := " ON CONFLICT (id) DO NOTHING"
	if t.dialect == MySQL {
		onConflict = ""
	}
	return queries{
		insert:      q("INSERT INTO %s (%s) VALUES (?, ?, ?, ?, ?, ?)%s", t, columns, onConflict),
		get:         q("SELECT %s FROM %s WHERE id = ? AND expires_at > ?", columns, t),
		version:     q("SELECT version FROM %s WHERE id = ? AND expires_at > ?", t),
		update:      q("UPDATE %s SET version = ?, expires_at = ?, data = ? WHERE id = ? AND version = ? AND expires_at > ?", t),
		delete:      q("DELETE FROM %s WHERE id = ?", t),
		list:        q("SELECT %s FROM %s WHERE user_id = ?", columns, t),
		expiredIDs:  q("SELECT id FROM %s WHERE expires_at <= ? ORDER BY expires_at LIMIT %d", t, batchSize),
		idsFrom:     q("SELECT id FROM %s WHERE id >= ? ORDER BY id LIMIT %d", t, batchSize),
		deleteBatch: q("DELETE FROM %s WHERE id IN (?%s) AND expires_at <= ?", t, strings.Repeat(", ?", batchSize-1)),
	}
}
