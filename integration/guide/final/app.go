//nolint:errcheck // a handler can do nothing about a failed write to its client
package main

import (
	"fmt"
	"html/template"
	"log"
	"net/http"
	"time"

	"github.com/session/session"
)

const fullName session.Key[string] = "fullName"

const notices session.Flash[string] = "notices"

type app struct{ sessions *session.Manager }

func newHandler(sessions *session.Manager) http.Handler {
	a := app{sessions}
	loggedIn := sessions.RequireLogin(session.RedirectToLogin("/"))

	mux := http.NewServeMux()
	mux.HandleFunc("GET /{$}", a.home)
	mux.HandleFunc("POST /login", a.logIn)
	mux.HandleFunc("POST /logout", a.logOut)
	mux.Handle("GET /reports", loggedIn(http.HandlerFunc(a.reports)))
	return http.NewCrossOriginProtection().Handler(sessions.Preload(mux))
}

var homePage = template.Must(template.New("home").Parse(`<!doctype html>
<title>Reports</title>
{{range .Notices}}<p><b>{{.}}</b></p>{{end}}
{{if .UserID}}
<p>Hello, {{.Name}}. <a href="/reports">See the reports</a></p>
<form method="post" action="/logout"><button>Log out</button></form>
{{else}}
<form method="post" action="/login">
<input name="next" type="hidden" value="{{.Next}}">
<label>Name <input name="name"></label>
<label>Password <input name="password" type="password"></label>
<label><input name="remember" type="checkbox"> Remember me</label>
<button>Log in</button>
</form>
{{end}}`))

func (a app) home(w http.ResponseWriter, r *http.Request) {
	s := a.sessions.From(r.Context())
	err := homePage.Execute(w, map[string]any{
		"UserID":  s.UserID(),
		"Name":    fullName.Or(s, ""),
		"Next":    session.ReturnPath(r, "/"),
		"Notices": notices.Take(s),
	})
	if err != nil {
		log.Print(err)
	}
}

func (a app) reports(w http.ResponseWriter, r *http.Request) {
	fmt.Fprintln(w, "Sales are up.")
}

func (a app) logIn(w http.ResponseWriter, r *http.Request) {
	id, name, ok := findUser(r.PostFormValue("name"), r.PostFormValue("password"))
	if !ok {
		http.Error(w, "Wrong name or password.", http.StatusUnauthorized)
		return
	}
	options := []session.LoginOption{fullName.With(name)}
	if r.PostFormValue("remember") != "" {
		const day = 24 * time.Hour
		options = append(options, session.Remember(365*day), session.Idle(30*day))
	}
	if err := a.sessions.RegenerateOnLogin(r.Context(), id, options...); err != nil {
		fail(w, err)
		return
	}
	notices.Add(a.sessions.From(r.Context()), "You are logged in.")
	http.Redirect(w, r, session.ReturnPath(r, "/"), http.StatusSeeOther)
}

func (a app) logOut(w http.ResponseWriter, r *http.Request) {
	if err := a.sessions.Logout(r.Context()); err != nil {
		fail(w, err)
		return
	}
	notices.Add(a.sessions.From(r.Context()), "You are logged out.")
	http.Redirect(w, r, "/", http.StatusSeeOther)
}

func fail(w http.ResponseWriter, err error) {
	log.Print(err)
	http.Error(w, "Please try again.", http.StatusServiceUnavailable)
}

// findUser stands in for your table of users. A real one compares password hashes.
func findUser(login, password string) (id, name string, ok bool) {
	if login == "alice" && password == "wonderland" {
		return "42", "Alice Liddell", true
	}
	return "", "", false
}
