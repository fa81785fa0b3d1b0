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
	synctest.Test(t, func(t *testing.T) {
		site := newSiteInProcess(t, warningConfig)
		warningRoutes(site.mux, site.sessions)
		away, present := site.loggedIn("alice"), site.loggedIn("bob")
		time.Sleep(28 * time.Minute)
		assert.Equal(t, "120", away.get("/session/left").body)

		site.store.fail("Update")
		assert.Equal(t, "120", present.post("/session/stay").body, "the page must not be told of time that was not stored")
		site.store.fail("Get")
		assert.Equal(t, http.StatusServiceUnavailable, present.get("/session/left").status)
		site.store.mend()
		assert.Equal(t, "1800", present.post("/session/stay").body)

		time.Sleep(2 * time.Minute)
		assert.Equal(t, http.StatusUnauthorized, away.get("/session/left").status)
		assert.Equal(t, http.StatusUnauthorized, away.post("/session/stay").status)
		assert.Equal(t, "1680", present.get("/session/left").body)
	})
}

func TestStayingDoesNotOutlastTheLifetime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cfg := warningConfig
		cfg.Lifetime = 30 * time.Minute
		site := newSiteInProcess(t, cfg)
		warningRoutes(site.mux, site.sessions)
		v := site.loggedIn("alice")
		time.Sleep(29 * time.Minute)
		assert.Equal(t, "60", v.post("/session/stay").body)
	})
}

func TestInChromiumThePageWarnsAndTheButtonExtendsTheSession(t *testing.T) {
	site, page := newSiteInProcess(t, warningConfig), htmlBlock(t, "/session/left")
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

	b := launch(t)
	b.open(site.url + "/page")
	b.waitForText("Your session is about to end.")
	poll := func() string {
		b.eval(`checkSession("GET", "/session/left").then(() => { document.title = "polled" }); document.title = ""`)
		b.waitUntil(`document.title === "polled"`)
		return strings.TrimSpace(b.eval("document.body.innerText"))
	}

	site.store.fail("Get")
	assert.Contains(t, poll(), "about to end", "a 503 says nothing about the session")
	site.store.mend()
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
	synctest.Test(t, func(t *testing.T) {
		site := newSiteInProcess(t, session.Config{IdleTimeout: -1})
		old, remembered, shopper := site.loggedIn("alice"), site.loggedIn("bob", session.Remember(day)), site.visitor()
		require.NoError(t, shopper.add("tea"))
		time.Sleep(time.Hour)
		young := site.loggedIn("carol")
		site.deploy(session.Config{IdleTimeout: -1, Lifetime: time.Hour})
		require.Equal(t, "alice", old.user(), "the recipe would not be needed")

		site.handler = site.sessions.Preload(limitLifetime(site.sessions, time.Hour, site.mux))
		site.store.fail("Delete")
		assert.Equal(t, answer{http.StatusServiceUnavailable, "try again\n", []*http.Cookie{}}, old.get("/user"))
		site.store.mend()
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

		for _, call := range []string{"List", "Delete"} {
			site.store.fail(call)
			assert.ErrorIs(t, endIdle(t.Context(), site.sessions, "alice", 15*time.Minute), errDown)
		}
		site.store.mend()
		require.NoError(t, endIdle(t.Context(), site.sessions, "alice", 15*time.Minute))
		assert.Equal(t, guest, unused.user())
		assert.Equal(t, "alice", returning.user())
		assert.Equal(t, "alice", remembered.user())
	})
}
