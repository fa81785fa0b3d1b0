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
	"strconv"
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

	// Batch lets reads that wait at the same moment share one query. A lone read
	// goes at once. A driver's hooks do not see the requests' contexts in a
	// shared query. Deletes that wait at the same moment always share a statement.
	Batch bool

	// Logger reports what no caller can be told, such as a failed sweep of
	// expired rows, once a minute at most. If nil, [slog.Default] is used.
	Logger *slog.Logger
}

const (
	// defaultConns bounds the store's use of a pool that has no bound, so that
	// a burst of requests does not take all of the server's connections.
	defaultConns = 16

	// hiddenConns is a guess at the size of a pool that the sql.DB does not show,
	// such as a pgxpool or PgBouncer. It is PostgreSQL's default limit.
	hiddenConns = 100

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

	sql     *statements
	gate    *dispatch.Gate                           // bounds how many statements run at once
	gets    *dispatch.Queue[string, *session.Record] // nil without Batch
	deletes *dispatch.Queue[string, struct{}]

	pooled     int         // a call tries at least this many connections before it gives up
	emptyWrite string      // if set, verify sends this to see whether the server is a replica
	pinned     atomic.Bool // if set, each statement runs in a transaction
	sweep      dispatch.Chore
}

var _ session.Store = (*Store)(nil)

// New returns a store that uses db, and creates its table and indexes if they
// are missing. Several instances may call it at once. It refuses a table that is
// something else's, a read-only server, and MySQL without autocommit.
//
// Unless db already has a limit on open connections, the store uses at most 16
// at a time. With SQLite it uses one. If each connection would have a database
// of its own, as with ":memory:", New limits db to one connection.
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
	s := &Store{db: db, dialect: cfg.Dialect, log: quietlog.New(cfg.Logger), gate: dispatch.NewGate(conns), pooled: conns}
	if err := s.setUp(ctx, t, cfg.SkipCreate); err != nil {
		return nil, failed(err)
	}
	if cfg.Dialect == Postgres {
		s.pooled = max(conns, hiddenConns)
	}
	s.sql = newStatements(t, s.needsGuards(ctx))
	pace := dispatch.Overlapping.AtMost(conns)
	if cfg.Batch {
		s.gets = dispatch.NewQueue(pace, s.getShared)
	}
	// With a commit for each, revoking thousands of sessions would take too long.
	s.deletes = dispatch.NewQueue(pace, s.deleteShared)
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
	n, err := s.exec(ctx, s.sql.insert.on(r.ID), []byte(r.ID), user, r.Version, r.ExpiresAt.UnixMilli(), r.Deadline.UnixMilli(), notNull(r.Data))
	if err != nil && !duplicate(err) {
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
	r, err := share(ctx, s.gets, id, s.getOne)
	if err != nil {
		return session.Record{}, failed(err)
	}
	if r == nil {
		return session.Record{}, session.ErrNotFound
	}
	return *r, nil
}

// Update implements [session.Store].
func (s *Store) Update(ctx context.Context, r session.Record, prev int64) error {
	now := time.Now().UnixMilli()
	// Updates of one version take turns, so that a locked row ties up one connection.
	// An update of a newer version does not queue behind those, which are bound to fail.
	lock := r.ID + strconv.FormatInt(prev, 10)
	send := func(st statement) (int64, error) {
		return s.exec(ctx, st.on(lock), r.Version, r.ExpiresAt.UnixMilli(), notNull(r.Data), []byte(r.ID), prev, now)
	}
	n, err := send(s.sql.update)
	if errors.Is(err, errLost) {
		// The version keeps a second try from applying the write twice. If it changes no row,
		// the first may have, and ErrConflict would have the caller make its change again.
		again := s.sql.update
		again.needs &^= atMostOnce
		if n, _ := send(again); n > 0 {
			return nil
		}
		if why := s.whyUnwritten(ctx, r, now); errors.Is(why, session.ErrNotFound) {
			return why
		}
	}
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
	_, err := share(ctx, s.deletes, id, s.deleteOne)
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
