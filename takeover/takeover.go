// Package takeover keeps an app's users logged in when it moves to package session from
// another library, such as scs or gorilla/sessions. Its middleware turns the old library's
// login into a session. It imports no such library: the app reads the old login itself.
//
// The old login is only read, and its cookie stays in the browser until the user's old
// logins have ended, or somebody logs in there. So parallel requests, a page that fails,
// a response that is lost and a rollback log nobody out.
package takeover

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"time"

	"github.com/session/session"
	"github.com/session/session/internal/quietlog"
	"github.com/session/session/internal/response"
	"github.com/session/session/internal/storeerr"
)

const (
	label     = "takeover"
	maxUnused = 8 // sessions of one user whose cookie has not come back
)

// A Login is what the old library knows of a request.
type Login struct {
	// UserID is "" unless the request is fully logged in. It is "" for a
	// login that still waits for its second factor.
	UserID string

	// Options are for the new session, such as [session.Remember] and
	// [session.Key.With]. Whatever they say, it has the zero [session.AuthTime],
	// so that it is never a recent login, and the [session.Label] "takeover".
	Options []session.LoginOption
}

// Config configures [New]. Only Logger is optional.
type Config struct {
	// Cookie is the old library's cookie: its Name, and the Domain and Path that
	// are needed to delete it. An empty Path means "/".
	Cookie http.Cookie

	// Read returns the request's old login. It is called when a visitor who
	// is not logged in sends the old cookie.
	Read func(*http.Request) (Login, error)

	// Ended reports whether the user's old logins have ended. It is called before
	// a login is taken over, and for each request of a session that was.
	//
	// The app must see to it that it reports true before it logs that user out,
	// revokes a session of theirs or changes their password. Otherwise the old
	// cookie logs them in again. Logins made since the move are not affected.
	Ended func(ctx context.Context, userID string) (bool, error)

	// Logger reports the logins that could not be checked or taken over, each kind
	// of failure once a minute at most. If nil, [slog.Default] is used.
	Logger *slog.Logger
}

// New returns middleware to use in place of [session.Manager.Preload], on the routes
// that have pages. An error names the field of cfg that is wrong, and the fix.
//
// If Read or Ended fails, the error is logged and the request is a guest's, so that the
// visitor can still log in. A session that was taken over ends, and a later request takes
// the old login over again, if that has not expired. But a request that may be a logout,
// which is any but a GET, HEAD or OPTIONS, also deletes the old cookie. If the manager's
// store fails, the answer is 503.
//
// A client that keeps dropping the new cookie gets a session for each request. Of a
// user's sessions that were never used again, only the newest 8 are kept. They count
// towards [session.Config.MaxPerUser], so leave that off until the move is over.
func New(m *session.Manager, cfg Config) (func(http.Handler) http.Handler, error) {
	deletion := cfg.Cookie
	deletion.Path = cmp.Or(deletion.Path, "/")
	deletion.Value, deletion.MaxAge, deletion.Expires, deletion.Secure = "", -1, time.Time{}, true
	switch err := deletion.Valid(); {
	case m == nil:
		return nil, errors.New("takeover: the manager is nil; call session.New first")
	case cfg.Read == nil:
		return nil, errors.New("takeover: Config.Read is nil; give it a function that reads the old login")
	case cfg.Ended == nil:
		return nil, errors.New("takeover: Config.Ended is nil; without it the old cookie would undo every logout")
	case err != nil:
		return nil, fmt.Errorf("takeover: Config.Cookie needs the old cookie's Name, Domain and Path: %w", err)
	case deletion.Name == m.CookieName():
		return nil, fmt.Errorf("takeover: both libraries use the cookie %s; give session.Config.Cookie another Name", deletion.Name)
	}
	return (&move{m, cfg, deletion.String(), quietlog.New(cfg.Logger)}).preload, nil
}

type move struct {
	sessions *session.Manager
	cfg      Config
	deletion string        // the old cookie's Set-Cookie line
	quiet    *quietlog.Log // since anybody can send a cookie that Read refuses
}

func (m *move) preload(next http.Handler) http.Handler {
	return m.sessions.Preload(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s := m.sessions.From(r.Context())
		arrivedWith := s.Info()
		if err := m.settle(w, r, s); err != nil {
			m.log(r, "takeover: request failed", err)
			response.Reply(w, http.StatusServiceUnavailable)
			return
		}
		userID := s.UserID()
		next.ServeHTTP(w, r)
		loggedOut := takenOver(arrivedWith) && userID != "" && s.UserID() == ""
		if loggedOut && m.hasOldCookie(r) && m.check(r.Context(), userID) == nil {
			m.log(r, "takeover: the old cookie will undo a logout", errNotEnded)
		}
	}))
}

