package sqlstore

import (
	"cmp"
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

	// errRefused marks that of one to a server that does not write.
	errRefused = errors.New("the server seems to be read-only")

	// errLost marks that of one on which the statement may have run.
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
	return run(ctx, s, st.with(writes), func(ctx context.Context, q querier) (int64, error) { return st.exec(ctx, q, args) })
}

func (st statement) exec(ctx context.Context, q querier, args []any) (int64, error) {
	result, err := q.ExecContext(ctx, st.text, st.values(args)...)
	if err != nil {
		return 0, err
	}
	return result.RowsAffected()
}

func query[T any](ctx context.Context, s *Store, scan func(*sql.Rows) (T, error), st statement, args ...any) ([]T, error) {
	return run(ctx, s, st, func(ctx context.Context, q querier) ([]T, error) {
		rows, err := q.QueryContext(ctx, st.text, st.values(args)...)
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

// run tries f again for as long as that is safe and may help. The retries of
// database/sql would not do: they stop after two dead connections, and believe a
// driver that wrongly says that a write was not sent.
func run[T any](ctx context.Context, s *Store, st statement, f task[T]) (T, error) {
	var zero T
	var cause error // of the last failure, which the end of ctx must not hide
	dropped, pooled, backoff := 0, 0, time.Millisecond
	for {
		pinned := s.pinned.Load()
		v, err := attempt(ctx, s, st, pinned, f)
		switch {
		case err == nil:
			return v, nil
		case ctx.Err() != nil && cause != nil:
			return zero, fmt.Errorf("%w: %w", ctx.Err(), cause)
		case ctx.Err() != nil:
			return zero, ctx.Err()
		case st.needs.has(shared) && mentions(err, "Error 1205"): // MariaDB's answer to a locked row
			return zero, err
		// If it was late and a call still waits, the clocks have drifted, or the deadline was another call's.
		case s.dialect.busy(err), late(err) && s.readClock(ctx) == nil:
			if s.dialect == SQLite && st.needs.has(writes) {
				st.lock = wholeFile
			}
			_ = dispatch.Sleep(ctx, rand.N(backoff)) // The next attempt notices if ctx has ended.
			backoff = min(2*backoff, maxBackoff)
		case errors.Is(err, errRefused) && !st.needs.has(shared|searches):
			return searchPrimary(ctx, s, st, f, err)
		case mixedUp(err) && !pinned:
			s.pinned.Store(true)
		case errors.Is(err, errUnfit), errors.Is(err, errLost) && !st.needs.has(atMostOnce):
			// Every connection in the pool may be as bad.
			pooled = max(pooled, s.poolSize())
			if dropped++; dropped > pooled+1 {
				return zero, err
			}
		default:
			return zero, explainPooler(err)
		}
		cause = err
	}
}

// After a failover, pooled connections lead to a read-only server and new ones to the
// primary, so a refused statement closes its connection and tries the next. If there is
// no primary, that would cost each write a whole pool. So one call searches at a time,
// those that wait for it share its failure, and the rest keep their connections.
const (
	searchKey = "the search for a primary"

	// After a search that failed, the next waits for searchPause. Until searchMemory has
	// passed it also tries less of a hidden pool, such as a pgxpool or PgBouncer.
	searchPause, searchMemory = 100 * time.Millisecond, time.Minute

	// hiddenConns is a guess at such a pool's size. It is PostgreSQL's default limit.
	hiddenConns = 100
)

func (s *Store) sinceRefusal() time.Duration { return time.Since(time.Unix(0, s.searchFailed.Load())) }

// poolSize returns how many connections may be as bad as one that has failed.
func (s *Store) poolSize() int {
	if s.dialect == Postgres && s.sinceRefusal() >= searchMemory {
		return max(s.db.Stats().OpenConnections, hiddenConns)
	}
	return max(s.db.Stats().OpenConnections, min(cap(s.gate.places), hiddenConns)) // A hidden pool keeps those that we have used.
}

// searchPrimary runs f, which a read-only server has refused, on other connections.
func searchPrimary[T any](ctx context.Context, s *Store, st statement, f task[T], refusal error) (v T, err error) {
	seen := s.searchFailed.Load()
	endTurn, err := s.gate.awaitTurn(ctx, searchKey)
	if err != nil {
		return v, errors.Join(err, refusal)
	}
	defer endTurn()
	if failed := s.searchFailed.Load(); failed != seen && failed != 0 {
		return v, refusal
	}
	_ = dispatch.Sleep(ctx, searchPause-max(0, s.sinceRefusal())) // The loop notices if ctx has ended.
	for tries := s.poolSize() + 1; tries > 0 && ctx.Err() == nil; tries-- {
		if v, err = run(ctx, s, st.with(searches), f); err == nil || ctx.Err() == nil && !errors.Is(err, errRefused) {
			s.searchFailed.Store(0)
			return v, err
		}
	}
	s.searchFailed.Store(time.Now().UnixNano())
	return v, errors.Join(ctx.Err(), refusal)
}

// attempt runs f once, when a connection is free. It returns when caller ends,
// though lib/pq goes on waiting for a hung server, and SQLite for a busy file.
func attempt[T any](caller context.Context, s *Store, st statement, pinned bool, f task[T]) (T, error) {
	return pass(caller, s.gate, st.lock, st.needs.has(writes), func(ctx context.Context, warm bool) (v T, err error) {
		conn, err := s.db.Conn(ctx)
		if err != nil {
			return v, err
		}
		// After a panic in the driver, closing conn may block for good, so it is done aside.
		release := func() { dispatch.Start(func() error { return discard(conn) }) }
		defer func() { release() }()

		if s.dialect == SQLite {
			// An interrupted connection is closed, and a database in memory with it.
			ctx = context.WithoutCancel(ctx)
		} else if st.needs.has(pings) && !warm { // If warm, the last call has just used this connection.
			err = s.diagnose(ctx, conn, st, conn.PingContext(ctx), errUnfit)
		}
		if err = cmp.Or(err, caller.Err()); err == nil {
			v, err = runOn(ctx, caller, s, conn, st, pinned, f)
			err = s.diagnose(ctx, conn, st, err, errLost)
		}
		release = func() { _ = conn.Close() }
		return v, err
	})
}

// runOn runs f on conn, after verify if st needs that. If pinned, both run in one transaction.
func runOn[T any](ctx, caller context.Context, s *Store, conn *sql.Conn, st statement, pinned bool, f task[T]) (v T, err error) {
	if s.dialect == SQLite && st.needs.has(writes) {
		defer waitBriefly(ctx, conn, st)()
	}
	var q querier = conn
	var tx *sql.Tx
	if pinned {
		if tx, err = conn.BeginTx(ctx, nil); err != nil {
			return v, err
		}
		q = tx
	}
	if st.needs.has(verifies) {
		err = s.verify(ctx, q)
	}
	if err == nil {
		v, err = f(ctx, q)
	}
	switch {
	case pinned && err == nil && caller.Err() == nil: // A call that has failed meanwhile is not committed.
		err = tx.Commit()
	case pinned:
		err, _ = cmp.Or(err, caller.Err()), tx.Rollback()
	}
	return v, err
}

// diagnose takes conn out of the pool if it is to blame for err. It then wraps err
// in errRefused if the server is read-only, or in ifDead if conn does not answer a
// ping. Drivers have no common error for a dead connection.
func (s *Store) diagnose(ctx context.Context, conn *sql.Conn, st statement, err, ifDead error) error {
	switch {
	case err == nil || ctx.Err() != nil || s.dialect == SQLite:
		return err
	case errors.Is(err, errUnfit):
	case s.dialect.refused(err):
		err = fmt.Errorf("%w: %w", errRefused, err)
		if _, searching := s.gate.last.Load(searchKey); !st.needs.has(searches) && (searching || s.sinceRefusal() < searchMemory) {
			return err
		}
	case conn.PingContext(ctx) != nil:
		err = fmt.Errorf("%w: %w", ifDead, err)
	default:
		return err
	}
	if s.dialect == Postgres {
		// A pool behind db, such as pgxpool or PgBouncer, takes a closed connection
		// back and hands it out again, unless it was left inside a transaction.
		_, _ = conn.ExecContext(ctx, "BEGIN READ ONLY")
	}
	_ = discard(conn)
	return err
}

func discard(conn *sql.Conn) error { return conn.Raw(func(any) error { return driver.ErrBadConn }) }
