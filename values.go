package session

import (
	"iter"
	"slices"
	"sort"
)

// values are a session's values as they are stored: for each, a field with its
// name and a field with its JSON. A read decodes only the value it asks for.
type values []byte

// A change is a write to one value. A nil value is a deletion.
type change struct {
	name  string
	value []byte
}

// changes are sorted by name, and have each name once.
type changes []change

// findChange returns where name is in c, or would be. It takes bytes too, so
// that a merge need not copy each stored name.
func findChange[T ~string | ~[]byte](c changes, name T) (int, bool) {
	i := sort.Search(len(c), func(i int) bool { return c[i].name >= string(name) })
	return i, i < len(c) && c[i].name == string(name)
}

func (c *changes) put(name string, value []byte) {
	if i, found := findChange(*c, name); found {
		(*c)[i].value = value
	} else if len(*c) == 0 {
		*c = changes{{name, value}} // the usual case, and much cheaper than growing
	} else {
		*c = slices.Insert(*c, i, change{name, value})
	}
}

func (c *changes) remove(name string) {
	if i, found := findChange(*c, name); found {
		*c = slices.Delete(*c, i, i+1)
	}
}

func (v values) valid() bool {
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

// all yields the names and values of v, which must be valid.
func (v values) all() iter.Seq2[[]byte, []byte] {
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

// get returns a value, or nil if there is none.
func (v values) get(name string) []byte {
	for n, value := range v.all() {
		if string(n) == name {
			return value
		}
	}
	return nil
}

// with returns a copy of v with c applied.
func (v values) with(c changes) values {
	size := len(v)
	for _, change := range c {
		size += entrySize(change.name, change.value)
	}
	out := make(values, 0, size)
	for name, value := range v.all() {
		if _, changed := findChange(c, name); !changed {
			out = appendField(appendField(out, name), value)
		}
	}
	for _, change := range c {
		out = out.add(change.name, change.value)
	}
	return out
}

// add appends a value whose name is not yet in v. A nil value adds nothing.
func (v values) add(name string, value []byte) values {
	if value == nil {
		return v
	}
	return appendField(appendField(v, name), value)
}

// entrySize is the number of bytes that add appends.
func entrySize(name string, value []byte) int {
	if value == nil {
		return 0
	}
	return fieldSize(len(name)) + fieldSize(len(value))
}
