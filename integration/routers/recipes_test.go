package routers_test

import (
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/integration/internal/visitor"
	"github.com/session/session/internal/dbsc"
	"github.com/session/session/internal/devicekey"
	"github.com/session/session/sessiontest"
)

func userOf(s *session.Session, tenant string) (user string, ok bool) {
	if own, user, found := strings.Cut(s.UserID(), "/"); found && own == tenant {
		return user, true
	}
	return "", false
}

// tenantApp serves each host as a tenant. Its /unchecked page leaves out the recipe.
func tenantApp(sessions *session.Manager) http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /account", func(w http.ResponseWriter, r *http.Request) {
		if user, ok := userOf(sessions.From(r.Context()), r.Host); ok {
			_, _ = io.WriteString(w, "user="+user)
		} else {
			w.WriteHeader(http.StatusForbidden)
		}
	})
	mux.Handle("GET /unchecked", sessions.RequireLogin(nil)(says("welcome")))
	return sessions.Preload(mux)
}

func says(text string) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, text) })
}

func TestATenantsCookieOpensNoOtherTenant(t *testing.T) {
	sessions := newManager(t)
	get := func(userID, url string) *httptest.ResponseRecorder {
		w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, url, nil)
		for _, c := range sessiontest.Login(t, sessions, userID) {
			r.AddCookie(c)
		}
		tenantApp(sessions).ServeHTTP(w, r)
		return w
	}
	require.Equal(t, "welcome", get("acme/1", "https://globex/unchecked").Body.String(), "the recipe would not be needed")

	assert.Equal(t, "user=1", get("acme/1", "https://acme/account").Body.String())
	assert.Equal(t, "user=globex/1", get("acme/globex/1", "https://acme/account").Body.String())
	for userID, why := range map[string]string{
		"acme/1":        "another tenant's user",
		"acme/globex/1": "another tenant's user with a slash in the name",
		"globex2/1":     "the user of a tenant with a longer name",
		"globex":        "an ID without a tenant",
		"":              "a guest",
	} {
		assert.Equal(t, http.StatusForbidden, get(userID, "https://globex/account").Code, why)
	}
}

func requireBound(sessions *session.Manager, next, otherwise http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if sessions.From(r.Context()).Info().Bound {
			next.ServeHTTP(w, r)
		} else {
			otherwise.ServeHTTP(w, r) // asks for a passkey, say
		}
	})
}

func TestRequireBoundAdmitsOnlyABoundSessionWithItsProof(t *testing.T) {
	sessions := newWatched(t, session.Config{BindDevices: true}).Manager
	login, _, _ := plainHandlers(sessions)
	mux := http.NewServeMux()
	mux.Handle("POST /login", login)
	mux.Handle("GET /keys", sessions.RequireLogin(nil)(requireBound(sessions, says("the keys"), says("use a passkey"))))
	owner := serve(t, http2, sessions.Middleware(mux))
	assert.Equal(t, http.StatusUnauthorized, owner.Do("GET", "/keys").StatusCode, "a guest")

	answer := owner.Do("POST", "/login")
	assert.Equal(t, "use a passkey", owner.Do("GET", "/keys").Text, "before the browser has registered")
	path, jwt := devicekey.New(t).Accept(answer.Header.Get(dbsc.HeaderRegistration))
	require.Equal(t, http.StatusOK, owner.Do("POST", path, dbsc.HeaderResponse, jwt).StatusCode)
	assert.Equal(t, "the keys", owner.Do("GET", "/keys").Text)

	other := visitor.New(t, owner.URL, owner.Client.Transport)
	copied := cookieName + "=" + sessionCookie(answer.Response).Value
	assert.Equal(t, http.StatusUnauthorized, other.Do("GET", "/keys", "Cookie", copied).StatusCode, "a copy without the proof")
	other.Do("POST", "/login")
	assert.Equal(t, "use a passkey", other.Do("GET", "/keys").Text, "the same user in a browser that does not bind")

	owner.Do("POST", "/login")
	assert.Equal(t, "use a passkey", owner.Do("GET", "/keys").Text, "a new login is not bound yet")
}
