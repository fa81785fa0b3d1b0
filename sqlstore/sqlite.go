package sqlstore

import (
	"context"
	"fmt"
	"slices"
)

// briefWait is how many milliseconds a write may wait inside SQLite: enough for
// the app's short reads to make way.
const briefWait = 3

// writeFile runs a write. One that waited inside SQLite would keep the store's one
// connection from every read. So a write that finds the file busy waits here, and
// only one at a time tries again.
func writeFile[T any](ctx context.Context, s *Store, n needs, f task[T]) (T, error) {
	v, err := attempt(ctx, s, n, false, waitingAtMost(0, f))
	if !s.dialect.busy(err) {
		return v, err
	}
	if _, gaveUp := s.writer.acquire(ctx); gaveUp != nil {
		return v, ended(ctx, err)
	}
	defer s.writer.release(false)
	return persist(ctx, s, n, waitingAtMost(briefWait, f))
}

// waitingAtMost returns f with the connection's busy_timeout cut to ms.
func waitingAtMost[T any](ms int, f task[T]) task[T] {
	return func(ctx context.Context, q querier) (v T, err error) {
		set := func(ms int) error {
			return q.QueryRowContext(ctx, fmt.Sprint("PRAGMA busy_timeout = ", ms)).Scan(&ms)
		}
		var own int
		if err := q.QueryRowContext(ctx, "PRAGMA busy_timeout").Scan(&own); err != nil {
			return v, err
		}
		if own > ms {
			if err := set(ms); err != nil {
				return v, err
			}
			defer func() { _ = set(own) }() // It does no I/O, and f's outcome stands.
		}
		return f(ctx, q)
	}
}

// keepOneDatabase limits the pool to one connection if each would have a
// database of its own, as with the DSN ":memory:". The table must exist.
func (s *Store) keepOneDatabase(ctx context.Context, t table) error {
	if s.db.Stats().MaxOpenConnections == 1 {
		return nil
	}
	files, err := query(ctx, s, scanOne[string], statement{text: "SELECT file FROM pragma_database_list WHERE name = 'main'"})
	if err != nil || !slices.Contains(files, "") {
		return err
	}
	first, err := s.db.Conn(ctx)
	if err != nil {
		return err
	}
	defer func() { _ = first.Close() }()
	second, err := s.db.Conn(ctx)
	if err != nil {
		return err
	}
	defer func() { _ = second.Close() }()
	if _, err := second.ExecContext(ctx, t.selectNothing("1")); mentions(err, "no such table") {
		discard(second)
		s.db.SetMaxOpenConns(1)
	}
	return nil
}
