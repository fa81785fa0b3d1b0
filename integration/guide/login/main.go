// This is the app of docs/guide.md once it can log in and out.
package main

import (
	"log"
	"net/http"

	"github.com/session/session"
)

func main() {
	sessions, err := session.New(session.Config{})
	if err != nil {
		log.Fatal(err)
	}
	log.Fatal(http.ListenAndServe("localhost:8080", newHandler(sessions)))
}
