package apitest

import (
	"fmt"
	"runtime"
	"strings"
	"testing"
	"testing/synctest"
	"time"
	"unsafe"
	"weak"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

func countsOf(t *testing.T, s *session.MemoryStore) session.Counts {
	t.Helper()
	counts, err := s.Count(t.Context())
	require.NoError(t, err)
	return counts
}

func TestCountFollowsSessionsAsTheyBeginAndEnd(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := session.NewMemoryStore(session.MemoryConfig{})
		a, guest, shopper := newApp(t, session.Config{Store: store}), browser{}, browser{}
		assert.Zero(t, countsOf(t, store))

		set(a, guest, note, "tea")
		set(a, shopper, note, "jam")
		alice, _ := a.loggedIn("alice")
		set(a, alice, note, "a write adds no session")
		assert.Equal(t, session.Counts{LoggedIn: 1, Guests: 2}, countsOf(t, store))

		a.login(shopper, "bob", session.Remember(day))
		time.Sleep(10 * time.Second)
		assert.Equal(t, session.Counts{LoggedIn: 2, Guests: 1}, countsOf(t, store))

		a.logout(alice)
		assert.Equal(t, session.Counts{LoggedIn: 1, Guests: 1}, countsOf(t, store))

		time.Sleep(time.Hour)
		assert.Equal(t, session.Counts{LoggedIn: 1}, countsOf(t, store))

		require.NoError(t, a.RevokeAll(t.Context()))
		assert.Zero(t, countsOf(t, store))
	})
}

func TestCountLeavesOutExpiredRecordsThatAreNotFreedYet(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := session.NewMemoryStore(session.MemoryConfig{})
		for i := range 1000 {
			require.NoError(t, s.Create(t.Context(), sized(fmt.Sprint(i), []string{"", "alice"}[i%2], 0, time.Duration(i+1)*time.Second)))
		}
		time.Sleep(997 * time.Second)
		assert.Equal(t, session.Counts{LoggedIn: 2, Guests: 1}, countsOf(t, s))
	})
}

func TestCountLeavesOutWhatAFullStoreDroppedOrRefused(t *testing.T) {
	s := newSmallStore(t)
	require.NoError(t, s.add("a", "", 1))
	require.NoError(t, s.add("b", "", 1))
	require.NoError(t, s.add("U", "alice", 3))
	require.ErrorIs(t, s.add("V", "bob", 3), session.ErrStoreFull)
	assert.Equal(t, session.Counts{LoggedIn: 1, Guests: 1}, countsOf(t, s.MemoryStore))
}

func TestAMemoryStoreKeepsNoPartOfTheFormThatAUserIDCameFrom(t *testing.T) {
	s := session.NewMemoryStore(session.MemoryConfig{})
	form := "alice&password=" + strings.Repeat("x", 100)
	kept := weak.Make(unsafe.StringData(form))
	r := sized("U", form[:len("alice")], 0, time.Hour)
	require.NoError(t, s.Create(t.Context(), r))
	r.Version = 2
	require.NoError(t, s.Update(t.Context(), r, 1))
	_, err := s.List(t.Context(), r.UserID)
	require.NoError(t, err)

	runtime.GC()
	assert.Nil(t, kept.Value())
	runtime.KeepAlive(s)
}
