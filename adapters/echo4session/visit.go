package echo4session

import (
	"bufio"
	"net"
	"net/http"
	"runtime"
	"sync/atomic"
	"time"
)

// errorPageWait is how long a session stays open for an error page. Only an error
// that nothing answers, or a very slow page, uses it up.
const errorPageWait = 10 * time.Second

// A visit is one request's stay in the session middleware.
//
// Echo answers an error after all middleware has returned. That answer may use the
// session, and its status decides whether a login stands. Answering earlier would
// hide the error from other middleware, or answer it twice. So the session middleware
// waits on a goroutine of its own, from enter until leave, while the handlers run on
// the request's. The two take turns, and never run at once.
type visit struct {
	// What the middleware was given.
	outer    outerWriter
	received *http.Request

	// What it passes on, or nil if it has answered the request itself.
	w http.ResponseWriter
	r *http.Request

	resume chan func() // how its handler is to end
	paused chan any    // nil, or its panic
}

func enter(m func(http.Handler) http.Handler, w http.ResponseWriter, r *http.Request) *visit {
	v := &visit{outer: outerWriter{ResponseWriter: w}, received: r, resume: make(chan func()), paused: make(chan any, 1)}
	go func() {
		defer func() { v.paused <- recover() }()
		m(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			v.w, v.r = w, r
			v.paused <- nil
			end := <-v.resume
			end()
		})).ServeHTTP(&v.outer, r)
	}()
	v.wait()
	return v
}

func (v *visit) wait() {
	if p := <-v.paused; p != nil {
		panic(p)
	}
}

// run calls handler. If that does not return, the middleware's handler ends in the
// same way, and the visit is over.
func (v *visit) run(handler func()) (returned bool) {
	defer func() {
		if returned {
			return
		}
		if p := recover(); p != nil {
			v.resume <- func() { panic(p) }
		} else {
			v.resume <- runtime.Goexit
		}
		v.wait()
	}()
	handler()
	return true
}

// leave lets the middleware save the session and return.
func (v *visit) leave() {
	v.resume <- func() {}
	v.wait()
}

// fail is leave for a request that has failed, though no status tells the middleware so.
func (v *visit) fail() {
	v.outer.status = http.StatusInternalServerError
	v.leave()
}

// A pageHook wraps a writer that the error page may be written to.
type pageHook func(http.ResponseWriter) http.ResponseWriter

// awaitErrorPage keeps the visit open until the error page begins. The first hooked
// writer to be used sends the page on through inner, which must lead to v.w.
func (v *visit) awaitErrorPage(inner http.ResponseWriter, err error) pageHook {
	v.shareRequest()
	timer := time.AfterFunc(errorPageWait, func() {
		// By now Echo may be using the response for another request.
		v.outer.ResponseWriter, v.outer.status = nowhere{}, http.StatusInternalServerError
		v.resume <- func() {}
	})
	return func(w http.ResponseWriter) http.ResponseWriter { return &errorWriter{w, v, inner, err, timer} }
}

// shareRequest copies what the middleware would copy to its request as it returns.
// The timer would do that too late: net/http removes an upload's files through that
// request, and middleware around Echo reads it.
func (v *visit) shareRequest() {
	if v.received.MultipartForm != v.r.MultipartForm {
		v.received.MultipartForm = v.r.MultipartForm
	}
	if v.received.Form == nil && v.r.Form != nil {
		v.received.Form, v.received.PostForm = v.r.Form, v.r.PostForm
	}
	if v.received.Pattern != v.r.Pattern {
		v.received.Pattern = v.r.Pattern
	}
}

// An errorWriter ends a visit when the error page begins.
type errorWriter struct {
	http.ResponseWriter
	visit *visit
	inner http.ResponseWriter
	err   error       // the handler's
	timer *time.Timer // whoever stops it ends the visit
}

// begin sends the header through the middleware, unless the visit is over.
func (w *errorWriter) begin(status int) bool {
	if status < http.StatusOK || !w.timer.Stop() {
		return false
	}
	w.visit.outer.ResponseWriter, w.ResponseWriter = w.ResponseWriter, w.inner
	if hidesFailure(status, w.err) {
		w.visit.fail()
		w.inner.WriteHeader(status)
	} else if w.visit.run(func() { w.inner.WriteHeader(status) }) {
		w.visit.leave()
	}
	return true
}

// hidesFailure reports whether an error page with that status passes a server's error off
// as a success. One that is sent with c.File does, as in Echo's guide: with 200, 206 or 304.
func hidesFailure(status int, err error) bool {
	success := status < http.StatusMultipleChoices || status == http.StatusNotModified
	return success && statusOf(err) >= http.StatusInternalServerError
}

func (w *errorWriter) WriteHeader(status int) {
	if !w.begin(status) {
		w.ResponseWriter.WriteHeader(status)
	}
}

func (w *errorWriter) Write(p []byte) (int, error) {
	w.begin(http.StatusOK)
	return w.ResponseWriter.Write(p)
}

func (w *errorWriter) FlushError() error {
	w.begin(http.StatusOK)
	return http.NewResponseController(w.ResponseWriter).Flush()
}

func (w *errorWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// An outerWriter lies beneath the session middleware, which asks it for the status
// of a response that has not begun.
type outerWriter struct {
	http.ResponseWriter
	status int
	begun  atomic.Bool // by a flush or a hijack, which Echo's Committed may not show
}

// WriteHeader takes a 1xx past Echo's Response, which would take it for the final status.
func (w *outerWriter) WriteHeader(status int) {
	if status < http.StatusOK && status != http.StatusSwitchingProtocols {
		beneathResponse(w.ResponseWriter).WriteHeader(status)
	} else {
		w.ResponseWriter.WriteHeader(status)
	}
}

func (w *outerWriter) FlushError() error {
	err := http.NewResponseController(w.ResponseWriter).Flush()
	if err == nil {
		w.begun.Store(true)
	}
	return err
}

func (w *outerWriter) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	conn, rw, err := http.NewResponseController(w.ResponseWriter).Hijack()
	if err == nil {
		w.begun.Store(true)
	}
	return conn, rw, err
}

func (w *outerWriter) Status() int                 { return w.status }
func (w *outerWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// nowhere is a response that nobody gets.
type nowhere struct{}

func (nowhere) Header() http.Header         { return http.Header{} }
func (nowhere) WriteHeader(int)             {}
func (nowhere) Write(p []byte) (int, error) { return len(p), nil }
