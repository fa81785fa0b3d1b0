package apitest

import (
	"bytes"
	"context"
	"errors"
	"io"
	"log"
	"log/slog"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

const (
	cookieName      = "__Host-session"
	loginCookieName = "__Host-session.login"

	note  session.Key[string]   = "note"
	count session.Key[int]      = "count"
	cart  session.Key[[]string] = "cart"
)

var (
	testKey  = []byte("0123456789abcdefghijklmnopqrstuv")
	otherKey = []byte("vutsrqponmlkjihgfedcba9876543210")
	errDown  = errors.New("the store is down")
)

// bubble runs f as a subtest whose clock moves only when everything waits.
func bubble(t *testing.T, name string, f func(*testing.T)) {
	t.Helper()
	t.Run(name, func(t *testing.T) { synctest.Test(t, f) })
}

// An app is a manager behind a real HTTP server. The server listens on
// in-memory pipes, so that it also runs under synctest's clock.
type app struct {
	*session.Manager
	t      *testing.T
	store  *spyStore
	client *http.Client

	mu       sync.Mutex
	handlers []http.Handler
	logs     bytes.Buffer
	events   []session.Event
}

// newApp fills in a spied MemoryStore, a key, and a recording Logger and OnEvent.
func newApp(t *testing.T, cfg session.Config) *app {
	t.Helper()
	a := &app{t: t}
	if cfg.Store == nil {
		cfg.Store = session.NewMemoryStore(session.MemoryConfig{})
	}
	a.store = &spyStore{Store: cfg.Store}
	cfg.Store = a.store
	if cfg.SigningKeys == nil {
		cfg.SigningKeys = [][]byte{testKey}
	}
	if cfg.Logger == nil {
		cfg.Logger = slog.New(slog.NewTextHandler(a, nil))
	}
	if cfg.OnEvent == nil {
		cfg.OnEvent = func(_ context.Context, e session.Event) {
			a.mu.Lock()
			defer a.mu.Unlock()
			a.events = append(a.events, e)
		}
	}
	var err error
	a.Manager, err = session.New(cfg)
	require.NoError(t, err)

	l := &pipeListener{conns: make(chan net.Conn), closed: make(chan struct{})}
	server := &http.Server{
		MaxHeaderBytes: 4 << 20,
		ErrorLog:       log.New(io.Discard, "", 0),
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			i, _ := strconv.Atoi(r.Header.Get("Test-Handler"))
			a.mu.Lock()
			h := a.handlers[i]
			a.mu.Unlock()
			h.ServeHTTP(w, r)
		}),
	}
	go func() { _ = server.Serve(l) }()
	a.client = &http.Client{
		Transport:     &http.Transport{DialContext: l.dial, DisableKeepAlives: true},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	t.Cleanup(func() { _ = server.Close() })
	return a
}

// twin returns a second instance of the app, on the same store.
func (a *app) twin(cfg session.Config) *app {
	cfg.Store = a.store.Store
	return newApp(a.t, cfg)
}

func (a *app) Write(p []byte) (int, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.logs.Write(p)
}

func (a *app) logged() string {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.logs.String()
}

// takeEvents returns the events since the last call.
func (a *app) takeEvents() []session.Event {
	a.mu.Lock()
	defer a.mu.Unlock()
	events := a.events
	a.events = nil
	return events
}

func (a *app) record(id string) session.Record {
	a.t.Helper()
	r, err := a.store.Store.Get(a.t.Context(), id)
	require.NoError(a.t, err)
	return r
}

func (a *app) stored(id string) bool {
	_, err := a.store.Store.Get(a.t.Context(), id)
	return err == nil
}

// rewrite replaces a record's Data behind the manager's back.
func (a *app) rewrite(id string, f func([]byte) []byte) {
	a.t.Helper()
	r := a.record(id)
	prev := r.Version
	r.Version, r.Data = prev%1000+1, f(slices.Clone(r.Data))
	require.NoError(a.t, a.store.Store.Update(a.t.Context(), r, prev))
}

func (a *app) listIDs(userID string) []string {
	a.t.Helper()
	infos, err := a.List(a.t.Context(), userID)
	require.NoError(a.t, err)
	var ids []string
	for _, info := range infos {
		ids = append(ids, info.ID)
	}
	return ids
}

// A browser keeps cookies by name.
type browser map[string]string

func (b browser) copy() browser { return maps.Clone(b) }

