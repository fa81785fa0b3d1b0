package sqlstore

import (
	"database/sql/driver"
	"errors"
	"slices"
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
		return errors.Is(err, errReplica) || errors.Is(err, driver.ErrBadConn) || mentions(err, "Error 1290", "Error 1792", "Error 1836")
	}
	return errors.Is(err, errReplica) || hasState(err, "25006")
}

// undone reports whether a write that returned err has certainly changed nothing: it
// was not sent, or the server itself failed it before its commit.
func (d Dialect) undone(err error) bool {
	switch {
	case errors.Is(err, errLost):
		return false
	case errors.Is(err, errUnfit), errors.Is(err, errRefused), d.busy(err):
		return true
	case d == Postgres:
		// Not these: a broken connection, an unknown outcome, a shutdown, a fault of the system.
		return hasState(err, "") && !hasState(err, "08", "40003", "57P", "58", "XX")
	case d == MySQL:
		// Not these: a shutdown, an unknown fault, a failed commit, and a proxy's errors from 2000 and 9000.
		return mentions(err, "Error 1", "Error 3", "Error 4") && !mentions(err, "Error 1053", "Error 1105", "Error 1180")
	default:
		return late(err) || mentions(err, "constraint", "readonly", "disk is full", "syntax error", "too many SQL variables")
	}
}

// late reports whether the server has failed a write because its deadline had passed.
func late(err error) bool {
	return hasState(err, "42704") && mentions(err, tooLate) || mentions(err, "Error 1690", "integer overflow")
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
