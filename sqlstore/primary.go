package sqlstore

import (
	"context"
	"errors"
	"time"

	"github.com/session/session/internal/dispatch"
)

// After a failover, pooled connections lead to a read-only server and new ones to the
// primary, so a refused statement closes its connection and tries the next. If there is
// no primary, that would cost each write a whole pool. So one call searches at a time,
// those that wait for it share its failure, and the rest keep their connections.
const (
	searchKey = "the search for a primary"

	// After a search that failed, the next waits for searchPause. Until searchMemory has
	// passed it also leaves out a hidden pool, such as a pgxpool or PgBouncer.
	searchPause, searchMemory = 100 * time.Millisecond, time.Minute

	// hiddenConns is a guess at such a pool's size. It is PostgreSQL's default limit.
	hiddenConns = 100
)

func (s *Store) sinceFailedSearch() time.Duration {
	return time.Since(time.Unix(0, s.searchFailed.Load()))
}

// poolSize returns how many connections may be as bad as one that has failed.
func (s *Store) poolSize() int {
	if s.dialect == Postgres && s.sinceFailedSearch() >= searchMemory {
		return max(s.db.Stats().OpenConnections, hiddenConns)
	}
	return s.db.Stats().OpenConnections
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
	_ = dispatch.Sleep(ctx, searchPause-s.sinceFailedSearch()) // The loop notices if ctx has ended.
	for tries := s.poolSize() + 1; tries > 0 && ctx.Err() == nil; tries-- {
		if v, err = run(ctx, s, st.with(searches), f); err == nil || ctx.Err() == nil && !errors.Is(err, errRefused) {
			s.searchFailed.Store(0)
			return v, err
		}
	}
	s.searchFailed.Store(time.Now().UnixNano())
	return v, errors.Join(ctx.Err(), refusal)
}
