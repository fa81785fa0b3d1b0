package sqlstore

import (
	"context"
	"errors"
	"math"
	"net"
	"slices"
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
	if due := s.sweepDue.Load(); time.Now().UnixMilli() < due || !s.sweepDue.CompareAndSwap(due, math.MaxInt64) {
		return
	}
	dispatch.Start(func() error {
		defer func() { s.sweepDue.Store(time.Now().Add(sweepPause).UnixMilli()) }()
		ctx, cancel := context.WithTimeout(context.Background(), sweepTimeout)
		defer cancel()
		_ = s.readClock(ctx) // The last reading stays if this fails.
		n, err := s.DeleteExpired(ctx)
		backlog, shutDown := n > 0 && ctx.Err() != nil, errors.Is(err, net.ErrClosed)
		if err != nil && !backlog && !shutDown {
			s.log.Error(ctx, "session: sqlstore: could not delete expired rows", "error", err)
		}
		return nil
	})
}

// DeleteExpired deletes the expired rows, in small batches, and returns how
// many it deleted, also when it fails part of the way. It leaves rows that
// another transaction has locked.
//
// The store does this by itself as sessions are created. Call it to have the
// rows gone by a certain time, whatever the traffic.
func (s *Store) DeleteExpired(ctx context.Context) (int64, error) {
	now := time.Now().UnixMilli()
	var total int64
	for {
		start := time.Now()
		ids, err := query(ctx, s, scanOne[any], s.sql.expiredIDs, now)
		if err != nil {
			return total, failed(err)
		}
		n, err := s.deleteBatch(ctx, ids, now)
		total += n
		if err != nil || len(ids) < batchSize || n == 0 {
			return total, failed(err)
		}
		// Half of the time is left to others, who cannot queue for an SQLite file.
		if err := dispatch.Sleep(ctx, time.Since(start)); err != nil {
			return total, failed(err)
		}
	}
}

// DeleteAll implements [session.Store]. It deletes in small batches, so that
// a call that runs out of time leaves less for the next. It waits for locked
// rows last, so that all other sessions have ended by then.
func (s *Store) DeleteAll(ctx context.Context) error {
	var unsure []any // the batches in which a row was locked, or already gone
	for from, more := any([]byte{}), true; more; {
		ids, err := query(ctx, s, scanOne[any], s.sql.idsFrom, from)
		if err != nil {
			return failed(err)
		}
		n, err := s.deleteBatch(ctx, ids, math.MaxInt64)
		if err != nil {
			return failed(err)
		}
		if n < int64(len(ids)) {
			unsure = append(unsure, ids...)
		}
		if more = len(ids) == batchSize; more {
			from = ids[batchSize-1]
		}
	}
	return failed(s.deleteRemaining(ctx, unsure))
}

// deleteRemaining deletes those of ids that are still there, and waits for each. It
// looks first, because on MySQL a waiting DELETE of absent IDs would block logins.
func (s *Store) deleteRemaining(ctx context.Context, ids []any) error {
	for batch := range slices.Chunk(ids, batchSize) {
		records, err := query(ctx, s, scanRecord, s.sql.get.rows(batchSize).with(verifies), append([]any{int64(math.MinInt64)}, batch...)...)
		if err != nil {
			return err
		}
		for _, r := range records {
			if _, err := s.deleteAlone(&call{ctx: ctx, Record: r}); err != nil {
				return err
			}
		}
	}
	return nil
}

// deleteBatch deletes those of ids that are not locked and expire by the given
// time; one may have been extended since it was selected. Deleting by ID locks no
// range of the table.
func (s *Store) deleteBatch(ctx context.Context, ids []any, expiresBy int64) (int64, error) {
	if len(ids) == 0 {
		return 0, nil
	}
	args := append([]any{expiresBy}, ids...)
	if n, err := s.exec(ctx, s.sql.deleteUnlocked.rows(batchSize), args...); err == nil {
		return n, nil
	}
	return s.exec(ctx, s.sql.deleteWaiting.rows(batchSize), args...) // The server may lack SKIP LOCKED.
}
