package record_test

import (
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/session/session/internal/format"
	"github.com/session/session/internal/record"
)

const idleTimeout = 30 * time.Minute

var start = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)

// session returns a record that began, and was last used, so long after start.
func session(id string, began, used time.Duration) *record.Record {
	r := record.New(id, start.Add(began), start.Add(12*time.Hour))
	r.MarkActive(start.Add(used), idleTimeout)
	return r
}

func TestWhenASessionExpiresAndItsActivityIsDue(t *testing.T) {
	for name, tc := range map[string]struct {
		kind         format.Kind
		own, manager time.Duration
		expires, due time.Duration
	}{
		"the manager's timeout": {format.Plain, 0, 15 * time.Minute, 15 * time.Minute, 30 * time.Second},
		"no timeout":            {format.Plain, 0, -1, 12 * time.Hour, time.Minute},
		"remembered":            {format.Remembered, 0, idleTimeout, 12 * time.Hour, time.Minute},
		"its own timeout":       {format.Remembered, 5 * time.Minute, idleTimeout, 5 * time.Minute, 10 * time.Second},
		"one past the deadline": {format.Plain, 24 * time.Hour, idleTimeout, 12 * time.Hour, time.Minute},
	} {
		r := session("a", 0, 0)
		r.Kind = tc.kind
		r.SetExtra(format.Extra{Idle: tc.own})
		r.MarkActive(start, tc.manager)
		assert.False(t, r.Expired(start.Add(tc.expires-1)), name)
		assert.True(t, r.Expired(start.Add(tc.expires)), name)
		assert.False(t, r.ActivityDue(start.Add(tc.due-1), tc.manager), name)
		assert.True(t, r.ActivityDue(start.Add(tc.due), tc.manager), name)
	}
	assert.True(t, session("a", 0, 0).ActivityDue(start, time.Hour), "the timeout has been raised")
}

func TestWhatATokenIsWorth(t *testing.T) {
	first, second, wrong := format.Digest{1}, format.Digest{2}, format.Digest{3}
	live := session("a", 0, 0)
	live.Hash = first
	live.Rekey(second, start, record.Grace)
	marker := live.Marker(start, "", record.Carried{})
	unreadable := func(err error) *record.Record {
		return &record.Record{Body: format.Body{Hash: second}, Unreadable: err}
	}
	for i, tc := range []struct {
		r      *record.Record
		hash   format.Digest
		after  time.Duration
		want   record.Verdict
		mayEnd bool
	}{
		{live, second, 0, record.Live, true},
		{live, wrong, 0, record.WrongSecret, false},
		{live, first, record.Grace - 1, record.Renewed, true},
		{live, first, record.Grace, record.WrongSecret, false},
		{marker, second, 0, record.Replaced, false},
		{marker, first, 0, record.Replaced, false},
		{marker, wrong, 0, record.WrongSecret, false},
		{unreadable(format.ErrNewer), second, 0, record.NewerFormat, true},
		{unreadable(format.ErrCorrupt), second, 0, record.Corrupt, true},
		{unreadable(format.ErrNewer), wrong, 0, record.Foreign, false},
	} {
		got := record.Judge(record.Claim{Hash: tc.hash}, tc.r, start.Add(tc.after))
		assert.Equal(t, tc.want, got, "row %d", i)
		assert.Equal(t, tc.mayEnd, got.MayEnd(), "row %d", i)
	}
}

func TestWhatALoginCarries(t *testing.T) {
	cart, role := format.Change{Name: "cart", Value: []byte("1")}, format.Change{Name: "role", Value: []byte("2")}
	owned := func(userID string) *record.Record {
		r := session("a", 0, 0)
		r.UserID, r.Values = userID, format.Values{}.With(format.Changes{cart, role})
		r.SetExtra(format.Extra{Label: "sid"})
		return r
	}
	named, all := record.Keep{Names: []string{"cart"}}, record.Keep{All: true}
	nothing := record.Carried{}
	justCart := record.Carried{Values: format.Values{}.With(format.Changes{cart})}
	everything := record.Carried{Values: owned("").Values, Options: format.Extra{Label: "sid"}}
	for name, tc := range map[string]struct {
		from *record.Record
		keep record.Keep
		want record.Carried
	}{
		"unasked":                  {owned("alice"), record.Keep{}, nothing},
		"named, from a guest":      {owned(""), named, justCart},
		"named, from another user": {owned("bob"), named, nothing},
		"all, from the same user":  {owned("alice"), all, everything},
		"all, from a guest":        {owned(""), all, nothing},
		"the second click":         {owned("").Marker(start, "alice", justCart), named, justCart},
		"another user's click":     {owned("").Marker(start, "bob", justCart), named, nothing},
	} {
		assert.True(t, tc.want.Equal(tc.from.Carry("alice", tc.keep, nil)), name)
	}
}

func TestWhoIsEvicted(t *testing.T) {
	const minute = time.Minute
	busy, idle, newest := session("busy", 0, 9*minute), session("idle", minute, 3*minute), session("newest", 2*minute, 2*minute)
	relogin := session("relogin", 10*minute, 10*minute)
	relogin.SetPredecessor("replaced-replaced-replaced-abcde", start.Add(time.Hour))
	replaced := session("replaced-replaced-replaced-abcde", 0, 0)
	for _, tc := range []struct {
		sessions []*record.Record
		limit    int
		want     []*record.Record
	}{
		{[]*record.Record{idle, busy, newest}, 3, nil},
		{[]*record.Record{idle, busy, newest}, 2, []*record.Record{idle}},
		{[]*record.Record{idle, busy, newest}, 1, []*record.Record{busy, idle}},
		{[]*record.Record{replaced, relogin, busy}, 2, nil},
		{[]*record.Record{replaced, relogin, busy}, 1, []*record.Record{busy}},
	} {
		slices.SortFunc(tc.sessions, record.ByUse)
		assert.Equal(t, tc.want, record.Surplus(tc.sessions, tc.limit, start.Add(10*minute)))
	}
}
