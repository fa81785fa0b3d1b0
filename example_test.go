package session_test

import (
	"context"
	"fmt"
	"html/template"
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
		_, _ = fmt.Fprintln(w, "Hello,", sessions.From(r.Context()).UserID())
	})
	mux.Handle("GET /account", sessions.RequireLogin(nil)(account))

	server := httptest.NewServer(http.NewCrossOriginProtection().Handler(sessions.Preload(mux)))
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
		sessions.Preload(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			step(r.Context(), sessions.From(r.Context()))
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
	const challenge session.Key[string] = "challenge" // good for one attempt

	sessions, err := session.New(session.Config{})
	check(err)
	attempt := func(ctx context.Context, s *session.Session) {
		value, ok, err := challenge.Pop(ctx, s)
		fmt.Printf("%q %v %v\n", value, ok, err)
	}
	visit(sessions, func(_ context.Context, s *session.Session) { check(challenge.Set(s, "7f3a")) }, attempt, attempt)
	// Output:
	// "7f3a" true <nil>
	// "" false <nil>
}

func ExampleKey_With() {
	const needsCode session.Key[bool] = "needs-code"

	sessions, err := session.New(session.Config{})
	check(err)
	visit(sessions, func(ctx context.Context, _ *session.Session) {
		// One write stores both, so the login never exists without the value.
		check(sessions.RegenerateOnLogin(ctx, "alice", needsCode.With(true)))
	}, func(_ context.Context, s *session.Session) {
		needed, err := needsCode.Get(s)
		check(err)
		fmt.Println(s.UserID(), needed)
	})
	// Output: alice true
}

func ExampleFlash() {
	const notices session.Flash[string] = "notices"

	sessions, err := session.New(session.Config{})
	check(err)
	save := func(_ context.Context, s *session.Session) {
		notices.Add(s, "Saved.")
		notices.Add(s, "Check your mail.")
	}
	page := func(_ context.Context, s *session.Session) { fmt.Printf("%q\n", notices.Take(s)) }
	visit(sessions, save, page, page)
	// Output:
	// ["Saved." "Check your mail."]
	// []
}

func ExampleFlash_Take() {
	type message struct{ Category, Text string }
	const messages session.Flash[message] = "messages"
	page := template.Must(template.New("").Funcs(template.FuncMap{"messages": messages.Take}).
		Parse(`{{range messages .}}<p class="{{.Category}}">{{.Text}}</p>{{end}}`))

	sessions, err := session.New(session.Config{})
	check(err)
	visit(sessions, func(_ context.Context, s *session.Session) {
		messages.Add(s, message{"error", "Wrong password."})
	}, func(_ context.Context, s *session.Session) {
		check(page.Execute(os.Stdout, s))
	})
	// Output: <p class="error">Wrong password.</p>
}

func ExampleManager_RegenerateOnLogin() {
	const cart session.Key[[]string] = "cart"

	// A guest's cart outlasts the browser, and Carry takes it into the login.
	sessions, err := session.New(session.Config{RememberGuests: 14 * 24 * time.Hour})
	check(err)
	visit(sessions, func(_ context.Context, s *session.Session) {
		check(cart.Set(s, []string{"tea"}))
	}, func(ctx context.Context, s *session.Session) {
		check(sessions.RegenerateOnLogin(ctx, "alice", session.Carry(cart), session.Remember(30*24*time.Hour)))
		fmt.Println(s.UserID(), cart.Or(s, nil), s.Info().Remembered)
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
		ctx, stop := sessions.Watch(ctx, time.Second) // each check reads the store
		defer stop()

		check(sessions.RevokeUser(context.Background(), "alice")) // as an admin might, elsewhere

		<-ctx.Done() // a stream would select on this
		fmt.Println(context.Cause(ctx))
	})
	// Output: session: the session has ended
}
