package browser_test

import (
	"crypto/rand"
	"fmt"
	"html/template"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

const statePrefix = "__Host-login-"

func setState(w http.ResponseWriter, name string, seconds int) {
	http.SetCookie(w, &http.Cookie{Name: name, Value: "1", Path: "/", MaxAge: seconds,
		Secure: true, HttpOnly: true, SameSite: http.SameSiteLaxMode})
}

// newState leaves room for a fifth login. Browsers list older cookies first.
func newState(w http.ResponseWriter, r *http.Request) string {
	waiting := slices.DeleteFunc(r.Cookies(), func(c *http.Cookie) bool { return !strings.HasPrefix(c.Name, statePrefix) })
	for _, c := range waiting[:max(0, len(waiting)-4)] {
		setState(w, c.Name, -1)
	}
	w.Header().Set("Cache-Control", "no-store")
	return rand.Text()
}

// A provider is a minimal identity provider that answers by form_post.
type provider struct {
	url      string
	callback atomic.Pointer[string]
	code     string // stands for alice
}

func newProvider(t *testing.T) *provider {
	p := &provider{code: rand.Text()}
	consent := template.Must(template.New("").Parse(`<!doctype html><form method="post" action="{{.action}}">
		<input name="state" value="{{.state}}"><input name="code" value="{{.code}}"><button id="allow">Allow</button></form>`))
	p.url = serve(t, otherHost, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_ = consent.Execute(w, map[string]string{"action": *p.callback.Load(), "state": r.FormValue("state"), "code": p.code})
	}))
	return p
}

func (p *provider) AuthURL(state string) string { return p.url + "?state=" + url.QueryEscape(state) }

func (p *provider) Exchange(code string) (user string, err error) {
	if code != p.code {
		return "", fmt.Errorf("unknown code %q", code)
	}
	return "alice", nil
}

func formPostApp(sessions *session.Manager, provider *provider, mux *http.ServeMux) http.Handler {
	var repost = template.Must(template.New("").Parse(`<!doctype html><form method="post" action="/auth/finish">
<input type="hidden" name="state" value="{{.PostFormValue "state"}}">
<input type="hidden" name="code" value="{{.PostFormValue "code"}}">
<button>Continue</button></form><script>document.forms[0].submit()</script>`))

	mux.HandleFunc("GET /auth/start", func(w http.ResponseWriter, r *http.Request) {
		state := newState(w, r)
		setState(w, statePrefix+state, 600)
		http.Redirect(w, r, provider.AuthURL(state), http.StatusSeeOther)
	})
	mux.HandleFunc("POST /auth/callback", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "no-store")
		_ = repost.Execute(w, r) // no cookie arrives here, so a write to the session would replace the user's
	})
	mux.HandleFunc("POST /auth/finish", func(w http.ResponseWriter, r *http.Request) {
		started, err := r.Cookie(statePrefix + r.PostFormValue("state"))
		if err != nil { // any site can send a browser here, with a code for its own account
			http.Error(w, "this login was not started here", http.StatusForbidden)
			return
		}
		setState(w, started.Name, -1)
		user, err := provider.Exchange(r.PostFormValue("code"))
		if err != nil || sessions.RegenerateOnLogin(r.Context(), user, session.Reauth()) != nil {
			http.Error(w, "login failed", http.StatusForbidden)
			return
		}
		http.Redirect(w, r, "/account", http.StatusSeeOther)
	})
	csrf := http.NewCrossOriginProtection()
	csrf.AddInsecureBypassPattern("POST /auth/callback")
	handler := csrf.Handler(sessions.Middleware(mux))

	return handler
}

// A relyingParty runs the recipe, and notes which POSTs came with a cookie.
type relyingParty struct {
	url      string
	provider *provider
	posts    chan string
	sessions *session.Manager
}

