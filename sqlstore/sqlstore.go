// Package sqlstore keeps sessions in a table of PostgreSQL, MySQL, MariaDB or
// SQLite, through database/sql. The app imports the driver.
//
//	store, err := sqlstore.New(ctx, db, sqlstore.Config{Dialect: sqlstore.Postgres})
//	sessions, err := session.New(session.Config{Store: store, SigningKeys: keys})
//
// The database must be the primary, since a replica may not have seen a logout.
package sqlstore

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net"
	"slices"
	"sync/atomic"
	"time"

	"github.com/session/session"
	"github.com/session/session/internal/dispatch"
	"github.com/session/session/internal/quietlog"
)

// Config configures a [Store].
type Config struct {
	// Dialect is the kind of database. It has no default.
	Dialect Dialect

	// Table is the table's name, or schema.table. It is quoted, so its case
	// counts. Each app needs its own. The default is "sessions".
	Table string

	// SkipCreate makes a missing table an error in [New]. Set it when a
	// migration tool runs the statements of [Schema].
	SkipCreate bool

	// Batch lets reads that wait at the same moment share one query, and writes
	// one statement and its commit. A lone call goes at once. A driver's hooks do
	// not see the requests' contexts in a shared statement. Deletes that wait at
	// the same moment always share one.
	Batch bool

	// Logger reports what no caller can be told, such as a failed sweep of
	// expired rows, once a minute at most. If nil, [slog.Default] is used.
	Logger *slog.Logger
}

const (
	// defaultConns bounds the store's use of a pool that has no bound, so that
	// a burst of requests does not take all of the server's connections.
	defaultConns = 16

	// maxID is the width of MySQL's ID columns. Outside its strict mode it
	// would cut a longer ID, and two users could become one.
	maxID = 255
)

// A Store is a [session.Store] in an SQL table. It deletes expired rows by
// itself, and has nothing to close.
type Store struct {
	db      *sql.DB
	dialect Dialect
	log     *quietlog.Log

	sql  *statements
	gate *gate // bounds how many statements run at once

	gets, creates, updates *queue // nil without Batch
	deletes                *queue

	emptyWrite   string       // if set, verify sends this to see whether the server is a replica
	pinned       atomic.Bool  // if set, each statement runs in a transaction
	searchFailed atomic.Int64 // when, in Unix nanoseconds; 0 if the last search found a primary
	clock        string       // the SQL for the server's time
	clockOffset  atomic.Int64 // how many milliseconds that is ahead of ours
	sweepDue     atomic.Int64 // in Unix milliseconds
}

var _ session.Store = (*Store)(nil)

// New returns a store that uses db, and creates its table and indexes if they
// are missing. Several instances may call it at once. It refuses a table that is
// something else's, a read-only server, and MySQL without autocommit.
//
// Unless db already has a limit on open connections, the store uses at most 16
// at a time. Writes leave a quarter of the connections to reads. With SQLite it
// uses one, or two in WAL mode. If each connection would have a database of its
// own, as with ":memory:", New limits db to one connection.
func New(ctx context.Context, db *sql.DB, cfg Config) (*Store, error) {
	t, err := parseTable(cfg)
	if err != nil {
		return nil, err
	}
	if db == nil {
		return nil, errors.New("session: sqlstore: the database is nil; pass the result of sql.Open")
	}
	s := &Store{db: db, dialect: cfg.Dialect, log: quietlog.New(cfg.Logger), gate: newGate(1)}
	if err := s.setUp(ctx, t, cfg.SkipCreate); err != nil {
		return nil, failed(err)
	}
	if s.clock = texts[s.dialect].clock; s.readClock(ctx) != nil {
		s.clock = noClock
	}
	s.sql = newStatements(t, s.needsGuards(ctx), s.clock)
	conns := cmp.Or(db.Stats().MaxOpenConnections, defaultConns)
	if cfg.Dialect == SQLite {
		// Only in WAL mode can one connection read while another writes. Otherwise readers would starve the writer.
		modes, _ := query(ctx, s, scanOne[string], statement{text: "PRAGMA journal_mode"})
		if conns = min(conns, 2); !slices.Contains(modes, "wal") {
			conns = 1
		}
	}
	s.gate = newGate(conns)
	writing := dispatch.Overlapping.AtMost(cap(s.gate.writers))
	if cfg.Batch {
		s.gets = dispatch.NewQueue(dispatch.Overlapping.AtMost(conns), s.getShared)
		s.creates, s.updates = dispatch.NewQueue(writing, s.saveShared(s.sql.insertShared)), dispatch.NewQueue(writing, s.updateShared)
	}
	// With a commit for each, revoking thousands of sessions would take too long.
	s.deletes = dispatch.NewQueue(writing, s.deleteShared)
	return s, nil
}

