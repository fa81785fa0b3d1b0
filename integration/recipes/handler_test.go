package recipes_test

import (
	"net/http"
	"net/http/httptest"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/sessiontest"
)

// buyHandler stands for the reader's handler. It has its own Preload.
func buyHandler(sessions *session.Manager) http.Handler {
	return sessions.Preload(bareBuyHandler(sessions))
}

func bareBuyHandler(sessions *session.Manager) http.Handler {
	return sessions.RequireLogin(nil)(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s := sessions.From(r.Context())
		if err := cart.Set(s, append(cart.Or(s, nil), r.FormValue("item"))); err != nil {
			http.Error(w, "try again", http.StatusInternalServerError)
		}
	}))
}

func TestBuyingAddsToTheCart(t *testing.T) {
	sessions, err := session.New(session.Config{})
	if err != nil {
		t.Fatal(err)
	}
	cookies := sessiontest.Login(t, sessions, "alice", func(s *session.Session) {
		if err := cart.Set(s, []string{"tea"}); err != nil {
			t.Fatal(err)
		}
	})
	ctx := sessiontest.Context(t, sessions, cookies...)

	w := httptest.NewRecorder()
	buyHandler(sessions).ServeHTTP(w, httptest.NewRequestWithContext(ctx, http.MethodPost, "/buy?item=milk", nil))

	items := cart.Or(sessions.From(ctx), nil)
	if w.Code != http.StatusOK || !slices.Equal(items, []string{"tea", "milk"}) {
		t.Errorf("got status %d and the cart %q", w.Code, items)
	}
}

func TestAHandlerSeesTheTestsSessionWithOrWithoutItsOwnPreload(t *testing.T) {
	t.Parallel()
	sessions := newSiteInProcess(t, session.Config{}).sessions
	for name, h := range map[string]http.Handler{"with": buyHandler(sessions), "without": bareBuyHandler(sessions)} {
		for userID, want := range map[string]int{"alice": http.StatusOK, "": http.StatusUnauthorized} {
			ctx, w := sessiontest.Context(t, sessions, sessiontest.Login(t, sessions, userID)...), httptest.NewRecorder()
			h.ServeHTTP(w, httptest.NewRequestWithContext(ctx, http.MethodPost, "/buy?item=milk", nil))
			assert.Equal(t, want, w.Code, name)
			assert.Equal(t, userID != "", cart.Has(sessions.From(ctx)), name)
		}
	}
}

func TestALoginsCookieReachesTheRecorderOnlyWithoutTheTestsContext(t *testing.T) {
	t.Parallel()
	sessions := newSiteInProcess(t, session.Config{}).sessions
	login := sessions.Preload(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		assert.NoError(t, logIn(r, sessions, "alice"))
	}))
	ctx, w := sessiontest.Context(t, sessions), httptest.NewRecorder()
	login.ServeHTTP(w, httptest.NewRequestWithContext(ctx, http.MethodPost, "/login", nil))
	assert.Equal(t, "alice", sessions.From(ctx).UserID())
	assert.Empty(t, w.Result().Cookies())

	w = httptest.NewRecorder()
	login.ServeHTTP(w, httptest.NewRequest(http.MethodPost, "https://localhost/login", nil))
	assert.Equal(t, "alice", sessions.From(sessiontest.Context(t, sessions, w.Result().Cookies()...)).UserID())
}

func TestATimeoutIsTestedBySleepingInSynctest(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		sessions, err := session.New(session.Config{})
		require.NoError(t, err)
		cookies := sessiontest.Login(t, sessions, "alice")
		time.Sleep(31 * time.Minute)
		assert.Empty(t, sessions.From(sessiontest.Context(t, sessions, cookies...)).UserID())
	})
}
