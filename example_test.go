package session_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"os"
	"time"

	"github.com/session/session"
)

func Example() {
	sessions, err := session.New(session.Config{})
	if err != nil {
		log.Fatal(err)
	}

	mux := http.NewServeMux()
	mux.HandleFunc("POST /login", func(w http.ResponseWriter, r *http.Request) {
		// Check the user's credentials first.
		if err := sessions.RegenerateOnLogin(r.Context(), "alice"); err != nil {
			http.Error(w, "try again", http.StatusServiceUnavailable)
		}
	})
	mux.HandleFunc("POST /logout", func(w http.ResponseWriter, r *http.Request) {
		if err := sessions.Logout(r.Context()); err != nil {
			http.Error(w, "try again", http.StatusServiceUnavailable)
		}
	})
	account := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s, _ := sessions.Load(r.Context()) // RequireLogin has loaded it
		_, _ = fmt.Fprintln(w, "Hello,", s.UserID())
	})
	mux.Handle("GET /account", sessions.RequireLogin(nil)(account))

	server := httptest.NewServer(http.NewCrossOriginProtection().Handler(sessions.Middleware(mux)))
	defer server.Close()

	client := server.Client()
	client.Jar, _ = cookiejar.New(nil)
	show := func(resp *http.Response, err error) {
		check(err)
		_, _ = io.Copy(os.Stdout, resp.Body)
		check(resp.Body.Close())
	}
	show(client.PostForm(server.URL+"/login", nil))
	show(client.Get(server.URL + "/account"))
	show(client.PostForm(server.URL+"/logout", nil))
	show(client.Get(server.URL + "/account"))
	// Output:
	// Hello, alice
	// Unauthorized
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// visit plays one browser. Each step is the handler of one request, and gets
// that request's context and session.
func visit(sessions *session.Manager, steps ...func(context.Context, *session.Session)) {
	var cookies []*http.Cookie
	for _, step := range steps {
		w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, "https://localhost/", nil)
		for _, c := range cookies {
			r.AddCookie(c)
		}
		sessions.Middleware(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			s, err := sessions.Load(r.Context())
			check(err)
			step(r.Context(), s)
		})).ServeHTTP(w, r)
		if set := w.Result().Cookies(); len(set) > 0 {
			cookies = set
		}
	}
}

func ExampleKey() {
	type Prefs struct{ Theme string }
	const prefs session.Key[Prefs] = "prefs"

	sessions, err := session.New(session.Config{})
	check(err)
	visit(sessions, func(_ context.Context, s *session.Session) {
		check(prefs.Set(s, Prefs{Theme: "dark"}))
	}, func(_ context.Context, s *session.Session) {
		fmt.Println(prefs.Get(s))
	})
	// Output: {dark} <nil>
}

func ExampleKey_Update() {
	const visits session.Key[int] = "visits"

	sessions, err := session.New(session.Config{})
	check(err)
	countVisit := func(ctx context.Context, s *session.Session) {
		fmt.Println(visits.Update(ctx, s, func(n int) (int, error) { return n + 1, nil }))
	}
	visit(sessions, countVisit, countVisit)
	// Output:
	// 1 <nil>
	// 2 <nil>
}

func ExampleKey_Pop() {
	const flash session.Key[string] = "flash"

	sessions, err := session.New(session.Config{})
	check(err)
	page := func(ctx context.Context, s *session.Session) {
		message, ok, err := flash.Pop(ctx, s)
		fmt.Printf("%q %v %v\n", message, ok, err)
	}
	visit(sessions, func(_ context.Context, s *session.Session) { check(flash.Set(s, "Saved.")) }, page, page)
	// Output:
	// "Saved." true <nil>
	// "" false <nil>
}

func ExampleManager_RegenerateOnLogin() {
	const cart session.Key[[]string] = "cart"

	sessions, err := session.New(session.Config{})
	check(err)
	visit(sessions, func(_ context.Context, s *session.Session) {
		check(cart.Set(s, []string{"tea"}))
	}, func(ctx context.Context, s *session.Session) {
		check(sessions.RegenerateOnLogin(ctx, "alice", session.Carry(cart), session.Remember(30*24*time.Hour)))
		items, err := cart.Get(s)
		check(err)
		fmt.Println(s.UserID(), items, s.Info().Remembered)
	})
	// Output: alice [tea] true
}

func ExampleManager_Renew() {
	const admin session.Key[bool] = "admin"

	sessions, err := session.New(session.Config{
		OnEvent: func(_ context.Context, e session.Event) { fmt.Println(e.Kind, e.UserID) },
	})
	check(err)
	visit(sessions, func(ctx context.Context, _ *session.Session) {
		check(sessions.RegenerateOnLogin(ctx, "alice"))
	}, func(ctx context.Context, s *session.Session) {
		// First the new token, then the privilege.
		check(sessions.Renew(ctx))
		check(admin.Set(s, true))
	})
	// Output:
	// login alice
	// renewed alice
}

func ExampleManager_RevokeUser() {
	sessions, err := session.New(session.Config{})
	check(err)
	logIn := func(ctx context.Context, _ *session.Session) { check(sessions.RegenerateOnLogin(ctx, "alice")) }
	visit(sessions, logIn) // on her phone
	visit(sessions, logIn, func(ctx context.Context, s *session.Session) {
		before, err := sessions.List(ctx, s.UserID())
		check(err)
		check(sessions.RevokeUser(ctx, s.UserID(), s.Info().ID))
		after, err := sessions.List(ctx, s.UserID())
		check(err)
		fmt.Println(len(before), "sessions, then", len(after))
	})
	// Output: 2 sessions, then 1
}

func ExampleManager_Watch() {
	sessions, err := session.New(session.Config{})
	check(err)
	visit(sessions, func(ctx context.Context, _ *session.Session) {
		check(sessions.RegenerateOnLogin(ctx, "alice"))
	}, func(ctx context.Context, _ *session.Session) {
		ctx, stop := sessions.Watch(ctx, 10*time.Millisecond) // a few seconds in an app
		defer stop()

		check(sessions.RevokeUser(context.Background(), "alice")) // as an admin might, elsewhere

		<-ctx.Done() // a stream would select on this
		fmt.Println(context.Cause(ctx))
	})
	// Output: session: the session has ended
}
