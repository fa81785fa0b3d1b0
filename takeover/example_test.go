package takeover_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"time"

	"github.com/session/session"
	"github.com/session/session/takeover"
)

func Example() {
	oldSessions := map[string]string{"token": "alice"} // the old library's store
	oldLoginsEnded := map[string]bool{}                // a column in the app's table of users

	sessions, err := session.New(session.Config{})
	if err != nil {
		log.Fatal(err)
	}
	preload, err := takeover.New(sessions, takeover.Config{
		Cookie: http.Cookie{Name: "old"},
		Read: func(r *http.Request) (takeover.Login, error) {
			cookie, err := r.Cookie("old")
			if err != nil {
				return takeover.Login{}, err
			}
			return takeover.Login{UserID: oldSessions[cookie.Value], Options: []session.LoginOption{session.Remember(24 * time.Hour)}}, nil
		},
		Ended: func(_ context.Context, userID string) (bool, error) { return oldLoginsEnded[userID], nil },
	})
	if err != nil {
		log.Fatal(err)
	}
	pages := preload(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		fmt.Printf("user %q\n", sessions.From(r.Context()).UserID())
	}))

	r := httptest.NewRequest("GET", "https://example.com/", nil)
	r.AddCookie(&http.Cookie{Name: "old", Value: "token"})
	pages.ServeHTTP(httptest.NewRecorder(), r)
	oldLoginsEnded["alice"] = true
	pages.ServeHTTP(httptest.NewRecorder(), r)
	// Output:
	// user "alice"
	// user ""
}
