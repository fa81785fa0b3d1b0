package apitest

import (
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/sessiontest"
)

func TestAWrongConfigFailsInNewAndNamesTheField(t *testing.T) {
	cookie := func(c session.CookieConfig) session.Config { return session.Config{Cookie: c} }
	for _, tc := range []struct {
		cfg  session.Config
		want string
	}{
		{session.Config{SigningKeys: [][]byte{testKey[:31]}}, "SigningKeys[0] has 31 bytes"},
		{session.Config{SigningKeys: [][]byte{testKey, nil}}, "SigningKeys[1] has 0 bytes"},
		{session.Config{Store: &spyStore{}}, "SigningKeys is empty"},
		{session.Config{Store: &spyStore{}}, "openssl rand -base64 32"},
		{session.Config{Store: (*session.MemoryStore)(nil)}, "Config.Store"},
		{session.Config{Store: &session.MemoryStore{}}, "Config.Store"},
		{session.Config{Store: session.NewMemoryStore(session.MemoryConfig{MaxBytes: -1})}, "MaxBytes"},
		{session.Config{Lifetime: -time.Hour}, "Config.Lifetime"},
		{session.Config{Lifetime: 3600}, "Config.Lifetime"},
		{session.Config{IdleTimeout: 1800}, "Config.IdleTimeout"},
		{session.Config{StoreTimeout: -1}, "Config.StoreTimeout"},
		{session.Config{StoreTimeout: 5}, "Config.StoreTimeout"},
		{session.Config{MaxSize: -1}, "Config.MaxSize"},
		{session.Config{MaxPerUser: -1}, "Config.MaxPerUser"},
		{session.Config{Encryption: 3}, "Config.Encryption"},
		{session.Config{BindDevices: true, Cookie: session.CookieConfig{Domain: "example.com"}}, "Cookie.Domain"},
		{session.Config{BindDevices: true, Cookie: session.CookieConfig{Partitioned: true}}, "Cookie.Partitioned"},
		{session.Config{RememberGuests: -1}, "Config.RememberGuests"},
		{session.Config{DevicePath: "device"}, "Config.DevicePath"},
		{session.Config{DevicePath: "*"}, "Config.DevicePath"},
		{session.Config{DevicePath: "//other.example/device"}, "Config.DevicePath"},
		{session.Config{DevicePath: "https://other.example/device"}, "Config.DevicePath"},
		{session.Config{DevicePath: "/a/../device"}, "Config.DevicePath"},
		{session.Config{DevicePath: "/device?x"}, "Config.DevicePath"},
		{session.Config{DevicePath: `/a"b`}, "Config.DevicePath"},
		{cookie(session.CookieConfig{Name: "my session"}), "Config.Cookie.Name"},
		{cookie(session.CookieConfig{Name: "a;b"}), "Config.Cookie.Name"},
		{cookie(session.CookieConfig{Name: "名前"}), "Config.Cookie.Name"},
		{cookie(session.CookieConfig{Name: strings.Repeat("n", 4000)}), "Config.Cookie.Name"},
		{cookie(session.CookieConfig{Name: "session.login"}), "Config.Cookie.Name"},
		{cookie(session.CookieConfig{Name: "__Host-id", Domain: "example.com"}), "Cookie.Domain"},
		{cookie(session.CookieConfig{Name: "__Host-id", Path: "/app"}), "Cookie.Path"},
		{cookie(session.CookieConfig{Domain: "https://example.com"}), "Config.Cookie.Domain"},
		{cookie(session.CookieConfig{Domain: "example.com:8443"}), "Config.Cookie.Domain"},
		{cookie(session.CookieConfig{Path: "app"}), "Config.Cookie.Path"},
		{cookie(session.CookieConfig{Path: "/a;b"}), "Config.Cookie.Path"},
		{cookie(session.CookieConfig{SameSite: 9}), "Config.Cookie.SameSite"},
	} {
		m, err := session.New(tc.cfg)
		assert.Nil(t, m, tc.want)
		require.ErrorContains(t, err, tc.want)
		assert.True(t, strings.HasPrefix(err.Error(), "session: "), err)
	}
}

func TestNewCopiesTheKeys(t *testing.T) {
	keys := [][]byte{slices.Clone(testKey)}
	a := newApp(t, session.Config{SigningKeys: keys})
	clear(keys[0])
	b, _ := a.loggedIn("alice")
	assert.Equal(t, "alice", a.twin(session.Config{}).user(b))
}

func TestAMemoryStoreWithoutKeysGetsARandomOne(t *testing.T) {
	store := session.NewMemoryStore(session.MemoryConfig{})
	first, err := session.New(session.Config{Store: store})
	require.NoError(t, err)
	second, err := session.New(session.Config{Store: store})
	require.NoError(t, err)

	cookies := browser{cookieName: sessiontest.Login(t, first, "alice")[0].Value}.header()
	a := newApp(t, session.Config{})
	guarded := func(m *session.Manager) http.Handler { return m.Middleware(m.RequireLogin(nil)(okHandler)) }
	assert.Equal(t, http.StatusOK, a.send(cookies, guarded(first)).status)
	assert.Equal(t, http.StatusUnauthorized, a.send(cookies, guarded(second)).status)
}

func TestTheFirstKeySignsAndAllVerify(t *testing.T) {
	before := newApp(t, session.Config{})
	during := before.twin(session.Config{SigningKeys: [][]byte{otherKey, testKey}})
	after := before.twin(session.Config{SigningKeys: [][]byte{otherKey}})

	old, _ := before.loggedIn("alice")
	assert.Equal(t, "alice", during.user(old))
	assert.Empty(t, set(during, old, note, "x").cookies, "cookies are not signed again")
	assert.Empty(t, after.user(old), "a retired key opens nothing")

	recent, _ := during.loggedIn("bob")
	assert.Equal(t, "bob", after.user(recent))
	assert.Empty(t, before.user(recent))
}
