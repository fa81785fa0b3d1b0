package session

import "iter"

// values are a session's values as they are stored: for each, a field with its
// name and a field with its JSON. A read decodes only the value it asks for.
type values []byte

// changes are writes by name. A nil value is a deletion.
type changes map[string][]byte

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
	for name, value := range c {
		size += entrySize(name, value)
	}
	out := make(values, 0, size)
	for name, value := range v.all() {
		if _, changed := c[string(name)]; !changed {
			out = appendField(appendField(out, name), value)
		}
	}
	for name, value := range c {
		out = out.add(name, value)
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
