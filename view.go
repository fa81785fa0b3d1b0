package session

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/session/session/internal/format"
)

// A state is what a request knows about its session.
type state uint8

// Where a request's cookies disagree, the later of these wins, except that a live
// session wins over an ended one.
const (
	stateUnloaded   state = iota // the cookies have not been looked at
	stateNew                     // there is no record, and the first write creates one
	stateLive                    // the token opens a record
	stateEnded                   // the token has stopped working: no write, no cookie
	stateUnproven                // the device has not proved itself: it can only be ended
	stateUnreadable              // the record is in a later format: it can only be ended
)

// err says why a session in this state cannot be written.
func (st state) err() error {
	switch st {
	case stateEnded:
		return ErrEnded
	case stateUnproven:
		return ErrUnproven
	case stateUnreadable:
		return format.ErrNewer
	}
	return nil
}

// A view is the record as a request last read it, and the request's changes. It
// knows nothing of cookies. Its methods need the session's lock.
type view struct {
	state   state
	stale   bool // the store may hold a later version than rec
	loaded  bool // the app has been given the session
	counted bool // the request has counted as activity
	sized   bool // size is right
	flooded bool // the request has more tokens than were checked
	logouts uint16

	rec    *record // replaced, never changed; noRecord if there never was one; kept when the session ends under us
	finder format.Finder
	others *others // nil in most requests

	pending format.Changes   // not yet on their way to the store
	frozen  format.Changes   // older ones, that the call with the turn is storing
	lost    map[string]error // by name, those that were dropped and not made good
	size    int              // of the values with all changes applied
}

// others are the records that a request holds a token for, but may not use.
type others struct {
	held   []held  // a login or logout ends these
	unread []claim // and these, which were too many to look up before then
	marker *record // what a login left of the session; a second click inherits from it
}

// A held names a record that the request may end.
type held struct {
	id, userID string
	bound      bool
}

func (r *record) held() held { return held{r.ID, r.UserID, r.bound()} }

// hold adds h, unless all has that record already.
func hold(all []held, h held) []held {
	if slices.ContainsFunc(all, func(old held) bool { return old.id == h.id }) {
		return all
	}
	return append(slices.Clip(all), h)
}

func (o *others) orNone() others {
	if o == nil {
		return others{}
	}
	return *o
}

var noRecord record

// begin makes this the view of another session, or of none if r is nil. It keeps
// the changes that were made since the last freeze.
func (v *view) begin(st state, r *record, o *others) {
	v.state, v.others, v.frozen, v.lost = st, o, nil, nil
	v.setRecord(cmp.Or(r, &noRecord))
}

// empty is begin with no record and no changes.
func (v *view) empty(st state, o *others) {
	v.pending = nil
	v.begin(st, nil, o)
}

// created makes this the view of the record that its first write started.
func (v *view) created(r *record) {
	v.state = stateLive
	v.setRecord(r)
}

func (v *view) setRecord(r *record) {
	v.rec, v.finder, v.stale, v.sized = r, format.Finder{}, false, false
}

// shows reports whether this is the view of that live session. Between two steps
// of a call, another goroutine may have taken its login back.
func (v *view) shows(id string) bool { return v.state == stateLive && v.rec.ID == id }

func (v *view) flood() { v.flooded = true }

// doubt makes the next write read the record first.
func (v *view) doubt() { v.stale = true }

// end notes that the token has stopped working. The request keeps the values it
// had, so that its response comes out as it was meant to.
func (v *view) end(to state, marker *record) {
	o := v.others.orNone()
	v.state, v.others = to, &others{hold(o.held, v.rec.held()), o.unread, marker}
}

// withdraw ends the view of a login that was taken back.
func (v *view) withdraw(login held, cause error) {
	v.dropFrozen(cause)
	v.dropPending(cause)
	o := v.others.orNone()
	o.held = hold(o.held, login)
	v.state, v.others, v.pending, v.frozen = stateEnded, &o, nil, nil
	v.setRecord(&noRecord)
}

// reopen lets the first write start a session again, after withdraw.
func (v *view) reopen() { v.state, v.pending, v.sized = stateNew, nil, false }

// overlook makes a record of a later format count as ended.
func (v *view) overlook() {
	if v.state == stateUnreadable {
		v.state = stateEnded
	}
}

// loggedOut empties the view after a logout.
func (v *view) loggedOut(st state) {
	v.logouts++
	v.empty(st, nil)
}

// handOut notes that the app is given the session, or says why it cannot be.
func (v *view) handOut() error {
	if v.state > stateEnded {
		return v.state.err()
	}
	v.loaded = true
	return nil
}

// count reports whether this is the request's first activity.
func (v *view) count() bool {
	first := !v.counted
	v.counted = true
	return first
}

// value returns a value as this request sees it, or nil.
func (v *view) value(name string) []byte {
	if value, changed := v.pending.Get(name); changed {
		return value
	}
	if value, changed := v.frozen.Get(name); changed {
		return value
	}
	return v.finder.Get(v.rec.Values, name)
}

// sizeWith returns the size of the values before and after a change.
func (v *view) sizeWith(name string, value []byte) (before, after int) {
	if !v.sized {
		v.size, v.sized = len(v.rec.Values), true
		if v.changed() {
			v.size = len(v.rec.Values.With(v.frozen).With(v.pending))
		}
	}
	return v.size, v.size - format.EntrySize(name, v.value(name)) + format.EntrySize(name, value)
}

// set notes a change, with the size that sizeWith gave for it.
func (v *view) set(name string, value []byte, size int) {
	v.pending.Put(name, value)
	v.size = size
}

func (v *view) changed() bool { return len(v.pending)+len(v.frozen) > 0 }

// freeze sets the changes so far apart, for the call with the turn to store.
func (v *view) freeze() format.Changes {
	v.frozen, v.pending = v.pending, nil
	return v.frozen
}

// freezeOne is freeze for one value.
func (v *view) freezeOne(name string) { v.frozen = v.pending.Cut(name) }

// thaw makes pending again what was frozen and neither stored nor dropped.
func (v *view) thaw() {
	for _, c := range v.frozen {
		if _, overwritten := v.pending.Get(c.Name); !overwritten {
			v.pending.Put(c.Name, c.Value)
		}
	}
	v.frozen = nil
}

// stored notes that the store has c, which stands for all that was frozen.
func (v *view) stored(c format.Changes) {
	for _, change := range c {
		delete(v.lost, change.Name)
	}
	v.frozen, v.sized = nil, false
}

// dropFrozen and dropPending give changes up, and report whether there were any.
func (v *view) dropFrozen(cause error) bool  { return v.drop(&v.frozen, cause) }
func (v *view) dropPending(cause error) bool { return v.drop(&v.pending, cause) }

func (v *view) drop(c *format.Changes, cause error) bool {
	if len(*c) == 0 || cause == ErrEnded { // an ended session keeps showing its changes
		return len(*c) > 0
	}
	if v.lost == nil {
		v.lost = map[string]error{}
	}
	for _, change := range *c {
		v.lost[change.Name] = cause
	}
	*c, v.sized = nil, false
	return true
}

// loss returns an error if a change was dropped, and its value not stored since.
func (v *view) loss() error {
	if len(v.lost) == 0 {
		return nil
	}
	name := slices.Min(slices.Collect(maps.Keys(v.lost)))
	return keyError(name, fmt.Errorf("an earlier change may not be stored; set it again: %w", v.lost[name]))
}
