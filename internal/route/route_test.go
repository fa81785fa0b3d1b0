package route_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

func TestPathValuesAreAsWithoutTheMiddleware(t *testing.T) {
	observe := func(wrap func(http.Handler) http.Handler) (seen []string) {
		look := func(next http.Handler) http.Handler {
			return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				next.ServeHTTP(w, r)
				seen = append(seen, fmt.Sprintln(r.Pattern, r.PathValue("id"), r.PathValue("rest"), r.PathValue("tenant")))
			})
		}
		inner := http.NewServeMux()
		inner.HandleFunc("/users/{id}/{tenant}/{rest...}", func(_ http.ResponseWriter, r *http.Request) { r.URL.Path = "/rewritten" })
		outer := http.NewServeMux()
		outer.Handle("/orgs/{id}/", look(http.StripPrefix("/orgs/acme", look(wrap(inner)))))
		r := httptest.NewRequest(http.MethodGet, "/orgs/acme/users/42/other/a/b", nil)
		r.SetPathValue("tenant", "first")
		outer.ServeHTTP(httptest.NewRecorder(), r)
		return seen
	}
	want := []string{"/users/{id}/{tenant}/{rest...} 42 a/b other\n", "/orgs/{id}/ acme  first\n"}
	assert.Equal(t, want, observe(func(h http.Handler) http.Handler { return h }))
	m, err := session.New(session.Config{})
	require.NoError(t, err)
	assert.Equal(t, want, observe(m.Middleware))
}