// The first two requests for each of the paths in together wait for each other.
func newRelyingParty(t *testing.T, together ...string) *relyingParty {
	sessions, err := session.New(session.Config{})
	require.NoError(t, err)
	mux := http.NewServeMux()
	mux.HandleFunc("GET /account", func(w http.ResponseWriter, r *http.Request) {
		if s, err := sessions.Load(r.Context()); assert.NoError(t, err) {
			_, _ = fmt.Fprint(w, "user=", s.UserID())
		}
	})

	rp := &relyingParty{provider: newProvider(t), posts: make(chan string, 16), sessions: sessions}
	app := inPairs(formPostApp(sessions, rp.provider, mux), together...)
	rp.url = serve(t, appHost, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodPost {
			rp.posts <- fmt.Sprintf("%s cookie=%t", r.URL.Path, len(r.Cookies()) > 0)
		}
		app.ServeHTTP(w, r)
	}))
	rp.provider.callback.Store(new(rp.url + "/auth/callback"))
	return rp
}

// allow presses the provider's button and returns the plain text page that the
// browser ends on. The pages on the way are HTML, so they have no pre element.
func (b *tab) allow() string {
	b.t.Helper()
	b.submit("#allow")
	return b.text("pre")
}

func TestAFormPostCallbackLogsInThoughTheCookieDoesNotReachIt(t *testing.T) {
	t.Parallel()
	rp := newRelyingParty(t)
	b := launch(t)
	b.open(rp.url + "/auth/start")
	require.Equal(t, "user=alice", b.allow())
	assert.Equal(t, "/auth/callback cookie=false", <-rp.posts)
	assert.Equal(t, "/auth/finish cookie=true", <-rp.posts)
}

func TestAFormPostThatThisBrowserDidNotStartIsRefused(t *testing.T) {
	t.Parallel()
	rp := newRelyingParty(t)
	b := launch(t)
	const refused = "this login was not started here"

	b.open(rp.provider.AuthURL(""))
	assert.Equal(t, refused, b.allow(), "with no login under way")

	b.open(rp.url + "/auth/start")
	b.open(rp.provider.AuthURL("someone else's"))
	assert.Equal(t, refused, b.allow(), "with another login's state")

	b.open(rp.url + "/account")
	assert.Equal(t, "user=", b.text("pre"))
}

func TestOnlyTheCallbackIsOpenToOtherSites(t *testing.T) {
	t.Parallel()
	rp := newRelyingParty(t)
	rp.provider.callback.Store(new(rp.url + "/auth/finish"))
	b := launch(t)
	b.open(rp.url + "/auth/start")
	assert.Contains(t, b.allow(), "cross-origin request detected")
}

func TestTwoTabsFinishTheirFormPostLoginsInEitherOrder(t *testing.T) {
	t.Parallel()
	for name, order := range map[string][]int{"first tab first": {0, 1}, "second tab first": {1, 0}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			rp := newRelyingParty(t)
			tabs := twoTabs(t)
			for _, b := range tabs {
				b.open(rp.url + "/auth/start")
			}
			for _, i := range order {
				assert.Equal(t, "user=alice", tabs[i].allow())
			}
			live, err := rp.sessions.List(t.Context(), "alice")
			require.NoError(t, err)
			assert.Len(t, live, 1, "the second login got the first one's cookie, and ended its session")
			assert.Empty(t, tabs[0].waitingLogins())
		})
	}
}

func TestANewVisitorsTwoTabsStartAndFinishFormPostLoginsAtOnce(t *testing.T) {
	t.Parallel()
	rp := newRelyingParty(t, "/auth/start", "/auth/finish")
	tabs := twoTabs(t)
	for i, b := range tabs {
		b.leaveFor(fmt.Sprint(rp.url, "/auth/start?tab=", i))
	}
	for _, b := range tabs {
		b.submit("#allow")
	}
	for _, b := range tabs {
		assert.Equal(t, "user=alice", b.text("pre"))
	}
}

func TestASixthFormPostLoginDisplacesTheOldest(t *testing.T) {
	t.Parallel()
	rp := newRelyingParty(t)
	tabs := twoTabs(t)
	for _, b := range tabs {
		b.open(rp.url + "/auth/start")
	}
	third := tabs[0].sibling()
	for range 4 {
		third.open(rp.url + "/auth/start")
	}
	assert.Equal(t, "this login was not started here", tabs[0].allow())
	waiting := tabs[0].waitingLogins()
	assert.Len(t, waiting, 5)
	for _, c := range waiting {
		assert.False(t, c.Session, "the cookie has an expiry")
	}
	assert.Equal(t, "user=alice", tabs[1].allow())
}
