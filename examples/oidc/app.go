package main

import (
	"context"
	"fmt"
	"net/http"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"golang.org/x/oauth2"

	"github.com/session/session"
)

// What the app keeps in a session.
const (
	displayName session.Key[string]   = "name"
	views       session.Key[int]      = "views"
	notices     session.Flash[string] = "notices"
)

// The paths that the provider must know.
const (
	callbackPath    = "/auth/callback"
	backChannelPath = "/auth/backchannel-logout"
)

// recentLogin is how long after proving who they are a user may see the billing page.
const recentLogin = 5 * time.Minute

var httpClient = &http.Client{Timeout: 20 * time.Second}

type app struct {
	sessions     *session.Manager
	oauth        oauth2.Config
	verifier     *oidc.IDTokenVerifier
	pending      pendingLogins
	logouts      logouts
	providerPage string // the built-in provider's, or ""
}

func newApp(ctx context.Context, cfg config, sessions *session.Manager) (*app, error) {
	provider, err := oidc.NewProvider(oidc.ClientContext(ctx, httpClient), cfg.issuer)
	if err != nil {
		return nil, fmt.Errorf("reading the settings of the provider at %s: %w", cfg.issuer, err)
	}
	return &app{
		sessions: sessions,
		oauth: oauth2.Config{
			ClientID:     cfg.clientID,
			ClientSecret: cfg.clientSecret,
			Endpoint:     provider.Endpoint(),
			RedirectURL:  cfg.url + callbackPath,
			Scopes:       []string{oidc.ScopeOpenID, "profile"},
		},
		verifier: provider.Verifier(&oidc.Config{ClientID: cfg.clientID}),
		pending:  newPendingLogins(),
	}, nil
}

func (a *app) routes() http.Handler {
	loggedIn := a.sessions.RequireLogin(session.RedirectToLogin("/login"))
	recent := a.sessions.RequireRecentLogin(recentLogin, session.RedirectToLogin("/login/again"))

	pages := http.NewServeMux()
	pages.Handle("GET /{$}", a.show("home.html"))
	pages.Handle("GET /account", loggedIn(a.show("account.html")))
	pages.Handle("GET /billing", recent(a.show("billing.html")))
	pages.Handle("GET /login", a.handle(func(w http.ResponseWriter, r *http.Request) error {
		return a.startLogin(w, r, anyAge)
	}))
	pages.Handle("GET /login/again", a.handle(func(w http.ResponseWriter, r *http.Request) error {
		return a.startLogin(w, r, recentOnly)
	}))
	pages.Handle("GET "+callbackPath, a.handle(a.finishLogin))
	pages.Handle("POST /logout", a.handle(a.logout))

	mux := http.NewServeMux()
	mux.Handle("/", a.sessions.Preload(pages))
	mux.HandleFunc("POST "+backChannelPath, a.backChannelLogout) // from a server, so with no cookie
	return site(mux)
}

// site adds the stylesheet, and the defences that every page needs.
func site(mux *http.ServeMux) http.Handler {
	mux.Handle("GET /static/{file}", http.FileServerFS(files))
	h := http.NewCrossOriginProtection().Handler(http.MaxBytesHandler(mux, 64<<10))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", "default-src 'none'; style-src 'self'; frame-ancestors 'none'")
		w.Header().Set("Referrer-Policy", "same-origin")
		h.ServeHTTP(w, r)
	})
}

func (a *app) show(name string) http.Handler {
	return a.handle(func(w http.ResponseWriter, r *http.Request) error {
		if s := a.sessions.From(r.Context()); s.UserID() != "" {
			if err := views.Set(s, views.Or(s, 0)+1); err != nil {
				return err
			}
		}
		render(w, http.StatusOK, name, a.page(r))
		return nil
	})
}

// logout ends the app's session alone. The user stays signed in at the provider.
func (a *app) logout(w http.ResponseWriter, r *http.Request) error {
	if err := a.sessions.Logout(r.Context()); err != nil {
		return err
	}
	notices.Add(a.sessions.From(r.Context()), "You have logged out of Staff Room. That does not sign you out at the provider.")
	http.Redirect(w, r, "/", http.StatusSeeOther)
	return nil
}
