package session

import (
	"cmp"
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

// Bind stores the key only for a browser that is still there. One that has hung up never
// learns of the binding, and would be logged out when its first proof expires.
func (d deviceSessions) Bind(id, key string) error {
	r, err := d.swapKey(id, "", key)
	if err != nil {
		return err
	}
	if d.hungUp() { // during the write
		_, err := d.swapKey(id, key, "")
		return cmp.Or(err, device.ErrRefused)
	}
	d.op.emit(EventBound, r.ID, r.UserID)
	return nil
}

func (d deviceSessions) hungUp() bool { return d.r.Context().Err() != nil }

// swapKey replaces a session's key if that is old, and returns the record.
func (d deviceSessions) swapKey(id, old, key string) (r *record.Record, err error) {
	err = d.op.retry(func() (err error) {
		if r, err = d.get(id); err != nil {
			return err
		}
		extra := r.Extra()
		if extra.DeviceKey != old || key != "" && d.hungUp() {
			return device.ErrRefused
		}
		extra.DeviceKey = key
		r.SetExtra(extra)
		// The browser never tries again, and could not prove a key that it thinks we lack.
		return d.op.updateAndConfirm(r, func(stored *record.Record) bool { return stored.Extra().DeviceKey == key })
	})
	if err == ErrNotFound {
		return nil, device.ErrRefused
	}
	return r, err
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

// arrived returns the time to judge a proof by, since it may expire during a long upload.
func (req *request) arrived() time.Time {
	if req.extra == nil {
		return time.Now()
	}
	return req.extra.arrived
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
	if checks > 0 || s.req.extra != nil && dbsc.Skipped(s.req.extra.skipped, id) {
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
