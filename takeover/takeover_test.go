package takeover_test

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/takeover"
)

// The tests with real libraries and routers are in integration/migrating.

func setUp(t *testing.T) (*session.Manager, takeover.Config) {
	sessions, err := session.New(session.Config{})
	require.NoError(t, err)
	return sessions, takeover.Config{
		Cookie: http.Cookie{Name: "old"},
		Read:   func(*http.Request) (takeover.Login, error) { return takeover.Login{UserID: "alice"}, nil },
		Ended:  func(context.Context, string) (bool, error) { return true, nil },
	}
}

func get(t *testing.T, sessions *session.Manager, cfg takeover.Config, cookies string) http.Header {
	preload, err := takeover.New(sessions, cfg)
	require.NoError(t, err)
	w, r := httptest.NewRecorder(), httptest.NewRequest("GET", "https://app.example.com/app/", nil)
	r.Header.Set("Cookie", cookies)
	preload(http.NotFoundHandler()).ServeHTTP(w, r)
	return w.Header()
}

func TestNewNamesWhatIsWrong(t *testing.T) {
	sessions, good := setUp(t)
	for want, spoil := range map[string]func(*takeover.Config){
		"Config.Read":   func(cfg *takeover.Config) { cfg.Read = nil },
		"Config.Ended":  func(cfg *takeover.Config) { cfg.Ended = nil },
		"Config.Cookie": func(cfg *takeover.Config) { cfg.Cookie.Name = "" },
		"another Name":  func(cfg *takeover.Config) { cfg.Cookie.Name = sessions.CookieName() },
	} {
		cfg := good
		spoil(&cfg)
		_, err := takeover.New(sessions, cfg)
		assert.ErrorContains(t, err, want)
	}
	_, err := takeover.New(nil, good)
	assert.ErrorContains(t, err, "session.New")
}

func TestTheOldCookieIsDeletedInItsOwnScope(t *testing.T) {
	sessions, cfg := setUp(t)
	assert.Equal(t, "old=; Path=/; Max-Age=0; Secure", get(t, sessions, cfg, "old=1").Get("Set-Cookie"))
	cfg.Cookie = http.Cookie{Name: "old", Domain: "example.com", Path: "/app", MaxAge: 3600}
	assert.Equal(t, "old=; Path=/app; Domain=example.com; Max-Age=0; Secure", get(t, sessions, cfg, "old=1").Get("Set-Cookie"))
}

func TestAFailureIsLoggedAndOnlyTheOldCookieCausesARead(t *testing.T) {
	var log strings.Builder
	sessions, cfg := setUp(t)
	cfg.Logger = slog.New(slog.NewTextHandler(&log, nil))
	cfg.Read = func(*http.Request) (takeover.Login, error) { return takeover.Login{}, errors.New("no database") }
	get(t, sessions, cfg, "other=1")
	assert.Empty(t, log.String())
	get(t, sessions, cfg, "old=1")
	assert.Contains(t, log.String(), "Config.Read: no database")
}

func TestALogoutThatTheOldCookieWouldUndoIsLoggedWithTheFix(t *testing.T) {
	for _, endsOldLogins := range []bool{true, false} {
		var log strings.Builder
		ended := false
		sessions, cfg := setUp(t)
		cfg.Logger = slog.New(slog.NewTextHandler(&log, nil))
		cfg.Ended = func(context.Context, string) (bool, error) { return ended, nil }
		cookie, _, _ := strings.Cut(get(t, sessions, cfg, "old=1").Get("Set-Cookie"), ";")

		preload, err := takeover.New(sessions, cfg)
		require.NoError(t, err)
		r := httptest.NewRequest("POST", "https://app.example.com/logout", nil)
		r.Header.Set("Cookie", "old=1; "+cookie)
		preload(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			ended = endsOldLogins
			assert.NoError(t, sessions.Logout(r.Context()))
		})).ServeHTTP(httptest.NewRecorder(), r)
		assert.Equal(t, !endsOldLogins, strings.Contains(log.String(), "before calling Logout"))
	}
}
