package sessiontest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/session/session"
)

// TestStore checks a store against the contract of [session.Store], with a
// subtest for each rule. A failure names the rule that was broken.
//
// It calls newStore once in each subtest, one at a time, for an empty store
// with room for 16 MiB. Run it with the race detector. It waits a few seconds
// in all for records to expire.
//
// It cannot make a server hang or lose a reply. Test for yourself that a call
// then returns when its context ends, and does not report
// [session.ErrConflict] for a write that was applied.
func TestStore(t *testing.T, newStore func(*testing.T) session.Store) {
	for _, r := range slices.Concat(storeRules, concurrentRules) {
		t.Run(r.name, func(t *testing.T) {
			store := newStore(t)
			ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
			defer cancel()
			r.check(&checker{t, r.text, ctx, store})
		})
	}
}

// A storeRule is a sentence of the contract, and the check for it.
type storeRule struct {
	name, text string
	check      func(*checker)
}

// A checker makes the calls of one rule's check, and ends the subtest at the
// first wrong answer. Only the subtest's own goroutine may call its methods.
type checker struct {
	t     *testing.T
	rule  string
	ctx   context.Context
	store session.Store
}

func (c *checker) failf(format string, args ...any) {
	c.t.Helper()
	c.t.Fatalf("broken rule: %s\n%s", c.rule, fmt.Sprintf(format, args...))
}

// want checks that call returned the error want, which may be nil.
func (c *checker) want(call string, got, want error) {
	c.t.Helper()
	if !errors.Is(got, want) {
		c.failf("%s returned %v, want %v", call, got, want)
	}
}

func (c *checker) create(r session.Record) session.Record {
	c.t.Helper()
	c.want("Create", c.store.Create(c.ctx, r), nil)
	return r
}

// update stores next over prev, and returns it.
func (c *checker) update(next, prev session.Record) session.Record {
	c.t.Helper()
	c.want("Update", c.store.Update(c.ctx, next, prev.Version), nil)
	return next
}

// holds checks that Get returns want.
func (c *checker) holds(want session.Record) session.Record {
	c.t.Helper()
	got, err := c.store.Get(c.ctx, want.ID)
	c.want("Get of a live record", err, nil)
	c.same("Get", got, want)
	return got
}

// lacks checks that Get finds nothing; what describes the record.
func (c *checker) lacks(what, id string) {
	c.t.Helper()
	_, err := c.store.Get(c.ctx, id)
	c.want("Get of "+what, err, session.ErrNotFound)
}

// lists checks that the user's records, expired ones aside, are exactly want.
func (c *checker) lists(userID string, want ...session.Record) {
	c.t.Helper()
	got, err := c.store.List(c.ctx, userID)
	call := fmt.Sprintf("List(%q)", userID)
	c.want(call, err, nil)
	got = slices.DeleteFunc(slices.Clone(got), func(r session.Record) bool {
		return r.UserID == userID && r.ExpiresAt.Before(time.Now()) && !r.ExpiresAt.IsZero()
	})
	if len(got) != len(want) {
		c.failf("%s returned %d live records, want %d", call, len(got), len(want))
	}
	for _, w := range want {
		i := slices.IndexFunc(got, hasID(w.ID))
		if i < 0 {
			c.failf("%s lacks the record %s", call, w.ID)
		}
		c.same(call, got[i], w)
	}
}

func (c *checker) same(call string, got, want session.Record) {
	c.t.Helper()
	if got.ID != want.ID || got.UserID != want.UserID || got.Version != want.Version || !bytes.Equal(got.Data, want.Data) ||
		got.ExpiresAt.UnixMilli() != want.ExpiresAt.UnixMilli() || got.Deadline.UnixMilli() != want.Deadline.UnixMilli() {
		c.failf("%s returned\n\t%s\nwant\n\t%s", call, describe(got), describe(want))
	}
}

func describe(r session.Record) string {
	return fmt.Sprintf("ID %q, UserID %q, Version %d, ExpiresAt %v, Deadline %v, Data %.32q (%d bytes)",
		r.ID, r.UserID, r.Version, r.ExpiresAt.UTC(), r.Deadline.UTC(), r.Data, len(r.Data))
}

func hasID(id string) func(session.Record) bool {
	return func(r session.Record) bool { return r.ID == id }
}

// newRecord returns a live record such as the manager makes.
func newRecord(userID string) session.Record {
	return revised(session.Record{
		ID:        fmt.Sprintf("%016x%016x", rand.Uint64(), rand.Uint64()),
		UserID:    userID,
		ExpiresAt: fromNow(time.Hour),
		Deadline:  fromNow(12 * time.Hour),
	})
}

// revised returns r with a new version and new data.
func revised(r session.Record) session.Record {
	r.Version = 1 + rand.Int64N(1<<53)
	r.Data = fmt.Appendf(nil, "data of version %d", r.Version)
	return r
}

// expiring returns r with ExpiresAt d from now.
func expiring(r session.Record, d time.Duration) session.Record {
	r.ExpiresAt = fromNow(d)
	return r
}

func fromNow(d time.Duration) time.Time { return time.Now().Add(d).Truncate(time.Millisecond) }

// outlive waits until r has expired, and a little longer for a store that
// counts the time from when the write reached it.
func outlive(r session.Record) {
	time.Sleep(max(time.Until(r.ExpiresAt), 0) + 250*time.Millisecond)
}
