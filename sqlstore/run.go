package sqlstore

import (
	"context"
	"database/sql"
	"fmt"
	"math/rand/v2"
	"time"
)

// maxBackoff is short because SQLite has no queue: whoever asks while the
// file is free gets it.
const maxBackoff = 16 * time.Millisecond

// run calls f when a connection is free, and again while the database is busy.
func (s *Store) run(ctx context.Context, f func() error) error {
	for backoff := time.Millisecond; ; backoff = min(2*backoff, maxBackoff) {
		err := s.inSlot(ctx, f)
		if err == nil || !s.dialect.busy(err) {
			return err
		}
		if ended := sleep(ctx, rand.N(backoff)); ended != nil {
			return fmt.Errorf("%w: %w", ended, err)
		}
	}
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (s *Store) inSlot(ctx context.Context, f func() error) error {
	select {
	case s.slots <- struct{}{}:
		defer func() { <-s.slots }()
		return f()
	case <-ctx.Done():
		return ctx.Err()
	}
}

// exec runs a write and returns the number of rows that it changed.
//
// DB.ExecContext repeats a statement when the driver reports a bad connection.
// If the driver is wrong that nothing was sent, an applied update would then
// look like a conflict and be applied again. Conn.ExecContext never repeats.
func (s *Store) exec(ctx context.Context, statement string, args ...any) (n int64, err error) {
	err = s.run(ctx, func() error {
		conn, err := s.db.Conn(ctx)
		if err != nil {
			return err
		}
		defer func() { _ = conn.Close() }()
		result, err := conn.ExecContext(ctx, statement, args...)
		if err == nil {
			n, err = result.RowsAffected()
		}
		return err
	})
	return n, err
}

// query runs a read and returns what scan makes of each row.
func query[T any](ctx context.Context, s *Store, scan func(*sql.Rows) (T, error), statement string, args ...any) ([]T, error) {
	var all []T
	err := s.run(ctx, func() error {
		all = nil
		rows, err := s.db.QueryContext(ctx, statement, args...)
		if err != nil {
			return err
		}
		defer func() { _ = rows.Close() }()
		for rows.Next() {
			v, err := scan(rows)
			if err != nil {
				return err
			}
			all = append(all, v)
		}
		return rows.Err()
	})
	if err != nil {
		return nil, err
	}
	return all, nil
}

func scanOne[T any](rows *sql.Rows) (v T, err error) {
	err = rows.Scan(&v)
	return v, err
}
