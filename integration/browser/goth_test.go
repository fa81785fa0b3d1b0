package browser_test

import (
	"crypto/rand"
	"fmt"
	"html/template"
	"net/http"
	"net/url"
	"testing"

	gorilla "github.com/gorilla/sessions"
	"github.com/markbates/goth"
	"github.com/markbates/goth/gothic"
	"github.com/markbates/goth/providers/openidConnect"
	"github.com/oauth2-proxy/mockoidc"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/adapters/gothsession"
)

func mountGoth(sessions *session.Manager, mux *http.ServeMux, key []byte) error {
	store, err := gothsession.NewStore(key)
	if err != nil {
		return err
	}
	gothic.Store = store
	mux.HandleFunc("GET /auth/{provider}", gothsession.Begin)
	mux.HandleFunc("GET /auth/{provider}/callback", func(w http.ResponseWriter, r *http.Request) {
		user, err := gothic.CompleteUserAuth(w, r)
		if err != nil || user.UserID == "" {
			http.Error(w, "login failed", http.StatusForbidden)
			return
		}
		if err := sessions.RegenerateOnLogin(r.Context(), user.Provider+":"+user.UserID, session.Reauth()); err != nil {
			http.Error(w, "try again", http.StatusServiceUnavailable)
			return
		}
		http.Redirect(w, r, "/account", http.StatusSeeOther)
	})

	return nil
}

// tabStore gives each of gothic's logins its own cookie.
type tabStore struct{ *gorilla.CookieStore }

func (s tabStore) Get(r *http.Request, name string) (*gorilla.Session, error) { return s.New(r, name) }
func (s tabStore) New(r *http.Request, _ string) (*gorilla.Session, error) {
	return s.CookieStore.New(r, statePrefix+gothic.GetState(r))
}

// mountCopiedGoth is the glue that apps have copied in place of the adapter. It must keep working.
func mountCopiedGoth(sessions *session.Manager, mux *http.ServeMux, key []byte) error {
	cookies := gorilla.NewCookieStore(key)
	cookies.Options = &gorilla.Options{Path: "/", MaxAge: 600, Secure: true, HttpOnly: true, SameSite: http.SameSiteLaxMode}
	gothic.Store = tabStore{cookies}
	mux.HandleFunc("GET /auth/{provider}", func(w http.ResponseWriter, r *http.Request) {
		r.URL.RawQuery = "state=" + newState(w, r) // or gothic takes a state that a link chose
		gothic.BeginAuthHandler(w, r)
	})
	mux.HandleFunc("GET /auth/{provider}/callback", func(w http.ResponseWriter, r *http.Request) {
		user, err := gothic.CompleteUserAuth(w, r)
		if err != nil || user.UserID == "" ||
			sessions.RegenerateOnLogin(r.Context(), user.Provider+":"+user.UserID, session.Reauth()) != nil {
			http.Error(w, "login failed", http.StatusForbidden)
			return
		}
		http.Redirect(w, r, "/account", http.StatusSeeOther)
	})
	return nil
}

const gothUser = "user=openid-connect:1234567890"

// startGothApp runs an app with goth's OpenID Connect provider, and returns
// the URL that starts a login.
func startGothApp(t *testing.T, mount func(*session.Manager, *http.ServeMux, []byte) error) (start string) {
	sessions, err := session.New(session.Config{})
	require.NoError(t, err)
	mux := http.NewServeMux()
	mux.HandleFunc("GET /account", func(w http.ResponseWriter, r *http.Request) {
		_, _ = fmt.Fprint(w, "user=", sessions.From(r.Context()).UserID())
	})
	require.NoError(t, mount(sessions, mux, []byte(rand.Text()+rand.Text())))
	start = serve(t, appHost, sessions.Preload(mux)) + "/auth/openid-connect"

	idp, err := mockoidc.Run()
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, idp.Shutdown()) })

	// mockoidc answers at once, so a page in front of it lets a tab wait.
	consent := template.Must(template.New("").Parse(`<!doctype html><a id="allow" href="{{.}}">Allow</a>`))
	front := serve(t, otherHost, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_ = consent.Execute(w, idp.AuthorizationEndpoint()+"?"+r.URL.RawQuery)
	}))
	p, err := openidConnect.NewCustomisedURL(idp.ClientID, idp.ClientSecret, start+"/callback",
		front, idp.TokenEndpoint(), idp.Issuer(), idp.UserinfoEndpoint(), "")
	require.NoError(t, err)
	goth.UseProviders(p)
	t.Cleanup(goth.ClearProviders)
	return start
}

func TestTwoTabsLogInThroughGoth(t *testing.T) {
	tabs := twoTabs(t)
	for _, mount := range []func(*session.Manager, *http.ServeMux, []byte) error{mountGoth, mountCopiedGoth} {
		start := startGothApp(t, mount)
		for _, b := range tabs {
			b.open(start)
		}
		for _, b := range tabs {
			assert.Equal(t, gothUser, b.allow())
		}
		assert.Empty(t, append(tabs[0].cookiesStarting("__Host-goth-"), tabs[0].waitingLogins()...))
	}
}

func TestGothicsOwnStoreFailsBothOfTwoTabs(t *testing.T) {
	start := startGothApp(t, mountCopiedGoth)
	gothic.Store = gothic.Store.(tabStore).CookieStore
	tabs := twoTabs(t)
	for _, b := range tabs {
		b.open(start)
	}
	for _, b := range tabs {
		assert.Equal(t, "login failed", b.allow())
	}
	tabs[0].open(start)
	assert.Equal(t, gothUser, tabs[0].allow(), "one tab alone")
}

func TestALinkCannotChooseTheStateOfAGothLogin(t *testing.T) {
	start := startGothApp(t, mountGoth)
	b := launch(t)
	b.open(start + "?state=chosen")
	at, err := url.Parse(b.address())
	require.NoError(t, err)
	query := at.Query()
	query.Set("state", "chosen")
	at.RawQuery = query.Encode()
	b.open(at.String())
	assert.Equal(t, "login failed", b.allow())
}
