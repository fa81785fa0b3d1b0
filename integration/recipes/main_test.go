// Package recipes_test runs the code of the pages in docs/recipes, and shows what each recipe
// does when a step fails.
package recipes_test

import (
	"cmp"
	"crypto/rand"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/session/session"
	"github.com/session/session/integration/internal/faulty"
	"github.com/session/session/integration/internal/visitor"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func newApp(sessions *session.Manager, mux *http.ServeMux) http.Handler {
	return http.NewCrossOriginProtection().Handler(sessions.Preload(mux))
}

type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *logBuffer) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *logBuffer) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

// A site is an app under test.
type site struct {
	t        *testing.T
	store    *faulty.Store
	key      []byte
	log      logBuffer
	sessions *session.Manager
	mux      *http.ServeMux
	handler  http.Handler

	// These are zero until it listens.
	url       string
	transport http.RoundTripper
}

// newSite serves a site over HTTP on loopback.
func newSite(t *testing.T, cfg session.Config) *site {
	s := newSiteInProcess(t, cfg)
	s.listen()
	return s
}

// newSiteInProcess is for tests that move the clock, which synctest cannot do beside a socket.
func newSiteInProcess(t *testing.T, cfg session.Config) *site {
	s := &site{t: t, key: []byte(rand.Text() + rand.Text())}
	s.store = faulty.New()
	s.deploy(cfg)
	return s
}

// deploy starts the app afresh, on the same store.
func (s *site) deploy(cfg session.Config) {
	cfg.Store, cfg.SigningKeys, cfg.Logger = s.store, [][]byte{s.key}, slog.New(slog.NewTextHandler(&s.log, nil))
	sessions, err := session.New(cfg)
	require.NoError(s.t, err)
	s.sessions, s.mux = sessions, http.NewServeMux()
	s.mux.HandleFunc("GET /user", func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.WriteString(w, cmp.Or(sessions.From(r.Context()).UserID(), guest))
	})
	s.handler = newApp(sessions, s.mux)
}

func (s *site) listen() {
	server := httptest.NewServer(s.handler)
	s.t.Cleanup(server.Close)
	s.url, s.transport = strings.Replace(server.URL, "127.0.0.1", "localhost", 1), server.Client().Transport
}

// ServeHTTP goes to the handler of the latest deploy.
func (s *site) ServeHTTP(w http.ResponseWriter, r *http.Request) { s.handler.ServeHTTP(w, r) }

// A step is the work of one handler.
type step func(r *http.Request, s *session.Session) error

// route returns a new path that runs f, and answers its error with 500.
func (s *site) route(f step) string {
	path := "/" + rand.Text()
	s.mux.HandleFunc(path, func(w http.ResponseWriter, r *http.Request) {
		if err := f(r, s.sessions.From(r.Context())); err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
		}
	})
	return path
}

func (s *site) logInAs(userID string, opts ...session.LoginOption) step {
	return func(r *http.Request, _ *session.Session) error {
		return s.sessions.RegenerateOnLogin(r.Context(), userID, opts...)
	}
}

func (s *site) renew(r *http.Request, _ *session.Session) error { return s.sessions.Renew(r.Context()) }

func says(text string) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, text) })
}

// guest is what /user says when nobody is logged in.
const guest = "a guest"

// A person is a visitor of a site.
type person struct {
	*site
	*visitor.Visitor
}

func (s *site) visitor() *person {
	if s.url == "" {
		return &person{s, visitor.InProcess(s.t, s)}
	}
	return &person{s, visitor.New(s.t, s.url, s.transport)}
}

func (s *site) loggedIn(userID string, opts ...session.LoginOption) *person {
	v := s.visitor()
	require.NoError(s.t, v.run(s.logInAs(userID, opts...)))
	return v
}

// copy returns another person, who has this one's cookies as they are now.
func (v *person) copy() *person { return &person{v.site, v.Copy()} }

func (v *person) user() string { return v.Get("/user").Text }

// run makes a request whose handler is f. Any answer but 200 is an error.
func (v *person) run(f step) error {
	if a := v.Post(v.route(f)); a.StatusCode != http.StatusOK {
		return errors.New(a.Text)
	}
	return nil
}

// read returns what f finds in the visitor's session.
func read[T any](v *person, f func(*session.Session) T) T {
	found := make(chan T, 1)
	require.NoError(v.t, v.run(func(_ *http.Request, s *session.Session) error {
		found <- f(s)
		return nil
	}))
	return <-found
}

// assertTryAgain checks that a recipe's middleware answered, left the cookie alone and ran no page.
func assertTryAgain(t *testing.T, reply visitor.Reply) {
	t.Helper()
	assert.Equal(t, http.StatusServiceUnavailable, reply.StatusCode)
	assert.Equal(t, "try again\n", reply.Text)
	assert.Empty(t, reply.Cookies())
}
