package migrating_test

import (
	"context"
	"net/http"
	"strconv"
	"testing"

	gorilla "github.com/gorilla/sessions"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/sessiontest"
)

func logInUser(ctx context.Context, sessions *session.Manager, id int64) error {
	return sessions.RegenerateOnLogin(ctx, strconv.FormatInt(id, 10))
}

// currentUser returns false for a guest.
func currentUser(s *session.Session) (id int64, ok bool) {
	id, err := strconv.ParseInt(s.UserID(), 10, 64)
	return id, err == nil
}

func TestAnIntegerUserIDComesBackExactly(t *testing.T) {
	sessions := newManager(t, session.Config{})
	ctx := sessiontest.Context(t, sessions)
	_, ok := currentUser(sessions.From(ctx))
	assert.False(t, ok)

	const large = int64(1<<53 + 1) // which a float64 does not hold
	require.NoError(t, logInUser(ctx, sessions, large))
	id, ok := currentUser(sessions.From(ctx))
	assert.True(t, ok)
	assert.Equal(t, large, id)
}

func TestAnOldIntegerUserIDIsTakenOverUnlessItIsZero(t *testing.T) {
	for stored, want := range map[any]string{42: "42", int64(42): "42", uint(42): "42", 0: "", uint(0): "", "": ""} {
		a, old := newMovedApp(t), newSCS()
		a.fromSCS(old)
		a.oldLogIn = old.LoadAndSave(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			old.Put(r.Context(), "userID", stored)
		}))
		assert.Equal(t, want, a.user(a.oldBrowser(t)), "scs held %#v", stored)

		store := gorilla.NewCookieStore(newKey())
		a.fromGorilla(t, store)
		a.oldLogIn = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			s, err := store.Get(r, "session")
			require.NoError(t, err)
			s.Values["userID"] = stored
			require.NoError(t, s.Save(r, w))
		})
		assert.Equal(t, want, a.user(a.oldBrowser(t)), "gorilla held %#v", stored)
	}
}
