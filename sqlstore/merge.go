package sqlstore

import (
	"context"
	"errors"
	"time"

	"github.com/session/session"
	"github.com/session/session/internal/dispatch"
)

// sharedPatience is how long calls wait for a statement that they share.
const sharedPatience = time.Second

// A merger lets calls that wait at the same moment share a statement. If that
// fails or takes long, perhaps because of one locked or damaged row, each call
// goes on alone, to get an error of its own or none.
type merger[T any] struct {
	each  func(ctx context.Context, ids [][]byte) ([]T, error) // one statement, with an answer for each ID
	queue *dispatch.Queue[[]byte, T]                           // nil if every call goes alone
}

// errShared stands for any failure of a shared statement.
var errShared = errors.New("a shared statement failed")

func newMerger[T any](each func(context.Context, [][]byte) ([]T, error), pace dispatch.Pace, merge bool) *merger[T] {
	m := &merger[T]{each: each}
	if merge {
		m.queue = dispatch.NewQueue(pace, m.send)
	}
	return m
}

func (m *merger[T]) do(ctx context.Context, id []byte) (v T, err error) {
	if m.queue == nil {
		return m.alone(ctx, id)
	}
	// A statement has a goroutine of its own, and a second would slow a lone call.
	if m.queue.IfIdle(func() { v, err = m.alone(ctx, id) }) {
		return v, err
	}
	if v, err = m.queue.Do(ctx, id); errors.Is(err, errShared) {
		return m.alone(ctx, id)
	}
	return v, err
}

func (m *merger[T]) alone(ctx context.Context, id []byte) (v T, err error) {
	answers, err := m.each(ctx, [][]byte{id})
	if err != nil {
		return v, err
	}
	return answers[0], nil
}

func (m *merger[T]) send(ctx context.Context, ids [][]byte) ([]T, error) {
	if len(ids) == 1 {
		return m.each(ctx, ids)
	}
	ctx, cancel := context.WithTimeout(ctx, sharedPatience)
	defer cancel()
	answers, err := m.each(ctx, ids)
	if err != nil {
		return nil, errShared
	}
	return answers, nil
}

// getEach returns the live record of each ID, or nil.
func (s *Store) getEach(ctx context.Context, ids [][]byte) ([]*session.Record, error) {
	st, args := s.sql.get.fitting(ids)
	records, err := query(ctx, s, scanRecord, st, append(args, time.Now().UnixMilli())...)
	found := make([]*session.Record, len(ids))
	for i, id := range ids {
		for j := range records {
			if records[j].ID == string(id) {
				found[i] = &records[j]
			}
		}
	}
	return found, err
}

func (s *Store) deleteEach(ctx context.Context, ids [][]byte) ([]struct{}, error) {
	st, args := s.sql.delete.fitting(ids)
	_, err := s.exec(ctx, st, args...)
	return make([]struct{}, len(ids)), err
}
