// Package record holds the rules about a stored session: when it expires, what a
// token for it is worth, what a login keeps of it, and which of a user's sessions
// must go. It knows nothing of I/O, HTTP or locks, and never reads the clock.
package record

import (
	"time"

	"github.com/session/session/internal/format"
)

// Stored has the fields of session.Record, so that each converts to the other.
type Stored struct {
	ID, UserID          string
	Version             int64
	Data                []byte
	ExpiresAt, Deadline time.Time
}

// A Record is a stored session with its Data decoded.
type Record struct {
	Stored
	format.Body

	// Key is the signing key that seals the record. It is the one that signed its
	// token, so an instance that accepts the cookie can open the record, all
	// through a key rotation.
	Key int

	// Unreadable says why Data could not be decoded, and is nil if it could.
	Unreadable error
}

// New returns a record that begins at now.
func New(id string, now, deadline time.Time) *Record {
	return &Record{
		Stored: Stored{ID: id, Deadline: wholeMillis(deadline)},
		Body:   format.Body{Created: now.UnixNano()},
	}
}

// Bound reports whether the session is bound to a device.
func (r *Record) Bound() bool { return r.Extra().DeviceKey != "" }

// AuthTime returns when the user last proved who they are, or the zero time.
func (r *Record) AuthTime() time.Time {
	if age := r.Extra().AuthAge; age != format.Never {
		return time.Unix(0, r.Created).Add(-age)
	}
	return time.Time{}
}

// Expired reports whether either timeout has passed.
func (s *Stored) Expired(now time.Time) bool {
	return !now.Before(s.ExpiresAt) || !now.Before(s.Deadline)
}

// MarkActive notes that the session was used at now. Here and below, idleTimeout is
// the manager's, and negative if it has none.
func (r *Record) MarkActive(now time.Time, idleTimeout time.Duration) {
	idle, _ := r.idleRule(idleTimeout)
	r.LastSeen = max(r.LastSeen, now.UnixNano()) // another instance's clock may be ahead
	r.ExpiresAt = r.expiry(idle)
}

// ActivityDue reports whether a use at now is worth a write. It always is if r was
// written under a shorter idle timeout, which could run out first.
func (r *Record) ActivityDue(now time.Time, idleTimeout time.Duration) bool {
	idle, every := r.idleRule(idleTimeout)
	return time.Duration(now.UnixNano()-r.LastSeen) >= every || r.expiry(idle).After(r.ExpiresAt)
}

// AboutToExpire reports whether r is in the last third of its idle time, or its last
// 15 seconds, and activity could still extend it. So is one that looks expired.
func (r *Record) AboutToExpire(now time.Time) bool {
	idle := r.ExpiresAt.Sub(time.Unix(0, r.LastSeen))
	return r.Expired(now) || r.ExpiresAt.Before(r.Deadline) && r.ExpiresAt.Sub(now) < max(idle/3, 15*time.Second)
}

// idleRule returns r's idle timeout, which is negative if it has none, and how often its
// activity is worth a write. That is at least once a minute, since sessions are listed
// and evicted by their last use.
func (r *Record) idleRule(idleTimeout time.Duration) (idle, every time.Duration) {
	if own := r.Extra().Idle; own > 0 {
		return own, min(own/30, time.Minute)
	}
	if r.Kind == format.Remembered || idleTimeout < 0 {
		return -1, time.Minute
	}
	return idleTimeout, min(idleTimeout/30, time.Minute)
}

// expiry returns when r ends unless it is used again.
func (r *Record) expiry(idle time.Duration) time.Time {
	if idle < 0 {
		return r.Deadline
	}
	return earlier(wholeMillis(time.Unix(0, r.LastSeen).Add(idle)), r.Deadline)
}

// wholeMillis cuts t to what every store keeps.
func wholeMillis(t time.Time) time.Time { return time.UnixMilli(t.UnixMilli()) }

func earlier(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}
