package sqlstore

import (
	"errors"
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

// busy reports whether the database undid or never began a statement because
// of other clients, so that it is safe and worthwhile to run it again. This
// package imports no driver, so for MySQL and SQLite it goes by the message.
func (d Dialect) busy(err error) bool {
	switch d {
	case Postgres:
		var e interface{ SQLState() string }
		// Serialization failure, deadlock, too many connections.
		return errors.As(err, &e) && slices.Contains([]string{"40001", "40P01", "53300"}, e.SQLState())
	case MySQL:
		// Row changed since the snapshot, too many connections, lock wait, deadlock.
		return mentions(err, "Error 1020", "Error 1040", "Error 1205", "Error 1213")
	default:
		return mentions(err, "database is locked", "database table is locked")
	}
}

// duplicate reports whether an INSERT failed because its ID is taken.
func (d Dialect) duplicate(err error) bool {
	return d == MySQL && mentions(err, "Error 1062")
}

func mentions(err error, texts ...string) bool {
	return err != nil && slices.ContainsFunc(texts, func(text string) bool { return strings.Contains(err.Error(), text) })
}
