package migrating_test

import (
	"cmp"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/alexedwards/scs/v2"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/sessiontest"
)

func oldLogIn(w http.ResponseWriter, r *http.Request, sessions *scs.SessionManager, id, name string) {
	if err := sessions.RenewToken(r.Context()); err != nil {
		fail(w, err)
		return
	}
	sessions.Put(r.Context(), "userID", id)
	sessions.Put(r.Context(), "fullName", name)
	sessions.Put(r.Context(), "flash", "Welcome back.")
	http.Redirect(w, r, cmp.Or(sessions.GetString(r.Context(), "returnTo"), "/"), http.StatusSeeOther)
}

func TestTheOldLoginReturnsToThePage(t *testing.T) {
	sessions, w := scs.New(), httptest.NewRecorder()
	ctx, err := sessions.Load(t.Context(), "")
	require.NoError(t, err)
	sessions.Put(ctx, "returnTo", "/cart")

	oldLogIn(w, httptest.NewRequestWithContext(ctx, "POST", "/login", nil), sessions, "alice", "Alice Liddell")

	assert.Equal(t, "/cart", w.Header().Get("Location"))
	assert.Equal(t, "alice", sessions.GetString(ctx, "userID"))
	assert.Equal(t, "Alice Liddell", sessions.GetString(ctx, "fullName"))
	assert.Equal(t, "Welcome back.", sessions.PopString(ctx, "flash"))
}

const (
	returnTo session.Key[string]   = "returnTo"
	fullName session.Key[string]   = "fullName"
	notices  session.Flash[string] = "notices"
)

func logIn(w http.ResponseWriter, r *http.Request, sessions *session.Manager, id, name string) {
	if err := sessions.RegenerateOnLogin(r.Context(), id, session.Carry(returnTo), fullName.With(name)); err != nil {
		fail(w, err)
		return
	}
	s := sessions.From(r.Context())
	notices.Add(s, "Welcome back.")
	http.Redirect(w, r, returnTo.Or(s, "/"), http.StatusSeeOther)
}

func TestTheLoginReturnsToThePage(t *testing.T) {
	sessions, err := session.New(session.Config{})
	require.NoError(t, err)
	ctx, w := sessiontest.Context(t, sessions), httptest.NewRecorder()
	s := sessions.From(ctx)
	require.NoError(t, returnTo.Set(s, "/cart"))

	logIn(w, httptest.NewRequestWithContext(ctx, "POST", "/login", nil), sessions, "alice", "Alice Liddell")

	assert.Equal(t, "/cart", w.Header().Get("Location"))
	assert.Equal(t, "alice", s.UserID())
	assert.Equal(t, "Alice Liddell", fullName.Or(s, ""))
	assert.Equal(t, []string{"Welcome back."}, notices.Take(s))
}
