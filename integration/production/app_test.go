package production_test

import (
	"crypto/rand"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

func newKeys() [][]byte { return [][]byte{[]byte(rand.Text() + rand.Text())} }

// newApp returns an app whose page /address shows a user where their session was used:
// the login's address, and any other after it.
func newApp(t *testing.T, cfg session.Config) http.Handler {
	sessions, err := session.New(cfg)
	require.NoError(t, err)
	mux := http.NewServeMux()
	mux.HandleFunc("POST /cart", func(_ http.ResponseWriter, r *http.Request) {
		assert.NoError(t, session.Key[string]("cart").Set(sessions.From(r.Context()), "tea"))
	})
	mux.HandleFunc("POST /login", func(w http.ResponseWriter, r *http.Request) {
		assert.NoError(t, sessions.RegenerateOnLogin(r.Context(), "alice"))
		http.Redirect(w, r, session.ReturnPath(r, "/"), http.StatusSeeOther)
	})
	mux.HandleFunc("POST /logout", func(_ http.ResponseWriter, r *http.Request) {
		assert.NoError(t, sessions.Logout(r.Context()))
	})
	loggedIn := sessions.RequireLogin(session.RedirectToLogin("/login"))
	mux.Handle("GET /address", loggedIn(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		info := sessions.From(r.Context()).Info()
		_, _ = io.WriteString(w, strings.TrimSpace(info.IP+" "+info.Elsewhere.IP))
	})))
	return http.NewCrossOriginProtection().Handler(sessions.Preload(mux))
}
