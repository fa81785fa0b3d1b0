// This is the app that docs/guide.md starts with.
//
//nolint:errcheck // a handler can do nothing about a failed write to its client
package main

import (
	"fmt"
	"log"
	"net/http"
)

func main() {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /{$}", func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintln(w, "Welcome.")
	})
	mux.HandleFunc("GET /reports", func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintln(w, "Sales are up.")
	})
	log.Fatal(http.ListenAndServe("localhost:8080", mux))
}
