// Package jsonloss finds the struct fields that encoding/json leaves out without being
// told to. It knows nothing of sessions.
package jsonloss

import (
	"cmp"
	"encoding"
	"encoding/json"
	"reflect"
	"slices"
	"strings"
	"sync"
)

// A Loss is a field that holds something, and is not in the JSON.
type Loss struct {
	Struct reflect.Type
	Field  string
}

// Find returns a Loss for each struct type in v that has one. JSON must have encoded v
// without an error.
func Find(v reflect.Value) []Loss {
	var found losses
	found.search(v)
	return found
}

type losses []Loss

func (l *losses) add(in reflect.Type, field string) {
	if !slices.ContainsFunc(*l, func(old Loss) bool { return old.Struct == in }) {
		*l = append(*l, Loss{in, field})
	}
}

func (l *losses) search(v reflect.Value) {
	t := v.Type()
	switch {
	case !Possible(t):
	case t.Kind() == reflect.Pointer || t.Kind() == reflect.Interface:
		if !v.IsNil() {
			l.search(v.Elem())
		}
	case encodesItself(t) || v.CanAddr() && encodesItself(reflect.PointerTo(t)):
		l.searchBesideEmbedded(v)
	case t.Kind() == reflect.Struct:
		l.searchStruct(v)
	default: // a slice, an array or a map
		for _, elem := range v.Seq2() {
			l.search(elem)
		}
	}
}

func (l *losses) searchStruct(v reflect.Value) {
	for _, f := range fieldsOf(v.Type()) {
		value, err := v.FieldByIndexErr(f.Index)
		switch {
		case err != nil: // it is behind an embedded pointer that is nil
		case f.encoded:
			l.search(value)
		case holdsSomething(value):
			l.add(v.Type(), f.Name)
		}
	}
}

// searchBesideEmbedded looks at a value that encodes itself. A struct that only has that
// method from an embedded field, such as a time.Time, loses all its other fields. Only a
// round trip tells it from one that has a method of its own.
func (l *losses) searchBesideEmbedded(v reflect.Value) {
	i := embeddedEncoder(v.Type())
	if i < 0 || !v.CanInterface() || v.Field(i).Kind() == reflect.Pointer || v.Field(i).Kind() == reflect.Interface {
		return // the method of an embedded nil would panic
	}
	back := reflect.New(v.Type())
	if json.Unmarshal(jsonOf(v), back.Interface()) != nil {
		return
	}
	for f, value := range v.Fields() {
		if f.Index[0] != i && !ignored(v.Type(), f) && holdsSomething(value) && !holdsSomething(back.Elem().Field(f.Index[0])) {
			l.add(v.Type(), f.Name)
		}
	}
}

// ignored reports whether nobody expects a field of the struct t to be stored. Reading a
// lock would also be a data race.
func ignored(t reflect.Type, f reflect.StructField) bool {
	return f.Tag.Get("json") == "-" || f.Type.PkgPath() == "sync" || f.Type.PkgPath() == "sync/atomic" ||
		isProtobufBookkeeping(t, f)
}

// isProtobufBookkeeping reports whether f is a field that the protobuf runtime keeps for
// itself in each generated message. Extensions and the opaque API's hidden fields are
// not: they hold the app's data, which JSON does lose.
func isProtobufBookkeeping(t reflect.Type, f reflect.StructField) bool {
	first := t.Field(0).Type
	generated := first.Name() == "MessageState" && strings.HasSuffix(first.PkgPath(), "protobuf/internal/impl")
	return generated && (f.Name == "state" || f.Name == "sizeCache" || f.Name == "unknownFields")
}

func jsonOf(v reflect.Value) []byte {
	if v.CanAddr() {
		v = v.Addr()
	}
	text, _ := json.Marshal(v.Interface()) // the caller has encoded it before
	return text
}

