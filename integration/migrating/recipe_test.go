package migrating_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"time"

	"github.com/alexedwards/scs/v2"
	"github.com/gorilla/securecookie"
	gorilla "github.com/gorilla/sessions"

	"github.com/session/session"
)

// This file is the recipe of v0.3.0, from before package takeover. Apps have pasted it, so it must keep working.

// An oldLogin is what the old library knows. Its userID is "" for a guest.
type oldLogin struct{ userID, fullName string }

// A move takes over the logins of the old library.
type move struct {
	sessions  *session.Manager
	oldCookie http.Cookie // its name, domain and path, and a MaxAge of -1
	readOld   func(*http.Request) (oldLogin, error)

	// ended reports whether the user has logged out, changed their password or
	// been revoked since the move. It is a flag in the app's own table of users.
	ended func(ctx context.Context, userID string) (bool, error)
}

// Use handler in place of Preload.
func (m *move) handler(next http.Handler) http.Handler {
	return m.sessions.Preload(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var err error
		if s := m.sessions.From(r.Context()); s.UserID() == "" {
			err = m.takeOver(r)
		} else {
			err = m.finish(w, r, s)
		}
		if err != nil {
			fail(w, err)
			return
		}
		next.ServeHTTP(w, r)
	}))
}

func (m *move) takeOver(r *http.Request) error {
	old, err := m.readOld(r)
	if err != nil || old.userID == "" {
		return err
	}
	if ended, err := m.ended(r.Context(), old.userID); err != nil || ended {
		return err
	}
	return m.sessions.RegenerateOnLogin(r.Context(), old.userID,
		session.AuthTime(time.Time{}),  // the user has not just given their password
		session.Remember(24*time.Hour), // the old library's lifetime
		fullName.With(old.fullName))
}

func (m *move) finish(w http.ResponseWriter, r *http.Request, s *session.Session) error {
	if _, err := r.Cookie(m.oldCookie.Name); err == nil {
		http.SetCookie(w, &m.oldCookie) // the new cookie has arrived, so the old one can go
	}
	if !s.Info().AuthTime.IsZero() {
		return nil // an ordinary login
	}
	// One old login can be taken over several times, and a logout must end them all.
	if ended, err := m.ended(r.Context(), s.UserID()); err != nil || !ended {
		return err
	}
	return m.sessions.Logout(r.Context())
}

func readSCS(old *scs.SessionManager) func(*http.Request) (oldLogin, error) {
	return func(r *http.Request) (oldLogin, error) {
		cookie, err := r.Cookie(old.Cookie.Name)
		if err != nil {
			return oldLogin{}, nil // there is none
		}
		ctx, err := old.Load(r.Context(), cookie.Value)
		if err != nil {
			return oldLogin{}, err
		}
		return oldLogin{textID(old.Get(ctx, "userID")), old.GetString(ctx, "fullName")}, nil
	}
}

func readGorilla(old gorilla.Store, cookieName string) func(*http.Request) (oldLogin, error) {
	return func(r *http.Request) (oldLogin, error) {
		s, err := old.New(r, cookieName)
		var bad securecookie.Error
		if errors.As(err, &bad) && bad.IsDecode() || errors.Is(err, fs.ErrNotExist) {
			return oldLogin{}, nil // forged, expired or logged out
		} else if err != nil {
			return oldLogin{}, err
		}
		name, _ := s.Values["fullName"].(string)
		return oldLogin{textID(s.Values["userID"]), name}, nil
	}
}

// textID turns the old user ID, a string or an integer, into ours.
func textID(old any) string {
	if id := fmt.Sprint(old); old != nil && id != "0" { // 0 commonly means "logged out"
		return id
	}
	return ""
}
