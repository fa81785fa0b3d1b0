package session

import (
	"context"
	"time"
)

// A Store keeps session records. It must be safe for concurrent use, and a
// call that can block must return when its context ends.
//
// Every call sees all writes that have returned, and a record that Get returns
// is in its user's List. IDs and user IDs match byte for byte.
//
// From Create and Update, [ErrConflict] means "certainly not applied". After
// any other error the outcome is unknown, and the manager never applies that
// change again. Writing the Version that is already stored returns nil, so
// that a write can be sent again when its answer was lost.
//
// The manager may call Update and Get after a request has ended, to record its
// activity. It does not log their failure if that matches [net.ErrClosed], so
// return such an error once the store has been closed.
//
// Each manager needs a store, table or prefix of its own, which only the other
// instances of the same app share. TestStore in package sessiontest checks an
// implementation against these rules.
type Store interface {
	// Create adds r. It returns [ErrConflict] if the ID is taken.
	Create(ctx context.Context, r Record) error

	// Get returns a record, or [ErrNotFound] if it is absent or expired.
	Get(ctx context.Context, id string) (Record, error)

	// Update replaces the record with r's ID, in one atomic step. It returns
	// [ErrConflict] unless the stored Version is prev, and [ErrNotFound] if
	// the record is absent or expired. It never creates a record.
	Update(ctx context.Context, r Record, prev int64) error

	// Delete removes a record. An absent record is no error.
	Delete(ctx context.Context, id string) error

	// List returns a user's records from an index, in any order. It may
	// include expired records, and returns none for the user ID "".
	List(ctx context.Context, userID string) ([]Record, error)

	// DeleteAll removes every record. If it fails part of the way, what it has
	// removed stays removed, and it can be called again.
	DeleteAll(ctx context.Context) error
}

// A Record is a session as a [Store] sees it. No cookie can be made from it.
type Record struct {
	// ID and UserID never change. UserID is "" for an anonymous session.
	ID, UserID string

	// Version is new and random for each write, from 1 to 2^53, which SQL and
	// Lua both hold exactly.
	Version int64

	// Data is opaque. Nobody changes the bytes once they have been passed to
	// or from a Store, so neither side has to copy them.
	Data []byte

	// ExpiresAt is when the record expires. It moves with activity, in either
	// direction, and is kept to the millisecond.
	ExpiresAt time.Time

	// Deadline never changes, and ExpiresAt never passes it. It is kept to
	// the millisecond.
	Deadline time.Time
}

// Counts says how many of a store's sessions have not expired, for a gauge. A session
// that a login has just replaced is counted for 10 seconds more.
//
// [MemoryStore] and the stores of packages sqlstore and redisstore each have a method
// Count that returns it. A [Store] of your own needs none.
type Counts struct {
	// LoggedIn is the number of sessions that have a user, and Guests that of the others.
	LoggedIn, Guests int64
}
