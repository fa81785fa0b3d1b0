package migrating_test

import (
	"context"
	"database/sql"
	"errors"
	"net/http"
	"time"

	"github.com/alexedwards/scs/v2"
	gorilla "github.com/gorilla/sessions"

	"github.com/session/session"
	"github.com/session/session/takeover"
)

// This file has what an app writes to use package takeover.

func keepLogins(sessions *session.Manager, old *scs.SessionManager, db *sql.DB) (func(http.Handler) http.Handler, error) {
	return takeover.New(sessions, takeover.Config{
		Cookie: http.Cookie{Name: old.Cookie.Name, Domain: old.Cookie.Domain, Path: old.Cookie.Path},
		Read:   func(r *http.Request) (takeover.Login, error) { return loginInSCS(r, old) },
		Ended: func(ctx context.Context, userID string) (ended bool, err error) {
			err = db.QueryRowContext(ctx, "SELECT old_logins_ended FROM users WHERE id = $1", userID).Scan(&ended)
			if errors.Is(err, sql.ErrNoRows) {
				return true, nil // the user was deleted
			}
			return ended, err
		},
	})
}

func loginInSCS(r *http.Request, old *scs.SessionManager) (takeover.Login, error) {
	cookie, err := r.Cookie(old.Cookie.Name)
	if err != nil {
		return takeover.Login{}, err
	}
	ctx, err := old.Load(r.Context(), cookie.Value)
	if err != nil {
		return takeover.Login{}, err
	}
	return takeover.Login{UserID: old.GetString(ctx, "userID"), Options: []session.LoginOption{
		session.Remember(old.Lifetime), fullName.With(old.GetString(ctx, "fullName")),
	}}, nil
}

func loginInGorilla(r *http.Request, old gorilla.Store) (takeover.Login, error) {
	s, err := old.New(r, "session")
	if err != nil {
		return takeover.Login{}, err // also for a cookie that is forged or has expired
	}
	userID, _ := s.Values["userID"].(string)
	name, _ := s.Values["fullName"].(string)
	return takeover.Login{UserID: userID, Options: []session.LoginOption{
		session.Remember(30 * 24 * time.Hour), fullName.With(name),
	}}, nil
}

func mount(sessions *session.Manager, preload func(http.Handler) http.Handler, pages, static http.Handler) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /static/", static) // outside preload, so it stays cacheable
	mux.Handle("/", preload(pages))
	return http.NewCrossOriginProtection().Handler(sessions.Middleware(mux))
}
