package sqlstore

import (
	"context"
	"errors"
	"math"
	"time"

	"github.com/session/session"
	"github.com/session/session/internal/dispatch"
)

// errShared says that a shared statement did not do the work of all its calls,
// perhaps because of one locked or damaged row.
var errShared = errors.New("a shared statement failed")

// share lets a call share a statement with those that wait in q at the same moment.
// If q is nil or idle, or that statement fails, the call goes alone, to get an error
// of its own or none. One that is only slow is waited for: splitting it would
// multiply the work of a database that is already behind.
func share[T any](ctx context.Context, q *dispatch.Queue[string, T], id string, alone func(context.Context, string) (T, error)) (v T, err error) {
	if q == nil {
		return alone(ctx, id)
	}
	// A lone call skips the queue, whose goroutine would only slow it down.
	if q.IfIdle(func() { v, err = alone(ctx, id) }) {
		return v, err
	}
	if v, err = q.Do(ctx, id); errors.Is(err, errShared) {
		return alone(ctx, id)
	}
	return v, err
}

// getOne returns the live record with this ID, or nil.
func (s *Store) getOne(ctx context.Context, id string) (*session.Record, error) {
	records, err := query(ctx, s, scanRecord, s.sql.get[0], []byte(id), time.Now().UnixMilli())
	if len(records) == 0 {
		return nil, err
	}
	return &records[0], err
}

func (s *Store) getShared(ctx context.Context, ids []string) ([]*session.Record, error) {
	st, args := s.sql.get.fitting(ids, time.Now().UnixMilli())
	records, err := query(ctx, s, scanRecord, st, args...)
	if err != nil {
		return nil, errShared
	}
	found := make([]*session.Record, len(ids))
	for i, id := range ids {
		for j := range records {
			if records[j].ID == id {
				found[i] = &records[j]
			}
		}
	}
	return found, nil
}

// deleteOne waits if the row is locked.
func (s *Store) deleteOne(ctx context.Context, id string) (struct{}, error) {
	_, err := s.exec(ctx, s.sql.delete.on(id), []byte(id))
	return struct{}{}, err
}

func (s *Store) deleteShared(ctx context.Context, ids []string) ([]struct{}, error) {
	st, args := s.sql.deleteUnlocked.fitting(ids, math.MaxInt64)
	if n, err := s.exec(ctx, st, args...); err != nil || n < int64(len(ids)) {
		return nil, errShared
	}
	return make([]struct{}, len(ids)), nil
}
