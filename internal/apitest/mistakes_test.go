package apitest

import (
	"bytes"
	"crypto/rand"
	"encoding/base64"
	"encoding/hex"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/session/session"
	"github.com/session/session/sessiontest"
)

// expectWarning checks that the log is one line that names the setting, or is empty for "".
func (a *app) expectWarning(setting string, context any) {
	a.t.Helper()
	if setting == "" {
		assert.Empty(a.t, a.logged(), context)
	} else if assert.Contains(a.t, a.logged(), setting, context) {
		assert.Equal(a.t, 1, strings.Count(a.logged(), "\n"), a.logged())
	}
}

func TestNewLogsASettingThatLooksLikeAMistake(t *testing.T) {
	keys := func(key string) session.Config { return session.Config{SigningKeys: [][]byte{testKey, []byte(key)}} }
	path := func(cookie, device string) session.Config {
		return session.Config{Cookie: session.CookieConfig{Path: cookie}, DevicePath: device, BindDevices: true}
	}
	for i, tc := range []struct {
		cfg  session.Config
		want string
	}{
		{session.Config{}, ""},
		{session.Config{Lifetime: time.Minute, StoreTimeout: time.Second}, ""},
		{session.Config{StoreTimeout: 500 * time.Millisecond}, ""},
		{session.Config{StoreTimeout: 10 * time.Millisecond}, ""},
		{session.Config{StoreTimeout: 86_400_000}, "Config.StoreTimeout"},
		{session.Config{IdleTimeout: -1}, ""},
		{session.Config{IdleTimeout: 7 * day, Lifetime: 7 * day, RememberGuests: day}, ""},
		{session.Config{Lifetime: 30 * 86400}, "Config.Lifetime"},
		{session.Config{IdleTimeout: 30 * 86400 * 1000}, "Config.IdleTimeout"},
		{session.Config{StoreTimeout: 5_000_000}, "Config.StoreTimeout"},
		{session.Config{RememberGuests: 30}, "Config.RememberGuests"},
		{session.Config{IdleTimeout: 7 * day}, "raise Lifetime"},
		{keys(strings.Repeat("\x00", 32)), "Config.SigningKeys[1]"},
		{keys(strings.Repeat("hunter2", 5)), "Config.SigningKeys[1]"},
		{keys("abcdefghijklmnopqrstuvwxyz123456"), "Config.SigningKeys[1]"},
		{keys("hunter2" + strings.Repeat(" ", 25)), "Config.SigningKeys[1]"},
		{keys("my-hunter2-Secret-key-of-32-bytes"), "Config.SigningKeys[1]"},
		{path("/wiki", "/wiki/device"), ""},
		{path("/wiki", "/wi"), ""},
		{path("/wiki/", ""), "Config.Cookie.Path"},
		{path("", "/"), "Config.DevicePath"},
		{path("/wiki", "/wiki/"), "Config.DevicePath"},
		{path("/apps/wiki", "/apps"), "Config.DevicePath"},
	} {
		a := newApp(t, tc.cfg)
		a.expectWarning(tc.want, i)
		assert.NotContains(t, a.logged(), "hunter2")
	}
}

func TestARandomKeyIsNotTakenForAMistake(t *testing.T) {
	var cfg session.Config
	for range 20 {
		key := make([]byte, 32)
		_, _ = rand.Read(key)
		cfg.SigningKeys = append(cfg.SigningKeys, key, hex.AppendEncode(nil, key[:16]), base64.StdEncoding.AppendEncode(nil, key))
	}
	newApp(t, cfg).expectWarning("", nil)
}

func TestADurationArgumentThatLooksWrongIsLoggedOnce(t *testing.T) {
	watch := func(every time.Duration) func(*call) {
		return func(c *call) { _, cancel := c.Watch(c.ctx, every); cancel() }
	}
	login := func(opts ...session.LoginOption) func(*call) {
		return func(c *call) { c.ok(c.RegenerateOnLogin(c.ctx, "alice", opts...)) }
	}
	for i, tc := range []struct {
		f    func(*call)
		want string
	}{
		{func(c *call) { c.RequireRecentLogin(300, nil) }, "RequireRecentLogin"},
		{func(c *call) { c.RequireRecentLogin(time.Second, nil) }, ""},
		{watch(time.Millisecond), "Watch"},
		{watch(time.Second), ""},
		{watch(250 * time.Millisecond), ""},
		{login(session.Idle(30 * day)), "add Remember"},
		{login(session.Idle(30*day), session.Remember(90*day)), ""},
	} {
		a := newApp(t, session.Config{})
		a.do(browser{}, tc.f)
		a.do(browser{}, tc.f)
		a.expectWarning(tc.want, i)
	}
}

// visitTwice serves a request with those header names and values, behind a StripPrefix.
func (a *app) visitTwice(method, url string, header []string, f func(*call)) {
	for range 2 {
		r := httptest.NewRequest(method, url, nil)
		for i := 0; i < len(header); i += 2 {
			r.Header.Set(header[i], header[i+1])
		}
		r.URL.Path = strings.TrimPrefix(r.URL.Path, "/wiki")
		a.handler(f, nil).ServeHTTP(httptest.NewRecorder(), r)
	}
}

