package session_test

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/netip"

	"github.com/session/session"
)

func ExampleForwardedFor() {
	// The client is 203.0.113.7, and has made up the first entry. Its request
	// passed a CDN at 192.0.2.5, and then a load balancer at 10.0.0.2.
	r := httptest.NewRequest("GET", "/", nil)
	r.RemoteAddr = "10.0.0.2:40000"
	r.Header.Set("X-Forwarded-For", "198.51.100.9, 203.0.113.7, 192.0.2.5")

	// Give one of these to Config.ClientIP.
	oneProxy := session.ForwardedFor()
	bothProxies := session.ForwardedFor(netip.MustParsePrefix("10.0.0.0/24"), netip.MustParsePrefix("192.0.2.0/24"))

	fmt.Println(oneProxy(r))
	fmt.Println(bothProxies(r))
	// Output:
	// 192.0.2.5
	// 203.0.113.7
}

func ExampleRedirectToLogin() {
	sessions, err := session.New(session.Config{})
	check(err)
	loggedIn := sessions.RequireLogin(session.RedirectToLogin("/login"))
	handler := sessions.Preload(loggedIn(http.NotFoundHandler()))

	w := httptest.NewRecorder()
	handler.ServeHTTP(w, httptest.NewRequest("GET", "/orders?page=2", nil))
	fmt.Println(w.Code, w.Header().Get("Location"))
	// Output: 303 /login?next=%2Forders%3Fpage%3D2
}

func ExampleReturnPath() {
	// The login form passes "next" on, in its URL or in a hidden field.
	logIn := func(w http.ResponseWriter, r *http.Request) {
		// Check the password and call RegenerateOnLogin first.
		http.Redirect(w, r, session.ReturnPath(r, "/account"), http.StatusSeeOther)
	}

	for _, url := range []string{"/login?next=%2Forders%3Fpage%3D2", "/login?next=//other.example", "/login"} {
		w := httptest.NewRecorder()
		logIn(w, httptest.NewRequest("POST", url, nil))
		fmt.Println(w.Header().Get("Location"))
	}
	// Output:
	// /orders?page=2
	// /account
	// /account
}

func ExampleMemoryStore_Count() {
	store := session.NewMemoryStore(session.MemoryConfig{})
	sessions, err := session.New(session.Config{Store: store})
	check(err)
	visit(sessions, func(ctx context.Context, _ *session.Session) {
		check(sessions.RegenerateOnLogin(ctx, "alice"))
	})

	counts, err := store.Count(context.Background())
	check(err)
	fmt.Printf("%+v\n", counts)
	// Output: {LoggedIn:1 Guests:0}
}
