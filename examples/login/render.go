package main

import (
	"bytes"
	"embed"
	"html/template"
	"net/http"

	"github.com/session/session"
)

//go:embed templates static
var files embed.FS

var templates = template.Must(template.New("").
	Funcs(template.FuncMap{"deviceName": deviceName, "usedElsewhere": usedElsewhere}).
	ParseFS(files, "templates/*.html"))

// A page is what a template sees. Handlers fill in the first four fields.
type page struct {
	Problem  string
	Next     string // where the login form leads
	Products []string
	Devices  []session.Info

	Session session.Info
	Cart    map[string]int
	Notices []string
}

// render writes a page with what the session holds.
func render(w http.ResponseWriter, s *session.Session, status int, name string, p page) error {
	p.Session, p.Cart, p.Notices = s.Info(), cart.Or(s, nil), notices.Take(s)
	return write(w, status, name, p)
}

func write(w http.ResponseWriter, status int, name string, p page) error {
	var body bytes.Buffer // so that a failing template sends no half page
	if err := templates.ExecuteTemplate(&body, name, p); err != nil {
		return err
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.WriteHeader(status)
	_, _ = body.WriteTo(w) // fails only if the client has gone
	return nil
}
