package apitest

import (
	"io"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

func TestTheCookieIsAlwaysSecureAndIsDeletedAsItWasSet(t *testing.T) {
	for _, tc := range []struct {
		cfg              session.CookieConfig
		name, scope, end string
	}{
		{session.CookieConfig{}, "__Host-session", "Path=/", "SameSite=Lax"},
		{session.CookieConfig{Name: "id", Path: "/", SameSite: http.SameSiteDefaultMode}, "__Host-id", "Path=/", "SameSite=Lax"},
		{session.CookieConfig{Name: "__Host-id", SameSite: http.SameSiteStrictMode}, "__Host-id", "Path=/", "SameSite=Strict"},
		{session.CookieConfig{Name: "__Secure-id"}, "__Secure-id", "Path=/", "SameSite=Lax"},
		{session.CookieConfig{Domain: "example.com"}, "__Secure-session", "Path=/; Domain=example.com", "SameSite=Lax"},
		{session.CookieConfig{Path: "/app"}, "__Secure-session", "Path=/app", "SameSite=Lax"},
		{session.CookieConfig{SameSite: http.SameSiteNoneMode, Partitioned: true}, "__Host-session", "Path=/", "SameSite=None; Partitioned"},
	} {
		a := newApp(t, session.Config{Cookie: tc.cfg, LoginSecret: true})
		b := browser{}
		resp := a.do(b, func(c *call) { c.ok(c.RegenerateOnLogin(c.ctx, "alice")) },
			withHeader("X-Forwarded-Proto", "http"), func(r *http.Request) { r.Host = "example.com" })

		var issued, deleted []string
		for _, name := range []string{tc.name, tc.name + ".login"} {
			issued = append(issued, name+"="+b[name]+"; "+tc.scope+"; HttpOnly; Secure; "+tc.end)
			deleted = append(deleted, name+"=; "+tc.scope+"; Max-Age=0; HttpOnly; Secure; "+tc.end)
		}
		assert.Equal(t, issued, resp.header["Set-Cookie"])
		assert.Less(t, len(issued[0]), 512)
		assert.Equal(t, deleted, a.logout(b).header["Set-Cookie"])
	}
}

func TestOurCookieIsFoundInAnUntidyHeader(t *testing.T) {
	a := newApp(t, session.Config{})
	b, _ := a.loggedIn("alice")
	ours := b.header()
	for name, lines := range map[string][]string{
		"beside JSON":       {`prefs={"a":"b c","d":[1,2]}; ` + ours + `; x="`},
		"beside non-ASCII":  {"名前=値; " + ours + "; bad=\xff"},
		"beside valueless":  {"flag; =x; " + cookieName + "; " + cookieName + "=; " + ours},
		"stray semicolons":  {";; ;\t" + ours + " ;;"},
		"quoted":            {cookieName + `="` + b[cookieName] + `"`},
		"several lines":     {"a=1", ours, "b=2"},
		"twice":             {ours, ours},
		"among thousands":   {strings.Repeat("a=1; ", 5000) + ours},
		"beside look-alike": {"x" + cookieName + "=1; " + cookieName + "2=1; " + ours},
	} {
		assert.Equal(t, "alice", a.user(browser{}, withHeader("Cookie", lines...)), name)
	}
	a.do(b, func(c *call) {
		c.r.Header.Del("Cookie")
		assert.Equal(t, "alice", c.load().UserID(), "a proxy handler may strip the header")
	})
}

func TestNoCookieThatAnotherHostCanSetStandsInForOurs(t *testing.T) {
	a := newApp(t, session.Config{})
	b, _ := a.loggedIn("mallory")
	for _, name := range []string{"session", "__host-session", "__Secure-session", "\u2000" + cookieName, "\u00a0" + cookieName, "=" + cookieName, "x=1," + cookieName} {
		assert.Empty(t, a.user(browser{name: b[cookieName]}), "%q", name)
	}
}

func TestATokenIsReadFromTheCookieHeaderAlone(t *testing.T) {
	a := newApp(t, session.Config{})
	b, _ := a.loggedIn("alice")
	pairs := url.Values{cookieName: {b[cookieName]}, "session": {b[cookieName]}}.Encode()

	assert.Empty(t, a.user(browser{}, func(r *http.Request) {
		r.Method, r.URL.RawQuery, r.URL.Path = http.MethodPost, pairs, "/;"+b.header()
		r.Body = io.NopCloser(strings.NewReader(pairs))
		r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
		r.Header.Set("Authorization", "Bearer "+b[cookieName])
		r.Header.Set(cookieName, b[cookieName])
	}))
}

func TestNoCookieLooksLikeSQLToAFirewall(t *testing.T) {
	a := newApp(t, session.Config{LoginSecret: true, BindDevices: true})
	for range 1000 { // one value in a hundred would
		for _, c := range serve(t.Context(), browser{}, a.handler(func(c *call) { c.ok(tokenChanges["login"](c)) }, nil)).cookies {
			require.NotContains(t, c.Name+c.Value, "--")
		}
	}
}

func TestCookieNameIsTheNameAsItIsSent(t *testing.T) {
	for _, cookie := range []session.CookieConfig{{}, {Name: "shop", Domain: "localhost"}, {Name: "__Secure-id"}} {
		a := newApp(t, session.Config{Cookie: cookie})
		assert.Equal(t, set(a, browser{}, note, "x").cookies[0].Name, a.CookieName())
	}
}
