package session

import (
	"time"

	"github.com/session/session/internal/format"
)

// A record is a Record with its Data decoded.
type record struct {
	Record
	format.Body

	// key seals the record. It is the one that signed its token, so an instance
	// that accepts the cookie can open the record, all through a key rotation.
	key int

	flaw error // why Data could not be decoded
}

// newRecord returns a record with a new ID.
func newRecord(now, deadline time.Time) *record {
	return &record{
		Record: Record{ID: newID(), Deadline: wholeMillis(deadline)},
		Body:   format.Body{Created: now.UnixNano()},
	}
}

func (r *record) claim() claim { return claim{r.ID, r.Hash, r.key} }
func (r *record) bound() bool  { return r.Extra().DeviceKey != "" }

func (r *record) info() Info {
	extra := r.Extra()
	info := Info{
		ID:         r.ID,
		UserID:     r.UserID,
		ExpiresAt:  r.ExpiresAt,
		UserAgent:  string(r.UserAgent),
		IP:         string(r.IP),
		Remembered: r.Kind == format.Remembered,
		Label:      extra.Label,
		Bound:      r.bound(),
	}
	if r.Created != 0 {
		info.CreatedAt, info.LastSeenAt, info.AuthTime = time.Unix(0, r.Created), time.Unix(0, r.LastSeen), r.authTime()
	}
	return info
}

func (r *record) authTime() time.Time {
	if age := r.Extra().AuthAge; age != format.Never {
		return time.Unix(0, r.Created).Add(-age)
	}
	return time.Time{}
}

// remembered returns the duration that r's login gave to Remember, or 0. For a
// marker, that is the login that left it.
func (r *record) remembered() time.Duration {
	if d := r.Extra().Remember; d != 0 || r.Kind != format.Remembered {
		return d
	}
	// The deadline was cut to the millisecond.
	return (r.Deadline.Sub(time.Unix(0, r.Created)) + time.Millisecond - 1).Truncate(time.Millisecond)
}

func (r *Record) expired(now time.Time) bool {
	return !now.Before(r.ExpiresAt) || !now.Before(r.Deadline)
}

// wholeMillis cuts t to what every store keeps.
func wholeMillis(t time.Time) time.Time { return time.UnixMilli(t.UnixMilli()) }

func earlier(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}

// idleRule returns r's idle timeout, which is negative if it has none, and how
// often its activity is worth a write.
func (m *Manager) idleRule(r *record) (idle, every time.Duration) {
	if own := r.Extra().Idle; own > 0 {
		return own, min(own/30, time.Minute)
	}
	if r.Kind == format.Remembered || m.cfg.IdleTimeout < 0 {
		return -1, time.Minute
	}
	return m.cfg.IdleTimeout, m.cfg.IdleTimeout / 30
}

// expiry returns when r ends unless it is used again.
func (r *record) expiry(idle time.Duration) time.Time {
	if idle < 0 {
		return r.Deadline
	}
	return earlier(wholeMillis(time.Unix(0, r.LastSeen).Add(idle)), r.Deadline)
}

// markActive notes in r that it was used at now.
func (m *Manager) markActive(r *record, now time.Time) {
	idle, _ := m.idleRule(r)
	r.LastSeen = max(r.LastSeen, now.UnixNano()) // another instance's clock may be ahead
	r.ExpiresAt = r.expiry(idle)
}

// activityDue reports whether a use at now is worth a write to r. It always is
// if r was written under a shorter idle timeout, which could run out first.
func (m *Manager) activityDue(r *record, now time.Time) bool {
	idle, every := m.idleRule(r)
	return time.Duration(now.UnixNano()-r.LastSeen) >= every || r.expiry(idle).After(r.ExpiresAt)
}
