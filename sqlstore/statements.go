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
	verifies                     // Its connection must first pass Store.verify.
)

func (n needs) has(need needs) bool { return n&need != 0 }

type statement struct {
	text  string
	needs needs
	guard []any  // arguments that follow the statement's own; see withGuard
	lock  string // what it may have to wait for; statements with the same lock take turns
}

// on returns st with a lock.
func (st statement) on(lock string) statement {
	st.lock = lock
	return st
}

// widths are the lengths of the ID lists in statements. There are few, because a
// driver may prepare each statement on each connection.
var widths = [...]int{1, 4, 16, 32, 64, dispatch.MaxBatch}

// byIDs is one statement in each of the widths. It takes IDs and then a time.
type byIDs [len(widths)]statement

// fitting returns the narrowest statement that takes ids, and its arguments, in
// which the last ID fills the list.
func (b *byIDs) fitting(ids []string, time int64) (statement, []any) {
	w := 0
	for widths[w] < len(ids) {
		w++
	}
	args := make([]any, widths[w], widths[w]+1)
	for i := range args {
		args[i] = []byte(ids[min(i, len(ids)-1)])
	}
	return b[w], append(args, time)
}

// statements holds every statement that a Store runs on its table's rows.
type statements struct {
	get, deleteUnlocked, deleteWaiting    byIDs
	insert, version, update, delete, list statement
	expiredIDs, idsFrom                   statement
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
	values := "VALUES (?, ?, ?, ?, ?, ?)"
	if guarded {
		values = "SELECT ?, ?, ?, ?, ?, ? WHERE true"
	}
	var deletes needs
	if t.dialect == MySQL {
		deletes = verifies // Autocommit can be switched off at any time.
	}
	all := &statements{
		// Sent again, an INSERT could bring back a record that was deleted in between.
		insert:     q(atMostOnce|pings, "INSERT INTO %s (%s) %s", t, columns, values),
		version:    q(0, "SELECT version FROM %s WHERE id = ? AND expires_at > ?", t),
		update:     q(atMostOnce, "UPDATE %s SET version = ?, expires_at = ?, data = ? WHERE id = ? AND version = ? AND expires_at > ?", t),
		delete:     q(deletes, "DELETE FROM %s WHERE id = ?", t),
		list:       q(verifies, "SELECT %s FROM %s WHERE user_id = ?%s", columns, t, t.dialect.noLimit()),
		expiredIDs: q(0, "SELECT id FROM %s WHERE expires_at <= ? ORDER BY expires_at LIMIT %d", t, batchSize),
		idsFrom:    q(verifies, "SELECT id FROM %s WHERE id >= ? ORDER BY id LIMIT %d", t, batchSize),
	}
	for i, n := range widths {
		in := "id IN (?" + strings.Repeat(", ?", n-1) + ")"
		all.get[i] = q(0, "SELECT %s FROM %s WHERE %s AND expires_at > ?%s", columns, t, in, t.dialect.noLimit())
		all.deleteUnlocked[i] = q(deletes, t.dialect.deleteUnlocked(), t, in+" AND expires_at <= ?")
		all.deleteWaiting[i] = q(deletes, "DELETE FROM %s WHERE %s AND expires_at <= ?", t, in)
	}
	return all
}
