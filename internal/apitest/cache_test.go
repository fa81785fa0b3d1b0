package apitest

import (
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

func TestCacheHeaders(t *testing.T) {
	a := newApp(t, session.Config{})
	user, _ := a.loggedIn("alice")
	load := func(c *call) { c.load() }
	for name, tc := range map[string]struct {
		b                  browser
		f                  func(*call)
		vary, cache        string
		wantVary, wantRule string
	}{
		"anonymous":             {browser{}, load, "", "", "Cookie", ""},
		"logged in":             {user, load, "Accept", "", "Accept, Cookie", "private, no-store"},
		"the handler's choice":  {user, load, "accept, cookie", "private", "accept, cookie", "private"},
		"varies by everything":  {user, load, "*", "", "*", "private, no-store"},
		"a new cookie":          {browser{}, func(c *call) { c.ok(note.Set(c.load(), "x")) }, "", "public", "Cookie", "private, no-store"},
		"a login":               {browser{}, func(c *call) { c.ok(c.RegenerateOnLogin(c.ctx, "bob")) }, "", "public", "Cookie", "private, no-store"},
		"a cookie-like variant": {browser{}, load, "X-Cookie", "max-age=5", "X-Cookie, Cookie", "max-age=5"},
	} {
		resp := a.do(tc.b, func(c *call) {
			tc.f(c)
			for name, value := range map[string]string{"Vary": tc.vary, "Cache-Control": tc.cache} {
				if value != "" {
					c.w.Header().Set(name, value)
				}
			}
		})
		assert.Equal(t, tc.wantVary, strings.Join(resp.header["Vary"], ", "), name)
		assert.Equal(t, tc.wantRule, strings.Join(resp.header["Cache-Control"], ", "), name)
	}
	assert.Equal(t, "private, no-store", a.logout(user).header.Get("Cache-Control"))
}

func TestNoHeaderLetsACacheKeepOurCookie(t *testing.T) {
	names := []string{
		"CDN-Cache-Control", "Cloudflare-Cdn-Cache-Control", "Netlify-Cdn-Cache-Control", "Vercel-Cdn-Cache-Control", "Akamai-Cache-Control",
		"X-LiteSpeed-Cache-Control", "Surrogate-Control", "edge-control", "X-Accel-Expires", "Expires", "cache-control",
	}
	a := newApp(t, session.Config{})
	b := browser{}
	respond := func(f func(*call)) http.Header {
		return a.do(b, func(c *call) {
			for _, name := range names {
				c.w.Header()[name] = []string{"max-age=600"}
			}
			f(c)
			c.w.WriteHeader(http.StatusNotModified)
		}).header
	}
	for _, f := range []func(*call){
		func(c *call) { c.ok(note.Set(c.load(), "x")) },
		func(c *call) { c.ok(c.Renew(c.ctx)) },
		func(c *call) { c.ok(c.Logout(c.ctx)) },
	} {
		h := respond(f)
		assert.Equal(t, []string{"private, no-store"}, h["Cache-Control"])
		for name, values := range h {
			assert.NotContains(t, values, "max-age=600", name)
		}
	}
	assert.Equal(t, "max-age=600", respond(func(c *call) { c.load() }).Get("Surrogate-Control"), "without a cookie it is the app's choice")
}

func TestAPageMadeFromAStoredSessionIsPrivate(t *testing.T) {
	a, guest := newApp(t, session.Config{}), browser{}
	set(a, guest, note, "1 Example Road")
	user, _ := a.loggedIn("alice")
	rule := func(b browser, f func(*call)) string {
		return a.do(b, func(c *call) { c.load(); f(c) }).header.Get("Cache-Control")
	}
	assert.Equal(t, "private", rule(guest, func(*call) {}))
	assert.Equal(t, "private", a.send("", a.Middleware(a.RequireLogin(nil)(okHandler))).header.Get("Cache-Control"), "a guard's refusal")
	for own, want := range map[string]string{"": "", "public": "600"} {
		h := a.do(user, func(c *call) {
			c.load()
			if c.w.Header().Set("X-Accel-Expires", "600"); own != "" {
				c.w.Header().Set("Cache-Control", own)
			}
		}).header
		assert.Equal(t, want, h.Get("X-Accel-Expires"), "no header outranks a rule that we chose")
	}
	for _, b := range []browser{guest, user} {
		assert.Empty(t, rule(b, func(c *call) { c.w.WriteHeader(http.StatusNotModified) }))
	}
	assert.Equal(t, "private, no-store", rule(user, func(c *call) {
		a.login(user.copy(), "alice")
		c.ok(c.Logout(c.ctx))
	}), "the page may show what the session had before it ended")
}

func TestOfTwoManagersTheStricterCacheRuleWins(t *testing.T) {
	shop, admin := newApp(t, session.Config{}), newApp(t, session.Config{Cookie: session.CookieConfig{Name: "admin"}})
	b, _ := admin.loggedIn("root")
	set(shop, b, note, "guest")
	page := http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})
	for _, h := range []http.Handler{shop.Preload(admin.Preload(page)), admin.Preload(shop.Preload(page))} {
		assert.Equal(t, "private, no-store", shop.send(b.header(), h).header.Get("Cache-Control"))
	}
}

func TestAFirstLoadAfterTheHeaderIsReportedOnce(t *testing.T) {
	a := newApp(t, session.Config{})
	b, _ := a.loggedIn("alice")
	a.do(b, func(c *call) { c.load(); c.say("Hello, "); c.load() })
	assert.Empty(t, a.logged())
	for range 2 {
		assert.Equal(t, "Hello, alice", a.do(b, func(c *call) { c.say("Hello, "); c.say(c.load().UserID()) }).body)
	}
	assert.Equal(t, 1, strings.Count(a.logged(), "Preload"))
}

func TestA304ThatSetsAnInnerManagersCookieIsNotCacheable(t *testing.T) {
	outer, inner := newApp(t, session.Config{}), newApp(t, session.Config{Cookie: session.CookieConfig{Name: "shop"}})
	b, _ := outer.loggedIn("alice")
	resp := serve(t.Context(), b, outer.Middleware(inner.handler(func(c *call) {
		_, err := outer.Load(c.ctx)
		c.ok(err)
		c.ok(note.Set(c.load(), "x"))
		c.w.WriteHeader(http.StatusNotModified)
	}, nil)))
	require.Len(t, resp.cookies, 1)
	assert.Contains(t, resp.header.Get("Cache-Control"), "no-store")
}
