package ginsession

import (
	"bufio"
	"io"
	"net"
	"net/http"

	"github.com/gin-gonic/gin"
)

// A writer makes Gin's handlers write through net/http middleware. Gin lets them
// change the status until the first write, so the middleware learns it only then.
type writer struct {
	gin.ResponseWriter // beneath the middleware; it holds the status

	through http.ResponseWriter // the middleware's
	begun   bool
}

// begin gives the middleware the status. It does not force the header out, since a
// compressor beneath may still change that at the first write.
func (w *writer) begin() {
	if !w.Written() {
		w.begun = true
		w.through.WriteHeader(w.Status())
	}
}

func (w *writer) Written() bool { return w.begun || w.ResponseWriter.Written() }

func (w *writer) Header() http.Header { return w.through.Header() }

func (w *writer) WriteHeader(status int) {
	if !w.begun { // else it could replace the answer to a failed save
		w.ResponseWriter.WriteHeader(status)
	}
}

func (w *writer) WriteHeaderNow() {
	w.begin()
	w.ResponseWriter.WriteHeaderNow()
}

func (w *writer) Write(p []byte) (int, error) {
	w.begin()
	return w.through.Write(p)
}

func (w *writer) WriteString(s string) (int, error) {
	w.begin()
	return io.WriteString(w.through, s)
}

func (w *writer) Flush() {
	w.begin()
	_ = http.NewResponseController(w.through).Flush() // Gin's Flush reports no error
}

func (w *writer) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	return http.NewResponseController(w.through).Hijack()
}

func (w *writer) Unwrap() http.ResponseWriter { return w.through }

// An outerWriter lies beneath the session middleware, which asks it for the status
// of a response that the handlers have not begun.
type outerWriter struct {
	gin.ResponseWriter
	failed bool // an error is waiting for its answer
}

// WriteHeader takes a 1xx past Gin's writer, which would note it as the final status.
func (w *outerWriter) WriteHeader(status int) {
	informational := status < http.StatusOK && status != http.StatusSwitchingProtocols
	if !informational || status == w.ResponseWriter.Status() { // or the handler chose it through Gin
		w.ResponseWriter.WriteHeader(status)
	} else if wrapper, ok := w.ResponseWriter.(interface{ Unwrap() http.ResponseWriter }); ok {
		wrapper.Unwrap().WriteHeader(status)
	}
}

func (w *outerWriter) Status() int {
	if w.failed {
		return http.StatusInternalServerError
	}
	return w.ResponseWriter.Status()
}

func (w *outerWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }
