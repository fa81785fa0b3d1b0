package sessiontest

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/session/session"
)

// soon is the life of a record that a check waits to see expire.
const soon = 200 * time.Millisecond

var storeRules = []storeRule{
	{"GetReturnsWhatWasWritten", "Get returns the record as it was last written, with its times to the millisecond", func(c *checker) {
		c.lacks("an unknown ID", newRecord("").ID)
		for _, user := range []string{"", "alice"} {
			r := newRecord(user)
			r.ExpiresAt = fromNow(time.Hour).Truncate(time.Second).Add(123 * time.Millisecond).In(time.FixedZone("", 9*3600))
			r.Deadline = fromNow(400 * 24 * time.Hour).Truncate(time.Second).Add(-time.Millisecond).In(time.FixedZone("", -8*3600))
			c.holds(c.create(r))
			next := revised(r)
			next.ExpiresAt = next.Deadline
			c.holds(c.update(next, r))
		}
	}},

	{"VersionsAreExact", "a Version is any number from 1 to 2^53, in no order", func(c *checker) {
		r := c.create(newRecord("alice"))
		for _, version := range []int64{1 << 53, 1, 1<<53 - 1, 1e15, 1 << 31} {
			next := revised(r)
			next.Version = version
			r = c.holds(c.update(next, r))
			near := max(version-1, 2)
			c.want("Update with prev off by one", c.store.Update(c.ctx, revised(r), near), session.ErrConflict)
		}
	}},

	{"DataIsOpaque", "Data is opaque: any bytes, and somewhat over 1 MiB of them", func(c *checker) {
		large := make([]byte, 1<<20+64<<10)
		_, _ = rand.NewChaCha8([32]byte{}).Read(large)
		for _, data := range [][]byte{{}, {0}, []byte("\x00\xff\r\n'\"\\ % \x00 "), large} {
			r := newRecord("alice")
			r.Data = data
			c.holds(c.create(r))
			next := c.update(revised(r), r)
			r = revised(next)
			r.Data = data
			c.holds(c.update(r, next))
		}
	}},

	{"DataIsLeftAlone", "nobody changes the bytes of Data once they have been passed either way", func(c *checker) {
		r := newRecord("alice")
		original := bytes.Clone(r.Data)
		got := c.holds(c.create(r))
		next := revised(r)
		next.Data = bytes.Repeat([]byte("x"), len(original))
		c.holds(c.update(next, r))
		c.want("Delete", c.store.Delete(c.ctx, r.ID), nil)
		c.holds(c.create(newRecord("bob")))
		if !bytes.Equal(r.Data, original) || !bytes.Equal(got.Data, original) {
			c.failf("after later calls, Create's Data is %q and Get's is %q, want %q", r.Data, got.Data, original)
		}
	}},

	{"CreateRefusesATakenID", "Create returns ErrConflict if the ID is taken, and changes nothing", func(c *checker) {
		r := c.create(newRecord("alice"))
		for _, user := range []string{"alice", "bob", ""} {
			other := revised(r)
			other.UserID = user
			c.want("Create with a taken ID", c.store.Create(c.ctx, other), session.ErrConflict)
			c.holds(r)
		}
		c.lists("alice", r)
		c.lists("bob")
	}},

	{"UpdateChecksTheVersion", "Update returns ErrConflict unless the stored Version is prev, and changes nothing", func(c *checker) {
		old := c.create(newRecord("alice"))
		r := c.update(revised(old), old)
		c.want("Update of an old version", c.store.Update(c.ctx, expiring(revised(old), soon), old.Version), session.ErrConflict)
		outlive(expiring(r, soon))
		c.holds(r)
		c.lists("alice", r)
	}},

	{"UpdateNeverCreates", "Update returns ErrNotFound if the record is absent, and never creates it", func(c *checker) {
		deleted := c.create(newRecord("alice"))
		c.want("Delete", c.store.Delete(c.ctx, deleted.ID), nil)
		for _, r := range []session.Record{newRecord("alice"), deleted} {
			c.want("Update of an absent record", c.store.Update(c.ctx, revised(r), r.Version), session.ErrNotFound)
			c.lacks("an absent record after Update", r.ID)
		}
		c.lists("alice")
	}},

	{"AWriteCanBeSentAgain", "writing the Version that is already stored returns nil", func(c *checker) {
		r := c.create(newRecord("alice"))
		c.want("the same Create again", c.store.Create(c.ctx, r), nil)
		c.lists("alice", r)
		next := c.update(revised(r), r)
		c.want("the same Update again", c.store.Update(c.ctx, next, r.Version), nil)
		c.holds(next)
		c.lists("alice", next)
	}},

	{"ExpiredRecordsAreAbsent", "Get and Update return ErrNotFound for an expired record", func(c *checker) {
		// Each call has a record of its own, in case one of them cleans up.
		read := c.create(expiring(newRecord("alice"), soon))
		written := c.create(expiring(newRecord("alice"), soon))
		stale := c.create(expiring(newRecord(""), soon))
		outlive(stale)
		c.want("Update of an expired record", c.store.Update(c.ctx, expiring(revised(written), time.Hour), written.Version), session.ErrNotFound)
		c.want("Update of an expired record's old version", c.store.Update(c.ctx, expiring(revised(stale), time.Hour), revised(stale).Version), session.ErrNotFound)
		c.lacks("an expired record", read.ID)
		c.lacks("an expired record after Update", written.ID)
		c.lists("alice")
		c.want("Delete of an expired record", c.store.Delete(c.ctx, read.ID), nil)
	}},

	{"ExpiryMovesEarlier", "Update can move ExpiresAt earlier", func(c *checker) {
		r := c.create(newRecord("alice"))
		outlive(c.update(expiring(revised(r), soon), r))
		c.lacks("a record past its new ExpiresAt", r.ID)
		c.lists("alice")
	}},

	{"ExpiryMovesLater", "Update can move ExpiresAt later, and the record stays in its user's List", func(c *checker) {
		for life := soon; ; life *= 2 {
			r := c.create(expiring(newRecord("alice"), life))
			next := expiring(revised(r), time.Hour)
			err := c.store.Update(c.ctx, next, r.Version)
			if errors.Is(err, session.ErrNotFound) && !time.Now().Before(r.ExpiresAt) {
				continue // The machine is slow, and the record did expire.
			}
			c.want("Update", err, nil)
			outlive(r)
			other := c.create(newRecord("alice")) // A store may tidy its index here.
			c.holds(next)
			c.lists("alice", next, other)
			return
		}
	}},

	{"DeleteRemovesOneRecord", "Delete removes the record and no other, and an absent record is no error", func(c *checker) {
		r, kept := c.create(newRecord("alice")), c.create(newRecord("alice"))
		c.want("Delete", c.store.Delete(c.ctx, r.ID), nil)
		c.lacks("a deleted record", r.ID)
		c.want("Delete of a deleted record", c.store.Delete(c.ctx, r.ID), nil)
		c.want("Delete of an unknown ID", c.store.Delete(c.ctx, newRecord("").ID), nil)
		c.holds(kept)
		c.lists("alice", kept)
	}},

	{"ListReturnsAUsersRecords", "List returns all of a user's live records, as last written, and nobody else's", func(c *checker) {
		c.lists("alice")
		var records []session.Record
		for range 150 {
			records = append(records, c.create(newRecord("alice")))
		}
		bob := c.create(newRecord("bob"))
		records[0] = c.update(revised(records[0]), records[0])
		c.lists("alice", records...)
		c.lists("bob", bob)
	}},

	{"ListOutlastsAShortSession", "a record that Get returns is in its user's List, also after the user's other records expire", func(c *checker) {
		short := func() session.Record {
			r := expiring(newRecord("alice"), soon)
			r.Deadline = r.ExpiresAt
			return c.create(r)
		}
		short()
		long := c.create(newRecord("alice"))
		outlive(short())
		c.lists("alice", long)
	}},

	{"AnonymousRecordsAreNotListed", `List returns none for the user ID ""`, func(c *checker) {
		c.create(newRecord(""))
		c.create(newRecord("alice"))
		c.lists("")
	}},

	{"UserIDsMatchByteForByte", "user IDs match byte for byte", func(c *checker) {
		long := strings.Repeat("界", 84)
		var records []session.Record
		for _, user := range []string{
			"alice", "Alice", "alice ", " alice", "alice\n", "alicé", "alice\u0301", "ａlice", "alice:1", "ali",
			"%", "_lice", "*", "{alice}", `a'"\`, "a b", "a+b", "a%20b", "1", "01", "1.0", "ß", "ss", "🍣", "🍺",
			long + "abc", long + "abd",
		} {
			records = append(records, c.create(newRecord(user)))
		}
		for _, r := range records {
			c.holds(r)
			c.lists(r.UserID, r)
		}
	}},

	{"IDsMatchByteForByte", "IDs match byte for byte", func(c *checker) {
		lower := newRecord("alice")
		lower.ID = "a" + lower.ID[1:]
		upper := revised(lower)
		upper.ID = strings.ToUpper(lower.ID)
		c.create(lower)
		c.lacks("an ID in another case", upper.ID)
		c.lacks("an ID with a space after it", lower.ID+" ")
		c.lacks("the start of an ID", lower.ID[:31])
		c.want("Update of an ID in another case", c.store.Update(c.ctx, upper, lower.Version), session.ErrNotFound)
		c.holds(c.create(upper))
		c.want("Delete", c.store.Delete(c.ctx, upper.ID), nil)
		c.holds(lower)
	}},

	{"DeleteAllRemovesEveryRecord", "DeleteAll removes every record, and goes on with the rest after a failure", func(c *checker) {
		c.want("DeleteAll of an empty store", c.store.DeleteAll(c.ctx), nil)
		users := []string{"", "alice", "bob"}
		var records []session.Record
		for i := range 250 {
			records = append(records, c.create(newRecord(users[i%len(users)])))
		}
		hurried, cancel := context.WithTimeout(c.ctx, time.Millisecond)
		defer cancel()
		if c.store.DeleteAll(hurried) != nil {
			c.want("DeleteAll", c.store.DeleteAll(c.ctx), nil)
		}
		for _, r := range records {
			c.lacks("a record after DeleteAll", r.ID)
		}
		c.lists("alice")
		c.lists("bob")
	}},

	{"DeleteAllLeavesAWorkingStore", "after DeleteAll an old record cannot be updated, and a new one can be created", func(c *checker) {
		old := c.create(newRecord("alice"))
		c.want("DeleteAll", c.store.DeleteAll(c.ctx), nil)
		c.want("Update after DeleteAll", c.store.Update(c.ctx, revised(old), old.Version), session.ErrNotFound)
		c.lists("alice", c.holds(c.create(newRecord("alice"))))
	}},

	{"AnEndedContextGivesNoFalseAnswer", "a call whose context has ended fails or does its work; it gives no false answer", func(c *checker) {
		ended, cancel := context.WithCancel(c.ctx)
		cancel()
		// A store that never blocks may ignore its context.
		worked := func(call string, err error) bool {
			if errors.Is(err, session.ErrNotFound) || errors.Is(err, session.ErrConflict) {
				c.failf("%s returned %v", call, err)
			}
			return err == nil
		}
		r := c.create(newRecord("alice"))
		if got, err := c.store.Get(ended, r.ID); worked("Get", err) {
			c.same("Get", got, r)
		}
		if got, err := c.store.List(ended, "alice"); worked("List", err) && len(got) != 1 {
			c.failf("List returned %d records and no error, want 1", len(got))
		}
		if next := revised(r); worked("Update", c.store.Update(ended, next, r.Version)) {
			c.holds(next)
		}
		if other := newRecord("bob"); worked("Create", c.store.Create(ended, other)) {
			c.holds(other)
		}
		if worked("Delete", c.store.Delete(ended, r.ID)) {
			c.lacks("a deleted record", r.ID)
		}
	}},
}
