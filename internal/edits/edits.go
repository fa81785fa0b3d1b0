// Package edits holds a request's unsaved changes, on top of the values that it last
// read. It knows nothing of stores or cookies, and its caller does the locking.
package edits

import (
	"maps"
	"slices"

	"github.com/session/session/internal/format"
)

// A Stage says how far a change has come. Stages combine with |.
type Stage uint8

// The stages of a change that is not stored yet.
const (
	Pending Stage = 1 << iota // no save has taken it
	Saving                    // a save has taken it, and is waiting for the store

	Unsaved = Pending | Saving
)

// Values are a session's values as one request sees them. The zero value has none.
type Values struct {
	stored  format.Values
	finder  format.Finder
	pending format.Changes
	saving  format.Changes
	lost    map[string]error // by name, the changes that were dropped and not made again
	size    int              // with all changes applied; 0 if that has to be worked out
}

// Rebase puts the changes on top of values that were just read or written.
func (v *Values) Rebase(stored format.Values) {
	v.stored, v.finder, v.size = stored, format.Finder{}, 0
}

// SwitchTo is Rebase for another session's values. Only pending changes stay.
func (v *Values) SwitchTo(stored format.Values) {
	v.saving, v.lost = nil, nil
	v.Rebase(stored)
}

// Get returns a value, or nil if there is none.
func (v *Values) Get(name string) []byte {
	if value, changed := v.pending.Get(name); changed {
		return value
	}
	if value, changed := v.saving.Get(name); changed {
		return value
	}
	return v.finder.Get(v.stored, name)
}

// SizeWith returns the size of the values now, and as it would be after a Put.
func (v *Values) SizeWith(name string, value []byte) (before, after int) {
	if v.size == 0 {
		v.size = len(v.all())
	}
	return v.size, v.size - format.EntrySize(name, v.Get(name)) + format.EntrySize(name, value)
}

// all returns the values with every change applied.
func (v *Values) all() format.Values {
	if !v.Has(Unsaved) {
		return v.stored
	}
	return v.stored.With(v.saving).With(v.pending)
}

// Put notes a change. A nil value deletes.
func (v *Values) Put(name string, value []byte) {
	_, v.size = v.SizeWith(name, value)
	v.pending.Put(name, value)
}

// Remove deletes a value. If only a pending change had it, nothing is left to save.
func (v *Values) Remove(name string) {
	v.pending.Cut(name)
	v.size = 0
	if v.Get(name) != nil {
		v.pending.Put(name, nil)
	}
}

// Messages returns the flash messages of all queues, oldest first.
func (v *Values) Messages() (messages format.Changes) {
	for name, value := range v.all().All() {
		if format.QueueOf(name) != "" {
			messages = append(messages, format.Change{Name: string(name), Value: value})
		}
	}
	return messages
}

// Has reports whether any change is at that stage.
func (v *Values) Has(stage Stage) bool {
	return stage&Pending != 0 && len(v.pending) > 0 || stage&Saving != 0 && len(v.saving) > 0
}

// StartSave takes the pending changes for a save, and returns them. One save runs
// at a time, and ends with EndSave.
func (v *Values) StartSave() format.Changes {
	v.saving, v.pending = v.pending, nil
	return v.saving
}

// StartSaveOf is StartSave for one value.
func (v *Values) StartSaveOf(name string) { v.saving = v.pending.Cut(name) }

// Saved notes that the store has c, in place of all that the save took.
func (v *Values) Saved(c format.Changes) {
	for _, change := range c {
		delete(v.lost, change.Name)
	}
	v.Discard(Saving)
}

// EndSave makes pending again what the save took, and neither stored nor dropped.
func (v *Values) EndSave() {
	for _, c := range v.saving {
		if _, overwritten := v.pending.Get(c.Name); !overwritten {
			v.pending.Put(c.Name, c.Value)
		}
	}
	v.saving = nil
}

// Discard forgets changes that nobody expects to be stored.
func (v *Values) Discard(stage Stage) {
	if stage&Pending != 0 {
		v.pending = nil
	}
	if stage&Saving != 0 {
		v.saving = nil
	}
	v.size = 0
}

// Drop gives changes up because of cause, and remembers them for Lost.
func (v *Values) Drop(stage Stage, cause error) {
	if stage&Saving != 0 {
		v.lose(v.saving, cause)
	}
	if stage&Pending != 0 {
		v.lose(v.pending, cause)
	}
	v.Discard(stage)
}

func (v *Values) lose(c format.Changes, cause error) {
	for _, change := range c {
		if v.lost == nil {
			v.lost = map[string]error{}
		}
		v.lost[change.Name] = cause
	}
}

// Lost names a value whose change was dropped and that has not been stored since.
// The cause is nil if there is none.
func (v *Values) Lost() (name string, cause error) {
	if len(v.lost) == 0 {
		return "", nil
	}
	name = slices.Min(slices.Collect(maps.Keys(v.lost)))
	return name, v.lost[name]
}
