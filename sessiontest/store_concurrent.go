package sessiontest

import (
	"errors"
	"fmt"
	"runtime"
	"slices"
	"strconv"
	"sync"

	"github.com/session/session"
)

const (
	racers = 8  // goroutines in a race
	rounds = 20 // how often a race is run
)

var concurrentRules = []storeRule{
	{"OneParallelCreateWins", "of parallel Creates with one ID, one succeeds and the others return ErrConflict", func(c *checker) {
		for range rounds {
			r := newRecord("")
			r.UserID = r.ID
			c.lists(r.UserID, c.oneWins(r, func(next session.Record) error { return c.store.Create(c.ctx, next) }))
		}
	}},

	{"OneParallelUpdateWins", "Update is atomic: of parallel Updates of one version, one succeeds and the others return ErrConflict", func(c *checker) {
		r := c.create(newRecord("alice"))
		for range rounds {
			prev := r.Version
			r = c.oneWins(r, func(next session.Record) error { return c.store.Update(c.ctx, next, prev) })
		}
	}},

	{"ConflictsAreNotApplied", "ErrConflict means certainly not applied and nil means applied, so a counter that retries stays exact", func(c *checker) {
		const each = 10
		r := newRecord("alice")
		r.Data = []byte("0")
		c.create(r)
		c.race(func(int) error {
			for done := 0; done < each; {
				got, err := c.store.Get(c.ctx, r.ID)
				if err != nil {
					return fmt.Errorf("a call of Get returned %w", err)
				}
				n, _ := strconv.Atoi(string(got.Data)) // Damage shows in the total.
				next := revised(got)
				next.Data = []byte(strconv.Itoa(n + 1))
				if err := c.store.Update(c.ctx, next, got.Version); err == nil {
					done++
				} else if !errors.Is(err, session.ErrConflict) || c.ctx.Err() != nil {
					return fmt.Errorf("a call of Update returned %w", err)
				}
			}
			return nil
		})
		got, err := c.store.Get(c.ctx, r.ID)
		c.want("Get", err, nil)
		if string(got.Data) != strconv.Itoa(racers*each) {
			c.failf("the counter is %q after %d increments", got.Data, racers*each)
		}
	}},

	{"DeleteBeatsAParallelUpdate", "an Update in parallel with Delete never brings the record back", func(c *checker) {
		for range rounds {
			r := c.create(newRecord("alice"))
			c.race(func(i int) error {
				if i == racers/2 {
					return c.store.Delete(c.ctx, r.ID)
				}
				return ignore(c.store.Update(c.ctx, revised(r), r.Version), session.ErrConflict, session.ErrNotFound)
			})
			c.lacks("a deleted record", r.ID)
		}
		c.lists("alice")
	}},

	{"CallsSeeReturnedWrites", "every call sees all writes that have returned, also while the same user's other records change", func(c *checker) {
		c.race(func(int) error {
			for range rounds / 4 {
				r := newRecord("alice")
				next := revised(r)
				for _, step := range []struct {
					call    string
					do      func() error
					version int64
				}{
					{"Create", func() error { return c.store.Create(c.ctx, r) }, r.Version},
					{"Update", func() error { return c.store.Update(c.ctx, next, r.Version) }, next.Version},
					{"Delete", func() error { return c.store.Delete(c.ctx, r.ID) }, 0},
				} {
					if err := step.do(); err != nil {
						return fmt.Errorf("%s returned %w", step.call, err)
					}
					got, listed, err := c.versions(r)
					if err != nil {
						return err
					}
					if got != step.version || listed != step.version {
						return fmt.Errorf("after %s, Get has version %d and List has %d, want %d (0 is none)", step.call, got, listed, step.version)
					}
				}
			}
			return nil
		})
	}},

	{"ARecordIsListedOnceItCanBeRead", "a record that Get returns is in its user's List, even before Create has returned", func(c *checker) {
		for range rounds {
			r := newRecord("")
			r.UserID = r.ID
			created := make(chan struct{})
			c.race(func(i int) error {
				if i == 0 {
					defer close(created)
					return c.store.Create(c.ctx, r)
				}
				for last := false; !last; {
					select {
					case <-created:
						last = true
					default:
						runtime.Gosched()
					}
					got, listed, err := c.versions(r)
					if err != nil {
						return err
					}
					if got != 0 && listed == 0 {
						return errors.New("a record that Get returned is not in a later List")
					}
					// Two readers are enough, and more would slow the writer down.
					last = last || got != 0 || i > 2
				}
				return nil
			})
			c.lists(r.UserID, r)
		}
	}},

	{"DeleteAllHidesNoSurvivor", "a record created in parallel with DeleteAll is either gone or in its user's List", func(c *checker) {
		for range rounds {
			old := c.create(newRecord("alice"))
			var records [racers]session.Record
			c.race(func(i int) error {
				if records[i] = newRecord("alice"); i == racers/2 {
					return c.store.DeleteAll(c.ctx)
				}
				return c.store.Create(c.ctx, records[i])
			})
			c.lacks("a record older than DeleteAll", old.ID)
			for _, r := range records {
				got, listed, err := c.versions(r)
				c.want("Get or List", err, nil)
				if got != listed {
					c.failf("Get has version %d and List has %d (0 is none)", got, listed)
				}
			}
		}
	}},
}

// race calls f in several goroutines at once, and fails if any call does.
func (c *checker) race(f func(i int) error) {
	c.t.Helper()
	var errs [racers]error
	var wg sync.WaitGroup
	start := make(chan struct{})
	for i := range racers {
		wg.Go(func() {
			<-start
			errs[i] = f(i)
		})
	}
	close(start)
	wg.Wait()
	if err := errors.Join(errs[:]...); err != nil {
		c.failf("%v", err)
	}
}

// oneWins races writes of revisions of r, and returns the one that was stored.
func (c *checker) oneWins(r session.Record, write func(session.Record) error) session.Record {
	c.t.Helper()
	winners := make(chan session.Record, racers)
	c.race(func(int) error {
		next := revised(r)
		err := write(next)
		if err == nil {
			winners <- next
		}
		return ignore(err, session.ErrConflict)
	})
	if len(winners) != 1 {
		c.failf("%d of %d writes succeeded, want 1", len(winners), racers)
	}
	return c.holds(<-winners)
}

// versions returns the version of r's record that Get finds, and then the one
// that List finds, or 0 for none. Any goroutine may call it.
func (c *checker) versions(r session.Record) (got, listed int64, err error) {
	stored, err := c.store.Get(c.ctx, r.ID)
	if err == nil {
		got = stored.Version
	} else if !errors.Is(err, session.ErrNotFound) {
		return 0, 0, fmt.Errorf("a call of Get returned %w", err)
	}
	list, err := c.store.List(c.ctx, r.UserID)
	if err != nil {
		return 0, 0, fmt.Errorf("a call of List returned %w", err)
	}
	if i := slices.IndexFunc(list, hasID(r.ID)); i >= 0 {
		listed = list[i].Version
	}
	return got, listed, nil
}

// ignore returns err, or nil if it is one of expected.
func ignore(err error, expected ...error) error {
	if slices.ContainsFunc(expected, func(e error) bool { return errors.Is(err, e) }) {
		return nil
	}
	return err
}
