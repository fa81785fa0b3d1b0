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
	"math"
	"sync/atomic"
	"time"

	"github.com/session/session"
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
	sql     queries
	slots   chan struct{} // holds an element for each running statement

	nextSweep atomic.Int64 // Unix milliseconds
}

var _ session.Store = (*Store)(nil)

// New returns a store that uses db, and creates its table if it is missing.
// Several instances may call it at once.
//
// Unless db already has a limit on open connections, the store uses at most 16
// at a time. With SQLite it uses one.
func New(ctx context.Context, db *sql.DB, cfg Config) (*Store, error) {
	t, err := parseTable(cfg)
	if err != nil {
		return nil, err
	}
	if db == nil {
		return nil, errors.New("session: sqlstore: the database is nil; pass the result of sql.Open")
	}
	conns := cmp.Or(db.Stats().MaxOpenConnections, defaultConns)
	if cfg.Dialect == SQLite {
		conns = 1 // In its default journal mode, readers would starve a writer.
	}
	s := &Store{db: db, dialect: cfg.Dialect, sql: newQueries(t), slots: make(chan struct{}, conns)}
	if err := s.ensureTable(ctx, t, cfg.SkipCreate); err != nil {
		return nil, err
	}
	return s, nil
}

// Create implements [session.Store]. IDs and user IDs have 255 bytes at most.
func (s *Store) Create(ctx context.Context, r session.Record) error {
	if len(r.ID) > maxID || len(r.UserID) > maxID {
		return fmt.Errorf("session: sqlstore: an ID or user ID is longer than %d bytes", maxID)
	}
	var user any // NULL keeps an anonymous session out of the index.
	if r.UserID != "" {
		user = []byte(r.UserID)
	}
	n, err := s.exec(ctx, s.sql.insert, []byte(r.ID), user, r.Version, r.ExpiresAt.UnixMilli(), r.Deadline.UnixMilli(), notNull(r.Data))
	if err != nil && !s.dialect.duplicate(err) {
		return failed(err)
	}
	if n > 0 {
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
	records, err := s.records(ctx, s.sql.get, []byte(id), time.Now().UnixMilli())
	if err != nil {
		return session.Record{}, failed(err)
	}
	if len(records) == 0 {
		return session.Record{}, session.ErrNotFound
	}
	return records[0], nil
}

// Update implements [session.Store].
func (s *Store) Update(ctx context.Context, r session.Record, prev int64) error {
	now := time.Now().UnixMilli()
	n, err := s.exec(ctx, s.sql.update, r.Version, r.ExpiresAt.UnixMilli(), notNull(r.Data), []byte(r.ID), prev, now)
	if err != nil || n > 0 {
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
	_, err := s.exec(ctx, s.sql.delete, []byte(id))
	return failed(err)
}

// List implements [session.Store].
func (s *Store) List(ctx context.Context, userID string) ([]session.Record, error) {
	if userID == "" {
		return nil, nil
	}
	records, err := s.records(ctx, s.sql.list, []byte(userID))
	return records, failed(err)
}

func (s *Store) records(ctx context.Context, statement string, args ...any) ([]session.Record, error) {
	return query(ctx, s, scanRecord, statement, args...)
}

func scanRecord(rows *sql.Rows) (session.Record, error) {
	var r session.Record
	var user sql.NullString
	var expires, deadline int64
	err := rows.Scan(&r.ID, &user, &r.Version, &expires, &deadline, &r.Data)
	r.UserID, r.ExpiresAt, r.Deadline = user.String, time.UnixMilli(expires), time.UnixMilli(deadline)
	return r, err
}

// notNull keeps a driver from sending empty data as NULL.
func notNull(data []byte) []byte {
	if data == nil {
		return []byte{}
	}
	return data
}

func failed(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("session: sqlstore: %w", err)
}
