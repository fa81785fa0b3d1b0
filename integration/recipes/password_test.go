package recipes_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

// changePassword ends every older cookie of the user, and only then calls
// savePassword, which writes the new password to your database.
func changePassword(ctx context.Context, sessions *session.Manager, savePassword func() error) error {
	s := sessions.From(ctx)
	userID, thisSession := s.UserID(), s.Info().ID

	if err := sessions.Renew(ctx); err != nil {
		// The old cookie may still work, so end this session with the others.
		return errors.Join(err, sessions.RevokeUser(ctx, userID))
	}
	if err := sessions.RevokeUser(ctx, userID, thisSession); err != nil {
		return err
	}
	if err := savePassword(); err != nil {
		return err
	}
	// Somebody may have logged in with the old password just before it changed.
	return sessions.RevokeUser(ctx, userID, thisSession)
}

// A passwordChange is one user's attempt, with the cookies that it must end.
type passwordChange struct {
	*site
	owner, thief, phone *visitor
	changed             atomic.Bool
}

func newPasswordChange(t *testing.T) *passwordChange {
	site := newSite(t, session.Config{})
	owner := site.loggedIn("alice", cart.With([]string{"tea"}))
	return &passwordChange{site: site, owner: owner, thief: owner.copy(), phone: site.loggedIn("alice")}
}

func (p *passwordChange) change(r *http.Request, _ *session.Session) error {
	return changePassword(r.Context(), p.sessions, func() error {
		p.changed.Store(true)
		return nil
	})
}

// changeWithFault calls fault before each of the recipe's store calls, which count from 1.
func (p *passwordChange) changeWithFault(r *http.Request, fault func(n int) error) error {
	var calls atomic.Int32
	p.store.before(func(string) error { return fault(int(calls.Add(1))) })
	defer p.store.mend()
	return p.change(r, nil)
}

// atEachStoreCall runs a subtest for each store call of a change that succeeds.
func atEachStoreCall(t *testing.T, test func(t *testing.T, p *passwordChange, at int)) {
	var calls atomic.Int32
	p := newPasswordChange(t)
	require.NoError(t, p.owner.run(func(r *http.Request, _ *session.Session) error {
		return p.changeWithFault(r, func(int) error { calls.Add(1); return nil })
	}))
	require.GreaterOrEqual(t, int(calls.Load()), 4)
	for at := 1; at <= int(calls.Load()); at++ {
		t.Run(fmt.Sprint("call ", at), func(t *testing.T) { test(t, newPasswordChange(t), at) })
	}
}

func TestAPasswordChangeLeavesOnlyTheOwnersNewCookie(t *testing.T) {
	p := newPasswordChange(t)
	bob := p.loggedIn("bob")
	require.NoError(t, p.owner.run(p.change))
	assert.True(t, p.changed.Load())
	assert.Equal(t, "alice", p.owner.user())
	assert.Equal(t, []string{"tea"}, p.owner.cart())
	assert.Equal(t, guest, p.thief.user())
	assert.Equal(t, guest, p.phone.user())
	assert.Equal(t, "bob", bob.user())
}

func TestAStolenCookieEndsWhicheverStoreCallOfAPasswordChangeFails(t *testing.T) {
	atEachStoreCall(t, func(t *testing.T, p *passwordChange, at int) {
		err := p.owner.run(func(r *http.Request, _ *session.Session) error {
			return p.changeWithFault(r, func(n int) error {
				if n == at {
					return errDown
				}
				return nil
			})
		})
		assert.ErrorContains(t, err, errDown.Error())
		assert.Equal(t, guest, p.thief.user())
		assert.False(t, p.changed.Load() && p.phone.user() != guest, "the password changed, and another session lives")
	})
}

