package recipes_test

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"log"
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	_ "modernc.org/sqlite"

	"github.com/session/session"
	"github.com/session/session/integration/internal/faulty"
)

type user struct {
	ID       string
	Stamp    string // changes with the password
	Disabled bool
}

const stamp session.Key[string] = "stamp"

// logInUser is for the login handler to call. u must come from the same
// query as the password hash that it checked.
func logInUser(ctx context.Context, sessions *session.Manager, u *user) error {
	return sessions.RegenerateOnLogin(ctx, u.ID, stamp.With(u.Stamp))
}

// A userFinder reads your database. It returns sql.ErrNoRows if there is no such user.
type userFinder func(ctx context.Context, id string) (*user, error)

type userKey struct{}

// withUser loads the session's user, or logs out one who may no longer come in.
func withUser(sessions *session.Manager, find userFinder, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ctx := r.Context()
		if s := sessions.From(ctx); s.UserID() != "" {
			u, err := find(ctx, s.UserID())
			if err == nil && !u.Disabled && u.Stamp == stamp.Or(s, "") {
				r = r.WithContext(context.WithValue(ctx, userKey{}, u))
			} else if err == nil || errors.Is(err, sql.ErrNoRows) {
				err = sessions.Logout(ctx)
			}
			if err != nil {
				log.Print(err)
				http.Error(w, "try again", http.StatusServiceUnavailable)
				return
			}
		}
		next.ServeHTTP(w, r)
	})
}

// currentUser returns the user that the request came with, or nil for a guest.
func currentUser(ctx context.Context) *user {
	u, _ := ctx.Value(userKey{}).(*user)
	return u
}

// accounts is a site with a table of users, which withUser reads.
type accounts struct {
	*site
	db *sql.DB
}

// newAccounts has alice, bob and admin. They were there before the stamp's column was.
func newAccounts(t *testing.T) *accounts {
	db, err := sql.Open("sqlite", ":memory:")
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, db.Close()) })
	db.SetMaxOpenConns(1) // each connection would have a database of its own
	a := &accounts{newSiteInProcess(t, session.Config{}), db}
	a.exec(`CREATE TABLE users (id TEXT PRIMARY KEY, disabled BOOLEAN NOT NULL DEFAULT FALSE)`)
	a.exec(`INSERT INTO users (id) VALUES ('alice'), ('bob'), ('admin')`)
	a.exec(codeBlock(t, "accounts.md", "sql", "ALTER TABLE"))

	a.mux.Handle("GET /private", a.sessions.RequireLogin(nil)(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		says("for "+currentUser(r.Context()).ID).ServeHTTP(w, r)
	})))
	a.handler = a.sessions.Preload(withUser(a.sessions, a.find, a.mux))
	a.listen()
	return a
}

func (a *accounts) exec(statement string, args ...any) {
	_, err := a.db.Exec(statement, args...)
	assert.NoError(a.t, err)
}

func (a *accounts) find(ctx context.Context, id string) (*user, error) {
	u := &user{ID: id}
	if err := a.db.QueryRowContext(ctx, `SELECT stamp, disabled FROM users WHERE id = ?`, id).Scan(&u.Stamp, &u.Disabled); err != nil {
		return nil, err
	}
	return u, nil
}

// row is what a login handler reads beside the password hash.
func (a *accounts) row(id string) *user {
	u, err := a.find(a.t.Context(), id)
	require.NoError(a.t, err)
	return u
}

// resetPassword changes the stamp, and tells the session store nothing.
func (a *accounts) resetPassword(id string) {
	a.exec(`UPDATE users SET stamp = ? WHERE id = ?`, rand.Text(), id)
}

func (a *accounts) logInAsRow(u *user) step {
	return func(r *http.Request, _ *session.Session) error { return logInUser(r.Context(), a.sessions, u) }
}

func (a *accounts) member(id string) *person {
	v := a.visitor()
	require.NoError(a.t, v.run(a.logInAsRow(a.row(id))))
	return v
}

// shutOuts are the changes to the database that must end alice's sessions.
var shutOuts = map[string]string{
	"deleted":                          `DELETE FROM users WHERE id = 'alice'`,
	"disabled":                         `UPDATE users SET disabled = TRUE WHERE id = 'alice'`,
	"a new password":                   `UPDATE users SET stamp = 'new' WHERE id = 'alice'`,
	"her ID is given to a new account": `REPLACE INTO users (id, stamp) VALUES ('alice', 'other')`,
}

