// Package route shows middleware what a router wrote to a copy of its request,
// as it would have seen had no copy been made. Metrics and tracing rely on that.
package route

import (
	"net/http"
	"reflect"
)

// routeFields are the unexported fields of a Request that hold its path values.
var routeFields = findRouteFields(reflect.TypeFor[http.Request]())

// findRouteFields returns none unless request has them all, each of the kind that Share
// needs. So a change in net/http cannot cause a panic: outer middleware then sees only
// the pattern, and a test fails.
func findRouteFields(request reflect.Type) (indexes []int) {
	for name, kind := range map[string]reflect.Kind{"pat": reflect.Pointer, "matches": reflect.Slice, "otherValues": reflect.Map} {
		f, ok := request.FieldByName(name)
		if !ok || len(f.Index) != 1 || f.Type.Kind() != kind {
			return nil
		}
		indexes = append(indexes, f.Index[0])
	}
	return indexes
}

// Share gives outer the pattern and path values of inner, its copy.
//
// Like ServeMux, it replaces those fields and touches nothing else. The exported
// API cannot do that: SetPathValue writes into memory that outer shares with the
// requests it was copied from, and assigning the whole Request races with a
// goroutine that reads its context.
func Share(outer, inner *http.Request) {
	if outer.Pattern == inner.Pattern {
		return
	}
	outer.Pattern = inner.Pattern
	for _, i := range routeFields {
		if to, from := field(outer, i), field(inner, i); to.UnsafePointer() != from.UnsafePointer() {
			to.Set(from)
		}
	}
}

func field(r *http.Request, i int) reflect.Value {
	f := reflect.ValueOf(r).Elem().Field(i)
	return reflect.NewAt(f.Type(), f.Addr().UnsafePointer()).Elem()
}

// ShareForms gives outer the forms that were parsed from inner, its copy.
func ShareForms(outer, inner *http.Request) {
	// net/http removes an upload's temporary files through its own request.
	if inner.MultipartForm != outer.MultipartForm {
		outer.MultipartForm = inner.MultipartForm
	}
	// The body is read, so the caller could not parse it again.
	if inner.Form != nil && outer.Form == nil {
		outer.Form, outer.PostForm = inner.Form, inner.PostForm
	}
}
