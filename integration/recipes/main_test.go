// Package recipes_test runs the code of the pages in docs/recipes, and shows what each recipe
// does when a step fails.
package recipes_test

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/session/session"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func newApp(sessions *session.Manager, mux *http.ServeMux) http.Handler {
	return http.NewCrossOriginProtection().Handler(sessions.Preload(mux))
}

var errDown = errors.New("the store is down")

// A faultyStore is a MemoryStore whose calls can be made to fail.
type faultyStore struct {
	session.Store
	hook atomic.Pointer[func(call string) error]
}

// before has f run before each call, and its error take the call's place.
func (s *faultyStore) before(f func(call string) error) { s.hook.Store(&f) }

// fail makes the calls with that name fail, and the others work.
func (s *faultyStore) fail(name string) {
	s.before(func(call string) error {
		if call == name {
			return errDown
		}
		return nil
	})
}

func (s *faultyStore) mend() { s.hook.Store(nil) }

func (s *faultyStore) fault(call string) error {
	if f := s.hook.Load(); f != nil {
		return (*f)(call)
	}
	return nil
}

func (s *faultyStore) Create(ctx context.Context, r session.Record) error {
	if err := s.fault("Create"); err != nil {
		return err
	}
	return s.Store.Create(ctx, r)
}

func (s *faultyStore) Get(ctx context.Context, id string) (session.Record, error) {
	if err := s.fault("Get"); err != nil {
		return session.Record{}, err
	}
	return s.Store.Get(ctx, id)
}

func (s *faultyStore) Update(ctx context.Context, r session.Record, prev int64) error {
	if err := s.fault("Update"); err != nil {
		return err
	}
	return s.Store.Update(ctx, r, prev)
}

func (s *faultyStore) Delete(ctx context.Context, id string) error {
	if err := s.fault("Delete"); err != nil {
		return err
	}
	return s.Store.Delete(ctx, id)
}

func (s *faultyStore) List(ctx context.Context, userID string) ([]session.Record, error) {
	if err := s.fault("List"); err != nil {
		return nil, err
	}
	return s.Store.List(ctx, userID)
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
	store    *faultyStore
	key      []byte
	log      logBuffer
	sessions *session.Manager
	mux      *http.ServeMux
	handler  http.Handler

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
	s := &site{t: t, url: "https://localhost", key: []byte(rand.Text() + rand.Text())}
	s.store = &faultyStore{Store: session.NewMemoryStore(session.MemoryConfig{})}
	s.transport = s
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

func (s *site) RoundTrip(r *http.Request) (*http.Response, error) {
	w, received := httptest.NewRecorder(), httptest.NewRequest(r.Method, r.URL.String(), r.Body)
	received.Header = r.Header
	s.handler.ServeHTTP(w, received)
	return w.Result(), nil
}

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

// A visitor is an HTTP client with cookies of its own. It follows no redirect.
type visitor struct {
	*site
	client *http.Client
}

func (s *site) visitor() *visitor {
	jar, err := cookiejar.New(nil)
	require.NoError(s.t, err)
	stay := func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return &visitor{s, &http.Client{Transport: s.transport, Jar: jar, CheckRedirect: stay}}
}

func (s *site) loggedIn(userID string, opts ...session.LoginOption) *visitor {
	v := s.visitor()
	require.NoError(s.t, v.run(s.logInAs(userID, opts...)))
	return v
}

// copy returns another visitor, who has this one's cookies as they are now.
func (v *visitor) copy() *visitor {
	u, err := url.Parse(v.url)
	require.NoError(v.t, err)
	other := v.visitor()
	other.client.Jar.SetCookies(u, v.client.Jar.Cookies(u))
	return other
}

type answer struct {
	status  int
	body    string
	cookies []*http.Cookie
}

func (v *visitor) do(method, path string) answer {
	v.t.Helper()
	r, err := http.NewRequest(method, v.url+path, nil)
	require.NoError(v.t, err)
	resp, err := v.client.Do(r)
	require.NoError(v.t, err)
	body, err := io.ReadAll(resp.Body)
	require.NoError(v.t, errors.Join(err, resp.Body.Close()))
	return answer{resp.StatusCode, string(body), resp.Cookies()}
}

func (v *visitor) get(path string) answer  { return v.do(http.MethodGet, path) }
func (v *visitor) post(path string) answer { return v.do(http.MethodPost, path) }
func (v *visitor) user() string            { return v.get("/user").body }

// run makes a request whose handler is f. Any answer but 200 is an error.
func (v *visitor) run(f step) error {
	if a := v.post(v.route(f)); a.status != http.StatusOK {
		return errors.New(a.body)
	}
	return nil
}

// read returns what f finds in the visitor's session.
func read[T any](v *visitor, f func(*session.Session) T) T {
	found := make(chan T, 1)
	require.NoError(v.t, v.run(func(_ *http.Request, s *session.Session) error {
		found <- f(s)
		return nil
	}))
	return <-found
}
