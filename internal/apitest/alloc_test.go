//go:build !race

package apitest

import (
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/sessiontest"
)

type headerOnlyWriter struct{ header http.Header }

func (w headerOnlyWriter) Header() http.Header         { return w.header }
func (w headerOnlyWriter) Write(p []byte) (int, error) { return len(p), nil }
func (w headerOnlyWriter) WriteHeader(int)             {}

func TestARequestAllocatesLittle(t *testing.T) {
	m, err := session.New(session.Config{})
	require.NoError(t, err)
	cookie := sessiontest.Login(t, m, "alice", func(s *session.Session) { require.NoError(t, note.Set(s, "text")) })[0]
	load := func(r *http.Request) *session.Session {
		s, err := m.Load(r.Context())
		if err != nil || s.UserID() != "alice" {
			t.Fatal("no session", err)
		}
		return s
	}

	for name, tc := range map[string]struct {
		limit              float64
		cookie, outerField bool
		f                  func(*http.Request) error
	}{
		"untouched":                          {2, true, false, func(*http.Request) error { return nil }},
		"untouched, behind other middleware": {3, true, true, func(*http.Request) error { return nil }},
		"read":                               {5, true, false, func(r *http.Request) error { _, err := note.Get(load(r)); return err }},
		"write":                              {9, true, false, func(r *http.Request) error { return note.Set(load(r), "other") }},
		"login":                              {29, false, false, func(r *http.Request) error { return m.RegenerateOnLogin(r.Context(), "bob") }},
	} {
		h := m.Middleware(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			if err := tc.f(r); err != nil {
				t.Fatal(err)
			}
		}))
		w, r := headerOnlyWriter{http.Header{}}, httptest.NewRequest(http.MethodGet, "https://localhost/", nil)
		if tc.cookie {
			r.AddCookie(cookie)
		}
		outer := []string{"nosniff"}
		assert.LessOrEqual(t, testing.AllocsPerRun(200, func() {
			clear(w.header)
			if tc.outerField {
				w.header["X-Content-Type-Options"] = outer
			}
			h.ServeHTTP(w, r)
		}), tc.limit, name)
	}
}
