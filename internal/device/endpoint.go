package device

import (
	"errors"
	"net/http"
	"time"

	"github.com/session/session/internal/dbsc"
	"github.com/session/session/internal/response"
)

// ErrRefused means that a request has no right to what it asks. It is answered with 400.
var ErrRefused = errors.New("session: not a valid request of the device protocol")

// Sessions is what the endpoint needs to know of sessions, each named by its ID.
type Sessions interface {
	// Key returns a session's public key, or "" if it has none or is over.
	Key(id string) (string, error)

	// Bind gives a session its key. It returns ErrRefused if the session has one,
	// or is over.
	Bind(id, key string) error

	// HasToken reports whether the request came with a signed token for the session.
	HasToken(id string) bool
}

// Serve answers a browser that registers a key, or proves that it still has it. After
// a cross-site navigation neither comes with a cookie, so a ticket names the session.
// It returns the failure of sessions that it answered with 503, if there was one.
func (b *Binder) Serve(w http.ResponseWriter, r *http.Request, sessions Sessions) error {
	response.Restrict(w.Header(), response.SetsCookie, 0)

	var err error
	jwt := dbsc.Value(r.Header, dbsc.HeaderResponse)
	if identifier := dbsc.Value(r.Header, dbsc.HeaderID); identifier != "" {
		err = b.refresh(w, sessions, identifier, jwt)
	} else {
		err = b.register(w, sessions, jwt)
	}
	if err == ErrRefused {
		response.Reply(w, http.StatusBadRequest)
		return nil
	} else if err != nil {
		response.Reply(w, http.StatusServiceUnavailable) // a 4xx would make the browser drop its key
	}
	return err
}

// register binds a session to the first key that answers its login's offer.
func (b *Binder) register(w http.ResponseWriter, sessions Sessions, text string) error {
	jwt, ok := dbsc.ParseJWT(text)
	id := b.tickets.Check(dbsc.Registration, jwt.Challenge, time.Now())
	if !ok || id == "" || !jwt.SignedBy(jwt.Key) {
		return ErrRefused
	}
	if err := sessions.Bind(id, jwt.Key); err != nil {
		return err
	}
	b.sendProof(w, b.tickets.Issue(dbsc.Identifier, id, time.UnixMilli(0)), id)
	return nil
}

// refresh gives a new proof cookie for a signature by the session's key. It writes
// nothing, so nothing that a thief sends can harm the owner.
func (b *Binder) refresh(w http.ResponseWriter, sessions Sessions, identifier, text string) error {
	now, id := time.Now(), b.identify(sessions, identifier)
	jwt, ok := dbsc.ParseJWT(text)
	if id == "" || text != "" && (!ok || jwt.Key != "") {
		return ErrRefused
	}
	answered := ok && b.tickets.Check(dbsc.Refresh, jwt.Challenge, now) == id

	var key string
	// The browser has few signatures to spend, so it gets no challenge for a session
	// that is over.
	if answered || text == "" {
		var err error
		if key, err = sessions.Key(id); err != nil {
			return err
		} else if key == "" {
			replyJSON(w, dbsc.End(identifier))
			return nil
		}
	}
	switch {
	case !answered:
		w.Header().Set(dbsc.HeaderChallenge, dbsc.Challenge(b.tickets.Issue(dbsc.Refresh, id, now.Add(challengeLife)), identifier))
		response.Reply(w, http.StatusForbidden)
	case jwt.SignedBy(key):
		b.sendProof(w, identifier, id)
	default:
		return ErrRefused
	}
	return nil
}

// identify returns the ID of the session that a binding's identifier names, or "".
// The key that signed it may be retired, and the token renewed under another.
func (b *Binder) identify(sessions Sessions, identifier string) string {
	if id := b.tickets.Check(dbsc.Identifier, identifier, time.Time{}); id != "" {
		return id
	}
	if id := dbsc.Named(identifier); id != "" && sessions.HasToken(id) {
		return id
	}
	return ""
}

// sendProof sends a fresh proof cookie, and the instructions for keeping it fresh.
func (b *Binder) sendProof(w http.ResponseWriter, identifier, id string) {
	response.Add(w.Header(), "Set-Cookie", b.Proof(id, time.Now()))
	replyJSON(w, dbsc.Instructions(identifier, b.path, b.Cookie(id).Name, b.attributes))
}

func replyJSON(w http.ResponseWriter, body []byte) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(http.StatusOK) // Gin has noted 404 for a path without a route
	_, _ = w.Write(body)
}
