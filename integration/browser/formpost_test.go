package browser_test

import (
	"crypto/rand"
	"crypto/subtle"
	"fmt"
	"html/template"
	"net/http"
	"net/url"
	"sync/atomic"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

const loginState session.Key[string] = "login-state"

var repost = template.Must(template.New("").Parse(`<!doctype html>
<form method="post" action="/auth/finish">
  <input type="hidden" name="state" value="{{.PostFormValue "state"}}">
  <input type="hidden" name="code" value="{{.PostFormValue "code"}}">
  <button>Continue</button>
</form>
<script>document.forms[0].submit()</script>`))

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
	mux.HandleFunc("GET /auth/start", func(w http.ResponseWriter, r *http.Request) {
		state := rand.Text()
		s, err := sessions.Load(r.Context())
		if err != nil || loginState.Set(s, state) != nil {
			http.Error(w, "try again", http.StatusServiceUnavailable)
			return
		}
		http.Redirect(w, r, provider.AuthURL(state), http.StatusSeeOther)
	})

	// No cookie arrives here. A write to the session would replace the user's.
	mux.HandleFunc("POST /auth/callback", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "no-store")
		_ = repost.Execute(w, r)
	})

	mux.HandleFunc("POST /auth/finish", func(w http.ResponseWriter, r *http.Request) {
		s, err := sessions.Load(r.Context())
		if err != nil {
			http.Error(w, "try again", http.StatusServiceUnavailable)
			return
		}
		state, ok, err := loginState.Pop(r.Context(), s)
		if err != nil || !ok || subtle.ConstantTimeCompare([]byte(state), []byte(r.PostFormValue("state"))) != 1 {
			http.Error(w, "this login was not started here", http.StatusForbidden)
			return
		}
		user, err := provider.Exchange(r.PostFormValue("code"))
		if err != nil || sessions.RegenerateOnLogin(r.Context(), user) != nil {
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
}

func newRelyingParty(t *testing.T) *relyingParty {
	sessions, err := session.New(session.Config{})
	require.NoError(t, err)
	mux := http.NewServeMux()
	mux.HandleFunc("GET /account", func(w http.ResponseWriter, r *http.Request) {
		if s, err := sessions.Load(r.Context()); assert.NoError(t, err) {
			_, _ = fmt.Fprint(w, "user=", s.UserID())
		}
	})

	rp := &relyingParty{provider: newProvider(t), posts: make(chan string, 16)}
	app := formPostApp(sessions, rp.provider, mux)
	rp.url = serve(t, appHost, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodPost {
			rp.posts <- fmt.Sprintf("%s cookie=%t", r.URL.Path, len(r.CookiesNamed(cookieName)) > 0)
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
	run(b, chromedp.Click(chromedp.CSS("#allow")))
	return b.text("pre")
}

func TestAFormPostCallbackLogsInThoughTheCookieDoesNotReachIt(t *testing.T) {
	rp := newRelyingParty(t)
	b := launch(t)
	b.open(rp.url + "/auth/start")
	require.Equal(t, "user=alice", b.allow())
	assert.Equal(t, "/auth/callback cookie=false", <-rp.posts)
	assert.Equal(t, "/auth/finish cookie=true", <-rp.posts)
}

func TestAFormPostThatThisBrowserDidNotStartIsRefused(t *testing.T) {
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
	rp := newRelyingParty(t)
	rp.provider.callback.Store(new(rp.url + "/auth/finish"))
	b := launch(t)
	b.open(rp.url + "/auth/start")
	assert.Contains(t, b.allow(), "cross-origin request detected")
}
