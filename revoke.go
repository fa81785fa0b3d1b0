package session

import (
	"cmp"
	"context"
	"log/slog"
	"slices"
	"time"

	"github.com/session/session/internal/format"
	"github.com/session/session/internal/record"
)

// List returns a user's live sessions, most recently used first. A session that
// a newer release wrote, or that is sealed under a key which this manager lacks,
// has only its ID, UserID and ExpiresAt, and comes last.
//
// List and the three Revoke methods need no request, so an admin job can call
// them. Each is bounded by [Config.StoreTimeout], not by ctx's cancellation.
func (m *Manager) List(ctx context.Context, userID string) ([]Info, error) {
	op := m.newOperation(ctx)
	defer op.end()
	sessions, _, err := op.sessionsOf(userID)
	var infos []Info
	for i := range sessions {
		infos = append(infos, infoOf(sessions[i]))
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
	op := m.newOperation(ctx)
	defer op.end()
	r, err := op.get(id)
	if err != nil {
		return err
	}
	if r.UserID != userID || r.Kind == format.Marker {
		return ErrNotFound
	}
	return op.revoke(EventRevoked, []*record.Record{r}, nil)
}

// RevokeUser ends all of a user's sessions except those named. After an error
// some may be left; calling it again goes on with them.
//
// When a password changes, call it after storing the new one. A login that has already
// checked the old password can still finish later. To shut that out too, keep a stamp of
// the password in the session with [Key.With], and compare it at each request.
func (m *Manager) RevokeUser(ctx context.Context, userID string, exceptIDs ...string) error {
	if !validUserID(userID) {
		return errUserID
	}
	op := m.newOperation(ctx)
	defer op.end()
	sessions, dead, err := op.sessionsOf(userID)
	if err != nil {
		return err
	}
	spared := func(r *record.Record) bool { return slices.Contains(exceptIDs, r.ID) }
	// An instance with a slower clock may still accept what looks expired here.
	return op.revoke(EventRevoked, slices.DeleteFunc(sessions, spared), slices.DeleteFunc(dead, spared))
}

// RevokeAll ends every session in the store, anonymous ones too. After an error some
// may be left, so call it again. On Redis each call scans the whole database from its
// start; if that times out, call it on a Manager with a longer [Config.StoreTimeout].
func (m *Manager) RevokeAll(ctx context.Context) error {
	op := m.newOperation(ctx)
	defer op.end()
	if err := op.deleteAll(); err != nil {
		return err
	}
	op.emit(EventRevoked, "", "")
	return nil
}

// sessionsOf returns a user's sessions in List's order, and the user's expired and
// corrupt records. Markers are in neither.
func (op *operation) sessionsOf(userID string) (sessions, dead []*record.Record, err error) {
	if !validUserID(userID) {
		return nil, nil, nil
	}
	debts := op.m.backlog.of(userID) // first, since one may be paid while the list is on its way
	records, err := op.list(userID)
	now := time.Now()
	sessions = slices.DeleteFunc(records, func(r *record.Record) bool {
		switch {
		case r.Kind == format.Marker:
		case r.Expired(now):
			dead = append(dead, r)
		case r.Unreadable != nil && r.Unreadable != format.ErrNewer && r.Unreadable != format.ErrNoKey:
			op.logCorrupt(r)
			dead = append(dead, r)
		default:
			return false
		}
		return true
	})
	for _, r := range sessions {
		if d := debts[r.ID]; d != nil && r.Unreadable == nil {
			d.showIn(r, op.m.cfg.IdleTimeout)
		}
	}
	slices.SortFunc(sessions, record.ByUse)
	return sessions, dead, err
}

// revoke deletes as many of the sessions and the dead records as it can. Only the
// sessions get an event.
func (op *operation) revoke(kind EventKind, sessions, dead []*record.Record) error {
	errs := op.deleteEach(slices.Concat(sessions, dead))
	for i := range sessions {
		if op.wasDeleted(sessions[i].ID, errs[i]) {
			op.emit(kind, sessions[i].ID, sessions[i].UserID)
		}
	}
	return cmp.Or(errs...)
}

// nextLoginTime returns a time after that of all the user's logins so far.
func (op *operation) nextLoginTime(userID string) (int64, error) {
	op.reserve(op.m.cfg.StoreTimeout / 5 * 3) // a slow list must leave the login its time
	defer op.useReserve()
	records, err := op.list(userID)
	var next int64
	for _, r := range records {
		next = max(next, r.Created+1)
	}
	return next, err
}

// evict applies MaxPerUser after a login. It never ends the session spareID.
func (op *operation) evict(userID, spareID string) {
	op.useReserve()
	sessions, _, err := op.sessionsOf(userID)
	if surplus := record.Surplus(sessions, op.m.cfg.MaxPerUser, time.Now()); len(surplus) > 0 {
		surplus = slices.DeleteFunc(surplus, func(r *record.Record) bool { return r.ID == spareID })
		err = op.revoke(EventEvicted, surplus, nil)
	}
	if err != nil {
		op.log(slog.LevelError, "session: could not apply MaxPerUser", "error", err)
	}
}
