package gothsession_test

import (
	"crypto/rand"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"os"

	"github.com/markbates/goth"
	"github.com/markbates/goth/gothic"
	"github.com/markbates/goth/providers/faux"

	"github.com/session/session"
	"github.com/session/session/adapters/gothsession"
)

func Example() {
	key := []byte(rand.Text() + rand.Text()) // a real app reads it from its configuration
	sessions, err := session.New(session.Config{SigningKeys: [][]byte{key}})
	if err != nil {
		log.Fatal(err)
	}
	goth.UseProviders(&faux.Provider{})
	if gothic.Store, err = gothsession.NewStore(key); err != nil {
		log.Fatal(err)
	}

	mux := http.NewServeMux()
	mux.HandleFunc("GET /auth/{provider}", gothsession.Begin)
	mux.HandleFunc("GET /auth/{provider}/callback", func(w http.ResponseWriter, r *http.Request) {
		user, err := gothic.CompleteUserAuth(w, r)
		if err != nil || user.UserID == "" {
			http.Error(w, "login failed", http.StatusForbidden)
			return
		}
		if err := sessions.RegenerateOnLogin(r.Context(), user.Provider+":"+user.UserID, session.Reauth()); err != nil {
			http.Error(w, "try again", http.StatusServiceUnavailable)
			return
		}
		_, _ = fmt.Fprintln(w, "Hello,", sessions.From(r.Context()).UserID())
	})
	server := httptest.NewTLSServer(sessions.Preload(mux))
	defer server.Close()

	browser := server.Client()
	browser.Jar, _ = cookiejar.New(nil)
	browser.CheckRedirect = func(r *http.Request, _ []*http.Request) (err error) {
		// This stands in for the provider, which sends the browser back with the state.
		r.URL, err = r.URL.Parse(server.URL + "/auth/faux/callback?" + r.URL.RawQuery)
		return err
	}
	resp, err := browser.Get(server.URL + "/auth/faux")
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = resp.Body.Close() }()
	_, _ = io.Copy(os.Stdout, resp.Body)
	// Output: Hello, faux:id
}
