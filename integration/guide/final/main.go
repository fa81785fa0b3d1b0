// This is the app that docs/guide.md ends with.
package main

import (
	"context"
	"database/sql"
	"encoding/base64"
	"fmt"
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
	key, err := base64.StdEncoding.DecodeString(os.Getenv("SESSION_KEY"))
	if err != nil {
		return nil, fmt.Errorf("SESSION_KEY is not base64: %w", err)
	}
	db, err := sql.Open("sqlite", "app.db?_pragma=busy_timeout(5000)&_pragma=journal_mode(WAL)")
	if err != nil {
		return nil, err
	}
	store, err := sqlstore.New(ctx, db, sqlstore.Config{Dialect: sqlstore.SQLite})
	if err != nil {
		return nil, err
	}
	return session.New(session.Config{Store: store, SigningKeys: [][]byte{key}})
}
