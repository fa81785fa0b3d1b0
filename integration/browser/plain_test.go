package browser_test

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

// plainApp has the shape of the README's program, which knows nothing of binding.
func plainApp(sessions *session.Manager) http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /{$}", func(w http.ResponseWriter, _ *http.Request) {
		_, _ = fmt.Fprint(w, `<!doctype html><form method="post"><input name="password">
			<button id="login" formaction="/login">Log in</button>
			<button id="logout" formaction="/logout">Log out</button></form>`)
	})
	mux.HandleFunc("POST /login", func(w http.ResponseWriter, r *http.Request) {
		if r.PostFormValue("password") != "wonderland" {
			http.Error(w, "wrong password", http.StatusUnauthorized)
		} else if err := sessions.RegenerateOnLogin(r.Context(), "alice"); err != nil {
			http.Error(w, "try again", http.StatusServiceUnavailable)
		}
	})
	mux.HandleFunc("POST /logout", func(w http.ResponseWriter, r *http.Request) {
		if err := sessions.Logout(r.Context()); err != nil {
			http.Error(w, "try again", http.StatusServiceUnavailable)
		}
	})
	mux.Handle("GET /account", sessions.RequireLogin(nil)(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = fmt.Fprintln(w, "Hello,", sessions.From(r.Context()).UserID())
	})))
	return http.NewCrossOriginProtection().Handler(sessions.Preload(mux))
}

// submitPlain sends plainApp's form, and returns the answer's status.
func (d *device) submitPlain(button, password string) int {
	d.t.Helper()
	require.Equal(d.t, http.StatusOK, d.open(d.site))
	run(d.tab, chromedp.SendKeys(chromedp.CSS("[name=password]"), password))
	return d.press(button)
}

func TestAnAppInsideOnePreloadWorksWhileTheBrowserHasNoProof(t *testing.T) {
	t.Parallel()
	withoutProof := func(t *testing.T) (*fleet, *device) {
		f := newFleet(t)
		f.app = plainApp
		f.deploy(func(*session.Config) {})
		d := f.device()
		require.Equal(t, http.StatusOK, d.submitPlain("#login", "wonderland"))
		d.await(registered)
		require.Equal(t, "Hello, alice", d.get("/account"))
		d.useUpSignatures()
		require.Equal(t, unavailable, d.get("/account"))
		return f, d
	}

	t.Run("login", func(t *testing.T) {
		t.Parallel()
		f, d := withoutProof(t)
		token := d.cookie().Value
		assert.Equal(t, http.StatusUnauthorized, d.submitPlain("#login", "wrong"))
		assert.Equal(t, token, d.cookie().Value)
		assert.Equal(t, http.StatusOK, d.submitPlain("#login", "wonderland"))
		assert.Equal(t, "Hello, alice", d.get("/account"))
		assert.Len(t, f.sessions(), 1)
	})

	t.Run("logout", func(t *testing.T) {
		t.Parallel()
		f, d := withoutProof(t)
		assert.Equal(t, http.StatusOK, d.submitPlain("#logout", "unused"))
		assert.Equal(t, http.StatusUnauthorized, d.open(f.url+"/account"))
		assert.Nil(t, d.cookie())
		assert.Empty(t, f.sessions())
	})
}
