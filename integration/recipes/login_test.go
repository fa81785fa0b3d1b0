package recipes_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/integration/internal/faulty"
	"github.com/session/session/integration/internal/visitor"
)

const day = 24 * time.Hour

// logIn is for the login handler to call once it has checked the password.
func logIn(r *http.Request, sessions *session.Manager, userID string) error {
	var opts []session.LoginOption
	if r.PostFormValue("remember") != "" {
		opts = append(opts, session.Remember(365*24*time.Hour), session.Idle(30*24*time.Hour))
	}
	return sessions.RegenerateOnLogin(r.Context(), userID, opts...)
}

func (v *person) submitLogin(remember string) visitor.Reply {
	login := v.route(func(r *http.Request, _ *session.Session) error { return logIn(r, v.sessions, "alice") })
	return v.Submit(login, "remember="+remember)
}

func TestARememberedLoginEndsAfterAMonthAwayOrAYear(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		site := newSiteInProcess(t, session.Config{})
		plain, regular, away := site.visitor(), site.visitor(), site.visitor()
		assert.Zero(t, plain.submitLogin("").Cookies()[0].MaxAge)
		assert.Equal(t, 365*day, time.Duration(regular.submitLogin("on").Cookies()[0].MaxAge)*time.Second)
		away.submitLogin("on")
		regular = regular.copy() // which keeps the cookie past its expiry

		time.Sleep(31 * time.Minute)
		assert.Equal(t, guest, plain.user())
		for month := range 12 {
			time.Sleep(29 * day)
			require.Equal(t, "alice", regular.user())
			if month == 1 {
				assert.Equal(t, guest, away.user())
			}
		}
		time.Sleep(18 * day)
		assert.Equal(t, guest, regular.user())
	})
}

func TestALoginThatCannotBeStoredLogsNobodyIn(t *testing.T) {
	t.Parallel()
	v := newSite(t, session.Config{}).visitor()
	v.store.Fail(faulty.Create)
	assert.Contains(t, v.submitLogin("on").Text, faulty.ErrDown.Error())
	assert.Equal(t, guest, v.user())
}

// sensitive sends the user to /confirm unless they gave their password in the last 5 minutes.
func sensitive(sessions *session.Manager, page http.Handler) http.Handler {
	loggedIn := sessions.RequireLogin(session.RedirectToLogin("/login"))
	recent := sessions.RequireRecentLogin(5*time.Minute, session.RedirectToLogin("/confirm"))
	return loggedIn(recent(page))
}

// confirmed is for the handler of /confirm to call once it has checked the password.
// It sends the user on to the page that they asked for.
func confirmed(w http.ResponseWriter, r *http.Request, sessions *session.Manager) error {
	ctx := r.Context()
	if err := sessions.RegenerateOnLogin(ctx, sessions.From(ctx).UserID(), session.Reauth()); err != nil {
		return err
	}
	http.Redirect(w, r, session.ReturnPath(r, "/"), http.StatusSeeOther)
	return nil
}

func (s *site) confirm(r *http.Request, _ *session.Session) error {
	return confirmed(httptest.NewRecorder(), r, s.sessions) // the cookie goes out with the real response
}

func TestAConfirmationLeadsBackToThePageAndNeverOffTheSite(t *testing.T) {
	t.Parallel()
	site := newSite(t, session.Config{})
	site.mux.Handle("/keys", sensitive(site.sessions, says("the keys")))
	site.mux.HandleFunc("POST /confirm", func(w http.ResponseWriter, r *http.Request) {
		assert.NoError(t, confirmed(w, r, site.sessions))
	})
	assert.Equal(t, "/login?next=%2Fkeys", site.visitor().Get("/keys").Header.Get("Location"))

	alice := site.loggedIn("alice", session.AuthTime(time.Now().Add(-time.Hour)))
	form := alice.Get("/keys?page=2").Header.Get("Location")
	back := alice.Submit(form, "password=wonderland").Header.Get("Location")
	assert.Equal(t, "/keys?page=2", back)
	assert.Equal(t, "the keys", alice.Get(back).Text)
	assert.Equal(t, "/", alice.Post("/confirm?next=//other.example").Header.Get("Location"))
}

func TestOnlyAStoredConfirmationOpensASensitivePage(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		site := newSiteInProcess(t, session.Config{})
		site.mux.Handle("/keys", sensitive(site.sessions, says("the keys")))
		assert.Equal(t, http.StatusSeeOther, site.visitor().Get("/keys").StatusCode)
		assert.Error(t, site.visitor().run(site.confirm), "a guest has nothing to confirm")

		alice := site.loggedIn("alice", session.Remember(day), cart.With([]string{"tea"}))
		thief := alice.copy()
		assert.Equal(t, "the keys", alice.Get("/keys").Text)
		time.Sleep(5 * time.Minute)
		assert.Equal(t, http.StatusSeeOther, alice.Get("/keys").StatusCode)

		site.store.Fail(faulty.Create)
		assert.Error(t, alice.run(site.confirm))
		assert.Equal(t, http.StatusSeeOther, alice.Get("/keys").StatusCode)
		assert.Equal(t, "alice", alice.user())

		site.store.Mend()
		require.NoError(t, alice.run(site.confirm))
		assert.Equal(t, "the keys", alice.Get("/keys").Text)
		assert.Equal(t, []string{"tea"}, alice.cart())
		assert.True(t, read(alice, (*session.Session).Info).Remembered)
		assert.Equal(t, guest, thief.user())
	})
}

func sessionEnded(r *http.Request, sessions *session.Manager) bool {
	_, err := r.Cookie(sessions.CookieName())
	return err == nil && sessions.From(r.Context()).Info().ID == ""
}

func TestTheLoginPageTellsAnEndedSessionFromANewVisitor(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		site := newSiteInProcess(t, session.Config{Cookie: session.CookieConfig{Name: "shop"}})
		site.mux.HandleFunc("/login", func(w http.ResponseWriter, r *http.Request) {
			_, _ = fmt.Fprint(w, sessionEnded(r, site.sessions))
		})
		idle, revoked, left, shopper := site.loggedIn("alice"), site.loggedIn("bob"), site.loggedIn("carol"), site.visitor()
		require.NoError(t, site.sessions.RevokeUser(t.Context(), "bob"))
		require.NoError(t, left.run(func(r *http.Request, _ *session.Session) error { return site.sessions.Logout(r.Context()) }))
		require.NoError(t, shopper.add("tea"))

		assert.Equal(t, "false", site.visitor().Get("/login").Text)
		assert.Equal(t, "false", idle.Get("/login").Text)
		assert.Equal(t, "false", left.Get("/login").Text)
		assert.Equal(t, "false", shopper.Get("/login").Text)
		assert.Equal(t, "true", revoked.Get("/login").Text)

		site.store.Fail(faulty.Get)
		assert.Equal(t, http.StatusServiceUnavailable, idle.Get("/login").StatusCode, "an outage is no ended session")
		site.store.Mend()

		time.Sleep(31 * time.Minute)
		assert.Equal(t, "true", idle.Get("/login").Text)
		assert.Equal(t, "true", shopper.Get("/login").Text)
	})
}
