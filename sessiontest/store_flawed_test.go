package sessiontest_test

import (
	"context"
	"fmt"
	"maps"
	"strings"
	"sync"
	"time"

	"github.com/session/session"
)

// A flaw is a mistake that the author of a store could make.
type flaw string

const (
	dropsMilliseconds     flaw = "keeps times to the second"
	roundsVersions        flaw = "compares versions with 14 digits"
	cutsData              flaw = "cuts data at 1 MiB"
	reusesBuffers         flaw = "writes into the old data"
	createOverwrites      flaw = "creates over a taken ID"
	ignoresVersion        flaw = "ignores the version"
	upserts               flaw = "upserts"
	refusesResends        flaw = "refuses a write that is sent again"
	neverExpires          flaw = "returns expired records"
	onlyExtends           flaw = "never shortens a life"
	indexKeepsFirstExpiry flaw = "prunes its index by the first expiry"
	deleteWantsARecord    flaw = "fails to delete an absent record"
	listsOnePage          flaw = "lists 100 records at most"
	indexTakesLastExpiry  flaw = "expires an index with its newest record"
	listsAnonymous        flaw = "lists anonymous records"
	foldsUserCase         flaw = "matches users without regard to case"
	foldsIDCase           flaw = "matches IDs without regard to case"
	sparesAnonymous       flaw = "deletes only the records of users"
	deleteAllDropsIndex   flaw = "stops indexing after DeleteAll"
	failureIsNotFound     flaw = "reports a failure as not found"
	createIsTwoSteps      flaw = "checks the ID and then creates"
	updateIsTwoSteps      flaw = "checks the version and then writes"
	appliesConflicts      flaw = "reports a conflict for an applied write"
	updateOutlivesDelete  flaw = "locks out other updates but not Delete"
	cachesReads           flaw = "reads from a cache"
	indexesLate           flaw = "writes the index after the record"
	clearsIndexLate       flaw = "clears the index after the records"
)

// A mapStore is a correct store, apart from its flaw if it has one.
type mapStore struct {
	flaw flaw

	mu             sync.Mutex
	records, cache map[string]session.Record
	index          map[string]session.Record // each record as it was created
	updates        int
}

func newMapStore(f flaw) *mapStore {
	return &mapStore{flaw: f, records: map[string]session.Record{}, cache: map[string]session.Record{}, index: map[string]session.Record{}}
}

func (s *mapStore) locked(ctx context.Context, f func() error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	err := ctx.Err()
	if err == nil {
		err = f()
	} else if s.flaw == failureIsNotFound {
		err = session.ErrNotFound
	}
	if err != nil {
		return fmt.Errorf("map store: %w", err)
	}
	return nil
}

// gap lets other calls in if the store has the flaw f.
func (s *mapStore) gap(f flaw) {
	if s.flaw == f {
		s.mu.Unlock()
		time.Sleep(5 * time.Millisecond)
		s.mu.Lock()
	}
}

func (s *mapStore) live(id string) (session.Record, bool) {
	if s.flaw == foldsIDCase {
		id = strings.ToLower(id)
	}
	r, ok := s.records[id]
	return r, ok && (s.flaw == neverExpires || r.ExpiresAt.After(time.Now()))
}

func (s *mapStore) put(r session.Record) {
	switch old := s.records[r.ID]; {
	case s.flaw == dropsMilliseconds:
		r.ExpiresAt = r.ExpiresAt.Truncate(time.Second)
	case s.flaw == cutsData:
		r.Data = r.Data[:min(len(r.Data), 1<<20)]
	case s.flaw == reusesBuffers:
		r.Data = append(old.Data[:0], r.Data...)
	case s.flaw == onlyExtends && old.ExpiresAt.After(r.ExpiresAt):
		r.ExpiresAt = old.ExpiresAt
	}
	s.records[r.ID] = r
}

func (s *mapStore) Create(ctx context.Context, r session.Record) error {
	return s.locked(ctx, func() error {
		if old, ok := s.live(r.ID); ok && s.flaw != createOverwrites {
			if old.Version == r.Version {
				return nil
			}
			return session.ErrConflict
		}
		s.gap(createIsTwoSteps)
		s.put(r)
		s.gap(indexesLate)
		if s.index != nil {
			s.index[r.ID] = r
		}
		if s.flaw == indexTakesLastExpiry {
			for id, entry := range s.index {
				entry.Deadline = r.Deadline
				s.index[id] = entry
			}
		}
		return nil
	})
}

func (s *mapStore) Get(ctx context.Context, id string) (r session.Record, err error) {
	err = s.locked(ctx, func() error {
		var ok bool
		if r, ok = s.cache[id]; ok && s.flaw == cachesReads {
			return nil
		}
		if r, ok = s.live(id); !ok {
			return session.ErrNotFound
		}
		s.cache[id] = r
		return nil
	})
	return r, err
}

func (s *mapStore) Update(ctx context.Context, r session.Record, prev int64) error {
	return s.locked(ctx, func() error {
		old, ok := s.live(r.ID)
		switch {
		case !ok && s.flaw != upserts:
			return session.ErrNotFound
		case !ok, s.flaw == ignoresVersion:
		case s.flaw == roundsVersions && fmt.Sprintf("%.14g", float64(old.Version)) == fmt.Sprintf("%.14g", float64(prev)):
		case old.Version == r.Version && s.flaw != refusesResends:
			return nil
		case old.Version != prev:
			return session.ErrConflict
		}
		s.gap(updateIsTwoSteps)
		s.put(r)
		s.gap(updateOutlivesDelete)
		if s.flaw == updateOutlivesDelete {
			s.put(r)
		}
		if s.updates++; s.flaw == appliesConflicts && s.updates == 40 {
			return session.ErrConflict
		}
		return nil
	})
}

func (s *mapStore) Delete(ctx context.Context, id string) error {
	return s.locked(ctx, func() error {
		if _, ok := s.records[id]; !ok && s.flaw == deleteWantsARecord {
			return session.ErrNotFound
		}
		delete(s.records, id)
		return nil
	})
}

func (s *mapStore) List(ctx context.Context, userID string) (list []session.Record, err error) {
	err = s.locked(ctx, func() error {
		for id, entry := range s.index {
			r, ok := s.records[id]
			switch {
			case !ok, entry.Deadline.Before(time.Now()):
			case userID == "" && s.flaw != listsAnonymous:
			case s.flaw == indexKeepsFirstExpiry && entry.ExpiresAt.Before(time.Now()):
			case s.flaw == listsOnePage && len(list) == 100:
			case r.UserID == userID, s.flaw == foldsUserCase && strings.EqualFold(r.UserID, userID):
				list = append(list, r)
			}
		}
		return nil
	})
	return list, err
}

func (s *mapStore) DeleteAll(ctx context.Context) error {
	return s.locked(ctx, func() error {
		maps.DeleteFunc(s.records, func(_ string, r session.Record) bool { return r.UserID != "" || s.flaw != sparesAnonymous })
		s.gap(clearsIndexLate)
		clear(s.index)
		if s.flaw == deleteAllDropsIndex {
			s.index = nil
		}
		return nil
	})
}
