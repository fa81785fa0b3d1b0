package response

import "net/http"

type (
	unwrapper interface{ Unwrap() http.ResponseWriter }
	ours      interface{ self() *Writer }

	// Gin's writer has both, and several other frameworks' have one.
	statusReporter  interface{ Status() int }
	writtenReporter interface{ Written() bool }
)

func (w *Writer) self() *Writer { return w }

// A chain says what the writers beneath ours offer.
type chain struct{ hijacks, flushes, reports, hasOurs bool }

// survey walks the chain once, which spares each request several calls of find.
func survey(w http.ResponseWriter) (c chain) {
	for {
		if _, ok := w.(http.Hijacker); ok {
			c.hijacks = true
		}
		if _, ok := w.(ours); ok {
			c.hasOurs = true
		}
		switch w.(type) {
		case http.Flusher, interface{ FlushError() error }:
			c.flushes = true
		}
		switch w.(type) {
		case statusReporter, writtenReporter:
			c.reports = true
		}
		wrapper, ok := w.(unwrapper)
		if !ok {
			return c
		}
		w = wrapper.Unwrap()
	}
}

// find returns the first T in a chain of writers, as [http.ResponseController] does.
func find[T any](w http.ResponseWriter) (T, bool) {
	for {
		if t, ok := w.(T); ok {
			return t, true
		}
		wrapper, ok := w.(unwrapper)
		if !ok {
			var zero T
			return zero, false
		}
		w = wrapper.Unwrap()
	}
}

// These are functions, since other middleware would take methods of such names
// for a framework's.

// HookOf returns the first hook of type H in a chain of writers.
func HookOf[H Hook](rw http.ResponseWriter) (hook H, ok bool) {
	for !ok {
		w, found := find[ours](rw)
		if !found {
			break
		}
		hook, ok = w.self().hook.(H)
		rw = w.self().rw
	}
	return hook, ok
}

// Outer returns the first hook of type H beneath w.
func Outer[H Hook](w *Writer) (hook H, ok bool) {
	if !w.beneath.hasOurs {
		return hook, false
	}
	return HookOf[H](w.rw)
}

// Status returns the status that has gone through w, or 0. It can differ from the
// one that the hook saw, if a Flush or Hijack failed.
func Status(w *Writer) int { return int(w.status.Load()) }

// Noted returns the status that a framework's writer beneath w has noted, or 0.
// Gin's holds it back until the first write, or until all handlers have returned.
func Noted(w *Writer) int {
	if before := w.noted.Load(); before != 0 {
		return int(before)
	}
	if w.beneath.reports {
		if r, ok := find[statusReporter](w.rw); ok {
			return r.Status()
		}
	}
	return 0
}

// heldBack reports whether a framework's writer beneath w says that the header is not
// out, so that a later status can still replace the one that it has noted.
func heldBack(w *Writer) bool {
	r, ok := find[writtenReporter](w.rw)
	return ok && !r.Written()
}

// Sent reports whether a framework's writer beneath w says that the header is out.
func Sent(w *Writer) bool {
	if !w.beneath.reports {
		return false
	}
	r, ok := find[writtenReporter](w.rw)
	status := Noted(w)
	return ok && r.Written() && (status == 0 || final(status))
}
