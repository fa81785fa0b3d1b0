package main

import (
	"errors"
	"log/slog"
	"net/http"
	"time"

	"github.com/session/session"
)

// What the app keeps in a session.
const (
	cart  session.Key[map[string]int] = "cart" // quantity by product
	flash session.Key[string]         = "flash"
)

// recentLogin is how long after typing the password a user may end other
// sessions. It stops a thief with an old cookie from throwing the owner out.
const recentLogin = 5 * time.Minute

type app struct {
	sessions *session.Manager
	stopping <-chan struct{} // closed when the server shuts down
}

func (a *app) routes() http.Handler {
	loggedIn := a.sessions.RequireLogin(http.RedirectHandler("/login", http.StatusSeeOther))
	recent := a.sessions.RequireRecentLogin(recentLogin, a.handle(askForPassword))

	mux := http.NewServeMux()
	mux.Handle("GET /{$}", a.handle(showShop))
	mux.Handle("POST /cart", a.handle(addToCart))
	mux.Handle("GET /login", a.handle(showLogin))
	mux.Handle("POST /login", a.handle(a.login))
	mux.Handle("GET /account", loggedIn(a.handle(a.showAccount)))
	mux.Handle("POST /devices/end", loggedIn(recent(a.handle(a.endDevice))))
	mux.Handle("POST /devices/end-others", loggedIn(recent(a.handle(a.endOtherDevices))))
	mux.HandleFunc("POST /logout", a.logout)
	mux.HandleFunc("GET /events", a.events)
	mux.Handle("GET /static/{file}", http.FileServerFS(files))

	h := a.sessions.Middleware(mux)
	h = http.NewCrossOriginProtection().Handler(h)
	return secureHeaders(http.MaxBytesHandler(h, 64<<10))
}

func secureHeaders(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", "default-src 'self'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		next.ServeHTTP(w, r)
	})
}

// handle gives h the request's session, and answers for it if it fails.
func (a *app) handle(h func(http.ResponseWriter, *http.Request, *session.Session) error) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s, err := a.sessions.Load(r.Context())
		if err == nil {
			err = h(w, r, s)
		}
		if err != nil {
			fail(w, r, err)
		}
	})
}

func fail(w http.ResponseWriter, r *http.Request, err error) {
	if errors.Is(err, session.ErrEnded) { // while this request was under way
		http.Redirect(w, r, "/login", http.StatusSeeOther)
		return
	}
	slog.ErrorContext(r.Context(), "request failed", "route", r.Pattern, "err", err)
	http.Error(w, "Something went wrong. Please try again.", http.StatusInternalServerError)
}

// redirect sends the browser to path, where it sees the message once.
func redirect(w http.ResponseWriter, r *http.Request, s *session.Session, path, message string) error {
	if err := flash.Set(s, message); err != nil {
		return err
	}
	http.Redirect(w, r, path, http.StatusSeeOther)
	return nil
}