// Create implements [session.Store]. IDs and user IDs have 255 bytes at most.
func (s *Store) Create(ctx context.Context, r session.Record) error {
	if len(r.ID) > maxID || len(r.UserID) > maxID {
		return fmt.Errorf("session: sqlstore: an ID or user ID is longer than %d bytes", maxID)
	}
	out, err := share(s.creates, &call{ctx: ctx, Record: r}, s.saveAlone(s.sql.insert))
	if err != nil && (!duplicate(err) || errors.Is(err, errLost)) {
		return failed(err)
	}
	if out.done {
		s.sweepIfDue()
		return nil
	}
	if err := s.whyUnwritten(ctx, r, math.MinInt64); !errors.Is(err, session.ErrNotFound) {
		return err
	}
	return session.ErrConflict // The ID was taken a moment ago.
}

// Get implements [session.Store].
func (s *Store) Get(ctx context.Context, id string) (session.Record, error) {
	out, err := share(s.gets, &call{ctx: ctx, Record: session.Record{ID: id}}, s.getAlone)
	if err != nil {
		return session.Record{}, failed(err)
	}
	if out.found == nil {
		return session.Record{}, session.ErrNotFound
	}
	return *out.found, nil
}

// Update implements [session.Store].
func (s *Store) Update(ctx context.Context, r session.Record, prev int64) error {
	c := &call{ctx, r, prev}
	out, err := share(s.updates, c, s.saveAlone(s.sql.update))
	now := time.Now().UnixMilli()
	if errors.Is(err, errLost) {
		// The version keeps a second try from applying the write twice. If it changes no row,
		// the first may have, and ErrConflict would have the caller make its change again.
		if again, _ := s.saveAlone(s.sql.updateAgain)(c); again.done {
			return nil
		}
		if why := s.whyUnwritten(ctx, r, now); errors.Is(why, session.ErrNotFound) {
			return why
		}
	}
	if err != nil || out.done {
		return failed(err)
	}
	return s.whyUnwritten(ctx, r, now)
}

// whyUnwritten returns the result of a write of r that changed no row. Rows
// that expired by now count as absent.
func (s *Store) whyUnwritten(ctx context.Context, r session.Record, now int64) error {
	versions, err := query(ctx, s, scanOne[int64], s.sql.version, []byte(r.ID), now)
	switch {
	case err != nil:
		return failed(err)
	case len(versions) == 0:
		return session.ErrNotFound
	case versions[0] != r.Version:
		return session.ErrConflict
	}
	return nil
}

// Delete implements [session.Store].
func (s *Store) Delete(ctx context.Context, id string) error {
	_, err := share(s.deletes, &call{ctx: ctx, Record: session.Record{ID: id}}, s.deleteAlone)
	return failed(err)
}

// List implements [session.Store].
func (s *Store) List(ctx context.Context, userID string) ([]session.Record, error) {
	if userID == "" {
		return nil, nil
	}
	records, err := query(ctx, s, scanRecord, s.sql.list, []byte(userID))
	return records, failed(err)
}

// Count returns how many sessions have not expired, for a gauge. It reads the whole
// table, so call it a few times a minute, and not for each request.
func (s *Store) Count(ctx context.Context) (session.Counts, error) {
	st := s.sql.count
	counts, err := run(ctx, s, st, func(ctx context.Context, q querier) (c session.Counts, err error) {
		err = q.QueryRowContext(ctx, st.text, st.values([]any{time.Now().UnixMilli()})...).Scan(&c.LoggedIn, &c.Guests)
		return c, err
	})
	return counts, failed(err)
}

func scanRecord(rows *sql.Rows) (session.Record, error) {
	var r session.Record
	var user sql.NullString
	var expires, deadline int64
	err := rows.Scan(&r.ID, &user, &r.Version, &expires, &deadline, &r.Data)
	r.UserID, r.ExpiresAt, r.Deadline = user.String, time.UnixMilli(expires), time.UnixMilli(deadline)
	return r, err
}

// failed names this package in an error, and makes that of a closed database, or of a
// closed pgxpool behind it, match [net.ErrClosed].
func failed(err error) error {
	if err == nil {
		return nil
	} else if mentions(err, "database is closed", "closed pool") {
		err = fmt.Errorf("%w: %w", err, net.ErrClosed)
	}
	return fmt.Errorf("session: sqlstore: %w", err)
}
