package session

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"

	"github.com/session/session/internal/format"
)

// This file makes every store call. It takes and returns decoded records.

// More deletions than a few run in parallel, so that a store can merge them.
const fewDeletes, parallelDeletes = 16, 256

var errUnsealed = fmt.Errorf("%w: it is not sealed; use EncryptionPreferred until all plain records have expired", format.ErrCorrupt)

func (r *Record) envelope() format.Envelope {
	return format.Envelope{ID: r.ID, UserID: r.UserID, ExpiresAt: r.ExpiresAt, Deadline: r.Deadline}
}

// decode returns what the store holds. If that cannot be read, its flaw says why.
func (op *operation) decode(stored *Record) *record {
	r := &record{Record: *stored}
	if format.IsSealed(r.Data) {
		r.key, r.flaw = op.m.keyring.Open(&r.Body, r.Data, r.envelope())
	} else if r.flaw = r.Decode(r.Data); r.flaw == nil && op.m.cfg.Encryption == EncryptionRequired {
		r.Body, r.flaw = format.Body{Hash: r.Hash}, errUnsealed
	}
	return r
}

// encode sets r's Data, and a Version that differs from other writers'.
func (op *operation) encode(r *record) (err error) {
	r.Version = 1 + rand.Int64N(1<<53)
	if op.m.cfg.Encryption == EncryptionOff {
		r.Data = r.Encode()
	} else {
		r.Data, err = op.m.keyring.Seal(&r.Body, r.envelope(), r.key)
	}
	return err
}

// get reads a record. It returns ErrNotFound itself if the record is absent, or
// expired whatever the store thinks.
func (op *operation) get(id string) (*record, error) {
	stored, err := op.m.cfg.Store.Get(op.context(), id)
	if errors.Is(err, ErrNotFound) || err == nil && op.expired(&stored) {
		return nil, ErrNotFound
	} else if err != nil {
		return nil, storeFailed("Get", err)
	}
	return op.decode(&stored), nil
}

// list returns a user's records, whatever else the store's index has.
func (op *operation) list(userID string) ([]*record, error) {
	stored, err := op.m.cfg.Store.List(op.context(), userID)
	if err != nil {
		return nil, storeFailed("List", err)
	}
	records := make([]*record, 0, len(stored))
	for i := range stored {
		if stored[i].UserID == userID {
			records = append(records, op.decode(&stored[i]))
		}
	}
	return records, nil
}

// create stores r as a new record.
func (op *operation) create(r *record) error {
	if err := op.encode(r); err != nil {
		return err
	}
	return storeFailed("Create", op.m.cfg.Store.Create(op.context(), r.Record))
}

// update stores r over the version that it was read as, so a write can neither
// undo another nor bring an ended session back. It returns ErrNotFound itself if
// the record is gone, and errRetry if another write came first.
func (op *operation) update(r *record) error {
	prev := r.Version
	if err := op.encode(r); err != nil {
		return err
	}
	err := op.m.cfg.Store.Update(op.context(), r.Record, prev)
	switch {
	case errors.Is(err, ErrConflict):
		return op.lostRace()
	case errors.Is(err, ErrNotFound):
		return ErrNotFound
	}
	return storeFailed("Update", err)
}

// updateSurely is update for a write that would log the user out if it were
// applied unknown to us. After a failure it reads the record, and if applied says
// so, takes that for r. A marker keeps much of its session, but never passes for it.
func (op *operation) updateSurely(r *record, applied func(stored *record) bool) error {
	op.reserve(1)
	err := op.update(r)
	op.reserve(0)
	if isStoreError(err) {
		if stored, _ := op.get(r.ID); stored != nil && stored.flaw == nil && stored.Kind == r.Kind && applied(stored) {
			stored.key = r.key
			*r, err = *stored, nil
		}
	}
	return err
}

func (op *operation) delete(id string) error {
	return storeFailed("Delete", op.m.cfg.Store.Delete(op.context(), id))
}

// gone reports whether a deletion that returned err has been applied. Its event
// is due even if its answer was lost.
func (op *operation) gone(id string, err error) bool {
	if err != nil && !errors.Is(err, context.DeadlineExceeded) {
		_, err = op.get(id)
		return err == ErrNotFound
	}
	return err == nil
}

// deleteEach deletes as many records as it can, and returns an error for each.
func (op *operation) deleteEach(records []*record) []error {
	ctx, store, inMemory, errs := op.context(), op.m.cfg.Store, op.inMemory(), make([]error, len(records))
	var next atomic.Int64
	work := func() {
		for i := next.Add(1) - 1; i < int64(len(records)); i = next.Add(1) - 1 {
			err := ctx.Err()
			if err == nil || inMemory {
				err = store.Delete(ctx, records[i].ID)
			}
			errs[i] = storeFailed("Delete", err)
		}
	}
	if len(records) <= fewDeletes || inMemory {
		work()
		return errs
	}
	var wg sync.WaitGroup
	panics := make(chan any, parallelDeletes)
	for range parallelDeletes {
		wg.Go(func() {
			defer func() {
				if p := recover(); p != nil {
					panics <- p
				}
			}()
			work()
		})
	}
	if wg.Wait(); len(panics) > 0 {
		panic(<-panics) // here net/http can recover it
	}
	return errs
}

func (op *operation) deleteAll() error {
	return storeFailed("DeleteAll", op.m.cfg.Store.DeleteAll(op.context()))
}
