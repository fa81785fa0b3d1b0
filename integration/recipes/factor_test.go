package recipes_test

import (
	"context"
	"errors"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/integration/internal/faulty"
)

type halfLogin struct {
	UserID string
	Until  time.Time
}

const pending session.Key[halfLogin] = "pending"

var errStartAgain = errors.New("the code is wrong or came too late")

// passwordOK is for the login handler to call in place of RegenerateOnLogin.
func passwordOK(ctx context.Context, sessions *session.Manager, userID string) error {
	if err := sessions.Renew(ctx); err != nil {
		return err
	}
	return pending.Set(sessions.From(ctx), halfLogin{userID, time.Now().Add(5 * time.Minute)})
}

// checkCode logs the user in if valid accepts the code that they sent.
func checkCode(ctx context.Context, sessions *session.Manager, valid func(userID string) bool) error {
	p, ok, err := pending.Pop(ctx, sessions.From(ctx))
	if err != nil {
		return err
	}
	if !ok || time.Now().After(p.Until) || !valid(p.UserID) {
		return errStartAgain
	}
	return sessions.RegenerateOnLogin(ctx, p.UserID)
}

func (v *person) givePassword() error {
	return v.run(func(r *http.Request, _ *session.Session) error { return passwordOK(r.Context(), v.sessions, "alice") })
}

func (v *person) giveCode(valid func(string) bool) error {
	return v.run(func(r *http.Request, _ *session.Session) error { return checkCode(r.Context(), v.sessions, valid) })
}

func rightCode(userID string) bool { return userID == "alice" }

func TestOnlyTheBrowserThatGaveThePasswordCanGiveTheCode(t *testing.T) {
	t.Parallel()
	alice := newSite(t, session.Config{}).visitor()
	require.NoError(t, alice.add("tea"))
	planter := alice.copy()
	assert.ErrorContains(t, alice.giveCode(func(string) bool { return true }), errStartAgain.Error())

	alice.store.Fail(faulty.Update)
	assert.Error(t, alice.givePassword())
	alice.store.Mend()
	assert.Error(t, planter.giveCode(rightCode))

	require.NoError(t, alice.givePassword())
	assert.Equal(t, guest, alice.user())
	assert.Error(t, planter.giveCode(rightCode))
	require.NoError(t, alice.giveCode(rightCode))
	assert.Equal(t, "alice", alice.user())
}

func TestAPasswordBuysOneGuessAtTheCode(t *testing.T) {
	t.Parallel()
	v := newSite(t, session.Config{}).visitor()
	require.NoError(t, v.givePassword())
	var guesses atomic.Int32
	var requests sync.WaitGroup
	for range 8 {
		requests.Go(func() { assert.Error(t, v.giveCode(func(string) bool { guesses.Add(1); return false })) })
	}
	requests.Wait()
	assert.EqualValues(t, 1, guesses.Load())
	assert.Error(t, v.giveCode(rightCode))
}

func TestACodeThatIsLateOrCannotBeUsedUpLogsNobodyIn(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		v := newSiteInProcess(t, session.Config{}).visitor()
		require.NoError(t, v.givePassword())
		v.store.Fail(faulty.Update)
		assert.ErrorContains(t, v.giveCode(rightCode), faulty.ErrDown.Error())
		v.store.Mend()
		time.Sleep(6 * time.Minute)
		assert.ErrorContains(t, v.giveCode(rightCode), errStartAgain.Error())
		assert.Equal(t, guest, v.user())
	})
}

const needsCode session.Key[bool] = "needs-code"

func logInWithPassword(ctx context.Context, sessions *session.Manager, userID string, hasSecondFactor bool) error {
	return sessions.RegenerateOnLogin(ctx, userID, needsCode.With(hasSecondFactor))
}

// codeOK is for the handler of /code to call once it has checked the code.
func codeOK(ctx context.Context, sessions *session.Manager) error {
	return sessions.RegenerateOnLogin(ctx, sessions.From(ctx).UserID(), session.Reauth(), needsCode.With(false))
}

// requireCode takes the place of RequireLogin on every page but /code.
func requireCode(sessions *session.Manager, page http.Handler) http.Handler {
	toLogin, toCode := session.RedirectToLogin("/login"), session.RedirectToLogin("/code")
	return sessions.RequireLogin(toLogin)(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if needsCode.Or(sessions.From(r.Context()), true) {
			toCode.ServeHTTP(w, r)
			return
		}
		page.ServeHTTP(w, r)
	}))
}

func TestALoginThatNeedsACodeOpensNoPageWithoutIt(t *testing.T) {
	t.Parallel()
	site := newSite(t, session.Config{})
	const toCode, toLogin = "/code?next=%2Fmail", "/login?next=%2Fmail"
	site.mux.Handle("/mail", requireCode(site.sessions, says("the mail")))
	afterPassword := func(hasSecondFactor bool) *person {
		v := site.visitor()
		require.NoError(t, v.run(func(r *http.Request, _ *session.Session) error {
			return logInWithPassword(r.Context(), site.sessions, "alice", hasSecondFactor)
		}))
		return v
	}
	code := func(r *http.Request, _ *session.Session) error { return codeOK(r.Context(), site.sessions) }

	site.store.Fail(faulty.Update) // the mark needs no second write
	alice := afterPassword(true)
	assert.Equal(t, "the mail", afterPassword(false).Get("/mail").Text)
	assert.Error(t, alice.run(code))
	site.store.Mend()
	assert.Equal(t, toCode, alice.Get("/mail").Header.Get("Location"))
	assert.Equal(t, toCode, site.loggedIn("alice").Get("/mail").Header.Get("Location"), "a login that forgot the mark")
	assert.Equal(t, toLogin, site.visitor().Get("/mail").Header.Get("Location"))

	require.NoError(t, alice.run(site.confirm))
	assert.Equal(t, toCode, alice.Get("/mail").Header.Get("Location"), "the password, given twice")

	thief := alice.copy()
	require.NoError(t, alice.run(code))
	assert.Equal(t, "the mail", alice.Get("/mail").Text)
	assert.Equal(t, toLogin, thief.Get("/mail").Header.Get("Location"))
}