func (b browser) header() string {
	var pairs []string
	for name, value := range b {
		pairs = append(pairs, name+"="+value)
	}
	return strings.Join(pairs, "; ")
}

// A call is the handler's side of a request.
type call struct {
	*app
	w     http.ResponseWriter
	r     *http.Request
	ctx   context.Context
	pause func() // under start, waits until the test lets the request go on
}

func (c *call) load() *session.Session {
	s, err := c.Load(c.ctx)
	require.NoError(c.t, err)
	return s
}

func (c *call) ok(err error) {
	c.t.Helper()
	assert.NoError(c.t, err)
}

func (c *call) say(text string) { _, _ = io.WriteString(c.w, text) }

type response struct {
	status  int
	header  http.Header
	cookies []*http.Cookie
	body    string
}

// A tweak changes a request before it is sent.
type tweak func(*http.Request)

func withHeader(name string, values ...string) tweak {
	return func(r *http.Request) { r.Header[name] = values }
}

// withCookies sends several cookies with the session's name.
func withCookies(browsers ...browser) tweak {
	var lines []string
	for _, b := range browsers {
		lines = append(lines, b.header())
	}
	return withHeader("Cookie", strings.Join(lines, "; "))
}

// send sends one request to h, and returns when h has. A panic in h gets a 500
// from outside the middleware.
func (a *app) send(cookies string, h http.Handler, tweaks ...tweak) response {
	done := make(chan struct{})
	a.mu.Lock()
	index := len(a.handlers)
	a.handlers = append(a.handlers, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		defer close(done)
		defer func() {
			if p := recover(); p != nil {
				assert.Equal(a.t, "on purpose", p)
				http.Error(w, "recovered", http.StatusInternalServerError)
			}
		}()
		h.ServeHTTP(w, r)
	}))
	a.mu.Unlock()

	req, err := http.NewRequest(http.MethodGet, "http://localhost/", nil)
	require.NoError(a.t, err)
	req.Header.Set("Test-Handler", strconv.Itoa(index))
	if cookies != "" {
		req.Header.Set("Cookie", cookies)
	}
	for _, tweak := range tweaks {
		tweak(req)
	}
	resp, err := a.client.Do(req)
	if !assert.NoError(a.t, err) {
		return response{}
	}
	body, err := io.ReadAll(resp.Body)
	assert.NoError(a.t, errors.Join(err, resp.Body.Close()))
	<-done
	return response{resp.StatusCode, resp.Header, resp.Cookies(), string(body)}
}

func (b browser) receive(resp response) response {
	for _, c := range resp.cookies {
		if c.MaxAge < 0 {
			delete(b, c.Name)
		} else {
			b[c.Name] = c.Value
		}
	}
	return resp
}

func (a *app) handler(f func(*call), pause func()) http.Handler {
	return a.Middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		f(&call{a, w, r, r.Context(), pause})
	}))
}

// do runs f as the handler of one request from b.
func (a *app) do(b browser, f func(*call), tweaks ...tweak) response {
	return b.receive(a.send(b.header(), a.handler(f, nil), tweaks...))
}

// start runs a request until f calls pause. The result lets it finish.
func (a *app) start(b browser, f func(*call), tweaks ...tweak) (finish func() response) {
	paused, resume, done := make(chan struct{}), make(chan struct{}), make(chan response)
	h := a.handler(f, func() { close(paused); <-resume })
	cookies := b.header()
	go func() { done <- a.send(cookies, h, tweaks...) }()
	<-paused
	return func() response {
		close(resume)
		return b.receive(<-done)
	}
}

// login logs b in, and returns the session's ID.
func (a *app) login(b browser, userID string, opts ...session.LoginOption) (id string) {
	a.do(b, func(c *call) {
		c.ok(c.RegenerateOnLogin(c.ctx, userID, opts...))
		id = c.load().Info().ID
	})
	return id
}

// loggedIn returns a browser that has logged in.
func (a *app) loggedIn(userID string, opts ...session.LoginOption) (browser, string) {
	b := browser{}
	return b, a.login(b, userID, opts...)
}

func (a *app) logout(b browser) response { return a.do(b, func(c *call) { c.ok(c.Logout(c.ctx)) }) }
func (a *app) renew(b browser) response  { return a.do(b, func(c *call) { c.ok(c.Renew(c.ctx)) }) }

