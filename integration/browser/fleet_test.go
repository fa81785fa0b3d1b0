package browser_test

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/integration/testserver"
	"github.com/session/session/internal/dbsc"
	"github.com/session/session/redisstore"
)

const fleetVisits session.Key[int] = "visits"

var fleetKey = bytes.Repeat([]byte("0123456789abcdef"), 2)

// A fleet is two instances of an app that binds devices. They share one HTTPS
// address and a Redis server.
type fleet struct {
	t     *testing.T
	url   string
	front *httptest.Server
	redis *testserver.Server

	// app makes the handler that deploy gives each instance.
	app       func(*session.Manager) http.Handler
	instances [2]atomic.Pointer[fleetInstance]
	pages     atomic.Uint32

	// props serves a test's own pages under /props/, in front of the instances.
	props http.ServeMux
	// around, if set, is called in place of each of the protocol's requests.
	around atomic.Pointer[func(serve func())]
	// afterLoad, if set, is called between a visit's read and its write.
	afterLoad atomic.Pointer[func()]

	mu   sync.Mutex
	seen fleetLog
}

type fleetInstance struct {
	*session.Manager
	http.Handler
}

// A fleetLog is what has passed between the clients and a fleet.
type fleetLog struct {
	offers []string      // the registration headers that went out
	posts  []http.Header // of the protocol's requests
	events []session.EventKind
}

func newFleet(t *testing.T) *fleet {
	f := &fleet{t: t, redis: testserver.Redis(t, "--appendonly", "yes", "--appendfsync", "always")}
	f.app = f.standardApp
	f.deploy(func(*session.Config) {})
	f.front = httptest.NewUnstartedServer(f)
	f.front.EnableHTTP2 = true
	f.front.Config.ErrorLog = slog.NewLogLogger(slog.DiscardHandler, slog.LevelError) // browsers drop spare connections
	f.front.StartTLS()
	t.Cleanup(f.front.Close)
	f.url = strings.Replace(f.front.URL, "127.0.0.1", appHost, 1)
	return f
}

// deploy replaces both instances.
func (f *fleet) deploy(change func(*session.Config)) {
	for i := range f.instances {
		client := redis.NewClient(&redis.Options{Addr: f.redis.Addr})
		f.t.Cleanup(func() { assert.NoError(f.t, client.Close()) })
		store, err := redisstore.New(client, redisstore.Config{})
		require.NoError(f.t, err)
		cfg := session.Config{
			Store: store, SigningKeys: [][]byte{fleetKey}, BindDevices: true, Encryption: session.EncryptionRequired,
			StoreTimeout: 15 * time.Second, Logger: slog.New(slog.DiscardHandler),
			OnEvent: func(_ context.Context, e session.Event) {
				f.note(func(l *fleetLog) { l.events = append(l.events, e.Kind) })
			},
		}
		change(&cfg)
		sessions, err := session.New(cfg)
		require.NoError(f.t, err)
		f.instances[i].Store(&fleetInstance{sessions, f.app(sessions)})
	}
}

// ServeHTTP has the first instance issue every challenge, and the second check
// every answer. They take turns with the other requests.
func (f *fleet) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if strings.HasPrefix(r.URL.Path, "/props/") {
		f.props.ServeHTTP(w, r)
		return
	}
	answers, refreshes := r.Header.Get(dbsc.HeaderResponse) != "", r.Header.Get(dbsc.HeaderID) != ""
	var i uint32
	if answers {
		i = 1
	} else if !refreshes && r.URL.Path != "/login" {
		i = f.pages.Add(1) % 2
	}
	serve := func() { f.instances[i].Load().ServeHTTP(w, r) }

	if answers || refreshes {
		f.note(func(l *fleetLog) { l.posts = append(l.posts, r.Header.Clone()) })
		if around := f.around.Load(); around != nil {
			(*around)(serve)
			return
		}
	}
	serve()
	if offer := w.Header().Get(dbsc.HeaderRegistration); offer != "" {
		f.note(func(l *fleetLog) { l.offers = append(l.offers, offer) })
	}
}

func (f *fleet) note(change func(*fleetLog)) {
	f.mu.Lock()
	defer f.mu.Unlock()
	change(&f.seen)
}

func (f *fleet) log() (seen fleetLog) {
	f.note(func(l *fleetLog) {
		seen = fleetLog{slices.Clone(l.offers), slices.Clone(l.posts), slices.Clone(l.events)}
	})
	return seen
}

// sessions returns alice's.
func (f *fleet) sessions() []session.Info {
	f.t.Helper()
	infos, err := f.instances[0].Load().List(f.t.Context(), "alice")
	require.NoError(f.t, err)
	return infos
}

// awaitStore waits until each instance's client has noticed that the store is back.
// Reloading a page would not do: after four failed refreshes Chromium waits minutes.
func (f *fleet) awaitStore() {
	f.t.Helper()
	for i := range f.instances {
		require.EventuallyWithT(f.t, func(t *assert.CollectT) {
			_, err := f.instances[i].Load().List(f.t.Context(), "alice")
			assert.NoError(t, err)
		}, patience, 20*time.Millisecond)
	}
}

// What the pages say.
const (
	anonymous    = "nobody"
	aliceUnbound = "alice"
	aliceBound   = "alice, bound"
	unavailable  = "Service Unavailable" // a guard, to a browser that is unproven
	notCounted   = "not counted"         // a visit, to the same browser
)

func (f *fleet) standardApp(sessions *session.Manager) http.Handler {
	mux := http.NewServeMux()
	home := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		info := sessions.From(r.Context()).Info()
		if _, _ = io.WriteString(w, cmp.Or(info.UserID, anonymous)); info.Bound {
			_, _ = io.WriteString(w, ", bound")
		}
	})
	mux.Handle("/{$}", sessions.Preload(home))
	mux.Handle("/account", sessions.Preload(sessions.RequireLogin(nil)(home)))
	// The answer to a visit is the user and the number of visits so far.
	mux.Handle("/visit", sessions.Preload(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if afterLoad := f.afterLoad.Load(); afterLoad != nil {
			(*afterLoad)()
		}
		s := sessions.From(r.Context())
		n, err := fleetVisits.Update(r.Context(), s, func(n int) (int, error) { return n + 1, nil })
		if errors.Is(err, session.ErrEnded) {
			http.Error(w, notCounted, http.StatusConflict)
			return
		} else if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		_, _ = fmt.Fprint(w, cmp.Or(s.UserID(), anonymous), " ", n)
	})))

	action := func(path string, do func(*http.Request) error) {
		mux.HandleFunc(path, func(w http.ResponseWriter, r *http.Request) {
			if err := do(r); err != nil {
				http.Error(w, err.Error(), http.StatusInternalServerError)
				return
			}
			http.Redirect(w, r, "/", http.StatusSeeOther)
		})
	}
	action("/renew", func(r *http.Request) error { return sessions.Renew(r.Context()) })
	action("/logout", func(r *http.Request) error { return sessions.Logout(r.Context()) })
	action("/login", func(r *http.Request) error {
		var remember session.LoginOption
		if r.URL.Query().Has("remember") {
			remember = session.Remember(24 * time.Hour)
		}
		return sessions.RegenerateOnLogin(r.Context(), "alice", remember)
	})
	return sessions.Middleware(mux)
}
