package migrating_test

import (
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/alexedwards/scs/v2"
	"github.com/stretchr/testify/assert"

	"github.com/session/session"
	"github.com/session/session/integration/internal/visitor"
)

// The same five handlers, with each library.

func fiveWithSCS(sessions *scs.SessionManager, mux *http.ServeMux) http.Handler {
	mux.HandleFunc("POST /count", func(w http.ResponseWriter, r *http.Request) {
		n := sessions.GetInt(r.Context(), "count") + 1
		sessions.Put(r.Context(), "count", n)
		_, _ = fmt.Fprint(w, n)
	})
	mux.HandleFunc("GET /flash", func(w http.ResponseWriter, r *http.Request) {
		_, _ = fmt.Fprint(w, sessions.PopString(r.Context(), "flash"))
	})
	mux.HandleFunc("POST /login", func(w http.ResponseWriter, r *http.Request) {
		if err := sessions.RenewToken(r.Context()); err != nil {
			fail(w, err)
			return
		}
		sessions.Put(r.Context(), "userID", "alice")
		sessions.Put(r.Context(), "flash", "Welcome")
	})
	mux.HandleFunc("POST /logout", func(w http.ResponseWriter, r *http.Request) {
		if err := sessions.Destroy(r.Context()); err != nil {
			fail(w, err)
		}
	})
	mux.HandleFunc("GET /me", func(w http.ResponseWriter, r *http.Request) {
		_, _ = fmt.Fprint(w, sessions.GetString(r.Context(), "userID"))
	})
	return sessions.LoadAndSave(mux)
}

func fiveWithOurs(sessions *session.Manager, mux *http.ServeMux) http.Handler {
	const count session.Key[int] = "count"
	const flash session.Flash[string] = "flash"
	mux.HandleFunc("POST /count", func(w http.ResponseWriter, r *http.Request) {
		s := sessions.From(r.Context())
		n := count.Or(s, 0) + 1
		if err := count.Set(s, n); err != nil {
			fail(w, err)
			return
		}
		_, _ = fmt.Fprint(w, n)
	})
	mux.HandleFunc("GET /flash", func(w http.ResponseWriter, r *http.Request) {
		_, _ = fmt.Fprint(w, strings.Join(flash.Take(sessions.From(r.Context())), "\n"))
	})
	mux.HandleFunc("POST /login", func(w http.ResponseWriter, r *http.Request) {
		if err := sessions.RegenerateOnLogin(r.Context(), "alice", session.Carry(count)); err != nil {
			fail(w, err)
			return
		}
		flash.Add(sessions.From(r.Context()), "Welcome")
	})
	mux.HandleFunc("POST /logout", func(w http.ResponseWriter, r *http.Request) {
		if err := sessions.Logout(r.Context()); err != nil {
			fail(w, err)
		}
	})
	mux.HandleFunc("GET /me", func(w http.ResponseWriter, r *http.Request) {
		_, _ = fmt.Fprint(w, sessions.From(r.Context()).UserID())
	})
	return sessions.Preload(mux)
}

func fail(w http.ResponseWriter, err error) {
	log.Print(err)
	http.Error(w, "try again", http.StatusServiceUnavailable)
}

func TestFiveHandlersAnswerAlikeBeforeAndAfter(t *testing.T) {
	for name, app := range map[string]http.Handler{
		"scs":     fiveWithSCS(newSCS(), http.NewServeMux()),
		"session": fiveWithOurs(newManager(t, session.Config{}), http.NewServeMux()),
	} {
		t.Run(name, func(t *testing.T) {
			server := httptest.NewTLSServer(app)
			defer server.Close()
			b := visitor.Of(t, server)
			for _, step := range []struct{ method, path, want string }{
				{"POST", "/count", "1"}, {"POST", "/count", "2"}, {"GET", "/me", ""},
				{"POST", "/login", ""}, {"GET", "/flash", "Welcome"}, {"GET", "/flash", ""}, {"GET", "/me", "alice"},
				{"POST", "/count", "3"}, {"POST", "/logout", ""}, {"GET", "/me", ""}, {"POST", "/count", "1"},
			} {
				assert.Equal(t, step.want, b.Do(step.method, step.path).Text, step)
			}
		})
	}
}
