package model

import (
	"bytes"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"time"

	"github.com/session/session"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

// Each turn takes one tick, which absorbs the manager's random pauses between
// retries. No limit is a multiple of it, so those pauses never decide an expiry.
const (
	tick         = 300 * time.Millisecond
	idleTimeout  = 100 * time.Second
	lifetime     = 250 * time.Second
	rememberFor  = 700 * time.Second
	shortTimeout = 5 * time.Second
	longTimeout  = 1000*time.Hour + tick/2
)

const (
	cookieName    = "__Host-session"
	passiveHeader = "Passive"
)

// A world is the system under test and its model, for one history.
type world struct {
	t        *rapid.T
	managers [2]*session.Manager
	browsers []*browser
	sessions []*modelSession
	issued   []*token // those that a response has shown
	stamps   int

	actors  []*actor // started and not finished
	running *actor   // nil between turns
	started int
	calls   int

	unaudited []*modelSession
	violation string
	reached   map[situation]bool
}

func newWorld(t *rapid.T) *world {
	w := &world{t: t, reached: map[situation]bool{}}
	for range 3 {
		w.browsers = append(w.browsers, &browser{})
	}
	cfg := session.Config{
		Store: &scheduledStore{
			w:              w,
			real:           session.NewMemoryStore(session.MemoryConfig{}),
			returnsExpired: rapid.Bool().Draw(t, "store returns expired records"),
		},
		SigningKeys:  [][]byte{bytes.Repeat([]byte("k"), 32)},
		IdleTimeout:  idleTimeout,
		Lifetime:     lifetime,
		StoreTimeout: pick(t, "StoreTimeout", longTimeout, longTimeout, shortTimeout),
		Passive:      func(r *http.Request) bool { return r.Header.Get(passiveHeader) != "" },
		Logger:       slog.New(slog.DiscardHandler),
	}
	for i := range w.managers {
		var err error
		w.managers[i], err = session.New(cfg)
		require.NoError(t, err)
	}
	return w
}

// failf notes a broken promise. It does not stop the test, since it is called
// inside handlers and store calls, where a panic would be one more event.
func (w *world) failf(format string, args ...any) {
	if w.violation == "" {
		w.violation = fmt.Sprintf(format, args...)
	}
}

func (w *world) reach(s situation) { w.reached[s] = true }

func (w *world) session(id string) *modelSession {
	i := slices.IndexFunc(w.sessions, func(s *modelSession) bool { return s.record.ID == id })
	if i < 0 {
		return nil
	}
	return w.sessions[i]
}

// verify audits the sessions that have changed, and stops at a broken promise.
func (w *world) verify() {
	for _, s := range w.unaudited {
		for _, t := range s.tokens {
			if t.cookie != "" {
				w.audit(t)
			}
		}
	}
	w.unaudited = w.unaudited[:0]
	if w.violation != "" {
		w.t.Fatal(w.violation)
	}
}

// audit compares what a token opens with the model, by a passive request.
func (w *world) audit(t *token) {
	m := w.managers[w.calls%len(w.managers)]
	m.Middleware(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		s, err := m.Load(r.Context())
		if err != nil {
			w.failf("Load failed on a healthy store: %v", err)
			return
		}
		switch got := w.look(s); {
		case !t.live() && (got != view{} || s.Info().ID != ""):
			w.failf("a dead token works: it opens %+v", got)
		case got != t.opens():
			w.failf("a write was lost, repeated or made up: a live token opens %+v, want %+v", got, t.opens())
		}
	})).ServeHTTP(httptest.NewRecorder(), newHTTPRequest(t, true))
}

// look reads all that s shows, and checks that none of it is another user's.
func (w *world) look(s *session.Session) view {
	got := view{user: s.UserID()}
	for i, key := range keys {
		v, err := key.Get(s)
		if err != nil {
			w.failf("Get failed: %v", err)
		}
		if v.Owner != "" && v.Owner != got.user {
			w.failf("one user sees another's value: %q sees %+v", got.user, v)
		}
		got.values[i] = v
	}
	return got
}

func newHTTPRequest(t *token, passive bool) *http.Request {
	r := &http.Request{Method: http.MethodPost, URL: &url.URL{Path: "/"}, Host: "localhost", Header: http.Header{}}
	if t != nil {
		r.Header.Set("Cookie", cookieName+"="+t.cookie)
	}
	if passive {
		r.Header.Set(passiveHeader, "yes")
	}
	return r
}
