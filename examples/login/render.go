package main

import (
	"bytes"
	"embed"
	"errors"
	"html/template"
	"net/http"

	"github.com/session/session"
)

//go:embed templates static
var files embed.FS

var templates = template.Must(template.ParseFS(files, "templates/*.html"))

// A page is what a template sees. Handlers fill in the first three fields.
type page struct {
	Problem  string
	Products []string
	Devices  []session.Info

	Session session.Info
	Cart    map[string]int
	Flash   string
}

func render(w http.ResponseWriter, r *http.Request, s *session.Session, status int, name string, p page) error {
	var err error
	// Pop is atomic: of two tabs that load at once, only one shows the message.
	if p.Flash, _, err = flash.Pop(r.Context(), s); err != nil && !errors.Is(err, session.ErrEnded) {
		return err
	}
	if p.Cart, err = cart.Get(s); err != nil {
		return err
	}
	p.Session = s.Info()

	var body bytes.Buffer // so that a failing template sends no half page
	if err := templates.ExecuteTemplate(&body, name, p); err != nil {
		return err
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.WriteHeader(status)
	_, _ = body.WriteTo(w) // fails only if the client has gone
	return nil
}
