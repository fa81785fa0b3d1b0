package sqlstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"time"
)

// indexNames is how many names New tries for an index.
const indexNames = 9

var errReplica = errors.New("it is a standby or has read_only set, so it may lack a login or a logout; connect to the primary")

// setUp checks the connection, and sees to the table. It looks before it
// creates, so that a usual start needs neither the right to change the schema
// nor a lock on the table.
func (s *Store) setUp(ctx context.Context, t table, skipCreate bool) error {
	if err := s.checkServer(ctx, t); err != nil {
		return fmt.Errorf("cannot use the database; check the connection and Config.Dialect: %w", err)
	}
	if err := s.ensureTable(ctx, t, skipCreate); err != nil {
		return err
	}
	for _, column := range []string{"user_id", "expires_at"} {
		if err := s.ensureIndex(ctx, t, column, skipCreate); err != nil {
			return err
		}
	}
	return s.keepOneDatabase(ctx, t)
}

// checkServer refuses a server that fails verify. If the server will not answer
// verify's query, the store detects a replica by a write that changes nothing, and
// on MySQL commits each statement itself.
func (s *Store) checkServer(ctx context.Context, t table) error {
	if _, err := query(ctx, s, scanOne[int], statement{text: texts[s.dialect].hello}); err != nil {
		return err
	}
	_, err := query(ctx, s, scanOne[int], statement{text: texts[s.dialect].hello, needs: verifies})
	if err == nil || errors.Is(err, errUnfit) || errors.Is(err, errRefused) {
		return err
	}
	s.emptyWrite = fmt.Sprintf("DELETE FROM %s WHERE 1 = 0", t)
	s.pinned.Store(s.pinned.Load() || s.dialect == MySQL)
	return nil
}

// verify fails on a connection that could hide a session from a revocation, or
// undo one: a replica lags, and without autocommit nothing is committed.
func (s *Store) verify(ctx context.Context, q querier) error {
	switch {
	case s.dialect == SQLite:
		return nil
	case s.emptyWrite != "":
		if _, err := q.ExecContext(ctx, s.emptyWrite); s.dialect.refused(err) {
			return err
		}
		return nil
	}
	var replica, autocommit bool
	switch err := q.QueryRowContext(ctx, texts[s.dialect].verify).Scan(&replica, &autocommit); {
	case err != nil:
		return err
	case replica:
		return errReplica
	case !autocommit:
		return fmt.Errorf("%w: autocommit is off, so a logout would never be committed; add autocommit=1 to the DSN", errUnfit)
	}
	return nil
}

// readClock learns how far the server's clock is from ours, so that a write can carry its
// deadline. It errs towards early deadlines, by the time that the answer takes.
func (s *Store) readClock(ctx context.Context) error {
	if s.clock == noClock {
		return nil
	}
	times, err := query(ctx, s, scanOne[int64], statement{text: fmt.Sprintf(cmp.Or(texts[s.dialect].readClock, "SELECT %s"), s.clock)})
	if len(times) == 1 {
		s.clockOffset.Store(times[0] - time.Now().UnixMilli())
	}
	return err
}

func (s *Store) ensureTable(ctx context.Context, t table, skipCreate bool) error {
	if skipCreate {
		if _, err := s.columnTypes(ctx, t, columns); err != nil {
			return fmt.Errorf("cannot read the table %s; create it with the statements of sqlstore.Schema, or unset Config.SkipCreate: %w", t, err)
		}
		return nil
	}
	var createErr error
	if _, err := s.columnTypes(ctx, t, "1"); err != nil {
		// A failure does not matter if another instance has just made the table.
		_, createErr = s.exec(ctx, statement{text: t.statements()[0]})
	}
	types, err := s.columnTypes(ctx, t, columns)
	if err == nil && !ourTypes.MatchString(types) {
		err = errors.New("its columns have other types than those of sqlstore.Schema")
	}
	if err != nil {
		return fmt.Errorf("cannot set up the table %s; check the connection and Config.Dialect, "+
			"and choose another Config.Table if something else has that name: %w", t, cmp.Or(createErr, err))
	}
	return nil
}

// ourTypes matches the types of our columns in any dialect. A driver may name none.
var ourTypes = regexp.MustCompile(`(?i)^([^,]*(BYTEA|BINARY|BLOB)[^,]*,){2}([^,]*INT[^,]*,){3}|^,*$`)

// columnTypes returns the type of each of the table's listed columns, with a comma after it.
func (s *Store) columnTypes(ctx context.Context, t table, list string) (string, error) {
	return run(ctx, s, statement{}, func(ctx context.Context, q querier) (string, error) {
		rows, err := q.QueryContext(ctx, t.selectNothing(list))
		if err != nil {
			return "", err
		}
		defer func() { _ = rows.Close() }()
		types, err := rows.ColumnTypes()
		var names string
		for _, c := range types {
			names += c.DatabaseTypeName() + ","
		}
		rows.Next() // Some drivers report a failure only now.
		return names, cmp.Or(rows.Err(), err)
	})
}

// ensureIndex goes by the catalogue, not by the index's name: a table that was
// renamed keeps its indexes' names, and ours then needs others.
func (s *Store) ensureIndex(ctx context.Context, t table, column string, skipCreate bool) error {
	var firstErr error
	for n := 0; ; n++ {
		indexed, err := query(ctx, s, scanOne[string], statement{text: t.indexedColumns()})
		switch {
		case slices.Contains(indexed, column):
			return nil
		case err != nil || len(indexed) == 0:
			// The catalogue is closed to us, since it does not even show the primary key.
			// The usual name has to do. On MySQL the indexes came with the table.
			if !skipCreate && s.dialect != MySQL {
				_, _ = s.exec(ctx, statement{text: t.index(column, "idx", ifNew)}) // Only the table's owner may.
			}
			return ctx.Err()
		case skipCreate:
			s.log.Error(ctx, "session: sqlstore: the table lacks an index on "+column+"; add it, or unset Config.SkipCreate", "table", t.String())
			return nil
		case n == indexNames:
			return fmt.Errorf("the table %s lacks an index on %s; add it, or let this user do so: %w", t, column, cmp.Or(firstErr, errors.New("the catalogue does not show it")))
		}
		suffix := "idx"
		if n > 0 {
			suffix = fmt.Sprint("ix", n)
		}
		_, err = s.exec(ctx, statement{text: t.index(column, suffix, "")})
		firstErr = cmp.Or(firstErr, err)
	}
}
