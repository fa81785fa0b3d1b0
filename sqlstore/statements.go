package sqlstore

import (
	"fmt"
	"strings"

	"github.com/session/session/internal/dispatch"
)

// needs is what a statement asks of the way it is run.
type needs uint8

const (
	writes     needs = 1 << iota // It takes SQLite's write lock.
	atMostOnce                   // It is not sent again if it may have run.
	pings                        // Its connection must first prove to be alive.
	verifies                     // Its connection must first pass Dialect.verify.
)

func (n needs) has(need needs) bool { return n&need != 0 }

type statement struct {
	text  string
	needs needs
	guard []any // arguments that follow the statement's own; see withGuard
}

// widths are the lengths of the ID lists in statements. There are few, because a
// driver may prepare each statement on each connection.
var widths = [...]int{1, 4, 16, 32, 64, dispatch.MaxBatch}

// byIDs is one statement in each of the widths.
type byIDs [len(widths)]statement

// fitting returns the narrowest statement that takes ids, and its arguments.
func (b *byIDs) fitting(ids [][]byte) (statement, []any) {
	i := 0
	for widths[i] < len(ids) {
		i++
	}
	return b[i], padded(ids, widths[i])
}

// padded returns ids as n arguments, with the last one repeated.
func padded(ids [][]byte, n int) []any {
	args := make([]any, n, n+1)
	for i := range args {
		args[i] = ids[min(i, len(ids)-1)]
	}
	return args
}

// statements holds every statement that a Store runs on its table's rows.
type statements struct {
	get, delete                      byIDs
	insert, version, update, list    statement
	expiredIDs, idsFrom, deleteBatch statement
}

const columns = "id, user_id, version, expires_at, deadline, data"

func newStatements(t table, guarded bool) *statements {
	q := func(n needs, format string, args ...any) statement {
		text := fmt.Sprintf(format, args...)
		st := statement{text: t.dialect.bind(text), needs: n}
		if guarded {
			return st.withGuard(strings.Count(text, "?"))
		}
		return st
	}
	in := func(n int) string { return "id IN (?" + strings.Repeat(", ?", n-1) + ")" }

	values, onConflict := "VALUES (?, ?, ?, ?, ?, ?)", " ON CONFLICT (id) DO NOTHING"
	var deletes needs
	if guarded {
		values = "SELECT ?, ?, ?, ?, ?, ? WHERE true"
	}
	if t.dialect == MySQL {
		// MySQL's ways to skip a duplicate also hide other errors or, depending on
		// the DSN, count the row as written. There the error tells.
		onConflict = ""
		// Autocommit can be switched off at any time.
		deletes = verifies
	}
	all := &statements{
		// Sent again, an INSERT could bring back a record that was deleted in between.
		insert:      q(atMostOnce|pings, "INSERT INTO %s (%s) %s%s", t, columns, values, onConflict),
		version:     q(0, "SELECT version FROM %s WHERE id = ? AND expires_at > ?", t),
		update:      q(atMostOnce, "UPDATE %s SET version = ?, expires_at = ?, data = ? WHERE id = ? AND version = ? AND expires_at > ?", t),
		list:        q(verifies, "SELECT %s FROM %s WHERE user_id = ?%s", columns, t, t.dialect.noLimit()),
		expiredIDs:  q(0, "SELECT id FROM %s WHERE expires_at <= ? ORDER BY expires_at LIMIT %d", t, batchSize),
		idsFrom:     q(verifies, "SELECT id FROM %s WHERE id >= ? ORDER BY id LIMIT %d", t, batchSize),
		deleteBatch: q(deletes, "DELETE FROM %s WHERE %s AND expires_at <= ?", t, in(batchSize)),
	}
	for i, n := range widths {
		all.get[i] = q(0, "SELECT %s FROM %s WHERE %s AND expires_at > ?%s", columns, t, in(n), t.dialect.noLimit())
		all.delete[i] = q(deletes, "DELETE FROM %s WHERE %s", t, in(n))
	}
	return all
}
