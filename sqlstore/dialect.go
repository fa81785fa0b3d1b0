package sqlstore

import (
	"database/sql/driver"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
)

// A Dialect is a kind of database.
type Dialect string

// The supported dialects.
const (
	Postgres Dialect = "postgres"
	MySQL    Dialect = "mysql" // also MariaDB
	SQLite   Dialect = "sqlite"
)

func (d Dialect) quote(identifier string) string {
	if d == MySQL {
		return "`" + identifier + "`"
	}
	return `"` + identifier + `"`
}

// bind turns each ? in query into the dialect's placeholder.
func (d Dialect) bind(query string) string {
	for n := 1; d == Postgres && strings.Contains(query, "?"); n++ {
		query = strings.Replace(query, "?", "$"+strconv.Itoa(n), 1)
	}
	return query
}

// noLimit ends a SELECT that needs all its rows, whatever MySQL's
// sql_select_limit says.
func (d Dialect) noLimit() string {
	if d == MySQL {
		return fmt.Sprint(" LIMIT ", math.MaxInt32)
	}
	return ""
}

// deleteUnlocked returns the format of a DELETE, given a table and a condition, that
// passes over rows which others have locked. If it waited for one, it would keep
// its locks on the rest meanwhile, and so hold up other users' logouts.
func (d Dialect) deleteUnlocked() string {
	switch d {
	case Postgres:
		return "DELETE FROM %[1]s WHERE id = ANY (ARRAY (SELECT id FROM %[1]s WHERE %[2]s FOR UPDATE SKIP LOCKED))"
	case MySQL:
		// The LIMIT has the inner query run first. The hints keep the outer one from
		// scanning a small table, where it would wait for any locked row.
		return "DELETE %[1]s FROM (SELECT id FROM %[1]s WHERE %[2]s" + d.noLimit() + " FOR UPDATE SKIP LOCKED) unlocked " +
			"STRAIGHT_JOIN %[1]s FORCE INDEX (PRIMARY) ON %[1]s.id = unlocked.id"
	default:
		return "DELETE FROM %s WHERE %s" // SQLite locks no rows.
	}
}

// busy reports whether the database undid or never began a statement because
// of other clients, so that it is safe and worthwhile to run it again. This
// package imports no driver, so for MySQL and SQLite it goes by the message.
func (d Dialect) busy(err error) bool {
	switch d {
	case Postgres:
		// Serialization failure, deadlock, and the connection limits of the server and of PgBouncer.
		return hasState(err, "40001", "40P01", "53300") || mentions(err, "max_client_conn", "_client_connections)")
	case MySQL:
		// Row changed since the snapshot, lock wait, deadlock, and the connection limits of the
		// server and of each user. An account's own limit shares error 1226 with its hourly quotas.
		return mentions(err, "Error 1020", "Error 1205", "Error 1213", "Error 1040", "Error 1203", "'max_user_connections'")
	default:
		return mentions(err, "database is locked", "database table is locked")
	}
}

// refused reports whether a statement certainly did not run, and may on another
// connection: this one leads to a server that a failover has made read-only.
func (d Dialect) refused(err error) bool {
	if d == MySQL {
		// ErrBadConn promises that nothing was done. The MySQL driver keeps the
		// promise, and lib/pq does not.
		return errors.Is(err, driver.ErrBadConn) || mentions(err, "Error 1290", "Error 1792", "Error 1836")
	}
	return hasState(err, "25006")
}

// duplicate reports whether an INSERT failed because its ID is taken. A clause to
// skip duplicates would slow every INSERT on PostgreSQL, and hide other errors on MySQL.
func duplicate(err error) bool {
	return hasState(err, "23505") || mentions(err, "duplicate key value", "Error 1062", "UNIQUE constraint failed")
}

// hasState reports whether err is PostgreSQL's, with an SQLSTATE that starts
// with one of prefixes.
func hasState(err error, prefixes ...string) bool {
	var e interface{ SQLState() string }
	return errors.As(err, &e) && slices.ContainsFunc(prefixes, func(p string) bool { return strings.HasPrefix(e.SQLState(), p) })
}

func mentions(err error, texts ...string) bool {
	return err != nil && slices.ContainsFunc(texts, func(text string) bool { return strings.Contains(err.Error(), text) })
}
