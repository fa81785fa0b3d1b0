package sqlstore

import (
	"context"
	"fmt"
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/session/session"
	"github.com/session/session/internal/dispatch"
)

// A shared write leaves out a record that could exceed the server's limit on a packet,
// and a call whose deadline is so near that it could make the whole statement too late.
const (
	maxSharedRecord, maxSharedTotal = 16 << 10, 256 << 10
	minSharedTime                   = 100 * time.Millisecond
)

// A call is a call of Get, Create, Update or Delete.
type call struct {
	ctx context.Context
	session.Record
	prev int64
}

// An outcome says whether a statement did a call's work, and what a read found.
type outcome struct {
	done  bool
	found *session.Record
}

// A queue merges calls of one kind into shared statements.
type queue = dispatch.Queue[*call, outcome]

// share lets c share a statement with the calls that wait in q at the same moment. If q
// is nil or idle, or that statement did not do c's work, c goes alone, to get an outcome
// of its own. One that is only slow is waited for: splitting it would multiply the
// work of a database that is already behind.
func share(q *queue, c *call, alone func(*call) (outcome, error)) (out outcome, err error) {
	if q == nil {
		return alone(c)
	}
	// A lone call skips the queue, whose goroutine would only slow it down.
	if q.IfIdle(func() { out, err = alone(c) }) {
		return out, err
	}
	if out, err = q.Do(c.ctx, c); err != nil || out.done {
		return out, err
	}
	return alone(c)
}

// idArgs returns the arguments of a statement that takes a time and IDs.
func idArgs(time int64, calls []*call) []any {
	args := append(make([]any, 0, 1+len(calls)), time)
	for _, c := range calls {
		args = append(args, []byte(c.ID))
	}
	return args
}

func (s *Store) getAlone(c *call) (outcome, error) {
	records, err := query(c.ctx, s, scanRecord, s.sql.get.rows(1), time.Now().UnixMilli(), []byte(c.ID))
	if len(records) == 0 {
		return outcome{}, err
	}
	return outcome{found: &records[0]}, err
}

func (s *Store) getShared(ctx context.Context, calls []*call) ([]outcome, error) {
	records, err := query(ctx, s, scanRecord, s.sql.get.rows(len(calls)).with(shared), idArgs(time.Now().UnixMilli(), calls)...)
	outs := make([]outcome, len(calls))
	for i, c := range calls {
		outs[i].done = err == nil
		for j := range records {
			if records[j].ID == c.ID {
				outs[i].found = &records[j]
			}
		}
	}
	return outs, nil
}

// deleteAlone waits if the row is locked.
func (s *Store) deleteAlone(c *call) (outcome, error) {
	st := s.sql.delete
	st.lock = c.ID
	_, err := s.exec(c.ctx, st, []byte(c.ID))
	return outcome{}, err
}

func (s *Store) deleteShared(ctx context.Context, calls []*call) ([]outcome, error) {
	n, err := s.exec(ctx, s.sql.deleteUnlocked.rows(len(calls)).with(shared), idArgs(math.MaxInt64, calls)...)
	return slices.Repeat([]outcome{{done: err == nil && n == int64(len(calls))}}, len(calls)), nil
}

// saveAlone has the writes over one version take turns, so that a locked row ties up one
// connection. One over a newer version does not queue behind those, which are bound to fail.
func (s *Store) saveAlone(t *template) func(*call) (outcome, error) {
	return func(c *call) (outcome, error) {
		outs, err := s.save(c.ctx, t, c.ID+strconv.FormatInt(c.prev, 10), c)
		return outcome{done: err == nil && outs[0].done}, err
	}
}

func (s *Store) updateShared(ctx context.Context, calls []*call) ([]outcome, error) {
	outs, err := s.saveShared(s.sql.updateShared)(ctx, calls)
	if err != nil || len(calls) <= 2 || slices.Contains(outs, outcome{done: true}) {
		return outs, err
	}
	// The usual reason is a stale version, which need not cost the rest their shared commit.
	stored, _ := s.getShared(ctx, calls)
	current := make([]*call, len(calls))
	for i, c := range calls {
		if r := stored[i].found; r != nil && r.Version == c.prev {
			current[i] = c
		}
	}
	return s.saveShared(s.sql.updateShared)(ctx, current)
}

// saveShared lets calls go alone only if they were certainly not stored. Otherwise an
// update could conflict with what followed its own write, and be made a second time.
func (s *Store) saveShared(t *template) func(context.Context, []*call) ([]outcome, error) {
	return func(ctx context.Context, calls []*call) ([]outcome, error) {
		outs, err := s.save(ctx, t, "", calls...)
		if err != nil && !s.dialect.undone(err) {
			return nil, fmt.Errorf("a shared write may have been applied: %w%.0w", err, errLost)
		} else if err != nil {
			outs = make([]outcome, len(calls))
		}
		return outs, nil
	}
}

// save inserts or updates records with one statement. It chooses them and sets the
// deadline when it has a connection, so that it sends nothing for a call that has ended, or is nil.
func (s *Store) save(ctx context.Context, t *template, lock string, calls ...*call) ([]outcome, error) {
	return run(ctx, s, statement{needs: t.needs, lock: lock}, func(ctx context.Context, q querier) ([]outcome, error) {
		outs, args := make([]outcome, len(calls)), make([]any, t.fixed, t.fixed+t.columns*len(calls))
		now, deadline, size, ids := time.Now(), int64(math.MaxInt64), 0, make(map[string]bool)
		for i, c := range calls {
			if c == nil || ids[c.ID] || t.needs.has(shared) && !c.canShare(size) {
				continue
			}
			if end, ok := c.ctx.Deadline(); ok {
				deadline = min(deadline, end.UnixMilli()+s.clockOffset.Load())
			}
			var user any // NULL keeps an anonymous session out of the index.
			if c.UserID != "" {
				user = []byte(c.UserID)
			}
			data := append([]byte{}, c.Data...) // A driver would send nil as NULL.
			args = append(args, []byte(c.ID), user, c.Version, c.ExpiresAt.UnixMilli(), c.Deadline.UnixMilli(), data, c.prev)
			outs[i].done, ids[c.ID], size = true, true, size+len(c.Data)
		}
		if len(ids) == 0 {
			return outs, nil
		}
		args[0], args[1], args[2] = deadline, now.UnixMilli(), len(ids)
		n, err := t.rows(len(ids)).exec(ctx, q, args)
		if n == 0 {
			clear(outs)
		}
		return outs, err
	})
}

// canShare reports whether c may join a write that has size bytes of data so far.
func (c *call) canShare(size int) bool {
	end, timed := c.ctx.Deadline()
	return c.ctx.Err() == nil && (!timed || time.Until(end) > minSharedTime) && len(c.Data) <= min(maxSharedRecord, maxSharedTotal-size)
}
