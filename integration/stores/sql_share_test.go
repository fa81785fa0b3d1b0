//go:build linux

package stores

import (
	"context"
	"database/sql/driver"
	"fmt"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

// A crowd is a store with Batch, whose writes a test can make share a statement.
type crowd struct {
	session.Store
	t      *testing.T
	hold   sync.RWMutex // keeps the answers to writes back
	writes atomic.Int32 // the statements that have succeeded
	after  spy          // if set, it sees each of them
}

var saves = regexp.MustCompile("INSERT INTO|UPDATE .* SET ")

func (b backend) crowd(t *testing.T) *crowd {
	c := &crowd{t: t}
	db := b.spiedDB(t, func(query string, args []driver.NamedValue) error {
		if !saves.MatchString(query) {
			return nil
		}
		c.writes.Add(1)
		c.hold.RLock()
		defer c.hold.RUnlock()
		if c.after != nil {
			return c.after(query, args)
		}
		return nil
	})
	db.SetMaxOpenConns(4) // three for writes
	db.SetMaxIdleConns(4)
	b.Batch = true
	c.Store = b.sqlStore(t, db)
	return c
}

// together makes n calls while other writes take up all the store's connections, so
// that the n wait at the same moment. It returns how many write statements succeeded.
func (c *crowd) together(n int, call func(i int)) int32 {
	fillers := createMany(c.t, c, "", 3)
	var wg sync.WaitGroup
	c.hold.Lock()
	for _, r := range fillers {
		wg.Go(func() { _ = c.Update(c.t.Context(), revised(r), r.Version) })
		wg.Go(func() { _ = c.Create(c.t.Context(), newRecord("", time.Hour)) })
		time.Sleep(20 * time.Millisecond) // so that each starts a batch of its own
	}
	c.writes.Store(0)
	for i := range n {
		wg.Go(func() { call(i) })
	}
	time.Sleep(50 * time.Millisecond)
	c.hold.Unlock()
	wg.Wait()
	return c.writes.Load()
}

func TestWithBatchWritesShareAStatementAndEachStoresItsOwnRecord(t *testing.T) {
	each(t, sqlKinds, func(t *testing.T, b backend) {
		c, records := b.crowd(t), make([]session.Record, 50)
		for i := range records {
			records[i] = newRecord([]string{"", "alice", "セ'?"}[i%3], time.Duration(1+i)*time.Hour)
			records[i].ID += "\x00\xff"
		}
		assert.Less(t, c.together(len(records), func(i int) { assert.NoError(t, c.Create(t.Context(), records[i])) }), int32(20))
		assert.Len(t, list(t, c, "alice"), 17)
		for _, r := range records {
			assertHolds(t, c, r)
		}

		// A stale version does not cost the others their shared statement.
		assert.Less(t, c.together(len(records), func(i int) {
			next := revised(records[i])
			next.ExpiresAt, next.Data = next.ExpiresAt.Add(time.Minute), append(next.Data, 0, 0xff, '\\', '\'')
			if i == 7 {
				assert.ErrorIs(t, c.Update(t.Context(), next, 1), session.ErrConflict)
			} else if assert.NoError(t, c.Update(t.Context(), next, records[i].Version)) {
				records[i] = next
			}
		}), int32(20))
		for _, r := range records {
			assertHolds(t, c, r)
		}
	})
}

func TestOfSharedWritesToOneRecordExactlyOneSucceeds(t *testing.T) {
	each(t, sqlKinds, func(t *testing.T, b backend) {
		c, r := b.crowd(t), newRecord("alice", time.Hour)
		for _, write := range []func(session.Record) error{
			func(next session.Record) error { return c.Create(t.Context(), next) },
			func(next session.Record) error { return c.Update(t.Context(), next, r.Version) },
		} {
			won := make(chan session.Record, 8)
			c.together(cap(won), func(int) {
				next := revised(r)
				if err := write(next); err == nil {
					won <- next
				} else {
					assert.ErrorIs(t, err, session.ErrConflict)
				}
			})
			require.Len(t, won, 1)
			r = <-won
			assertHolds(t, c, r)
		}
	})
}

func TestOneCallsTroubleFailsNoOtherWriteOfItsBatch(t *testing.T) {
	each(t, sqlKinds, func(t *testing.T, b backend) {
		c, db := b.crowd(t), b.db(t, map[kind]string{sqlite: "?_pragma=busy_timeout(60000)"}[b.Kind])
		if b.Kind == sqlite {
			for _, write := range []string{"INSERT", "UPDATE"} {
				execAll(t, db, fmt.Sprintf("CREATE TRIGGER small%s BEFORE %[1]s ON %s WHEN length(NEW.data) > 100 BEGIN SELECT RAISE(ABORT, 'small'); END", write, b.Name))
			}
		} else {
			execAll(t, db, "ALTER TABLE "+b.Name+" ADD CONSTRAINT small CHECK (length(data) <= 100)")
		}
		taken, expired := create(t, c, newRecord("", time.Hour)), create(t, c, newRecord("", -time.Hour))
		ctx := beforeMySQLGivesUp(t)
		oversized := func(r session.Record) session.Record {
			r.Version, r.Data = r.Version+1, make([]byte, 200)
			return r
		}
		troubles := map[string]func(){
			"a duplicate ID":    func() { assert.ErrorIs(t, c.Create(ctx, revised(taken)), session.ErrConflict) },
			"an absent record":  func() { assert.ErrorIs(t, c.Update(ctx, newRecord("", time.Hour), 1), session.ErrNotFound) },
			"an expired record": func() { assert.ErrorIs(t, c.Update(ctx, revised(expired), expired.Version), session.ErrNotFound) },
			"a refused insert":  func() { assert.ErrorContains(t, c.Create(ctx, oversized(newRecord("", time.Hour))), "small") },
			"a refused update":  func() { assert.ErrorContains(t, c.Update(ctx, oversized(taken), taken.Version), "small") },
		}
		for name, trouble := range troubles {
			c.assertOthersWrite(ctx, name, trouble, func() {})
		}
		if b.Kind == sqlite {
			return // It locks no rows.
		}
		unlock := b.lockRow(t, taken.ID)
		c.assertOthersWrite(ctx, "a locked row", func() { assert.NoError(t, c.Update(ctx, revised(taken), taken.Version)) }, unlock)
		var version string
		require.NoError(t, db.QueryRow("SELECT VERSION()").Scan(&version))
		if b.Kind == mariadb && !strings.Contains(version, "MariaDB") {
			return // Oracle's MySQL has no INSERT that does not wait.
		}
		r := newRecord("", time.Hour)
		unlock = b.holdLock(t, "INSERT INTO "+b.Name+" VALUES ('"+r.ID+"', NULL, 1, 1, 1, '')")
		c.assertOthersWrite(ctx, "an ID that is being inserted", func() { assert.NoError(t, c.Create(ctx, r)) }, unlock)
	})
}

// assertOthersWrite calls trouble among other writes, and mend when those have all returned.
func (c *crowd) assertOthersWrite(ctx context.Context, name string, trouble, mend func()) {
	records := createMany(c.t, c, "", 12)
	var returned atomic.Int32
	c.together(len(records)+1, func(i int) {
		if i == len(records) {
			trouble()
			return
		}
		if i%2 == 0 {
			prev := records[i].Version
			records[i] = revised(records[i])
			assert.NoError(c.t, c.Update(ctx, records[i], prev), name)
		} else {
			records[i] = newRecord("bob", time.Hour)
			assert.NoError(c.t, c.Create(ctx, records[i]), name)
		}
		if returned.Add(1) == int32(len(records)) {
			mend()
		}
	})
	for _, r := range records {
		assertHolds(c.t, c, r)
	}
}

// MySQL may close the connection of a packet that is too large, which leaves all in it in doubt.
func TestALargeRecordSharesNoStatement(t *testing.T) {
	t.Parallel()
	c := newBackend(t, mariadb).crowd(t)
	c.after = func(_ string, args []driver.NamedValue) error {
		size := 0
		for _, arg := range args {
			data, _ := arg.Value.([]byte)
			size += len(data)
		}
		assert.Less(t, size, 64<<10)
		return nil
	}
	c.together(12, func(int) {
		large := newRecord("", time.Hour)
		large.Data = make([]byte, 32<<10)
		assert.NoError(t, c.Create(t.Context(), large))
	})
}

func TestASharedWriteWhoseOutcomeIsUnknownIsNoConflictAndIsNotMadeTwice(t *testing.T) {
	each(t, sqlKinds, func(t *testing.T, b backend) {
		for _, lost := range []error{driver.ErrBadConn, errInjected} {
			if b.Kind == mariadb && lost == driver.ErrBadConn {
				continue // Its driver says that only of what it has not sent.
			}
			c, other := b.crowd(t), b.open(t)
			records := createMany(t, other, "alice", 16)
			// Before its answer is lost, another instance overtakes or deletes what a statement wrote.
			var doubted sync.Map
			c.after = func(_ string, args []driver.NamedValue) (err error) {
				for _, arg := range args {
					id, _ := arg.Value.([]byte)
					r, errGet := other.Get(t.Context(), string(id))
					if errGet != nil || r.UserID == "" {
						continue
					}
					if _, again := doubted.Swap(r.ID, true); !again && r.UserID == "bob" { // a Create
						assert.NoError(t, other.Delete(t.Context(), r.ID))
						err = lost
					} else if !again {
						assert.NoError(t, other.Update(t.Context(), revised(r), r.Version))
						err = lost
					}
				}
				return err
			}
			c.together(len(records), func(i int) {
				r := newRecord("bob", time.Hour)
				if i%2 == 0 {
					assert.ErrorIs(t, c.Update(t.Context(), revised(records[i]), records[i].Version), lost)
				} else {
					assert.ErrorIs(t, c.Create(t.Context(), r), lost)
				}
			})
			assert.Empty(t, list(t, other, "bob"))
		}
	})
}

func TestWithBatchLostRepliesMakeNoIncrementCountTwice(t *testing.T) {
	each(t, rowLockKinds, func(t *testing.T, b backend) {
		b.Batch = true
		lossy, proxies := b.proxied(t)
		store, other := lossy.pooled(t, map[kind]string{mariadb: "?interpolateParams=true"}[b.Kind]), b.open(t)
		records := createMany(t, other, "", 16)
		proxies[0].Delay(5 * time.Millisecond)
		for range 4 {
			next := make([]session.Record, len(records))
			for i, r := range records {
				next[i] = revised(r)
			}
			dropReply(t, proxies, next[8].Data, func() {
				for _, r := range next {
					_ = other.Update(t.Context(), revised(r), r.Version) // It overtakes those that were stored.
				}
			})
			parallel(len(records), func(i int) {
				assert.NotErrorIs(t, store.Update(t.Context(), next[i], records[i].Version), session.ErrConflict)
			})
			records = createMany(t, other, "", len(records))
		}
	})
}

func TestASharedUpdateUsesThePrimaryKey(t *testing.T) {
	each(t, sqlKinds, func(t *testing.T, b backend) {
		c, db := b.crowd(t), b.db(t, map[kind]string{sqlite: "?_pragma=busy_timeout(60000)"}[b.Kind])
		fill(t, b, db, 5000, time.Hour)
		execAll(t, db, map[kind]string{postgres: "ANALYZE ", mariadb: "ANALYZE TABLE ", sqlite: "ANALYZE "}[b.Kind]+b.Name)
		records := createMany(t, c, "", 8)
		var seen sync.Map
		c.after = func(query string, args []driver.NamedValue) error {
			var values []any
			for _, arg := range args {
				values = append(values, arg.Value)
			}
			if strings.Contains(query, "COUNT(*)") {
				seen.Store(regexp.MustCompile(`/\*.*\*/`).ReplaceAllString(query, ""), values)
			}
			return nil
		}
		c.together(len(records), func(i int) { assert.NoError(t, c.Update(t.Context(), revised(records[i]), records[i].Version)) })
		plans := 0
		for query, args := range seen.Range {
			plans++
			assert.NotRegexp(t, `Seq Scan|SCAN t|table=t\w+ (partitions= )?type=ALL`, explain(t, b, db, query.(string), args.([]any)))
		}
		assert.NotZero(t, plans)
	})
}
