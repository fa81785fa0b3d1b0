package migrating_test

import (
	"testing"

	"github.com/gin-contrib/sessions/cookie"
	gorilla "github.com/gorilla/sessions"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

func TestAShortKeyThatACookieStoreAcceptsIsRefused(t *testing.T) {
	x, short := newComparison(t, newSCS()), newKey()[:31]
	x.gorilla, x.gin = gorilla.NewCookieStore(short), cookie.NewStore(short)
	x.logIn()
	assert.Equal(t, all("alice"), x.users())

	_, err := session.New(session.Config{SigningKeys: [][]byte{short}})
	assert.ErrorContains(t, err, "32")
}

func TestWithoutADatabaseOnlyTheCookieStoresSurviveARestart(t *testing.T) {
	x, key := newComparison(t, newSCS()), newKey()
	start := func() {
		x.scs, x.gorilla, x.gin = newSCS(), gorilla.NewCookieStore(key), cookie.NewStore(key)
		x.ours = newManager(t, session.Config{SigningKeys: [][]byte{key}})
	}
	start()
	x.logIn()
	require.Equal(t, all("alice"), x.users())
	start()
	assert.Equal(t, inCookieStores("alice"), x.users())
}
