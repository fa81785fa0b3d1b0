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
	cart    session.Key[map[string]int] = "cart" // quantity by product
	notices session.Flash[string]       = "notices"
)

// guestCartLife is how long a guest's cart is kept, also when the browser closes.
const guestCartLife = 30 * 24 * time.Hour

// recentLogin is how long after typing the password a user may end other
// sessions. It stops a thief with an old cookie from throwing the owner out.
const recentLogin = 5 * time.Minute

// toLogin sends a visitor to the login form, which brings them back afterwards.
var toLogin = session.RedirectToLogin("/login")

type app struct {
	sessions *session.Manager
	stopping <-chan struct{} // closed when the server shuts down
}

// newConfig returns the settings that do not depend on the flags.
func newConfig() session.Config {
	return session.Config{
		RememberGuests: guestCartLife,
		TrackClients:   true,
		BindDevices:    true,
		Passive:        isEventStream,
		ErrorHandler:   explainUnproven,
	}
}

func (a *app) routes() http.Handler {
	loggedIn := a.sessions.RequireLogin(toLogin)
	recent := a.sessions.RequireRecentLogin(recentLogin, a.handle(askForPassword))
	sensitive := func(h handler) http.Handler { return loggedIn(recent(a.unlessUsedElsewhere(a.handle(h)))) }

	pages := http.NewServeMux()
	pages.Handle("GET /{$}", a.handle(showShop))
	pages.Handle("POST /cart", a.handle(addToCart))
	pages.Handle("GET /login", a.handle(a.showLogin))
	pages.Handle("POST /login", a.handle(a.login))
	pages.Handle("POST /logout", a.handle(a.logout))
	pages.Handle("GET /account", loggedIn(a.handle(a.showAccount)))
	pages.Handle("POST /devices/end", sensitive(a.endDevice))
	pages.Handle("POST /devices/end-others", sensitive(a.endOtherDevices))

	// Preload reads the store for each request, so only the pages are inside it.
	mux := http.NewServeMux()
	mux.Handle("/", a.sessions.Preload(pages))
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

// A handler gets the session that Preload has loaded. It returns its error, so
// that one place answers for all of them.
type handler func(http.ResponseWriter, *http.Request, *session.Session) error

func (a *app) handle(h handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if err := h(w, r, a.sessions.From(r.Context())); err != nil {
			fail(w, r, err)
		}
	})
}

func fail(w http.ResponseWriter, r *http.Request, err error) {
	if errors.Is(err, session.ErrEnded) { // while this request was under way
		toLogin.ServeHTTP(w, r)
		return
	}
	slog.ErrorContext(r.Context(), "request failed", "route", r.Pattern, "err", err)
	http.Error(w, "Something went wrong. Please try again.", http.StatusInternalServerError)
}

// redirect sends the browser to path, where it sees the message once.
func redirect(w http.ResponseWriter, r *http.Request, s *session.Session, path, message string) {
	notices.Add(s, message)
	http.Redirect(w, r, path, http.StatusSeeOther)
}