func TestAUserWhoMayNoLongerComeInIsLoggedOutAndNobodyElse(t *testing.T) {
	t.Parallel()
	for name, statement := range shutOuts {
		t.Run(name, func(t *testing.T) {
			a := newAccounts(t)
			a.resetPassword("alice")
			alice, bob := a.member("alice"), a.member("bob")
			require.Equal(t, "for alice", alice.Get("/private").Text)

			a.exec(statement)
			assert.Equal(t, http.StatusUnauthorized, alice.Get("/private").StatusCode)
			assert.Equal(t, "for bob", bob.Get("/private").Text)
			list, err := a.sessions.List(t.Context(), "alice")
			require.NoError(t, err)
			assert.Empty(t, list)
		})
	}
}

func TestAUserWhoCannotBeLoggedOutIsNotLetIn(t *testing.T) {
	t.Parallel()
	for name, statement := range shutOuts {
		t.Run(name, func(t *testing.T) {
			a := newAccounts(t)
			alice := a.member("alice")
			a.exec(statement)
			a.store.Fail(faulty.Delete)
			assertTryAgain(t, alice.Get("/user"))
			a.store.Mend()
			assert.Equal(t, guest, alice.user())
		})
	}
}

func TestAUserDatabaseThatFailsLetsNobodyInAndLogsNobodyOut(t *testing.T) {
	t.Parallel()
	a := newAccounts(t)
	alice := a.member("alice")
	a.exec(`ALTER TABLE users RENAME TO away`)
	assertTryAgain(t, alice.Get("/user"))
	assert.Equal(t, guest, a.visitor().user(), "a guest needs no user database")

	a.exec(`ALTER TABLE away RENAME TO users`)
	assert.Equal(t, "for alice", alice.Get("/private").Text)
}

func TestASessionWithoutAStampLastsUntilThePasswordFirstChanges(t *testing.T) {
	t.Parallel()
	a := newAccounts(t)
	older := a.loggedIn("alice")
	assert.Equal(t, "for alice", older.Get("/private").Text)
	a.resetPassword("alice")
	assert.Equal(t, guest, older.user())
	assert.Equal(t, guest, a.loggedIn("alice").user(), "a login that forgot the stamp")
}

func TestALoginThatCheckedTheOldPasswordOpensNothing(t *testing.T) {
	t.Parallel()
	a := newAccounts(t)
	a.resetPassword("alice")
	checked, late := a.row("alice"), a.visitor()
	a.resetPassword("alice")
	require.NoError(t, late.run(a.logInAsRow(checked)))
	assert.Equal(t, guest, late.user())
}

func TestABrowserWithAnOldStampCanLogInAtOnce(t *testing.T) {
	t.Parallel()
	a := newAccounts(t)
	alice := a.member("alice")
	a.resetPassword("alice")
	require.NoError(t, alice.run(a.logInAsRow(a.row("alice"))))
	assert.Equal(t, "for alice", alice.Get("/private").Text)
}

func TestAskingForThePasswordAgainKeepsTheStampAndGainsNoNewerOne(t *testing.T) {
	t.Parallel()
	a := newAccounts(t)
	a.resetPassword("alice")
	alice := a.member("alice")
	require.NoError(t, alice.run(a.confirm))
	assert.Equal(t, "alice", alice.user())

	require.NoError(t, alice.run(func(r *http.Request, s *session.Session) error {
		a.resetPassword("alice")
		return a.confirm(r, s)
	}))
	assert.Equal(t, guest, alice.user())
}

func TestAnImpersonationGoesByTheAdminsStamp(t *testing.T) {
	t.Parallel()
	a := newAccounts(t)
	i := impersonation{a.sessions, func(string, string) bool { return true }}
	a.resetPassword("admin")
	admin := a.member("admin")
	require.NoError(t, admin.run(func(r *http.Request, _ *session.Session) error { return i.start(r.Context(), "alice") }))

	a.resetPassword("alice")
	assert.Equal(t, "for admin", admin.Get("/private").Text)
	assert.True(t, read(admin, actingAs.Has))
	a.resetPassword("admin")
	assert.False(t, read(admin, actingAs.Has))
}

func TestAnAccountThatIsEnabledAgainHasNoOldSessionIfItsStampChanged(t *testing.T) {
	t.Parallel()
	a := newAccounts(t)
	alice, bob := a.member("alice"), a.member("bob")
	a.exec(`UPDATE users SET disabled = TRUE`)
	a.resetPassword("alice")
	a.exec(`UPDATE users SET disabled = FALSE`)
	assert.Equal(t, guest, alice.user())
	assert.Equal(t, "bob", bob.user(), "the new stamp would not be needed")
}
