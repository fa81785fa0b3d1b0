package main

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestANewLoginDisplacesTheOldestOfTooMany(t *testing.T) {
	b := newWorld(t).browser()
	longest := "/" + strings.Repeat("a", maxReturnLen-1)
	var started []string
	for range maxPending + 1 {
		started = append(started, b.start("/login?next="+longest))
	}
	require.Len(t, b.Cookies(), maxPending)
	b.assertRefused(b.Get(b.signIn(started[0], "alice")), errNotStarted)

	size := 0
	for _, c := range b.Cookies() {
		size += len(c.String() + "; ")
	}
	assert.Less(t, size, 8<<10)
	for _, authURL := range started[1:] {
		assert.Equal(t, longest, b.Get(b.signIn(authURL, "alice")).Location)
	}
}

func TestTheNextLoginTrimsThoseThatStartedAtOnce(t *testing.T) {
	b := newWorld(t).browser()
	for range 2 * maxPending {
		b.SetCookies(b.browser().Get("/login").Cookies)
	}
	require.Len(t, b.Cookies(), 2*maxPending)
	b.start("/account")
	assert.Len(t, b.Cookies(), maxPending)
}

func TestAPendingLoginOpensOnlyInTimeAndUnderItsOwnState(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		pending, w := newPendingLogins(), httptest.NewRecorder()
		state, err := pending.add(w, httptest.NewRequest(http.MethodGet, "/", nil), pendingLogin{Nonce: "n"})
		require.NoError(t, err)
		assert.Equal(t, "private, no-store", w.Header().Get("Cache-Control"))
		c := w.Result().Cookies()[0]
		assert.True(t, c.HttpOnly && c.Secure)
		opens := func(state, value string) bool {
			r := httptest.NewRequest(http.MethodGet, "/", nil)
			r.AddCookie(&http.Cookie{Name: pendingPrefix + state, Value: value})
			_, err := pending.take(httptest.NewRecorder(), r, state)
			return err == nil
		}

		time.Sleep(pendingFor - time.Second)
		assert.True(t, opens(state, c.Value))
		assert.False(t, opens("another", c.Value))
		assert.False(t, opens(state, c.Value[4:]))
		time.Sleep(2 * time.Second)
		assert.False(t, opens(state, c.Value))
	})
}
