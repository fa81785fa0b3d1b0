package session

import (
	"cmp"
	"log/slog"
	"slices"
	"time"
)

// nextLoginTime returns a time after that of all the user's logins so far, and
// whether it could find out. A slow store must leave the login its time.
func (op *operation) nextLoginTime(userID string) (int64, bool) {
	op.reserve(3)
	defer op.reserve(0)
	records, err := op.list(userID)
	var next int64
	for _, r := range records {
		next = max(next, r.Created+1)
	}
	return next, err == nil
}

// evict applies MaxPerUser after a login.
func (op *operation) evict(own held, ranked bool) {
	op.reserve(0)
	sessions, _, err := op.sessions(own.userID)
	if victims := surplus(sessions, op.m.cfg.MaxPerUser); len(victims) > 0 {
		// A login that nextLoginTime has not ranked may be the newest, whatever its time says.
		err = op.revoke(EventEvicted, slices.DeleteFunc(victims, func(r *record) bool { return !ranked && r.ID == own.id }), nil)
	}
	if err != nil {
		op.log(slog.LevelError, "session: could not apply MaxPerUser", "error", err)
	}
}

// surplus returns the sessions, given in List's order, that must go. The newest login
// stays, and then the most recently used. Parallel logins rank alike, so they agree
// unless a session is used between their lists.
func surplus(sessions []*record, limit int) []*record {
	// A login under way and the session that it replaces stay or go as one.
	now, replaced := time.Now(), map[string]bool{}
	for _, r := range sessions {
		replaced[r.Predecessor(now)] = true
	}
	counted := slices.DeleteFunc(slices.Clone(sessions), func(r *record) bool { return replaced[r.ID] })
	if len(counted) <= limit {
		return nil
	}
	newest := slices.MinFunc(counted, byLogin)
	counted = slices.DeleteFunc(counted, func(r *record) bool { return r == newest })
	stays := map[string]bool{}
	for _, r := range append(counted[:limit-1], newest) {
		stays[r.ID], stays[r.Predecessor(now)] = true, true
	}
	return slices.DeleteFunc(sessions, func(r *record) bool { return stays[r.ID] })
}

// byLogin sorts the newest login first.
func byLogin(a, b *record) int {
	return cmp.Or(cmp.Compare(b.Created, a.Created), cmp.Compare(a.ID, b.ID))
}
