package session

import (
	"cmp"
	"container/heap"
	"context"
	"strings"
	"sync"
	"time"
)

const (
	defaultMaxBytes = 256 << 20

	// entryOverhead is the heap that a record takes besides its strings and
	// data: the entry, and its share of the indexes.
	entryOverhead = 224

	// sweepBatch bounds the expired records that one call frees in passing.
	sweepBatch = 64
)

// MemoryConfig configures a [MemoryStore].
type MemoryConfig struct {
	// MaxBytes bounds the store's memory. Zero means 256 MiB.
	MaxBytes int64
}

// A MemoryStore is a [Store] in the process's memory, for an app with one
// instance. It starts no goroutine: each call frees some expired records.
//
// When it is full it drops the least recently used anonymous sessions, never a
// logged-in one. If that is not enough, the write fails with [ErrStoreFull].
type MemoryStore struct {
	maxBytes int64

	mu        sync.Mutex
	byID      map[string]*entry
	byExpiry  expiryHeap
	byUser    map[string]*entry // a ring for each user; "" has the anonymous ones, least recently used first
	bytes     int64
	userBytes int64 // the part of bytes that cannot be dropped
	loggedIn  int64 // how many records have a user
}

// NewMemoryStore returns an empty store.
func NewMemoryStore(cfg MemoryConfig) *MemoryStore {
	return &MemoryStore{
		maxBytes: cmp.Or(cfg.MaxBytes, defaultMaxBytes),
		byID:     map[string]*entry{},
		byUser:   map[string]*entry{},
	}
}

// Create implements [Store].
func (s *MemoryStore) Create(_ context.Context, r Record) error {
	now := s.lock()
	defer s.mu.Unlock()
	if e := s.find(r.ID, now); e != nil {
		if e.version == r.Version {
			return nil
		}
		return ErrConflict
	}
	// The user ID may be a small part of a large request body.
	e := &entry{id: r.ID, userID: strings.Clone(r.UserID), deadline: r.Deadline.UnixMilli()}
	e.set(&r)
	if !s.makeRoom(e.size(), nil, now) {
		return ErrStoreFull
	}
	s.byID[e.id] = e
	heap.Push(&s.byExpiry, e)
	s.link(e)
	s.tally(e, 1, e.size())
	return nil
}

// Get implements [Store].
func (s *MemoryStore) Get(_ context.Context, id string) (Record, error) {
	now := s.lock()
	defer s.mu.Unlock()
	e := s.find(id, now)
	if e == nil {
		return Record{}, ErrNotFound
	}
	return e.record(), nil
}

// Update implements [Store].
func (s *MemoryStore) Update(_ context.Context, r Record, prev int64) error {
	now := s.lock()
	defer s.mu.Unlock()
	e := s.find(r.ID, now)
	switch {
	case e == nil:
		return ErrNotFound
	case e.version == r.Version:
		return nil
	case e.version != prev:
		return ErrConflict
	}
	growth := int64(cap(r.Data) - cap(e.data))
	if !s.makeRoom(growth, e, now) {
		return ErrStoreFull
	}
	e.set(&r)
	heap.Fix(&s.byExpiry, e.index)
	s.tally(e, 0, growth)
	return nil
}

// Delete implements [Store].
func (s *MemoryStore) Delete(_ context.Context, id string) error {
	s.lock()
	defer s.mu.Unlock()
	if e := s.byID[id]; e != nil {
		s.remove(e)
	}
	return nil
}

// List implements [Store].
func (s *MemoryStore) List(_ context.Context, userID string) ([]Record, error) {
	s.lock()
	defer s.mu.Unlock()
	first := s.byUser[userID]
	if first == nil || userID == "" {
		return nil, nil
	}
	records := []Record{first.record()}
	for e := first.next; e != first; e = e.next {
		records = append(records, e.record())
	}
	return records, nil
}

// DeleteAll implements [Store].
func (s *MemoryStore) DeleteAll(context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.byID, s.byUser, s.byExpiry = map[string]*entry{}, map[string]*entry{}, nil
	s.bytes, s.userBytes, s.loggedIn = 0, 0, 0
	return nil
}