func TestWhileTheStoreIsDownThePasswordChangesOnlyIfTheOldCookiesHaveEnded(t *testing.T) {
	atEachStoreCall(t, func(t *testing.T, p *passwordChange, at int) {
		err := p.owner.run(func(r *http.Request, _ *session.Session) error {
			return p.changeWithFault(r, func(n int) error {
				if n >= at {
					return errDown
				}
				return nil
			})
		})
		assert.ErrorContains(t, err, errDown.Error())
		oldCookieWorks := p.thief.user() != guest || p.phone.user() != guest
		assert.NotEqual(t, oldCookieWorks, p.changed.Load())
	})
}

func TestAStolenCookieEndsWheneverTheOwnerHangsUpOnAPasswordChange(t *testing.T) {
	atEachStoreCall(t, func(t *testing.T, p *passwordChange, at int) {
		ctx, hangUp := context.WithCancel(t.Context())
		defer hangUp()
		done := make(chan struct{})
		path := p.route(func(r *http.Request, _ *session.Session) error {
			defer close(done)
			return p.changeWithFault(r, func(n int) error {
				if n == at {
					hangUp()
					<-r.Context().Done()
				}
				return nil
			})
		})
		r, err := http.NewRequestWithContext(ctx, http.MethodPost, p.url+path, nil)
		require.NoError(t, err)
		_, err = p.owner.client.Do(r)
		require.ErrorIs(t, err, context.Canceled)
		<-done
		assert.Equal(t, guest, p.thief.user())
		assert.Equal(t, guest, p.phone.user())
	})
}

func TestAStolenCookieEndsThoughThePasswordCannotBeSaved(t *testing.T) {
	p := newPasswordChange(t)
	assert.ErrorContains(t, p.owner.run(func(r *http.Request, _ *session.Session) error {
		return changePassword(r.Context(), p.sessions, func() error { return errors.New("no database") })
	}), "no database")
	assert.Equal(t, guest, p.thief.user())
	assert.Equal(t, "alice", p.owner.user(), "she can try again")
}

func TestAThiefWhoRenewsDuringAPasswordChangeKeepsNothing(t *testing.T) {
	p := newPasswordChange(t)
	assert.Error(t, p.owner.run(func(r *http.Request, s *session.Session) error {
		assert.NoError(t, p.thief.run(p.renew))
		return p.change(r, s)
	}))
	assert.Equal(t, guest, p.thief.user())
}

func TestALoginJustBeforeThePasswordIsSavedEnds(t *testing.T) {
	p := newPasswordChange(t)
	require.NoError(t, p.owner.run(func(r *http.Request, _ *session.Session) error {
		return changePassword(r.Context(), p.sessions, func() error { return p.thief.run(p.logInAs("alice")) })
	}))
	assert.Equal(t, guest, p.thief.user())
}

// logInStrictly logs the user in, and out again unless unchanged finds that the
// database still has the password hash that the login handler checked.
func logInStrictly(ctx context.Context, sessions *session.Manager, userID string, unchanged func() bool) error {
	if err := sessions.RegenerateOnLogin(ctx, userID); err != nil {
		return err
	}
	if !unchanged() {
		return errors.Join(errors.New("the password has changed"), sessions.Logout(ctx))
	}
	return nil
}

func TestALoginThatCheckedTheOldPasswordDoesNotOutliveTheChange(t *testing.T) {
	for name, failing := range map[string]string{"the logout works": "", "the logout fails": "Delete"} {
		t.Run(name, func(t *testing.T) {
			p := newPasswordChange(t)
			late := p.visitor()
			login := p.route(func(r *http.Request, _ *session.Session) error {
				// A login form answers with a status under 500, which withdraws no login.
				_ = logInStrictly(r.Context(), p.sessions, "alice", func() bool { return !p.changed.Load() })
				return nil
			})
			late.post(login)
			require.Equal(t, "alice", late.user())

			require.NoError(t, p.owner.run(p.change))
			p.store.fail(failing)
			late.post(login)
			assert.Equal(t, guest, late.user())
		})
	}
}
