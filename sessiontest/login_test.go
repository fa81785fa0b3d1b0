package sessiontest_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/sessiontest"
)

func TestLoginGivesAHandlerTestAUserWithChosenValues(t *testing.T) {
	const role session.Key[string] = "role"
	m, err := session.New(session.Config{LoginSecret: true, Cookie: session.CookieConfig{Path: "/app"}})
	require.NoError(t, err)
	handler := m.Middleware(m.RequireLogin(nil)(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s, err := m.Load(r.Context())
		require.NoError(t, err)
		v, err := role.Get(s)
		require.NoError(t, err)
		_, _ = fmt.Fprint(w, s.UserID(), " ", v)
	})))

	r := httptest.NewRequest(http.MethodGet, "/app", nil)
	for _, c := range sessiontest.Login(t, m, "alice", func(s *session.Session) { require.NoError(t, role.Set(s, "admin")) }) {
		r.AddCookie(c)
	}
	w := httptest.NewRecorder()
	handler.ServeHTTP(w, r)
	assert.Equal(t, "alice admin", w.Body.String())
}

type fatalRecorder struct {
	testing.TB
	message string
}

func (r *fatalRecorder) Fatalf(format string, args ...any) { r.message = fmt.Sprintf(format, args...) }

func TestLoginStopsTheTestIfItFails(t *testing.T) {
	m, err := session.New(session.Config{})
	require.NoError(t, err)
	r := &fatalRecorder{TB: t}
	sessiontest.Login(r, m, "\x00")
	assert.Contains(t, r.message, "user ID")
}

func TestContextRunsAHandlerWithoutTheMiddleware(t *testing.T) {
	const visits session.Key[int] = "visits"
	m, err := session.New(session.Config{LoginSecret: true})
	require.NoError(t, err)
	guest := sessiontest.Login(t, m, "", func(s *session.Session) { require.NoError(t, visits.Set(s, 1)) })

	t.Run("the request lasts until the test ends", func(t *testing.T) {
		s := m.From(sessiontest.Context(t, m, guest...))
		assert.Empty(t, s.UserID())
		require.NoError(t, visits.Set(s, visits.Or(s, 0)+1))
	})
	ctx := sessiontest.Context(t, m, guest...)
	require.NoError(t, m.RegenerateOnLogin(ctx, "alice", session.Carry(visits)))
	assert.Equal(t, "alice", m.From(ctx).UserID())
	assert.Equal(t, 2, visits.Or(m.From(ctx), 0))

	bob := sessiontest.Login(t, m, "bob")
	assert.Equal(t, "bob", m.From(sessiontest.Context(t, m, bob...)).UserID())
	bob[0].MaxAge = -1
	assert.Empty(t, m.From(sessiontest.Context(t, m, bob...)).UserID(), "a browser would have deleted it")
}

type downStore struct{ session.Store }

func (downStore) Get(context.Context, string) (session.Record, error) {
	return session.Record{}, errors.New("the store is down")
}

func TestContextStopsTheTestIfTheLoadFails(t *testing.T) {
	m, err := session.New(session.Config{
		Store:       downStore{session.NewMemoryStore(session.MemoryConfig{})},
		SigningKeys: [][]byte{make([]byte, 32)},
		Logger:      slog.New(slog.DiscardHandler),
	})
	require.NoError(t, err)
	cookies := sessiontest.Login(t, m, "", func(s *session.Session) { require.NoError(t, session.Key[int]("n").Set(s, 1)) })
	r := &fatalRecorder{TB: t}
	sessiontest.Context(r, m, cookies...)
	assert.Contains(t, r.message, "the store is down")
}

func TestAHandlerWithItsOwnPreloadSeesTheContextsSession(t *testing.T) {
	m, err := session.New(session.Config{})
	require.NoError(t, err)
	ctx := sessiontest.Context(t, m, sessiontest.Login(t, m, "alice")...)
	sessionOf := func(r *http.Request) (s *session.Session) {
		m.Preload(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { s = m.From(r.Context()) })).ServeHTTP(httptest.NewRecorder(), r)
		return s
	}
	r := httptest.NewRequestWithContext(ctx, http.MethodGet, "/", nil)
	assert.Same(t, m.From(ctx), sessionOf(r))
	r.AddCookie(sessiontest.Login(t, m, "bob")[0])
	assert.Equal(t, "bob", sessionOf(r).UserID(), "the request's own cookie wins")
}
