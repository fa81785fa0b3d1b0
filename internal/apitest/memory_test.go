package apitest

import (
	"fmt"
	"net/http"
	"runtime"
	"strings"
	"testing"
	"testing/synctest"
	"time"
	"weak"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

// A smallStore has room for four records of one unit.
type smallStore struct {
	*session.MemoryStore
	t *testing.T
}

const unit = 10_000

func newSmallStore(t *testing.T) smallStore {
	return smallStore{session.NewMemoryStore(session.MemoryConfig{MaxBytes: 4.5 * unit}), t}
}

func sized(id, userID string, size int, life time.Duration) session.Record {
	at := time.Now().Add(life)
	return session.Record{ID: id, UserID: userID, Version: 1, Data: make([]byte, size), ExpiresAt: at, Deadline: at}
}

func (s smallStore) add(id, userID string, units int) error {
	return s.Create(s.t.Context(), sized(id, userID, units*unit, time.Hour))
}

func (s smallStore) grow(id, userID string, units int) error {
	r := sized(id, userID, units*unit, time.Hour)
	r.Version = 2
	return s.Update(s.t.Context(), r, 1)
}

// holds returns which of the one-letter IDs are stored, and uses them in that order.
func (s smallStore) holds(ids string) string {
	return strings.Map(func(id rune) rune {
		if _, err := s.Get(s.t.Context(), string(id)); err != nil {
			return -1
		}
		return id
	}, ids)
}

func TestAFullMemoryStore(t *testing.T) {
	fill := func(t *testing.T) smallStore {
		s := newSmallStore(t)
		require.NoError(t, s.add("U", "alice", 1))
		for _, id := range []string{"a", "b", "c"} {
			require.NoError(t, s.add(id, "", 1))
		}
		return s
	}
	t.Run("drops the least recently used anonymous sessions", func(t *testing.T) {
		s := fill(t)
		s.holds("a")
		require.NoError(t, s.add("V", "bob", 1))
		assert.Equal(t, "UVac", s.holds("UVabc"))
		require.NoError(t, s.grow("a", "", 2))
		assert.Equal(t, "UVa", s.holds("UVabc"))
	})
	t.Run("never drops a logged-in one, nor any in vain", func(t *testing.T) {
		s := fill(t)
		assert.ErrorIs(t, s.add("V", "bob", 4), session.ErrStoreFull)
		assert.ErrorIs(t, s.add("d", "", 4), session.ErrStoreFull)
		assert.ErrorIs(t, s.grow("a", "", 4), session.ErrStoreFull)
		assert.ErrorIs(t, s.grow("U", "alice", 5), session.ErrStoreFull)
		assert.Equal(t, "Uabc", s.holds("UVabcd"))
	})
	t.Run("has room again after a deletion", func(t *testing.T) {
		s := fill(t)
		require.NoError(t, s.Delete(t.Context(), "U"))
		require.NoError(t, s.add("V", "bob", 4))
		require.NoError(t, s.DeleteAll(t.Context()))
		require.NoError(t, s.add("W", "carol", 4))
	})
	bubble(t, "frees all expired records before it drops a live one", func(t *testing.T) {
		s := newSmallStore(t)
		require.NoError(t, s.add("a", "", 1))
		for i := range 120 {
			require.NoError(t, s.Create(t.Context(), sized(fmt.Sprint(i), "alice", 0, time.Minute)))
		}
		time.Sleep(time.Minute)
		require.NoError(t, s.add("V", "bob", 3))
		assert.Equal(t, "Va", s.holds("Va"))
	})
	t.Run("is answered with 503", func(t *testing.T) {
		a := newApp(t, session.Config{Store: newSmallStore(t)})
		assert.Equal(t, http.StatusServiceUnavailable, set(a, browser{}, note, strings.Repeat("x", 5*unit)).status)
	})
}

func TestAMemoryStoreFreesExpiredRecordsThatNobodyAsksFor(t *testing.T) {
	// The bubble would also report a goroutine that the store left running.
	synctest.Test(t, func(t *testing.T) {
		s := session.NewMemoryStore(session.MemoryConfig{})
		require.NoError(t, s.Create(t.Context(), sized("later", "bob", unit, time.Hour)))
		r := sized("sooner", "alice", unit, time.Minute)
		data := weak.Make(&r.Data[0])
		require.NoError(t, s.Create(t.Context(), r))
		runtime.GC()
		require.NotNil(t, data.Value())

		time.Sleep(time.Minute)
		_, err := s.Get(t.Context(), "later")
		require.NoError(t, err)
		runtime.GC()
		assert.Nil(t, data.Value())
		runtime.KeepAlive(s)
	})
}

func TestAMemoryStoreHidesExpiredRecordsThatItHasNotFreedYet(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := session.NewMemoryStore(session.MemoryConfig{})
		for i := range 1000 {
			require.NoError(t, s.Create(t.Context(), sized(fmt.Sprint(i), "alice", 0, time.Duration(i+1)*time.Second)))
		}
		time.Sleep(time.Hour)
		_, err := s.Get(t.Context(), "999")
		assert.ErrorIs(t, err, session.ErrNotFound)
	})
}
