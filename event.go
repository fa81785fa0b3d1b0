package session

import (
	"context"
	"hash/maphash"
	"strings"
	"sync/atomic"
)

// An Event tells [Config.OnEvent] what happened to a session.
type Event struct {
	Kind EventKind

	// ID and UserID are as in [Info], and empty where they are not known.
	ID, UserID string
}

// An EventKind says what happened. Expiry has no event.
type EventKind string

// The kinds of event. If two instances end one session at the same moment, each
// may report it.
const (
	// EventCreated reports the first write to an anonymous session.
	EventCreated EventKind = "created"
	// EventLogin reports the session that a login started.
	EventLogin EventKind = "login"
	// EventRenewed reports a [Manager.Renew].
	EventRenewed EventKind = "renewed"
	// EventLogout reports a session that [Manager.Logout] ended.
	EventLogout EventKind = "logout"
	// EventRevoked reports a session that [Manager.Revoke] or
	// [Manager.RevokeUser] ended. [Manager.RevokeAll] sends one, with no ID.
	EventRevoked EventKind = "revoked"
	// EventEvicted reports a session that [Config.MaxPerUser] ended.
	EventEvicted EventKind = "evicted"
	// EventRejected reports, once for a request, a cookie with a bad signature
	// or secret, a bound session's whose proof is missing or refused, or
	// ambiguous cookies. Anybody can cause it, at any rate.
	EventRejected EventKind = "rejected"
	// EventReplaced reports a logged-in session that a later login in the same
	// browser ended.
	EventReplaced EventKind = "replaced"
	// EventWithdrawn reports a login that was withdrawn because its request failed.
	EventWithdrawn EventKind = "withdrawn"
	// EventBound reports that a browser has bound a session to its device.
	EventBound EventKind = "bound"
	// EventElsewhere reports that a session has a new [Info.Elsewhere]. It comes
	// at most once a minute for a session. See [Config.TrackClients].
	EventElsewhere EventKind = "elsewhere"
)

// emit calls OnEvent, which must be set.
func (m *Manager) emit(ctx context.Context, e Event) {
	// Store.Delete does not tell which of two racing callers did the deleting.
	switch e.Kind {
	case EventLogout, EventRevoked, EventEvicted, EventReplaced, EventWithdrawn:
		if e.ID != "" && !m.ended.add(e.ID) {
			return
		}
	}
	// The app may keep the event, and an ID from a form is a part of a body with a password.
	e.ID, e.UserID = strings.Clone(e.ID), strings.Clone(e.UserID)
	m.cfg.OnEvent(context.WithoutCancel(ctx), e)
}

// recentIDs is a set of fixed size, in which a new ID displaces a random old one.
type recentIDs [1 << 12]atomic.Uint64

var recentSeed = maphash.MakeSeed()

// add reports whether id is new.
func (r *recentIDs) add(id string) bool {
	h := maphash.String(recentSeed, id)
	return r[h%uint64(len(r))].Swap(h) != h
}
