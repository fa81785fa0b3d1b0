package recipes_test

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/integration/internal/faulty"
)

// changePassword calls save, which writes the new password's hash and
// newStamp to your database in one statement.
func changePassword(ctx context.Context, sessions *session.Manager, save func(newStamp string) error) error {
	s := sessions.From(ctx)
	userID, newStamp := s.UserID(), rand.Text()
	if err := sessions.Renew(ctx); err != nil {
		// The old cookie may still work, so end this session with the others.
		return errors.Join(err, sessions.RevokeUser(ctx, userID))
	}
	if err := save(newStamp); err != nil {
		return err
	}
	return errors.Join(stamp.Set(s, newStamp), sessions.RevokeUser(ctx, userID, s.Info().ID))
}

// A passwordChange is one user's attempt, with the cookies that it must end.
type passwordChange struct {
	*accounts
	owner, thief, phone *person
	changed             atomic.Bool
}

func newPasswordChange(t *testing.T) *passwordChange {
	a := newAccounts(t)
	owner := a.member("alice")
	require.NoError(t, owner.add("tea"))
	return &passwordChange{accounts: a, owner: owner, thief: owner.copy(), phone: a.member("alice")}
}

func (p *passwordChange) save(newStamp string) error {
	p.exec(`UPDATE users SET stamp = ? WHERE id = 'alice'`, newStamp)
	p.changed.Store(true)
	return nil
}

func (p *passwordChange) change(r *http.Request, _ *session.Session) error {
	return changePassword(r.Context(), p.sessions, p.save)
}

// changeWithFault calls fault before each of the recipe's store calls, which count from 1.
func (p *passwordChange) changeWithFault(r *http.Request, fault func(n int) error) error {
	var calls atomic.Int32
	p.store.Before(func(faulty.Call) error { return fault(int(calls.Add(1))) })
	defer p.store.Mend()
	return p.change(r, nil)
}

// atEachStoreCall runs a subtest for each store call of a change that succeeds.
func atEachStoreCall(t *testing.T, test func(t *testing.T, p *passwordChange, at int)) {
	var calls atomic.Int32
	p := newPasswordChange(t)
	require.NoError(t, p.owner.run(func(r *http.Request, _ *session.Session) error {
		return p.changeWithFault(r, func(int) error { calls.Add(1); return nil })
	}))
	require.GreaterOrEqual(t, int(calls.Load()), 3)
	for at := 1; at <= int(calls.Load()); at++ {
		t.Run(fmt.Sprint("call ", at), func(t *testing.T) { test(t, newPasswordChange(t), at) })
	}
}

func TestAPasswordChangeLeavesOnlyTheOwnersNewCookie(t *testing.T) {
	t.Parallel()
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
	t.Parallel()
	atEachStoreCall(t, func(t *testing.T, p *passwordChange, at int) {
		err := p.owner.run(func(r *http.Request, _ *session.Session) error {
			return p.changeWithFault(r, func(n int) error {
				if n == at {
					return faulty.ErrDown
				}
				return nil
			})
		})
		assert.ErrorContains(t, err, faulty.ErrDown.Error())
		assert.Equal(t, guest, p.thief.user())
		assert.False(t, p.changed.Load() && p.phone.user() != guest, "the password changed, and another session lives")
	})
}

func TestWhileTheStoreIsDownThePasswordChangesOnlyIfTheOldCookiesHaveEnded(t *testing.T) {
	t.Parallel()
	atEachStoreCall(t, func(t *testing.T, p *passwordChange, at int) {
		err := p.owner.run(func(r *http.Request, _ *session.Session) error {
			return p.changeWithFault(r, func(n int) error {
				if n >= at {
					return faulty.ErrDown
				}
				return nil
			})
		})
		assert.ErrorContains(t, err, faulty.ErrDown.Error())
		oldCookieWorks := p.thief.user() != guest || p.phone.user() != guest
		assert.NotEqual(t, oldCookieWorks, p.changed.Load())
	})
}

func TestAStolenCookieEndsWheneverTheOwnerHangsUpOnAPasswordChange(t *testing.T) {
	t.Parallel()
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
		_, err = p.owner.Client.Do(r)
		require.ErrorIs(t, err, context.Canceled)
		<-done
		assert.Equal(t, guest, p.thief.user())
		assert.Equal(t, guest, p.phone.user())
	})
}

func TestAStolenCookieEndsThoughThePasswordCannotBeSaved(t *testing.T) {
	t.Parallel()
	p := newPasswordChange(t)
	assert.ErrorContains(t, p.owner.run(func(r *http.Request, _ *session.Session) error {
		return changePassword(r.Context(), p.sessions, func(string) error { return errors.New("no database") })
	}), "no database")
	assert.Equal(t, guest, p.thief.user())
	assert.Equal(t, "alice", p.owner.user(), "she can try again")
}

func TestAThiefWhoRenewsDuringAPasswordChangeKeepsNothing(t *testing.T) {
	t.Parallel()
	p := newPasswordChange(t)
	assert.Error(t, p.owner.run(func(r *http.Request, s *session.Session) error {
		assert.NoError(t, p.thief.run(p.renew))
		return p.change(r, s)
	}))
	assert.Equal(t, guest, p.thief.user())
}

func TestALoginJustBeforeThePasswordIsSavedEnds(t *testing.T) {
	t.Parallel()
	p := newPasswordChange(t)
	require.NoError(t, p.owner.run(func(r *http.Request, _ *session.Session) error {
		return changePassword(r.Context(), p.sessions, func(newStamp string) error {
			return errors.Join(p.thief.run(p.logInAs("alice")), p.save(newStamp))
		})
	}))
	assert.Equal(t, guest, p.thief.user())
}

func TestAPasswordChangeTakesTheOtherSessionsOffTheList(t *testing.T) {
	t.Parallel()
	p := newPasswordChange(t)
	require.NoError(t, p.owner.run(p.change))
	list, err := p.sessions.List(t.Context(), "alice")
	require.NoError(t, err)
	assert.Len(t, list, 1)
}

func TestAnOwnerWhoseNewStampCannotBeStoredHasToLogInAgain(t *testing.T) {
	t.Parallel()
	p := newPasswordChange(t)
	assert.Error(t, p.owner.run(func(r *http.Request, s *session.Session) error {
		defer p.store.Fail(faulty.Update)
		return p.change(r, s)
	}))
	p.store.Mend()
	assert.True(t, p.changed.Load())
	for _, v := range []*person{p.owner, p.thief, p.phone} {
		assert.Equal(t, guest, v.user())
	}
}

func TestAChangeThatWasHeldOpenCannotOverwriteTheOwners(t *testing.T) {
	t.Parallel()
	p := newPasswordChange(t)
	assert.Error(t, p.phone.run(func(r *http.Request, _ *session.Session) error {
		assert.NoError(t, p.owner.run(p.change))
		return changePassword(r.Context(), p.sessions, func(string) error {
			t.Error("the password was saved")
			return nil
		})
	}))
	assert.Equal(t, guest, p.phone.user())
}

func TestALoginThatCheckedTheOldPasswordDoesNotOutliveTheChange(t *testing.T) {
	t.Parallel()
	p := newPasswordChange(t)
	checked, late := p.row("alice"), p.visitor()
	require.NoError(t, p.owner.run(p.change))
	require.NoError(t, late.run(p.logInAsRow(checked)))
	assert.Equal(t, guest, late.user())
}
