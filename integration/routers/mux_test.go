package routers_test

import (
	"fmt"
	"io"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/go-chi/chi/v5"
	"github.com/go-chi/chi/v5/middleware"
	"github.com/stretchr/testify/assert"

	"github.com/session/session"
)

func plainHandlers(sessions *session.Manager) (login, account, logout http.HandlerFunc) {
	login = func(w http.ResponseWriter, r *http.Request) {
		if err := sessions.RegenerateOnLogin(r.Context(), "alice"); err != nil || r.URL.Query().Has("crash") {
			http.Error(w, "login failed", http.StatusInternalServerError)
			return
		}
		http.Redirect(w, r, "/account", http.StatusSeeOther)
	}
	account = func(w http.ResponseWriter, r *http.Request) {
		s, err := sessions.Load(r.Context())
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		_, _ = fmt.Fprint(w, "user=", s.UserID())
	}
	logout = func(w http.ResponseWriter, r *http.Request) {
		if err := sessions.Logout(r.Context()); err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		w.WriteHeader(http.StatusNoContent)
	}
	return login, account, logout
}

func muxApp(sessions *session.Manager) http.Handler {
	login, account, logout := plainHandlers(sessions)

	mux := http.NewServeMux()
	mux.Handle("POST /login", login)
	mux.Handle("POST /logout", logout)
	mux.Handle("GET /account", sessions.RequireLogin(nil)(account))
	handler := http.NewCrossOriginProtection().Handler(sessions.Middleware(mux))

	return handler
}

func chiApp(sessions *session.Manager) http.Handler {
	login, account, logout := plainHandlers(sessions)

	router := chi.NewRouter()
	router.Use(middleware.Recoverer, http.NewCrossOriginProtection().Handler, sessions.Middleware)
	router.Post("/login", login)
	router.Post("/logout", logout)
	router.With(sessions.RequireLogin(nil)).Get("/account", account)

	return router
}

func TestTheResponseHelpersOfNetHTTPAnswerAsWithoutSessions(t *testing.T) {
	dir, file := sampleFile(t)
	helpers := map[string]http.HandlerFunc{
		"Nothing":     func(http.ResponseWriter, *http.Request) {},
		"Sniffed":     func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "<html>hello") },
		"Error":       func(w http.ResponseWriter, _ *http.Request) { http.Error(w, "no", http.StatusTeapot) },
		"Redirect":    func(w http.ResponseWriter, r *http.Request) { http.Redirect(w, r, "/next", http.StatusFound) },
		"ServeFile":   func(w http.ResponseWriter, r *http.Request) { http.ServeFile(w, r, filepath.Join(dir, file)) },
		"ServeFileFS": func(w http.ResponseWriter, r *http.Request) { http.ServeFileFS(w, r, os.DirFS(dir), file) },
		"SetCookie": func(w http.ResponseWriter, _ *http.Request) {
			http.SetCookie(w, &http.Cookie{Name: "theme", Value: "dark"})
		},
		"EarlyHints": func(w http.ResponseWriter, _ *http.Request) {
			w.WriteHeader(http.StatusEarlyHints)
			w.WriteHeader(http.StatusCreated)
		},
		"Copy": func(w http.ResponseWriter, _ *http.Request) {
			_, _ = io.Copy(w, io.LimitReader(strings.NewReader("<html>hello"), 8))
		},
	}
	// The second router puts chi's own response writers around ours.
	for name, inner := range map[string]chi.Middlewares{
		"plain": nil,
		"chi":   {middleware.Compress(5), chiWriter},
	} {
		t.Run(name, func(t *testing.T) {
			assertHelpersUnchanged(t, slices.Sorted(maps.Keys(helpers)), func(first func(*http.Request)) http.Handler {
				return inner.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
					first(r)
					helpers[r.URL.Path[1:]](w, r)
				})
			})
		})
	}
}

// chiWriter wraps the writer as chi's request logger does.
func chiWriter(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		next.ServeHTTP(middleware.NewWrapResponseWriter(w, r.ProtoMajor), r)
	})
}

func TestAStreamPassesThroughChisResponseWriters(t *testing.T) {
	assertStreams(t, func(first func(*http.Request), next <-chan struct{}) http.Handler {
		router := chi.NewRouter()
		router.Use(chiWriter, middleware.Compress(5))
		router.Get("/stream", func(w http.ResponseWriter, r *http.Request) {
			first(r)
			assert.NoError(t, http.NewResponseController(w).SetWriteDeadline(time.Time{}))
			w.Header().Set("Content-Type", "text/event-stream")
			_, _ = io.WriteString(w, "data: one\n\n")
			w.(http.Flusher).Flush()
			<-next
			_, _ = io.WriteString(w, "data: two\n\n")
		})
		return router
	})
}

func TestOuterMiddlewareStillSeesTheRoutePattern(t *testing.T) {
	sessions := newManager(t)
	item := func(w http.ResponseWriter, r *http.Request) { _, _ = io.WriteString(w, r.PathValue("id")) }
	after := func(pattern func(*http.Request) string) func(http.Handler) http.Handler {
		return func(next http.Handler) http.Handler {
			return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				next.ServeHTTP(w, r)
				_, _ = io.WriteString(w, " via "+pattern(r))
			})
		}
	}

	mux := http.NewServeMux()
	mux.HandleFunc("/items/{id}", item)
	outer := after(func(r *http.Request) string { return r.Pattern })(sessions.Middleware(mux))
	assert.Equal(t, "7 via /items/{id}", serve(t, http1, outer).Do("GET", "/items/7").Text)

	router := chi.NewRouter()
	router.Use(after(func(r *http.Request) string { return chi.RouteContext(r.Context()).RoutePattern() }), sessions.Middleware)
	router.Get("/items/{id}", item)
	assert.Equal(t, "7 via /items/{id}", serve(t, http1, router).Do("GET", "/items/7").Text)
}
