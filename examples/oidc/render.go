package main

import (
	"bytes"
	"embed"
	"errors"
	"fmt"
	"html/template"
	"log/slog"
	"net/http"

	"github.com/session/session"
)

//go:embed templates static
var files embed.FS

var templates = template.Must(template.ParseFS(files, "templates/*.html"))

// A page is what the app's templates see.
type page struct {
	session.Info
	Name, ProviderPage, Problem string
	Views                       int
	Notices                     []string
}

func (a *app) page(r *http.Request) page {
	s := a.sessions.From(r.Context())
	return page{
		Info:         s.Info(),
		Name:         displayName.Or(s, s.UserID()),
		Views:        views.Or(s, 0),
		Notices:      notices.Take(s),
		ProviderPage: a.providerPage,
	}
}

// A refusal is an error whose text is for the user.
type refusal string

func (r refusal) Error() string { return string(r) }

// because adds a cause, which only the log shows.
func (r refusal) because(cause error) error { return fmt.Errorf("%w (%w)", r, cause) }

// handle answers for h if it fails.
func (a *app) handle(h func(http.ResponseWriter, *http.Request) error) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		err := h(w, r)
		if err == nil {
			return
		}
		slog.WarnContext(r.Context(), "request failed", "route", r.Pattern, "err", err)
		p, status := a.page(r), http.StatusInternalServerError
		p.Problem = "Something went wrong on our side."
		if reason, ok := errors.AsType[refusal](err); ok {
			p.Problem, status = string(reason), http.StatusForbidden
		}
		render(w, status, "problem.html", p)
	})
}

func render(w http.ResponseWriter, status int, name string, data any) {
	var html bytes.Buffer
	if err := templates.ExecuteTemplate(&html, name, data); err != nil {
		slog.Error("template failed", "err", err)
		http.Error(w, "The page could not be shown.", http.StatusInternalServerError)
		return
	}
	w.WriteHeader(status)
	_, _ = html.WriteTo(w)
}