// Count returns how many sessions have not expired. It never fails.
func (s *MemoryStore) Count(context.Context) (Counts, error) {
	now := s.lock()
	defer s.mu.Unlock()
	for s.removeExpired(now) {
	}
	return Counts{LoggedIn: s.loggedIn, Guests: int64(len(s.byID)) - s.loggedIn}, nil
}

// lock takes the lock, frees some expired records, and returns the time in
// Unix milliseconds.
func (s *MemoryStore) lock() int64 {
	now := time.Now().UnixMilli()
	s.mu.Lock()
	for n := 0; n < sweepBatch && s.removeExpired(now); n++ {
	}
	return now
}

// removeExpired removes one expired record, if there is one.
func (s *MemoryStore) removeExpired(now int64) bool {
	if len(s.byExpiry) == 0 || s.byExpiry[0].expiresAt > now {
		return false
	}
	s.remove(s.byExpiry[0])
	return true
}

// find returns a live entry or nil, and counts it as used.
func (s *MemoryStore) find(id string, now int64) *entry {
	e := s.byID[id]
	if e != nil && e.expiresAt <= now {
		s.remove(e)
		return nil
	}
	if e != nil && e.userID == "" {
		s.unlink(e)
		s.link(e)
	}
	return e
}

// makeRoom frees n bytes under the limit without dropping keep, which find has
// just returned. If that cannot be done, it drops no live record.
func (s *MemoryStore) makeRoom(n int64, keep *entry, now int64) bool {
	for s.bytes+n > s.maxBytes && s.removeExpired(now) {
	}
	pinned := s.userBytes
	if keep != nil && keep.userID == "" {
		pinned += keep.size()
	}
	if pinned+n > s.maxBytes {
		return false
	}
	for s.bytes+n > s.maxBytes {
		s.remove(s.byUser[""])
	}
	return true
}

func (s *MemoryStore) remove(e *entry) {
	delete(s.byID, e.id)
	heap.Remove(&s.byExpiry, e.index)
	s.unlink(e)
	s.tally(e, -1, -e.size())
}

// tally adds a change of e to the store's totals.
func (s *MemoryStore) tally(e *entry, records, bytes int64) {
	s.bytes += bytes
	if e.userID != "" {
		s.loggedIn += records
		s.userBytes += bytes
	}
}

// link puts e at the end of its user's ring.
func (s *MemoryStore) link(e *entry) {
	first := s.byUser[e.userID]
	if first == nil {
		e.prev, e.next, s.byUser[e.userID] = e, e, e
		return
	}
	e.prev, e.next = first.prev, first
	e.prev.next, first.prev = e, e
}

func (s *MemoryStore) unlink(e *entry) {
	e.prev.next, e.next.prev = e.next, e.prev
	if e.next == e {
		delete(s.byUser, e.userID)
	} else if s.byUser[e.userID] == e {
		s.byUser[e.userID] = e.next
	}
}

// An entry is a Record in compact form, with its place in each index.
type entry struct {
	id, userID          string
	data                []byte
	version             int64
	expiresAt, deadline int64 // Unix milliseconds
	index               int   // in byExpiry
	prev, next          *entry
}

func (e *entry) set(r *Record) {
	e.data, e.version, e.expiresAt = r.Data, r.Version, r.ExpiresAt.UnixMilli()
}

func (e *entry) record() Record {
	return Record{e.id, e.userID, e.version, e.data, time.UnixMilli(e.expiresAt), time.UnixMilli(e.deadline)}
}

func (e *entry) size() int64 { return int64(entryOverhead + len(e.id) + len(e.userID) + cap(e.data)) }

// An expiryHeap implements [heap.Interface], with the next entry to expire on top.
type expiryHeap []*entry

func (h expiryHeap) Len() int           { return len(h) }
func (h expiryHeap) Less(i, j int) bool { return h[i].expiresAt < h[j].expiresAt }

func (h expiryHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].index, h[j].index = i, j
}

func (h *expiryHeap) Push(x any) {
	e := x.(*entry)
	e.index, *h = len(*h), append(*h, e)
}

func (h *expiryHeap) Pop() any {
	last := len(*h) - 1
	e := (*h)[last]
	(*h)[last], *h = nil, (*h)[:last]
	return e
}
