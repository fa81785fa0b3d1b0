package session

import (
	"bytes"

	"github.com/session/session/internal/format"
)

// A legacy is what a login keeps of the session that it replaces.
type legacy struct {
	values format.Values
	terms  format.Extra
}

func (kept legacy) equal(other legacy) bool {
	return kept.terms == other.terms && bytes.Equal(kept.values, other.values)
}

// inherit returns what the login keeps of from, which is a live or new session's
// record, a marker, or nil.
func (l *login) inherit(m *Manager, from *record, unsaved format.Changes) (legacy, error) {
	if from == nil || from.UserID != "" && from.UserID != l.userID || !l.reauth && len(l.carry) == 0 {
		return legacy{}, nil
	}
	values := from.Values
	if from.Kind != format.Marker {
		values = values.With(unsaved)
	} else if from.Heir() != l.userID {
		return legacy{}, nil
	}
	var kept legacy
	if extra := from.Extra(); l.reauth && from.UserID == l.userID {
		kept = legacy{values, format.Extra{Remember: from.remembered(), Idle: extra.Idle, Label: extra.Label}}
	} else {
		kept.values = values.Only(l.carry)
	}
	return kept, m.checkSize(len(from.Values), len(kept.values))
}
