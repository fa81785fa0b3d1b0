package sqlstore

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/session/session/internal/dispatch"
)

// maxBackoff is short because SQLite has no queue: whoever asks while the
// file is free gets it.
const maxBackoff = 16 * time.Millisecond

var (
	// errUnfit marks the failure of a connection on which the statement did not run.
	errUnfit = errors.New("unusable connection")

	// errLost marks the failure of one on which it may have run.
	errLost = errors.New("lost connection")
)

// A querier is a connection, or a transaction on it.
type querier interface {
	ExecContext(context.Context, string, ...any) (sql.Result, error)
	QueryContext(context.Context, string, ...any) (*sql.Rows, error)
	QueryRowContext(context.Context, string, ...any) *sql.Row
}

// A task is the work of one statement. It may outlive its caller.
type task[T any] func(context.Context, querier) (T, error)

// exec runs a write and returns the number of rows that it changed.
func (s *Store) exec(ctx context.Context, st statement, args ...any) (int64, error) {
	args = append(args, st.guard...)
	return run(ctx, s, st.needs|writes, func(ctx context.Context, q querier) (int64, error) {
		result, err := q.ExecContext(ctx, st.text, args...)
		if err != nil {
			return 0, err
		}
		return result.RowsAffected()
	})
}

func query[T any](ctx context.Context, s *Store, scan func(*sql.Rows) (T, error), st statement, args ...any) ([]T, error) {
	args = append(args, st.guard...)
	return run(ctx, s, st.needs, func(ctx context.Context, q querier) ([]T, error) {
		rows, err := q.QueryContext(ctx, st.text, args...)
		if err != nil {
			return nil, err
		}
		defer func() { _ = rows.Close() }()
		var all []T
		for rows.Next() {
			v, err := scan(rows)
			if err != nil {
				return nil, err
			}
			all = append(all, v)
		}
		return all, rows.Err()
	})
}

func scanOne[T any](rows *sql.Rows) (v T, err error) {
	err = rows.Scan(&v)
	return v, err
}

func run[T any](ctx context.Context, s *Store, n needs, f task[T]) (T, error) {
	if n.has(verifies) {
		f = verified(s.dialect, f)
	}
	if s.dialect == SQLite && n.has(writes) {
		return writeFile(ctx, s, n, f)
	}
	return persist(ctx, s, n, f)
}

// persist tries f again for as long as that is safe and may help. The retries of
// database/sql would not do: they stop after two dead connections, and believe a
// driver that wrongly says that a write was not sent.
func persist[T any](ctx context.Context, s *Store, n needs, f task[T]) (T, error) {
	var zero T
	dropped, pooled, backoff := 0, 0, time.Millisecond
	for {
		pinned := s.pinned.Load()
		v, err := attempt(ctx, s, n, pinned, f)
		switch {
		case err == nil:
			return v, nil
		case ctx.Err() != nil:
			return zero, ended(ctx, err)
		case s.dialect.busy(err):
			if dispatch.Sleep(ctx, rand.N(backoff)) != nil {
				return zero, ended(ctx, err)
			}
			backoff = min(2*backoff, maxBackoff)
		case mixedUp(err) && !pinned:
			s.pinned.Store(true)
		case errors.Is(err, errUnfit), errors.Is(err, errLost) && !n.has(atMostOnce):
			// Every connection in the pool may be as bad, also in a pool behind db.
			pooled = max(pooled, s.db.Stats().OpenConnections, cap(s.slots))
			if dropped++; dropped > pooled+1 {
				return zero, err
			}
		default:
			return zero, explainPooler(err)
		}
	}
}

// ended adds the context's error, which a driver may have replaced with its own.
func ended(ctx context.Context, err error) error {
	if errors.Is(err, ctx.Err()) {
		return err
	}
	return fmt.Errorf("%w: %w", ctx.Err(), err)
}

// attempt runs f once, when a connection is free. It returns when ctx ends,
// though lib/pq goes on waiting for a hung server, and SQLite for a busy file.
func attempt[T any](ctx context.Context, s *Store, n needs, pinned bool, f task[T]) (_ T, err error) {
	var zero T
	warm, err := s.slots.acquire(ctx)
	if err != nil {
		return zero, err
	}
	defer func() { s.slots.release(err == nil) }()
	if warm {
		n &^= pings // It gets the connection that has just answered.
	}
	if pinned {
		f = inTransaction(f)
	}
	return dispatch.Await(ctx, func() (T, error) {
		conn, err := s.db.Conn(ctx)
		if err != nil {
			return zero, err
		}
		defer func() { _ = conn.Close() }()
		if s.dialect == SQLite {
			// An interrupted connection is closed, and a database in memory with it.
			return f(context.WithoutCancel(ctx), conn)
		}
		if n.has(pings) {
			if err := conn.PingContext(ctx); err != nil {
				return zero, s.diagnose(ctx, conn, err, errUnfit)
			}
		}
		v, err := f(ctx, conn)
		return v, s.diagnose(ctx, conn, err, errLost)
	})
}

// verified returns f after a check of its connection.
func verified[T any](d Dialect, f task[T]) task[T] {
	return func(ctx context.Context, q querier) (v T, err error) {
		if err := d.verify(ctx, q); err != nil {
			return v, err
		}
		return f(ctx, q)
	}
}

// diagnose takes conn out of the pool if err is its fault, and marks err so:
// with ifDead if conn no longer answers. Drivers have no common error for that.
func (s *Store) diagnose(ctx context.Context, conn *sql.Conn, err, ifDead error) error {
	switch {
	case err == nil || ctx.Err() != nil:
		return err
	case errors.Is(err, errUnfit):
	case s.dialect.refused(err):
		err = fmt.Errorf("%w; is the server read-only? %w", errUnfit, err)
	case conn.PingContext(ctx) != nil:
		err = fmt.Errorf("%w: %w", ifDead, err)
	default:
		return err
	}
	discard(conn)
	return err
}

func discard(conn *sql.Conn) { _ = conn.Raw(func(any) error { return driver.ErrBadConn }) }

// inTransaction returns f in a transaction, unless it is given one.
func inTransaction[T any](f task[T]) task[T] {
	return func(ctx context.Context, q querier) (v T, err error) {
		conn, ok := q.(*sql.Conn)
		if !ok {
			return f(ctx, q)
		}
		tx, err := conn.BeginTx(ctx, nil)
		if err != nil {
			return v, err
		}
		defer func() { _ = tx.Rollback() }()
		if v, err = f(ctx, tx); err != nil {
			return v, err
		}
		return v, tx.Commit()
	}
}

// A semaphore holds an element for each free place. It says whether the last
// holder's statement succeeded.
type semaphore chan bool

func newSemaphore(n int) semaphore {
	s := make(semaphore, n)
	for range n {
		s <- false
	}
	return s
}

// acquire reports whether the place came straight from a statement that succeeded.
func (s semaphore) acquire(ctx context.Context) (warm bool, err error) {
	select {
	case <-s:
		return false, nil
	default:
	}
	select {
	case warm = <-s:
		return warm, nil
	case <-ctx.Done():
		return false, ctx.Err()
	}
}

func (s semaphore) release(succeeded bool) { s <- succeeded }
