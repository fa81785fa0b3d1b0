// This is the app that docs/guide.md ends with.
package main

import (
	"bytes"
	"context"
	"database/sql"
	"log"
	"net/http"
	"os"

	"github.com/session/session"
	"github.com/session/session/sqlstore"
	_ "modernc.org/sqlite"
)

func main() {
	sessions, err := newSessions(context.Background())
	if err != nil {
		log.Fatal(err)
	}
	log.Fatal(http.ListenAndServe("localhost:8080", newHandler(sessions)))
}

func newSessions(ctx context.Context) (*session.Manager, error) {
	db, err := sql.Open("sqlite", "app.db?_pragma=busy_timeout(5000)&_pragma=journal_mode(WAL)")
	if err != nil {
		return nil, err
	}
	store, err := sqlstore.New(ctx, db, sqlstore.Config{Dialect: sqlstore.SQLite, Batch: true})
	if err != nil {
		return nil, err
	}
	return session.New(session.Config{
		Store:       store,
		SigningKeys: bytes.Fields([]byte(os.Getenv("SESSION_KEYS"))),
	})
}
