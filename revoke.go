package session

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"slices"
	"time"
)

// List returns a user's live sessions, most recently used first. A session that
// a newer release wrote has only its ID, UserID and ExpiresAt, and comes last.
//
// List and the three Revoke methods need no request, so an admin job can call
// them. Each is bounded by [Config.StoreTimeout], not by ctx's cancellation.
func (m *Manager) List(ctx context.Context, userID string) ([]Info, error) {
	op := m.begin(ctx)
	defer op.end()
	sessions, _, err := op.list(userID)
	var infos []Info
	for i := range sessions {
		infos = append(infos, sessions[i].info())
	}
	return infos, err
}

// Revoke ends one of a user's sessions, named by its [Info.ID]. It returns
// [ErrNotFound] unless that is a live session of that user, so id can come
// straight from a form.
func (m *Manager) Revoke(ctx context.Context, userID, id string) error {
	if !validUserID(userID) || !validID(id) {
		return ErrNotFound
	}
	op := m.begin(ctx)
	defer op.end()
	var r record
	if err := op.get(id, &r); err != nil {
		return err
	}
	if r.UserID != userID || r.decodesAsMarker() {
		return ErrNotFound
	}
	return op.revoke(EventRevoked, []record{r}, nil)
}

// RevokeUser ends all of a user's sessions except those named. After an error
// some may be left; calling it again goes on with them.
//
// A login that has already checked the old password can finish afterwards, so
// change the password first.
func (m *Manager) RevokeUser(ctx context.Context, userID string, exceptIDs ...string) error {
	if !validUserID(userID) {
		return errUserID
	}
	op := m.begin(ctx)
	defer op.end()
	sessions, dead, err := op.list(userID)
	if err != nil {
		return err
	}
	spared := func(r record) bool { return slices.Contains(exceptIDs, r.ID) }
	// An instance with a slower clock may still accept what looks expired here.
	return op.revoke(EventRevoked, slices.DeleteFunc(sessions, spared), slices.DeleteFunc(dead, spared))
}

// RevokeAll ends every session in the store, anonymous ones too. After an error,
// such as a time-out on a very large store, calling it again goes on with the rest.
func (m *Manager) RevokeAll(ctx context.Context) error {
	op := m.begin(ctx)
	defer op.end()
	if err := m.cfg.Store.DeleteAll(op.context()); err != nil {
		return storeFailed("DeleteAll", err)
	}
	m.emit(ctx, Event{Kind: EventRevoked})
	return nil
}

// evict applies MaxPerUser. Parallel logins sort alike, so they agree on who stays.
func (m *Manager) evict(ctx context.Context, userID string) {
	op := m.begin(ctx)
	defer op.end()
	sessions, _, err := op.list(userID)
	if err == nil && len(sessions) > m.cfg.MaxPerUser {
		err = op.revoke(EventEvicted, sessions[m.cfg.MaxPerUser:], nil)
	}
	if err != nil {
		m.log(ctx, slog.LevelError, "session: could not apply MaxPerUser", "error", err)
	}
}

// list returns a user's sessions in List's order, and the user's expired and
// corrupt records. Markers are in neither.
func (op *operation) list(userID string) (sessions, dead []record, err error) {
	if !validUserID(userID) {
		return nil, nil, nil
	}
	stored, err := op.m.cfg.Store.List(op.context(), userID)
	if err != nil {
		return nil, nil, storeFailed("List", err)
	}
	now := time.Now()
	for _, s := range stored {
		r := record{Record: s}
		switch err := r.decode(); {
		case r.UserID != userID, r.kind == kindMarker:
		case r.expired(now):
			dead = append(dead, r)
		case err == errCorrupt:
			op.m.log(op.ctx, slog.LevelError, err.Error(), "id", r.ID)
			dead = append(dead, r)
		default:
			sessions = append(sessions, r)
		}
	}
	slices.SortFunc(sessions, func(a, b record) int {
		return cmp.Or(cmp.Compare(b.lastSeen, a.lastSeen), cmp.Compare(a.ID, b.ID))
	})
	return sessions, dead, nil
}

// revoke deletes as many of the sessions and the dead records as it can. Only the
// sessions get an event, and afterwards, so that a slow OnEvent does not use up the time.
func (op *operation) revoke(kind EventKind, sessions, dead []record) error {
	var first error
	var events []Event
	for i, r := range slices.Concat(sessions, dead) {
		err := op.delete(r.ID)
		if err == nil && i < len(sessions) {
			events = append(events, Event{kind, r.ID, r.UserID})
		}
		if first = cmp.Or(first, err); errors.Is(err, context.DeadlineExceeded) {
			break
		}
	}
	for _, e := range events {
		op.m.emit(op.ctx, e)
	}
	return first
}
