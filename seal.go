package session

import (
	"log/slog"
	"net/http"

	"github.com/session/session/internal/dbsc"
	"github.com/session/session/internal/response"
	"github.com/session/session/internal/route"
)

// failed reports whether a status means that the request has. A router inside us
// may have turned a panic into it.
func failed(status int) bool { return status >= http.StatusInternalServerError }

// BeforeHeader implements [response.Hook]. It saves the session and completes the header.
func (x *exchange) BeforeHeader(status int) (err error) {
	x.guarded(func() {
		route.Share(x.outer, &x.request.handlers)
		if response.Sent(&x.writer) {
			x.sealBypassed()
		} else if err = x.saveAndSeal(status); err != nil && x.session.inErrorHandler() {
			x.sealDespite(err, status) // a guard has called it, and this is its answer
			err = nil
		}
	})
	return err
}

// saveAndSeal stores the changes so far, and seals the response unless that fails.
func (x *exchange) saveAndSeal(status int) error {
	for saved := false; !x.seal(status, saved); saved = true {
		if err := x.session.save(x.request.handlers.Context()); err != nil && err != ErrEnded {
			return err
		}
	}
	return nil
}

// seal decides the response in one step, and writes the decision to the header. It
// reports false, and does neither, if there are changes to store first. After one
// save, only a first write still has to be: other changes can follow the header.
func (x *exchange) seal(status int, saved bool) bool {
	s := &x.session
	op := s.m.begin(&s.req.ctx)
	defer op.end()
	s.mu.Lock()
	if failed(status) {
		s.withdrawLocked(op, errFailed)
	}
	if s.view.changed() && (s.view.state == stateNew || !saved && s.view.state != stateEnded) {
		s.mu.Unlock()
		return false
	}
	r := s.out.seal()
	s.mu.Unlock()
	x.send(r, status)
	return true
}

// sealAnyway seals the response, unless that is done, and saves nothing.
func (x *exchange) sealAnyway(status int) {
	s := &x.session
	s.mu.Lock()
	open := s.out.open()
	r := s.out.seal()
	s.mu.Unlock()
	if open {
		x.send(r, status)
	}
}

// sealDespite lets an answer to one failure go out in spite of another.
func (x *exchange) sealDespite(err error, status int) {
	x.session.m.log(&x.request.ctx, slog.LevelError, "session: could not save ErrorHandler's changes", "error", err)
	x.sealAnyway(status)
}

// sealBypassed deals with a header that went out without us.
func (x *exchange) sealBypassed() {
	s := &x.session
	op := s.m.begin(&s.req.ctx)
	defer op.end()
	s.mu.Lock()
	r := s.out.reply()
	s.withdrawLocked(op, ErrHeaderSent)
	s.out.seal()
	s.mu.Unlock()
	if r.privacy == response.SetsCookie {
		op.log(slog.LevelError, warnings[warnBypassed])
	} else if r.privacy != response.Unrelated {
		op.warn(warnBypassed)
	}
}

// send adds r to the header.
func (x *exchange) send(r reply, status int) {
	if r.privacy == response.Unrelated && r.inner.sessions == nil {
		return
	}
	h := x.writer.Unwrap().Header()
	if failed(status) {
		for _, rest := range withdrawInner(h, r.inner.sessions) {
			rest.addTo(h)
		}
	}
	if r.inner.privacy != response.Unrelated {
		delete(h, "Cache-Control") // it is not the app's
	}
	privacy := max(r.privacy, r.inner.privacy)
	if !response.Restrict(h, privacy, status) {
		privacy = response.Unrelated
	}
	r.addTo(h)
	x.tellOuter(r, privacy)
}

func (r *reply) addTo(h http.Header) {
	if r.privacy != response.SetsCookie {
		return
	}
	response.Add(h, "Set-Cookie", r.lines()...)
	if r.offer != "" {
		response.Add(h, dbsc.HeaderRegistration, r.offer)
	}
}
