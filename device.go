package session

import (
	"errors"
	"log/slog"
	"net/http"
	"slices"
	"time"

	"github.com/session/session/internal/dbsc"
	"github.com/session/session/internal/device"
	"github.com/session/session/internal/format"
	"github.com/session/session/internal/record"
)

// serveDevice answers a browser's own POST for device binding. It does not use
// ErrorHandler, which might answer a passing failure with a 4xx.
func (m *Manager) serveDevice(w http.ResponseWriter, r *http.Request) {
	op := m.newOperation(r.Context())
	defer op.end()
	if err := m.binder.Serve(w, r, deviceSessions{op, r}); err != nil {
		op.log(slog.LevelError, "session: could not answer a device", "error", err)
	}
}

// deviceSessions implements [device.Sessions] for one request.
type deviceSessions struct {
	op *operation
	r  *http.Request
}

func (d deviceSessions) Key(id string) (string, error) {
	r, err := d.get(id)
	if err == ErrNotFound {
		return "", nil
	} else if err != nil {
		return "", err
	}
	return r.Extra().DeviceKey, nil
}

func (d deviceSessions) Bind(id, key string) error {
	var r *record.Record
	err := d.op.retry(func() (err error) {
		if r, err = d.get(id); err != nil {
			return err
		}
		if r.Bound() {
			return device.ErrRefused
		}
		extra := r.Extra()
		extra.DeviceKey = key
		r.SetExtra(extra)
		// The browser never tries again, and could not prove a key that it thinks we lack.
		return d.op.updateAndConfirm(r, func(stored *record.Record) bool { return stored.Extra().DeviceKey == key })
	})
	if err == ErrNotFound {
		return device.ErrRefused
	} else if err != nil {
		return err
	}
	d.op.emit(EventBound, r.ID, r.UserID)
	return nil
}

func (d deviceSessions) HasToken(id string) bool {
	found := d.op.m.tokenCookie.read(nil, d.r.Header["Cookie"])
	return slices.ContainsFunc(found.claims, func(c record.Claim) bool { return c.ID == id })
}

// get returns ErrNotFound for a session that is over, and another error for one
// that another instance may be able to read.
func (d deviceSessions) get(id string) (*record.Record, error) {
	r, err := d.op.get(id)
	switch {
	case err != nil:
		return nil, err
	case r.Kind == format.Marker, errors.Is(r.Unreadable, format.ErrCorrupt):
		return nil, ErrNotFound
	}
	return r, r.Unreadable
}

// deviceHeaders are what a proof is judged by, besides its cookie.
type deviceHeaders struct {
	arrived time.Time // a proof may expire during a long upload
	skipped []string  // the browser's notes that it could not refresh a proof
}

func (req *request) deviceHeaders() deviceHeaders {
	if req.device == nil {
		return deviceHeaders{arrived: time.Now()}
	}
	return *req.device
}

// judgeProof returns what the token of a bound session is worth, given the request's
// proof cookie as of now.
//
// A passing failure must not look like "no session": one write would replace the
// session cookie for good. A lost key must not look like a failure: the user could
// not log in again.
func (s *Session) judgeProof(id string, now time.Time) record.Verdict {
	checks := 0
	for value := range cookieValues(s.req.cookies, s.m.binder.Cookie(id).Name) {
		if checks++; checks > maxChecks {
			break
		}
		if s.m.binder.Accepts(value, id, now) {
			return record.Live
		}
	}
	if checks > 0 || dbsc.Skipped(s.req.deviceHeaders().skipped, id) {
		return record.Unproven
	}
	return record.Incomplete
}

// hasProofCookie reports whether the request came with that session's, valid or not.
func (s *Session) hasProofCookie(id string) bool {
	return hasCookie(s.req.cookies, s.m.binder.Cookie(id).Name)
}

// proofDeletion returns the line that deletes a session's proof cookie, if the browser
// may have one.
func (s *Session) proofDeletion(ref recordRef) []string {
	if !ref.bound && !s.hasProofCookie(ref.id) {
		return nil
	}
	return []string{deletion(s.m.binder.Cookie(ref.id))}
}
