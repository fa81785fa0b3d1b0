package format

import (
	"cmp"
	"iter"
	"slices"
	"sort"
)

// Values are a session's values as they are stored: for each, a field with its
// name and a field with its JSON. A read decodes only the value it asks for.
type Values []byte

// A Change is a write to one value. A nil Value is a deletion.
type Change struct {
	Name  string
	Value []byte
}

// Changes are sorted by name, and have each name once.
type Changes []Change

// find returns where name is in c, or would be. It takes bytes too, so that a
// merge need not copy each stored name.
func find[T ~string | ~[]byte](c Changes, name T) (int, bool) {
	i := sort.Search(len(c), func(i int) bool { return c[i].Name >= string(name) })
	return i, i < len(c) && c[i].Name == string(name)
}

// Get returns the change to a value, if there is one.
func (c Changes) Get(name string) (value []byte, changed bool) {
	if i, found := find(c, name); found {
		return c[i].Value, true
	}
	return nil, false
}

// Put adds a change, in place of an earlier one to that value.
func (c *Changes) Put(name string, value []byte) {
	if *c == nil {
		*c = append(make(Changes, 0, 3), Change{name, value}) // spares most requests growing it
	} else if i, found := find(*c, name); found {
		(*c)[i].Value = value
	} else {
		*c = slices.Insert(*c, i, Change{name, value})
	}
}

// Cut removes the change to a value, if there is one, and returns it.
func (c *Changes) Cut(name string) Changes {
	i, found := find(*c, name)
	if !found {
		return nil
	}
	cut := Changes{(*c)[i]}
	*c = slices.Delete(*c, i, i+1)
	return cut
}

func (v Values) valid() bool {
	for len(v) > 0 {
		_, rest, _ := cutField(v)
		value, rest, ok := cutField(rest)
		if !ok || len(value) == 0 {
			return false
		}
		v = rest
	}
	return true
}

// All yields each name and its value.
func (v Values) All() iter.Seq2[[]byte, []byte] {
	return func(yield func(name, value []byte) bool) {
		for rest := []byte(v); len(rest) > 0; {
			var name, value []byte
			name, rest, _ = cutField(rest)
			value, rest, _ = cutField(rest)
			if !yield(name, value) {
				return
			}
		}
	}
}

// With returns a copy of v with c applied. Changed values come after the others, which
// keeps a queue of messages in order.
func (v Values) With(c Changes) Values {
	size := len(v)
	for _, change := range c {
		size += EntrySize(change.Name, change.Value)
	}
	out := make(Values, 0, size)
	for name, value := range v.All() {
		if _, changed := find(c, name); !changed {
			out = appendField(appendField(out, name), value)
		}
	}
	for _, change := range c {
		if change.Value != nil {
			out = appendField(appendField(out, change.Name), change.Value)
		}
	}
	return out
}

// Only returns a copy of v with just the values, and the messages of the queues, that
// have one of the sorted names.
func (v Values) Only(names []string) Values {
	var out Values
	for name, value := range v.All() {
		if _, named := slices.BinarySearch(names, cmp.Or(QueueOf(name), string(name))); named {
			out = appendField(appendField(out, name), value)
		}
	}
	return out
}

// EntrySize is the number of bytes that a value takes in [Values].
func EntrySize(name string, value []byte) int {
	if value == nil {
		return 0
	}
	return fieldSize(len(name)) + fieldSize(len(value))
}

// A Finder looks names up in one Values. It scans, which is fastest for the few
// reads of most requests, until that has cost more than an index would.
type Finder struct {
	scanned int
	index   map[string][]byte
}

// Get returns a value of v, or nil if there is none. Use a new Finder for another v.
func (f *Finder) Get(v Values, name string) []byte {
	if f.index == nil && f.scanned > 256+len(v) {
		f.index = map[string][]byte{}
		for n, value := range v.All() {
			f.index[string(n)] = value
		}
	}
	if f.index != nil {
		return f.index[name]
	}
	for n, value := range v.All() {
		if f.scanned++; string(n) == name {
			return value
		}
	}
	return nil
}
