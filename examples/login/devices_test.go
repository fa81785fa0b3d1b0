package main

import (
	"net/url"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const firefoxOnWindows = "Mozilla/5.0 (Windows NT 10.0; Win64; x64; rv:140.0) Gecko/20100101 Firefox/140.0"

func TestDevicesAreNamedAsPeopleNameThem(t *testing.T) {
	for _, tc := range []struct{ want, userAgent string }{
		{"Firefox on Windows", firefoxOnWindows},
		{"Firefox on Linux", "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0"},
		{"Safari on iOS", "Mozilla/5.0 (iPhone; CPU iPhone OS 18_6 like Mac OS X) AppleWebKit/605.1.15 (KHTML, like Gecko) Version/18.6 Mobile/15E148 Safari/604.1"},
		{"Chrome on Android", "Mozilla/5.0 (Linux; Android 10; K) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Mobile Safari/537.36"},
		{"Edge on Windows", "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36 Edg/140.0.0.0"},
		{"curl/8.5.0", "curl/8.5.0"},
		{"ブラウザ (", "ブラウザ ("},
		{"Unknown browser", ""},
	} {
		assert.Equal(t, tc.want, deviceName(tc.userAgent))
	}
}

// copyOf returns another browser that has v's cookies.
func copyOf(v visitor) visitor {
	other := visitor{v.Copy()}
	other.UserAgent = firefoxOnWindows
	return other
}

func TestAnotherDevicesCopiedCookieIsShownAndCanBeEnded(t *testing.T) {
	withSite(t, func(t *testing.T, s *site) {
		phone := s.login("alice")
		devices, err := s.sessions.List(t.Context(), "alice")
		require.NoError(t, err)
		laptop, copied := s.login("alice"), copyOf(phone)
		require.NotContains(t, laptop.get("/account"), "Also used by")

		require.True(t, copied.loggedIn())
		account := laptop.get("/account")
		assert.Contains(t, account, "Also used by <bdi>Firefox on Windows")
		assert.Contains(t, account, "End this session")
		assert.NotContains(t, account, `id="login-again"`)

		assert.NotContains(t, laptop.post("/devices/end", "id="+url.QueryEscape(devices[0].ID)), "Also used by")
		assert.False(t, copied.loggedIn())
	})
}

func TestACopyOfARecentLoginCannotEndTheOwnersOtherDevices(t *testing.T) {
	withSite(t, func(t *testing.T, s *site) {
		phone, laptop := s.login("alice"), s.login("alice")
		assert.Contains(t, copyOf(laptop).post("/devices/end-others", ""), "Enter your password again")
		assert.True(t, phone.loggedIn())
	})
}
