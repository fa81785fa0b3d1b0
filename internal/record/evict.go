package record

import (
	"cmp"
	"slices"
	"time"
)

// ByUse sorts the most recently used session first.
func ByUse(a, b *Record) int { return cmp.Or(cmp.Compare(b.LastSeen, a.LastSeen), byLogin(a, b)) }

// byLogin sorts the newest login first.
func byLogin(a, b *Record) int {
	return cmp.Or(cmp.Compare(b.Created, a.Created), cmp.Compare(a.ID, b.ID))
}

// Surplus returns those of a user's sessions, sorted [ByUse], that are over the limit.
// The newest login stays, and then the most recently used. Parallel logins sort alike,
// so they agree unless a session is used between their lists.
func Surplus(sessions []*Record, limit int, now time.Time) []*Record {
	// A login under way and the session that it replaces stay or go as one.
	replaced := map[string]bool{}
	for _, r := range sessions {
		replaced[r.Predecessor(now)] = true
	}
	counted := slices.DeleteFunc(slices.Clone(sessions), func(r *Record) bool { return replaced[r.ID] })
	if len(counted) <= limit {
		return nil
	}
	newest := slices.MinFunc(counted, byLogin)
	counted = slices.DeleteFunc(counted, func(r *Record) bool { return r == newest })
	stays := map[string]bool{}
	for _, r := range append(counted[:limit-1], newest) {
		stays[r.ID], stays[r.Predecessor(now)] = true, true
	}
	return slices.DeleteFunc(slices.Clone(sessions), func(r *Record) bool { return stays[r.ID] })
}
