package routers_test

import (
	"crypto/rand"
	"log/slog"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/integration/internal/faulty"
	"github.com/session/session/integration/internal/visitor"
)

// A watched is a manager whose store can be made to fail, and whose log is kept.
type watched struct {
	*session.Manager
	store *faulty.Store
	log   logBook
}

func newWatched(t *testing.T, cfg session.Config) *watched {
	t.Helper()
	m := &watched{store: faulty.New()}
	cfg.Store, cfg.SigningKeys = m.store, [][]byte{[]byte(rand.Text() + rand.Text())}
	cfg.Logger = slog.New(slog.NewTextHandler(&m.log, nil))
	var err error
	m.Manager, err = session.New(cfg)
	require.NoError(t, err)
	return m
}

// logins counts alice's live sessions.
func (m *watched) logins(t *testing.T) int {
	t.Helper()
	list, err := m.List(t.Context(), "alice")
	require.NoError(t, err)
	return len(list)
}

func (m *watched) logIn(t *testing.T, r *http.Request) {
	assert.NoError(t, m.RegenerateOnLogin(r.Context(), "alice"))
}

// post serves one request to h, and returns when h has.
func post(t *testing.T, proto protocol, h http.Handler, header ...string) visitor.Reply {
	t.Helper()
	done := make(chan struct{})
	got := serve(t, proto, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		defer close(done)
		h.ServeHTTP(w, r)
	})).Do("POST", "/", header...)
	<-done
	return got
}

type logBook struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *logBook) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *logBook) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}
