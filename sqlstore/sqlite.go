package sqlstore

import (
	"context"
	"fmt"
	"slices"
)

// wholeFile is the lock of a write that has found the file busy, so that only one
// at a time tries again.
const wholeFile = "the whole file"

// waitBriefly cuts the connection's busy_timeout until restore is called. A write
// that waited inside SQLite would keep its connection from reads, also after its call has
// failed, so it waits in run instead. A server that refuses the PRAGMA keeps its own wait.
func waitBriefly(ctx context.Context, q querier, st statement) (restore func()) {
	var own, brief int // milliseconds
	if st.lock == wholeFile {
		brief = 3 // enough for the app's short reads to make way
	}
	if q.QueryRowContext(ctx, "PRAGMA busy_timeout").Scan(&own) != nil || own <= brief {
		return func() {}
	}
	set := func(ms int) { _, _ = q.ExecContext(ctx, fmt.Sprint("PRAGMA busy_timeout = ", ms)) }
	set(brief)
	return func() { set(own) }
}

// keepOneDatabase limits the pool to one connection if each would have a
// database of its own, as with the DSN ":memory:". The table must exist.
func (s *Store) keepOneDatabase(ctx context.Context, t table) error {
	if s.dialect != SQLite || s.db.Stats().MaxOpenConnections == 1 {
		return nil
	}
	files, err := query(ctx, s, scanOne[string], statement{text: "SELECT file FROM pragma_database_list WHERE name = 'main'"})
	if err == nil && !slices.Contains(files, "") {
		return nil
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
		_ = discard(second)
		s.db.SetMaxOpenConns(1)
	}
	return nil
}
