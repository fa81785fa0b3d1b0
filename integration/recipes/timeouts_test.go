package recipes_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/integration/internal/faulty"
)

var warningConfig = session.Config{
	Passive: func(r *http.Request) bool { return r.URL.Path == "/session/left" },
}

func warningRoutes(mux *http.ServeMux, sessions *session.Manager) {
	secondsLeft := sessions.RequireLogin(nil)(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		left := time.Until(sessions.From(r.Context()).Info().ExpiresAt)
		_, _ = fmt.Fprint(w, int(left.Seconds()))
	}))
	mux.Handle("GET /session/left", secondsLeft)
	mux.Handle("POST /session/stay", secondsLeft) // not passive, so it extends the session
}

func TestAskingForTheTimeLeftExtendsNothingAndStayingDoes(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		site := newSiteInProcess(t, warningConfig)
		warningRoutes(site.mux, site.sessions)
		away, present := site.loggedIn("alice"), site.loggedIn("bob")
		time.Sleep(28 * time.Minute)
		assert.Equal(t, "120", away.Get("/session/left").Text)

		site.store.Fail(faulty.Update)
		assert.Equal(t, "120", present.Post("/session/stay").Text, "the page must not be told of time that was not stored")
		site.store.Fail(faulty.Get)
		assert.Equal(t, http.StatusServiceUnavailable, present.Get("/session/left").StatusCode)
		site.store.Mend()
		assert.Equal(t, "1800", present.Post("/session/stay").Text)

		time.Sleep(2 * time.Minute)
		assert.Equal(t, http.StatusUnauthorized, away.Get("/session/left").StatusCode)
		assert.Equal(t, http.StatusUnauthorized, away.Post("/session/stay").StatusCode)
		assert.Equal(t, "1680", present.Get("/session/left").Text)
	})
}

func TestStayingDoesNotOutlastTheLifetime(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		cfg := warningConfig
		cfg.Lifetime = 30 * time.Minute
		site := newSiteInProcess(t, cfg)
		warningRoutes(site.mux, site.sessions)
		v := site.loggedIn("alice")
		time.Sleep(29 * time.Minute)
		assert.Equal(t, "60", v.Post("/session/stay").Text)
	})
}

func (c chromium) thePageWarnsAndTheButtonExtendsTheSession(t *testing.T) {
	t.Parallel()
	site, page := newSiteInProcess(t, warningConfig), codeBlock(t, "ending.md", "html", "/session/left")
	warningRoutes(site.mux, site.sessions)
	// A login under an earlier, short timeout stands in for 28 idle minutes. The page
	// and its icon stay outside Preload, where they would count as activity.
	earlier, err := session.New(session.Config{Store: site.store, SigningKeys: [][]byte{site.key}, IdleTimeout: 2 * time.Minute})
	require.NoError(t, err)
	mux := http.NewServeMux()
	mux.Handle("/session/", site.handler)
	mux.Handle("GET /page", earlier.Middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		assert.NoError(t, earlier.RegenerateOnLogin(r.Context(), "alice"))
		says("<!doctype html>"+page).ServeHTTP(w, r)
	})))
	site.handler = mux
	site.listen()

	b := c.newTab(t)
	b.open(site.url + "/page")
	b.waitForText("Your session is about to end.")
	poll := func() string {
		b.eval(`checkSession("GET", "/session/left").then(() => { document.title = "polled" }); document.title = ""`)
		b.waitUntil(`document.title === "polled"`)
		return strings.TrimSpace(b.eval("document.body.innerText"))
	}

	site.store.Fail(faulty.Get)
	assert.Contains(t, poll(), "about to end", "a 503 says nothing about the session")
	site.store.Mend()
	b.eval(`document.querySelector("button").click(); ""`)
	b.waitUntil(`document.body.innerText.trim() === ""`)
	assert.Empty(t, poll())

	require.NoError(t, site.sessions.RevokeUser(t.Context(), "alice"))
	assert.Contains(t, poll(), "Your session has ended.")
}

// limitLifetime logs out whoever logged in longer ago than lifetime. It goes inside Preload.
func limitLifetime(sessions *session.Manager, lifetime time.Duration, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		info := sessions.From(r.Context()).Info()
		if info.UserID != "" && !info.Remembered && time.Since(info.CreatedAt) >= lifetime {
			if err := sessions.Logout(r.Context()); err != nil {
				http.Error(w, "try again", http.StatusServiceUnavailable)
				return
			}
		}
		next.ServeHTTP(w, r)
	})
}

func TestAShorterLifetimeReachesOlderSessionsOnlyThroughTheRecipe(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		site := newSiteInProcess(t, session.Config{IdleTimeout: -1})
		old, remembered, shopper := site.loggedIn("alice"), site.loggedIn("bob", session.Remember(day)), site.visitor()
		require.NoError(t, shopper.add("tea"))
		time.Sleep(time.Hour)
		young := site.loggedIn("carol")
		site.deploy(session.Config{IdleTimeout: -1, Lifetime: time.Hour})
		require.Equal(t, "alice", old.user(), "the recipe would not be needed")

		site.handler = site.sessions.Preload(limitLifetime(site.sessions, time.Hour, site.mux))
		site.store.Fail(faulty.Delete)
		assertTryAgain(t, old.Get("/user"))
		site.store.Mend()
		assert.Equal(t, guest, old.user())
		assert.Equal(t, "bob", remembered.user())
		assert.Equal(t, "carol", young.user())
		assert.Equal(t, []string{"tea"}, shopper.cart())
	})
}

// endIdle ends those of a user's sessions that have not been used for idle.
func endIdle(ctx context.Context, sessions *session.Manager, userID string, idle time.Duration) error {
	list, err := sessions.List(ctx, userID)
	if err != nil {
		return err
	}
	for _, info := range list {
		if info.Remembered || time.Since(info.LastSeenAt) < idle {
			continue
		}
		if err := sessions.Revoke(ctx, userID, info.ID); err != nil && !errors.Is(err, session.ErrNotFound) {
			return err
		}
	}
	return nil
}

func TestAShorterIdleTimeoutReachesUnusedSessionsOnlyThroughTheRecipe(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		site := newSiteInProcess(t, session.Config{IdleTimeout: 8 * time.Hour})
		unused, returning, usedOnce := site.loggedIn("alice"), site.loggedIn("alice"), site.loggedIn("bob")
		remembered := site.loggedIn("alice", session.Remember(day))
		time.Sleep(time.Minute)
		site.deploy(session.Config{IdleTimeout: 15 * time.Minute})
		require.Equal(t, "bob", usedOnce.user())
		time.Sleep(time.Hour)
		assert.Equal(t, guest, usedOnce.user())
		require.Equal(t, "alice", returning.user(), "the recipe would not be needed")

		for _, call := range []faulty.Call{faulty.List, faulty.Delete} {
			site.store.Fail(call)
			assert.ErrorIs(t, endIdle(t.Context(), site.sessions, "alice", 15*time.Minute), faulty.ErrDown)
		}
		site.store.Mend()
		require.NoError(t, endIdle(t.Context(), site.sessions, "alice", 15*time.Minute))
		assert.Equal(t, guest, unused.user())
		assert.Equal(t, "alice", returning.user())
		assert.Equal(t, "alice", remembered.user())
	})
}
