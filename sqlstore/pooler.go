package sqlstore

import (
	"context"
	"fmt"
	"hash/crc32"
	"slices"
	"strings"
)

// Some PostgreSQL drivers, lib/pq for one, send a statement's text in one round
// trip and its arguments in the next. In between, a pooler in transaction mode
// may change the server connection, and the arguments then run whichever
// statement was sent there last. A guard makes that an error. After the first
// such error the store runs each statement in a transaction, which a pooler
// keeps on one connection.

// guardWidth gives our statements more arguments than an app's are likely to have,
// so that ours do not fit theirs.
const guardWidth = 12

// needsGuards is false if the server shows that the driver prepares each statement
// under a name of its own, as pgx does by default. No other can then run in its place.
func (s *Store) needsGuards(ctx context.Context) bool {
	if s.dialect != Postgres {
		return false
	}
	rows, err := query(ctx, s, scanOne[string], statement{text: "SELECT 'named' FROM pg_prepared_statements WHERE statement = current_query()"})
	return err != nil || !slices.Contains(rows, "named")
}

// withGuard returns st with a condition on further arguments.
// It divides by zero unless they were meant for this very statement.
func (st statement) withGuard() statement {
	n, sum := len(st.order), int64(crc32.ChecksumIEEE([]byte(st.text)))
	guard := fmt.Sprintf("$%d::bigint = %d", n+1, sum)
	for i := 2; i <= guardWidth; i++ {
		guard += fmt.Sprintf(" AND $%d", n+i)
	}
	st.text = strings.Replace(st.text, " WHERE ", " WHERE 1 / ("+guard+")::int = 1 AND ", 1)
	st.guard = append([]any{sum}, slices.Repeat([]any{true}, guardWidth-1)...)
	return st
}

// mixedUp reports whether PostgreSQL refused a statement's arguments: there was
// no statement, or one with other types, another guard or another number of them.
func mixedUp(err error) bool {
	return hasState(err, "26000", "22") || hasState(err, "08P01") && mentions(err, "bind message")
}

// explainPooler names the fix if a prepared statement is missing or there twice.
func explainPooler(err error) error {
	if hasState(err, "26000", "42P05") {
		return fmt.Errorf("%w; behind a pooler in transaction mode, add default_query_exec_mode=exec to pgx's DSN", err)
	}
	return err
}
