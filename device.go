package session

import (
	"errors"
	"log/slog"
	"net/http"
	"slices"
	"time"

	"github.com/session/session/internal/dbsc"
	"github.com/session/session/internal/format"
	"github.com/session/session/internal/response"
)

var errRefused = errors.New("session: not a valid request of the device protocol")

// serveDevice answers a browser that registers a key, or proves that it still has
// it. After a cross-site navigation neither comes with a cookie, so a ticket names
// the record.
func (m *Manager) serveDevice(w http.ResponseWriter, r *http.Request) {
	op := m.begin(r.Context())
	defer op.end()
	response.Restrict(w.Header(), response.SetsCookie, 0)

	var err error
	jwt := dbsc.Value(r.Header, dbsc.HeaderResponse)
	if identifier := dbsc.Value(r.Header, dbsc.HeaderID); identifier != "" {
		err = op.refresh(w, r, identifier, jwt)
	} else {
		err = op.register(w, jwt)
	}
	if err == errRefused {
		replyStatus(w, http.StatusBadRequest)
	} else if err != nil {
		// Not through ErrorHandler: a 4xx makes the browser drop its key.
		op.log(slog.LevelError, "session: could not answer a device", "error", err)
		replyStatus(w, http.StatusServiceUnavailable)
	}
}

// register binds a session to the first key that answers its login's offer.
func (op *operation) register(w http.ResponseWriter, text string) error {
	b := op.m.binder
	jwt, ok := dbsc.ParseJWT(text)
	id := b.tickets.Check(dbsc.Registration, jwt.Challenge, time.Now())
	if !ok || id == "" || !jwt.SignedBy(jwt.Key) {
		return errRefused
	}
	var r *record
	err := op.retry(func() (err error) {
		if r, err = op.getForDevice(id); err != nil {
			return err
		}
		if r.bound() {
			return errRefused
		}
		extra := r.Extra()
		extra.DeviceKey = jwt.Key
		r.SetExtra(extra)
		// The browser never tries again, and could not prove a key that it thinks we lack.
		return op.updateSurely(r, func(stored *record) bool { return stored.Extra().DeviceKey == jwt.Key })
	})
	if err == ErrNotFound {
		return errRefused
	} else if err != nil {
		return err
	}
	op.emit(EventBound, r.ID, r.UserID)
	b.sendProof(w, b.tickets.Issue(dbsc.Identifier, id, time.UnixMilli(0)), id)
	return nil
}

// refresh gives a new proof cookie for a signature by the session's key. It writes
// nothing, so nothing that a thief sends can harm the owner.
func (op *operation) refresh(w http.ResponseWriter, req *http.Request, identifier, text string) error {
	b, now := op.m.binder, time.Now()
	id := op.m.identify(req, identifier)
	jwt, ok := dbsc.ParseJWT(text)
	if id == "" || text != "" && (!ok || jwt.Key != "") {
		return errRefused
	}
	answered := ok && b.tickets.Check(dbsc.Refresh, jwt.Challenge, now) == id

	var r *record
	// Before a challenge too, since the browser has few signatures to spend.
	if answered || text == "" {
		var err error
		if r, err = op.getForDevice(id); err == ErrNotFound || err == nil && !r.bound() {
			replyJSON(w, dbsc.End(identifier))
			return nil
		} else if err != nil {
			return err
		}
	}
	switch {
	case !answered:
		w.Header().Set(dbsc.HeaderChallenge, dbsc.Challenge(b.tickets.Issue(dbsc.Refresh, id, now.Add(challengeLife)), identifier))
		replyStatus(w, http.StatusForbidden)
	case jwt.SignedBy(r.Extra().DeviceKey):
		b.sendProof(w, identifier, id)
	default:
		return errRefused
	}
	return nil
}

// identify returns the ID of the record that a binding's identifier names, or "".
// The key that signed it may be retired, and the token renewed under another.
func (m *Manager) identify(r *http.Request, identifier string) string {
	if id := m.binder.tickets.Check(dbsc.Identifier, identifier, time.Time{}); id != "" {
		return id
	}
	id := dbsc.Named(identifier)
	if id != "" && slices.ContainsFunc(m.tokenCookie.read(nil, r.Header["Cookie"]).claims, func(c claim) bool { return c.id == id }) {
		return id
	}
	return ""
}

// getForDevice is get, with ErrNotFound for a session that is over, and an error
// for one that another instance may be able to read.
func (op *operation) getForDevice(id string) (*record, error) {
	r, err := op.get(id)
	switch {
	case err != nil:
		return nil, err
	case r.Kind == format.Marker, errors.Is(r.flaw, format.ErrCorrupt):
		return nil, ErrNotFound
	}
	return r, r.flaw
}

// sendProof sends a fresh proof cookie, and the instructions for keeping it fresh.
func (b *binder) sendProof(w http.ResponseWriter, identifier, id string) {
	response.Add(w.Header(), "Set-Cookie", b.proof(id, time.Now()))
	replyJSON(w, dbsc.Instructions(identifier, b.path, b.cookie(id).Name, b.attributes))
}

func replyJSON(w http.ResponseWriter, body []byte) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(http.StatusOK) // Gin has noted 404 for a path without a route
	_, _ = w.Write(body)
}