func holdsSomething(v reflect.Value) bool {
	if v.Kind() == reflect.Slice || v.Kind() == reflect.Map {
		return v.Len() > 0
	}
	return !v.IsZero()
}

var possibleTypes, structFields sync.Map // by reflect.Type: bool, and []field

// Possible reports whether any value of type t could have a Loss. It is cheap.
func Possible(t reflect.Type) bool {
	if t.Kind() <= reflect.Complex128 || t.Kind() == reflect.String {
		return false
	}
	known, ok := possibleTypes.Load(t)
	if !ok {
		known, _ = possibleTypes.LoadOrStore(t, possible(t, map[reflect.Type]bool{}))
	}
	return known.(bool)
}

func possible(t reflect.Type, seen map[reflect.Type]bool) bool {
	if seen[t] {
		return false
	}
	seen[t] = true
	switch kind := t.Kind(); {
	case kind == reflect.Interface:
		return true
	case kind != reflect.Pointer && encodesItself(t):
		return embeddedEncoder(t) >= 0
	case kind == reflect.Pointer, kind == reflect.Slice, kind == reflect.Array, kind == reflect.Map:
		return possible(t.Elem(), seen)
	case kind == reflect.Struct:
		return slices.ContainsFunc(fieldsOf(t), func(f field) bool { return !f.encoded || possible(f.Type, seen) })
	}
	return false
}

func encodesItself(t reflect.Type) bool {
	return t.Implements(reflect.TypeFor[json.Marshaler]()) || t.Implements(reflect.TypeFor[encoding.TextMarshaler]())
}

// embeddedEncoder returns the index of an embedded field that encodes itself, or -1.
func embeddedEncoder(t reflect.Type) int {
	if t.Kind() == reflect.Struct {
		for f := range t.Fields() {
			if f.Anonymous && (encodesItself(f.Type) || encodesItself(reflect.PointerTo(f.Type))) {
				return f.Index[0]
			}
		}
	}
	return -1
}

// A field is a struct's own, or one of a struct that it embeds.
type field struct {
	reflect.StructField
	tag     string // the name in its json tag
	encoded bool
}

// fieldsOf returns a struct's fields, but for the ignored ones.
func fieldsOf(t reflect.Type) []field {
	if known, ok := structFields.Load(t); ok {
		return known.([]field)
	}
	all := flatten(t, nil, nil)
	fields := slices.Clone(all)
	for i, f := range all {
		fields[i].encoded = f.encoded && !slices.ContainsFunc(all, f.hiddenBy)
	}
	structFields.Store(t, fields)
	return fields
}

func flatten(t reflect.Type, index []int, outer []reflect.Type) (fields []field) {
	outer = append(slices.Clip(outer), t)
	for f := range t.Fields() {
		if ignored(t, f) {
			continue
		}
		f.Index = slices.Concat(index, f.Index)
		tag, _, _ := strings.Cut(f.Tag.Get("json"), ",")
		inner := f.Type
		if inner.Kind() == reflect.Pointer {
			inner = inner.Elem()
		}
		switch embedsStruct := f.Anonymous && inner.Kind() == reflect.Struct; {
		case !embedsStruct || tag != "":
			fields = append(fields, field{f, tag, f.IsExported() || embedsStruct})
		case slices.Contains(outer, inner): // it embeds itself, and JSON does not follow
			fields = append(fields, field{f, tag, false})
		default:
			fields = append(fields, flatten(inner, f.Index, outer)...)
		}
	}
	return fields
}

// hiddenBy applies JSON's rule for two fields of one name: the less deeply embedded
// wins, then the one with a tag. If that does not decide, both are left out.
func (f field) hiddenBy(other field) bool {
	if !other.encoded || cmp.Or(other.tag, other.Name) != cmp.Or(f.tag, f.Name) || slices.Equal(other.Index, f.Index) {
		return false
	}
	if len(other.Index) != len(f.Index) {
		return len(other.Index) < len(f.Index)
	}
	return other.tag != "" || f.tag == ""
}