var (
	errEnded    = errors.New("takeover: the user's old logins have ended")
	errNotEnded = errors.New("takeover: Config.Ended still reports false; end the user's old logins before calling Logout")
)

// settle leaves the request with the session that it may use. After an error it has not.
func (m *move) settle(w http.ResponseWriter, r *http.Request, s *session.Session) error {
	var refusal error
	switch info := s.Info(); {
	case takenOver(info):
		refusal = m.check(r.Context(), info.UserID)
	case info.UserID != "":
		m.deleteOldCookie(w, r) // or it would log somebody in after this user's logout
	case m.hasOldCookie(r):
		refusal = m.takeOver(r, s)
	}
	if refusal == nil {
		return nil
	}
	if err := r.Context().Err(); err != nil {
		return err // it may be the refusal's cause, and a client that hangs up must lose nothing
	}
	if storeerr.Is(refusal) {
		return refusal // as when a load fails, the visitor keeps the cookies and tries again
	}

	if refusal != errEnded {
		m.log(r, "takeover: could not accept an old login, so the request is a guest's", refusal)
	}
	// A guest's logout cannot end the old login, which would be back once the error has passed.
	if refusal == errEnded || mayLogOut(r) {
		m.deleteOldCookie(w, r)
	}
	if s.UserID() == "" {
		return nil
	}
	return m.sessions.Logout(r.Context())
}

// takenOver goes by both fields: a silent single sign-on has no AuthTime either, and
// Reauth keeps the label.
func takenOver(info session.Info) bool { return info.Label == label && info.AuthTime.IsZero() }

func mayLogOut(r *http.Request) bool {
	return r.Method != http.MethodGet && r.Method != http.MethodHead && r.Method != http.MethodOptions
}

// check returns nil if the user's old logins still count.
func (m *move) check(ctx context.Context, userID string) error {
	ended, err := m.cfg.Ended(ctx, userID)
	if err != nil {
		return fmt.Errorf("Config.Ended: %w", err)
	}
	if ended {
		return errEnded
	}
	return nil
}

// takeOver logs the guest s in, if r has an old login that still counts.
func (m *move) takeOver(r *http.Request, s *session.Session) error {
	ctx := r.Context()
	old, err := m.cfg.Read(r)
	if err != nil {
		return fmt.Errorf("Config.Read: %w", err)
	}
	if old.UserID == "" {
		return nil
	}
	// A login has just replaced this request's token, and our cookie would overwrite that login's.
	if errors.Is(s.Save(ctx), session.ErrEnded) {
		return nil
	}
	if err := m.check(ctx, old.UserID); err != nil {
		return err
	}
	options := append(slices.Clip(old.Options), session.AuthTime(time.Time{}), session.Label(label))
	if err := m.sessions.RegenerateOnLogin(ctx, old.UserID, options...); err != nil {
		return err
	}
	if err := m.revokeUnused(ctx, s.Info()); err != nil {
		m.log(r, "takeover: could not end a user's unused sessions", err)
	}
	return nil
}

// revokeUnused bounds what a client that drops our cookie leaves behind. If a browser does
// hold one of those sessions, it still has the old cookie, and is taken over again.
func (m *move) revokeUnused(ctx context.Context, newest session.Info) error {
	sessions, err := m.sessions.List(ctx, newest.UserID)
	if err != nil {
		return err
	}
	unused := slices.DeleteFunc(sessions, func(info session.Info) bool {
		// Use is only sure to be recorded once a minute.
		return !takenOver(info) || info.ID == newest.ID || info.LastSeenAt.Sub(info.CreatedAt) >= time.Minute
	})
	for _, info := range unused[min(len(unused), maxUnused-1):] {
		if err := m.sessions.Revoke(ctx, info.UserID, info.ID); err != nil && !errors.Is(err, session.ErrNotFound) {
			return err
		}
	}
	return nil
}

func (m *move) hasOldCookie(r *http.Request) bool {
	_, err := r.Cookie(m.cfg.Cookie.Name)
	return err == nil
}

func (m *move) deleteOldCookie(w http.ResponseWriter, r *http.Request) {
	if m.hasOldCookie(r) {
		response.Add(w.Header(), "Set-Cookie", m.deletion)
		w.Header().Set("Cache-Control", "private, no-store") // a cache would log others out with it
	}
}

func (m *move) log(r *http.Request, message string, err error) {
	m.quiet.Error(r.Context(), message, "error", err)
}
