package recipes_test

import (
	"context"
	"net/http"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/integration/internal/faulty"
)

var shopConfig = session.Config{RememberGuests: 14 * 24 * time.Hour}

const cart session.Key[[]string] = "cart"

func addToCart(ctx context.Context, s *session.Session, item string) error {
	_, err := cart.Update(ctx, s, func(items []string) ([]string, error) {
		return append(items, item), nil
	})
	return err
}

func logInWithCart(ctx context.Context, sessions *session.Manager, userID string) error {
	return sessions.RegenerateOnLogin(ctx, userID, session.Carry(cart))
}

func (v *person) add(item string) error {
	return v.run(func(r *http.Request, s *session.Session) error { return addToCart(r.Context(), s, item) })
}

func (v *person) cart() []string {
	return read(v, func(s *session.Session) []string { return cart.Or(s, nil) })
}

func TestAGuestsCartLastsTwoWeeksFromItsFirstItem(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		v := newSiteInProcess(t, shopConfig).visitor()
		first := v.Post(v.route(func(r *http.Request, s *session.Session) error { return addToCart(r.Context(), s, "tea") }))
		assert.Equal(t, 14*day, time.Duration(first.Cookies()[0].MaxAge)*time.Second)
		time.Sleep(13 * day)
		require.NoError(t, v.add("milk"))
		assert.Equal(t, []string{"tea", "milk"}, v.cart())
		time.Sleep(day)
		assert.Empty(t, v.cart())
	})
}

func TestACartSurvivesAFailedWriteAndAFailedLoginAndThenEndsWithTheLogin(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		v := newSiteInProcess(t, shopConfig).visitor()
		login := func(r *http.Request, _ *session.Session) error {
			return logInWithCart(r.Context(), v.sessions, "alice")
		}
		require.NoError(t, v.add("tea"))
		v.store.Fail(faulty.Update)
		assert.Error(t, v.add("milk"))
		assert.Error(t, v.run(login))
		v.store.Mend()
		assert.Equal(t, guest, v.user())

		require.NoError(t, v.run(login))
		assert.Equal(t, "alice", v.user())
		assert.Equal(t, []string{"tea"}, v.cart())
		time.Sleep(31 * time.Minute)
		assert.Empty(t, v.cart())
	})
}

func TestItemsAddedAtOnceAllReachTheCart(t *testing.T) {
	t.Parallel()
	v := newSite(t, shopConfig).visitor()
	require.NoError(t, v.add("tea"))
	var requests sync.WaitGroup
	for range 8 {
		requests.Go(func() { assert.NoError(t, v.add("milk")) })
	}
	requests.Wait()
	assert.Len(t, v.cart(), 9)
}
