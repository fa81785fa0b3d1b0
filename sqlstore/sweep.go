package sqlstore

import (
	"context"
	"math"
	"time"

	"github.com/session/session/internal/dispatch"
)

const (
	// batchSize is how many rows one statement deletes, and so locks.
	batchSize = 200

	// sweepPause is the least time between two sweeps for expired rows.
	sweepPause = time.Second

	// sweepTimeout ends a sweep of a large backlog, or of a stuck database.
	// The next one goes on with the rest.
	sweepTimeout = 10 * time.Second
)

// sweepIfDue deletes expired rows in the background. Only Create adds rows, so
// only Create calls it.
func (s *Store) sweepIfDue() {
	if !s.sweep.Claim() {
		return
	}
	go func() {
		ctx, cancel := context.WithTimeout(context.Background(), sweepTimeout)
		defer cancel()
		n, err := s.DeleteExpired(ctx)
		backlog, shutDown := n > 0 && ctx.Err() != nil, mentions(err, "database is closed")
		if err != nil && !backlog && !shutDown {
			s.log.Error(ctx, "session: sqlstore: could not delete expired rows", "error", err)
		}
		s.sweep.Rest(sweepPause)
	}()
}

// DeleteExpired deletes the expired rows, in small batches, and returns how
// many it deleted, also when it fails part of the way.
//
// The store does this by itself as sessions are created. Call it to have the
// rows gone by a certain time, whatever the traffic.
func (s *Store) DeleteExpired(ctx context.Context) (int64, error) {
	now := time.Now().UnixMilli()
	var total int64
	for {
		start := time.Now()
		ids, err := query(ctx, s, scanOne[[]byte], s.sql.expiredIDs, now)
		if err != nil {
			return total, failed(err)
		}
		n, err := s.deleteBatch(ctx, ids, now)
		total += n
		if err != nil || len(ids) < batchSize {
			return total, failed(err)
		}
		// Half of the time is left to others, who cannot queue for an SQLite file.
		if err := dispatch.Sleep(ctx, time.Since(start)); err != nil {
			return total, failed(err)
		}
	}
}

// DeleteAll implements [session.Store]. It deletes in small batches, so that
// a call that runs out of time leaves less for the next.
func (s *Store) DeleteAll(ctx context.Context) error {
	for from := []byte{}; ; {
		ids, err := query(ctx, s, scanOne[[]byte], s.sql.idsFrom, from)
		if err == nil {
			_, err = s.deleteBatch(ctx, ids, math.MaxInt64)
		}
		if err != nil || len(ids) < batchSize {
			return failed(err)
		}
		from = ids[len(ids)-1]
	}
}

// deleteBatch deletes those of ids that expire by the given time; one may have
// been extended since it was selected. Deleting by ID locks no range of the
// table.
func (s *Store) deleteBatch(ctx context.Context, ids [][]byte, expiresBy int64) (int64, error) {
	if len(ids) == 0 {
		return 0, nil
	}
	return s.exec(ctx, s.sql.deleteBatch, append(padded(ids, batchSize), expiresBy)...)
}