func (a *app) info(b browser, tweaks ...tweak) (info session.Info) {
	a.do(b, func(c *call) { info = c.load().Info() }, tweaks...)
	return info
}

func (a *app) user(b browser, tweaks ...tweak) (userID string) {
	a.do(b, func(c *call) { userID = c.load().UserID() }, tweaks...)
	return userID
}

func set[T any](a *app, b browser, k session.Key[T], v T, tweaks ...tweak) response {
	return a.do(b, func(c *call) { c.ok(k.Set(c.load(), v)) }, tweaks...)
}

func get[T any](a *app, b browser, k session.Key[T]) (v T) {
	a.do(b, func(c *call) { v = read(c, k) })
	return v
}

func read[T any](c *call, k session.Key[T]) T {
	v, err := k.Get(c.load())
	c.ok(err)
	return v
}

func increment(n int) (int, error) { return n + 1, nil }

type pipeListener struct {
	conns  chan net.Conn
	closed chan struct{}
	once   sync.Once
}

func (l *pipeListener) dial(context.Context, string, string) (net.Conn, error) {
	client, server := net.Pipe()
	l.conns <- server
	return client, nil
}

func (l *pipeListener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.conns:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *pipeListener) Close() error {
	l.once.Do(func() { close(l.closed) })
	return nil
}

func (l *pipeListener) Addr() net.Addr { return &net.UnixAddr{Name: "pipe"} }

// serve is send without a server, for a test that decides the request's context
// or the writer.
func serve(ctx context.Context, b browser, h http.Handler) response {
	r := httptest.NewRequestWithContext(ctx, http.MethodGet, "https://localhost/", nil)
	r.Header.Set("Cookie", b.header())
	w := httptest.NewRecorder()
	h.ServeHTTP(w, r)
	resp := w.Result()
	return b.receive(response{resp.StatusCode, resp.Header, resp.Cookies(), w.Body.String()})
}

// takeKinds returns the kinds of the events since the last call.
func (a *app) takeKinds() (kinds []session.EventKind) {
	for _, e := range a.takeEvents() {
		kinds = append(kinds, e.Kind)
	}
	return kinds
}

// appKey is for a value that the app keeps in a context.
type appKey struct{}

func recovering(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		defer func() {
			if recover() != nil {
				http.Error(w, "recovered", 500)
			}
		}()
		next.ServeHTTP(w, r)
	})
}

const day = 24 * time.Hour

var okHandler = http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})

// tokenChanges are the calls that replace a token.
var tokenChanges = map[string]func(*call) error{
	"login": func(c *call) error { return c.RegenerateOnLogin(c.ctx, "alice") },
	"Renew": func(c *call) error { return c.Renew(c.ctx) },
}

var loginWithdrawn = []session.EventKind{session.EventLogin, session.EventWithdrawn}

// together runs f in n requests on two instances, once all have loaded the session.
func together(a *app, b browser, n int, f func(c *call, i int)) {
	apps := []*app{a, a.twin(session.Config{})}
	var loaded, done sync.WaitGroup
	loaded.Add(n)
	for i := range n {
		own := b.copy()
		done.Go(func() {
			resp := apps[i%2].do(own, func(c *call) {
				c.load()
				loaded.Done()
				loaded.Wait()
				f(c, i)
			})
			assert.Equal(a.t, http.StatusOK, resp.status)
		})
	}
	done.Wait()
}

func fetch(t *testing.T, client *http.Client, url string) response {
	t.Helper()
	resp, err := client.Get(url)
	require.NoError(t, err)
	body, err := io.ReadAll(resp.Body)
	require.NoError(t, errors.Join(err, resp.Body.Close()))
	return response{resp.StatusCode, resp.Header, resp.Cookies(), string(body)}
}

// onBothProtocols runs f with a way to start a TLS server on loopback.
func onBothProtocols(t *testing.T, f func(t *testing.T, serve func(http.Handler) *httptest.Server)) {
	for name, http2 := range map[string]bool{"HTTP1": false, "HTTP2": true} {
		t.Run(name, func(t *testing.T) {
			f(t, func(h http.Handler) *httptest.Server {
				server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
					assert.Equal(t, http2, r.ProtoMajor == 2)
					h.ServeHTTP(w, r)
				}))
				server.EnableHTTP2 = http2
				server.StartTLS()
				t.Cleanup(server.Close)
				return server
			})
		})
	}
}
