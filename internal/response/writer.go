// Package response wraps an [http.ResponseWriter], to call one hook just before
// the header of the final response goes out.
package response

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"
)

// A Hook has the last word on a response.
type Hook interface {
	// BeforeHeader is called once, while other writes wait. If it returns an
	// error, so do all of the handler's writes.
	BeforeHeader(status int) error

	// Answer is then called with that error, to answer in place of the handler.
	Answer(err error)

	// Hijacked is called when the handler has taken over the connection.
	Hijacked()
}

// A Writer is as safe for concurrent use as the ResponseWriter beneath it.
type Writer struct {
	rw      http.ResponseWriter
	hook    Hook
	beneath chain

	start  sync.Once
	status atomic.Int32          // the first final one that has reached rw
	noted  atomic.Int32          // what a writer beneath had noted before a status that came too late
	err    atomic.Pointer[error] // the hook's
}

// Wrap puts w around rw. The result is a Flusher or a Hijacker only if rw is,
// since handlers choose what to do by those assertions.
func (w *Writer) Wrap(rw http.ResponseWriter, hook Hook) http.ResponseWriter {
	w.rw, w.hook, w.beneath = rw, hook, survey(rw)
	switch {
	case w.beneath.hijacks:
		return hijacker{flusher{w}}
	case w.beneath.flushes:
		return flusher{w}
	}
	return w
}

// Start calls the hook unless that has been done, and returns its error.
// Everything that can begin the final response calls it first.
func (w *Writer) Start(status int) error {
	var err error
	w.start.Do(func() {
		if err = w.hook.BeforeHeader(status); err != nil {
			w.err.Store(new(err))
		}
	})
	if err != nil {
		w.answer(err) // outside the Once, since it may write to w by mistake
	}
	return w.Err()
}

func (w *Writer) answer(err error) {
	defer func() {
		if w.status.Load() == 0 { // it panicked, so let a recovery middleware answer
			w.err.Store(nil)
		}
	}()
	w.hook.Answer(err)
	w.sent(http.StatusInternalServerError)
}

// begin is Start for a call that is sure to send the header.
func (w *Writer) begin(status int) error {
	err := w.Start(status)
	if err == nil {
		w.sent(status)
	}
	return err
}

func (w *Writer) sent(status int) {
	if w.status.Load() == 0 {
		w.status.CompareAndSwap(0, int32(status))
	}
}

// Err returns the hook's error, if it has returned one.
func (w *Writer) Err() error {
	if err := w.err.Load(); err != nil {
		return *err
	}
	return nil
}

// WriteHeader implements [http.ResponseWriter].
func (w *Writer) WriteHeader(status int) {
	if sent := w.status.Load(); sent != 0 && !heldBack(w) {
		// The client will not get this status, but a logger beneath may note it.
		w.noted.CompareAndSwap(0, max(sent, int32(Noted(w))))
	}
	if final(status) {
		_ = w.begin(status)
	}
	if w.Err() == nil {
		w.rw.WriteHeader(status)
	}
}

func final(status int) bool {
	return status >= http.StatusOK || status == http.StatusSwitchingProtocols
}

// Write implements [http.ResponseWriter].
func (w *Writer) Write(p []byte) (int, error) {
	if err := w.begin(http.StatusOK); err != nil {
		return 0, err
	}
	return w.rw.Write(p)
}

// WriteString implements [io.StringWriter].
func (w *Writer) WriteString(text string) (int, error) {
	if err := w.begin(http.StatusOK); err != nil {
		return 0, err
	}
	return io.WriteString(w.rw, text)
}

// ReadFrom implements [io.ReaderFrom].
func (w *Writer) ReadFrom(src io.Reader) (int64, error) {
	// The response begins only when src has yielded something. If it fails at
	// once, the handler can still send an error.
	first, err := io.CopyN(struct{ io.Writer }{w}, src, 512)
	if err == io.EOF {
		return first, nil
	} else if err != nil {
		return first, err
	}
	rest, err := io.Copy(w.rw, src)
	return first + rest, err
}

type flusher struct{ *Writer }

func (f flusher) Flush() { _ = f.FlushError() }

func (f flusher) FlushError() error {
	hookErr := f.Start(http.StatusOK)
	if hookErr != nil && f.status.Load() == 0 {
		return hookErr // its answer is still being written
	}
	// After the hook's error this sends its answer, which a stream that ignores
	// errors would otherwise hold back.
	err := http.NewResponseController(f.rw).Flush()
	if !errors.Is(err, http.ErrNotSupported) {
		f.sent(http.StatusOK)
	}
	return cmp.Or(hookErr, err)
}

type hijacker struct{ flusher }

func (h hijacker) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	if err := h.Start(http.StatusSwitchingProtocols); err != nil {
		return nil, nil, err
	}
	conn, rw, err := http.NewResponseController(h.rw).Hijack()
	if err == nil {
		h.sent(http.StatusSwitchingProtocols)
		h.hook.Hijacked()
	}
	return conn, rw, err
}

// Header implements [http.ResponseWriter].
func (w *Writer) Header() http.Header {
	if w.Err() != nil {
		return http.Header{} // the response is no longer the handler's
	}
	return w.rw.Header()
}

// Format keeps the hook, and the cookies that it holds, out of print.
func (w *Writer) Format(f fmt.State, _ rune) { _, _ = io.WriteString(f, "session.ResponseWriter") }

// Unwrap returns the writer beneath w.
func (w *Writer) Unwrap() http.ResponseWriter { return w.rw }

// SetReadDeadline passes through.
func (w *Writer) SetReadDeadline(t time.Time) error {
	return http.NewResponseController(w.rw).SetReadDeadline(t)
}

// SetWriteDeadline passes through.
func (w *Writer) SetWriteDeadline(t time.Time) error {
	return http.NewResponseController(w.rw).SetWriteDeadline(t)
}

// EnableFullDuplex passes through.
func (w *Writer) EnableFullDuplex() error {
	return http.NewResponseController(w.rw).EnableFullDuplex()
}

// Push passes through.
func (w *Writer) Push(target string, opts *http.PushOptions) error {
	if pusher, ok := find[http.Pusher](w.rw); ok {
		return pusher.Push(target, opts)
	}
	return http.ErrNotSupported
}

// CloseNotify is deprecated in net/http, but Gin's streams panic without it.
func (w *Writer) CloseNotify() <-chan bool {
	if notifier, ok := find[interface{ CloseNotify() <-chan bool }](w.rw); ok {
		return notifier.CloseNotify()
	}
	return nil
}

// Track returns rw behind a Writer with no hook, for [Status] to ask.
func Track(rw http.ResponseWriter) (http.ResponseWriter, *Writer) {
	w := new(Writer)
	return w.Wrap(rw, noHook{}), w
}

type noHook struct{}

func (noHook) BeforeHeader(int) error { return nil }
func (noHook) Answer(error)           {}
func (noHook) Hijacked()              {}
