package session

import (
	"time"

	"github.com/session/session/internal/format"
)

// grace is how long a replaced token is still recognised. A request that was on
// its way with it must not start a session, whose cookie would overwrite the new one.
const grace = 10 * time.Second

// marker returns what stands in for r after a login: just enough to recognise
// its tokens during the grace period.
func (r *record) marker(now time.Time) record {
	m := record{Record: r.Record, Body: format.Body{Hash: r.Hash, Kind: format.Marker, Retired: r.Retired}, key: r.key}
	m.ExpiresAt = earlier(wholeMillis(now.Add(grace)), r.Deadline)
	return m
}

// leaveIn lets the second login of a double click inherit the same from old's
// marker, if it has the other cookies that old asked for.
func (kept legacy) leaveIn(marker, old *record, heir string) {
	if !kept.equal(legacy{}) {
		kept.terms.DeviceKey = old.Extra().DeviceKey
		marker.Values, marker.LoginHash = kept.values, old.LoginHash
		marker.SetExtra(kept.terms)
		marker.SetHeir(heir)
	}
}

// retire turns a record into a marker, or deletes it if we cannot read it.
func (op *operation) retire(id string) error {
	r, err := op.get(id)
	switch {
	case err != nil, r.Kind == format.Marker:
	case r.flaw == nil:
		marker := r.marker(time.Now())
		err = op.replace(&marker)
	default:
		if err = op.delete(id); r.UserID != "" && op.gone(id, err) {
			op.emit(EventReplaced, r.ID, r.UserID)
		}
	}
	if err == ErrNotFound {
		return nil
	}
	return err
}

// replace stores a marker over its session.
func (op *operation) replace(marker *record) error {
	err := op.updateSurely(marker, func(stored *record) bool { return stored.Version == marker.Version })
	if err == nil && marker.UserID != "" {
		op.emit(EventReplaced, marker.ID, marker.UserID)
	}
	return err
}