func TestACookieThatWillNotComeBackIsLoggedOnce(t *testing.T) {
	domain, path := session.CookieConfig{Domain: "example.test"}, session.CookieConfig{Path: "/wiki"}
	for _, tc := range []struct {
		cookie session.CookieConfig
		url    string
		header []string
		want   string
	}{
		{domain, "https://example.test:8443/", nil, ""},
		{session.CookieConfig{Domain: ".Example.test"}, "https://a.b.EXAMPLE.test/", nil, ""},
		{domain, "https://backend/", []string{"X-Forwarded-Host", "www.example.test, inner"}, ""},
		{domain, "https://backend/", []string{"Forwarded", `for=192.0.2.1; host="www.example.test"`}, ""},
		{domain, "https://backend/", []string{"Origin", "https://www.example.test", "Sec-Fetch-Site", "same-origin"}, ""},
		{domain, "https://backend/", []string{"Cookie", "__Secure-session=old"}, ""},
		{domain, "https://notexample.test/", nil, "Cookie.Domain"},
		{domain, "https://backend.example.test/", []string{"X-Forwarded-Host", "other.test"}, "Cookie.Domain"},
		{domain, "https://localhost/", nil, "Cookie.Domain"},
		{domain, "https://other.test/", []string{"Referer", "https://example.test/", "Sec-Fetch-Site", "cross-site"}, "Cookie.Domain"},
		{session.CookieConfig{Domain: "test"}, "https://example.test/", nil, "Cookie.Domain"},
		{path, "https://app.test/wiki", nil, ""},
		{path, "https://app.test/wiki/login?next=/", nil, ""},
		{path, "https://app.test/login", []string{"X-Forwarded-Prefix", "/wiki"}, ""},
		{path, "https://app.test/login", []string{"Referer", "https://app.test/wiki/login"}, ""},
		{path, "https://app.test/login", nil, "Cookie.Path"},
		{path, "https://app.test/wikipedia", nil, "Cookie.Path"},
	} {
		for _, issue := range []func(*call){
			func(c *call) { c.ok(note.Set(c.load(), "x")) },
			func(c *call) { c.ok(c.RegenerateOnLogin(c.ctx, "alice")) },
		} {
			a := newApp(t, session.Config{Cookie: tc.cookie})
			sessiontest.Login(t, a.Manager, "alice")
			a.visitTwice(http.MethodGet, tc.url, tc.header, func(c *call) { c.load() })
			a.expectWarning("", "no browser got a cookie")
			a.visitTwice(http.MethodGet, tc.url, tc.header, issue)
			a.expectWarning(tc.want, tc)
		}
	}
}

func TestAFirstWriteThatSameSiteMayTurnIntoALogoutIsLoggedOnce(t *testing.T) {
	const lax, strict, none = http.SameSiteLaxMode, http.SameSiteStrictMode, http.SameSiteNoneMode
	write := func(c *call) { c.ok(note.Set(c.load(), "x")) }
	for i, tc := range []struct {
		mode               http.SameSite
		method, site, kind string
		f                  func(*call)
		want               string
	}{
		{strict, "GET", "cross-site", "navigate", write, "SameSite"},
		{lax, "POST", "cross-site", "navigate", write, "SameSite"},
		{lax, "POST", "cross-site", "navigate", func(c *call) { notices.Add(c.load(), "paid") }, "SameSite"},
		{lax, "GET", "cross-site", "navigate", write, ""},
		{none, "POST", "cross-site", "navigate", write, ""},
		{strict, "GET", "same-site", "navigate", write, ""},
		{strict, "GET", "cross-site", "cors", write, ""},
		{lax, "POST", "cross-site", "navigate", func(c *call) { write(c); c.ok(c.RegenerateOnLogin(c.ctx, "alice")) }, ""},
	} {
		a := newApp(t, session.Config{Cookie: session.CookieConfig{SameSite: tc.mode}})
		a.visitTwice(tc.method, "https://app.test/", []string{"Sec-Fetch-Site", tc.site, "Sec-Fetch-Mode", tc.kind}, tc.f)
		a.expectWarning(tc.want, i)
	}
}

func TestAFieldThatJSONDropsIsLoggedOnceForEachType(t *testing.T) {
	type basket struct{ item string }
	const key session.Key[[]basket] = "basket"
	full := []basket{{}, {"private"}}
	for name, store := range map[string]func(*call, []basket){
		"Set":  func(c *call, v []basket) { c.ok(key.Set(c.load(), v)) },
		"With": func(c *call, v []basket) { c.ok(c.RegenerateOnLogin(c.ctx, "alice", key.With(v))) },
		"Add":  func(c *call, v []basket) { session.Flash[[]basket](key).Add(c.load(), v) },
		"Update": func(c *call, v []basket) {
			_, err := key.Update(c.ctx, c.load(), func([]basket) ([]basket, error) { return v, nil })
			c.ok(err)
		},
	} {
		a := newApp(t, session.Config{})
		a.do(browser{}, func(c *call) { store(c, full[:1]) })
		a.expectWarning("", name)
		a.do(browser{}, func(c *call) { store(c, full); store(c, full) })
		a.expectWarning("key=basket type=apitest.basket field=item", name)
		assert.NotContains(t, a.logged(), "private")

		set(a, browser{}, "other", struct{ buffer *bytes.Buffer }{new(bytes.Buffer)})
		assert.Contains(t, a.logged(), "field=buffer")
	}
}
