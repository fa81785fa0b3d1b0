// This is the README's program. The files beside it have the README's other code.
//
//nolint:errcheck // a handler can do nothing about a failed write to its client
package main

import (
	"fmt"
	"log"
	"net/http"

	"github.com/session/session"
)

func main() {
	sessions, err := session.New(session.Config{})
	if err != nil {
		log.Fatal(err)
	}
	http.HandleFunc("POST /login", func(w http.ResponseWriter, r *http.Request) {
		if r.PostFormValue("password") != "wonderland" { // a real app checks a password hash
			http.Error(w, "wrong password", http.StatusUnauthorized)
		} else if err := sessions.RegenerateOnLogin(r.Context(), "alice"); err != nil {
			log.Print(err)
			http.Error(w, "try again", http.StatusServiceUnavailable)
		}
	})
	http.HandleFunc("POST /logout", func(w http.ResponseWriter, r *http.Request) {
		if err := sessions.Logout(r.Context()); err != nil {
			log.Print(err)
			http.Error(w, "try again", http.StatusServiceUnavailable)
		}
	})
	http.Handle("GET /account", sessions.RequireLogin(nil)(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintln(w, "Hello,", sessions.From(r.Context()).UserID())
	})))
	handler := http.NewCrossOriginProtection().Handler(sessions.Preload(http.DefaultServeMux))
	log.Fatal(http.ListenAndServe("localhost:8080", handler))
}
