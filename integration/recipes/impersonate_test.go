package recipes_test

import (
	"context"
	"errors"
	"net/http"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/integration/internal/faulty"
)

const actingAs session.Key[string] = "acting-as"

// An impersonation asks your database, through allowed, who may act as whom.
type impersonation struct {
	sessions *session.Manager
	allowed  func(adminID, customerID string) bool
}

func (i impersonation) start(ctx context.Context, customerID string) error {
	s := i.sessions.From(ctx)
	if !i.allowed(s.UserID(), customerID) {
		return errors.New("you may not act as this user")
	}
	if err := i.sessions.Renew(ctx); err != nil {
		return err
	}
	return actingAs.Set(s, customerID)
}

// stop is the way back.
func (i impersonation) stop(ctx context.Context) {
	actingAs.Delete(i.sessions.From(ctx))
}

// user returns whose data a page shows. Pages call it in place of s.UserID.
func (i impersonation) user(ctx context.Context) string {
	s := i.sessions.From(ctx)
	if customerID := actingAs.Or(s, ""); customerID != "" && i.allowed(s.UserID(), customerID) {
		return customerID
	}
	return s.UserID()
}

type helpDesk struct {
	*site
	impersonation impersonation
	demoted       atomic.Bool
}

func newHelpDesk(t *testing.T) *helpDesk {
	d := &helpDesk{site: newSite(t, session.Config{MaxPerUser: 1})}
	d.impersonation = impersonation{d.sessions, func(adminID, _ string) bool { return adminID == "admin" && !d.demoted.Load() }}
	d.mux.HandleFunc("/orders", func(w http.ResponseWriter, r *http.Request) {
		says(d.impersonation.user(r.Context())).ServeHTTP(w, r)
	})
	return d
}

func (d *helpDesk) start(r *http.Request, _ *session.Session) error {
	return d.impersonation.start(r.Context(), "alice")
}

func (d *helpDesk) stop(r *http.Request, _ *session.Session) error {
	d.impersonation.stop(r.Context())
	return nil
}

func TestAnAdminActsAsACustomerAndComesBackAndBothKeepTheirSessions(t *testing.T) {
	t.Parallel()
	d := newHelpDesk(t)
	alice, admin := d.loggedIn("alice"), d.loggedIn("admin", cart.With([]string{"tea"}))
	thief, before := admin.copy(), read(admin, (*session.Session).Info)

	require.NoError(t, admin.run(d.start))
	assert.Equal(t, "alice", admin.Get("/orders").Text)
	assert.Equal(t, "admin", admin.user())
	assert.Equal(t, "alice", alice.user())
	assert.Empty(t, thief.Get("/orders").Text)

	require.NoError(t, admin.run(d.stop))
	assert.Equal(t, "admin", admin.Get("/orders").Text)
	assert.Equal(t, before.ID, read(admin, (*session.Session).Info).ID)
	assert.Equal(t, []string{"tea"}, admin.cart())

	require.NoError(t, admin.run(d.logInAs("alice")))
	assert.Equal(t, guest, alice.user(), "a login would have served as well as the recipe")
}

func TestImpersonationLastsOnlyWhileTheAdminHasTheRightAndASession(t *testing.T) {
	t.Parallel()
	d := newHelpDesk(t)
	assert.Error(t, d.loggedIn("bob").run(d.start))
	assert.Error(t, d.visitor().run(d.start))

	admin := d.loggedIn("admin")
	require.NoError(t, admin.run(d.start))
	d.demoted.Store(true)
	assert.Equal(t, "admin", admin.Get("/orders").Text)
	d.demoted.Store(false)

	require.NoError(t, d.sessions.RevokeUser(t.Context(), "alice"))
	assert.Equal(t, "alice", admin.Get("/orders").Text)
	require.NoError(t, d.sessions.RevokeUser(t.Context(), "admin"))
	assert.Empty(t, admin.Get("/orders").Text)
}

func TestASwitchOfUserThatCannotBeStoredIsAnErrorAndChangesNothing(t *testing.T) {
	t.Parallel()
	d := newHelpDesk(t)
	admin := d.loggedIn("admin")
	d.store.Fail(faulty.Update)
	assert.Error(t, admin.run(d.start))
	assert.Equal(t, "admin", admin.Get("/orders").Text)

	d.store.Mend()
	require.NoError(t, admin.run(d.start))
	d.store.Fail(faulty.Update)
	assert.Error(t, admin.run(d.stop))
	assert.Equal(t, "alice", admin.Get("/orders").Text)
}
