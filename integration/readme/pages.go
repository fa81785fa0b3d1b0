//nolint:errcheck // a handler can do nothing about a failed write to its client
package main

import (
	"fmt"
	"log"
	"net/http"

	"github.com/session/session"
)

const (
	theme   session.Key[string]   = "theme"
	notices session.Flash[string] = "notices"
)

func addPages(sessions *session.Manager) {
	http.HandleFunc("POST /theme", func(w http.ResponseWriter, r *http.Request) {
		s := sessions.From(r.Context())
		if err := theme.Set(s, "dark"); err != nil {
			log.Print(err)
			http.Error(w, "could not save the theme", http.StatusInternalServerError)
			return
		}
		notices.Add(s, "Saved.")
		http.Redirect(w, r, "/theme", http.StatusSeeOther)
	})
	http.HandleFunc("GET /theme", func(w http.ResponseWriter, r *http.Request) {
		s := sessions.From(r.Context())
		fmt.Fprintln(w, theme.Or(s, "light"), notices.Take(s))
	})
}
