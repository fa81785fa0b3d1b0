package session

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"time"
)

// writer returns x as a ResponseWriter that is a Flusher or a Hijacker only if
// the real one is, since handlers choose what to do by those assertions.
func (x *exchange) writer() http.ResponseWriter {
	if _, ok := unwrapTo[http.Hijacker](x.rw); ok {
		return hijacker{flusher{x}}
	}
	if _, ok := unwrapTo[http.Flusher](x.rw); ok {
		return flusher{x}
	}
	if _, ok := unwrapTo[interface{ FlushError() error }](x.rw); ok {
		return flusher{x}
	}
	return x
}

// unwrapTo finds a T in a chain of writers, as [http.ResponseController] does.
func unwrapTo[T any](w http.ResponseWriter) (T, bool) {
	for {
		if t, ok := w.(T); ok {
			return t, true
		}
		wrapper, ok := w.(interface{ Unwrap() http.ResponseWriter })
		if !ok {
			var zero T
			return zero, false
		}
		w = wrapper.Unwrap()
	}
}

// The calls that can start the response commit first.

func (x *exchange) WriteHeader(status int) {
	informational := status < http.StatusOK && status != http.StatusSwitchingProtocols
	if !informational {
		_ = x.commit(status)
	}
	if x.err == nil {
		x.rw.WriteHeader(status)
	}
}

func (x *exchange) Write(p []byte) (int, error) {
	if err := x.commit(http.StatusOK); err != nil {
		return 0, err
	}
	return x.rw.Write(p)
}

func (x *exchange) WriteString(text string) (int, error) {
	if err := x.commit(http.StatusOK); err != nil {
		return 0, err
	}
	return io.WriteString(x.rw, text)
}

func (x *exchange) ReadFrom(src io.Reader) (int64, error) {
	// The response begins only when src has yielded something. If it fails at
	// once, the handler can still send an error.
	first, err := io.CopyN(struct{ io.Writer }{x}, src, 512)
	if err == io.EOF {
		return first, nil
	} else if err != nil {
		return first, err
	}
	rest, err := io.Copy(x.rw, src)
	return first + rest, err
}

type flusher struct{ *exchange }

func (f flusher) Flush() { _ = f.FlushError() }

func (f flusher) FlushError() error {
	saveErr := f.commit(http.StatusOK)
	// After a failed save this sends the error response, which a stream that
	// ignores errors would otherwise hold back.
	if err := http.NewResponseController(f.rw).Flush(); saveErr == nil {
		return err
	}
	return saveErr
}

type hijacker struct{ flusher }

func (h hijacker) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	if err := h.commit(http.StatusSwitchingProtocols); err != nil {
		return nil, nil, err
	}
	return http.NewResponseController(h.rw).Hijack()
}

// The other calls pass through.

func (x *exchange) Header() http.Header {
	if x.err != nil {
		return http.Header{} // the response is no longer the handler's
	}
	return x.rw.Header()
}

// Format keeps the request's cookies out of print.
func (x *exchange) Format(f fmt.State, _ rune) { _, _ = io.WriteString(f, "session.ResponseWriter") }

func (x *exchange) Unwrap() http.ResponseWriter { return x.rw }

func (x *exchange) SetReadDeadline(t time.Time) error {
	return http.NewResponseController(x.rw).SetReadDeadline(t)
}

func (x *exchange) SetWriteDeadline(t time.Time) error {
	return http.NewResponseController(x.rw).SetWriteDeadline(t)
}

func (x *exchange) EnableFullDuplex() error {
	return http.NewResponseController(x.rw).EnableFullDuplex()
}

func (x *exchange) Push(target string, opts *http.PushOptions) error {
	if pusher, ok := unwrapTo[http.Pusher](x.rw); ok {
		return pusher.Push(target, opts)
	}
	return http.ErrNotSupported
}

// CloseNotify is deprecated in net/http, but Gin's streams panic without it.
func (x *exchange) CloseNotify() <-chan bool {
	if notifier, ok := unwrapTo[interface{ CloseNotify() <-chan bool }](x.rw); ok {
		return notifier.CloseNotify()
	}
	return nil
}

// A trackedWriter notes whether ErrorHandler answered.
type trackedWriter struct {
	http.ResponseWriter
	wrote bool
}

func (w *trackedWriter) WriteHeader(status int) {
	w.wrote = true
	w.ResponseWriter.WriteHeader(status)
}

func (w *trackedWriter) Write(p []byte) (int, error) {
	w.wrote = true
	return w.ResponseWriter.Write(p)
}

func (w *trackedWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }
