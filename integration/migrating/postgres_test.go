//go:build linux

package migrating_test

import (
	"database/sql"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/alexedwards/scs/postgresstore"
	"github.com/alexedwards/scs/v2"
	_ "github.com/lib/pq"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/integration/internal/visitor"
	"github.com/session/session/integration/testserver"
	"github.com/session/session/sqlstore"
)

func TestAnAppMovesWithoutALogoutFromSCSOnPostgreSQL(t *testing.T) {
	t.Parallel()
	db, err := sql.Open("postgres", testserver.PostgresDSN(testserver.Postgres(t, "-c", "fsync=off").Addr))
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, db.Close()) })
	exec := func(statement string) {
		_, err := db.ExecContext(t.Context(), statement)
		require.NoError(t, err)
	}
	exec(`CREATE TABLE sessions (token TEXT PRIMARY KEY, data BYTEA NOT NULL, expiry TIMESTAMPTZ NOT NULL);
		CREATE TABLE users (id TEXT PRIMARY KEY, old_logins_ended BOOLEAN NOT NULL DEFAULT false);
		INSERT INTO users (id) VALUES ('alice')`)
	old := scs.New()
	old.Store = postgresstore.NewWithCleanupInterval(db, 0)
	checkRules(t, oldSCS(old))

	// The manual's set-up, on two instances that share the database.
	key := newKey()
	start := func() *httptest.Server {
		store, err := sqlstore.New(t.Context(), db, sqlstore.Config{Dialect: sqlstore.Postgres, Table: "new_sessions"})
		require.NoError(t, err)
		a := &liveApp{t: t, sessions: newManager(t, session.Config{Store: store, SigningKeys: [][]byte{key}})}
		preload, err := keepLogins(a.sessions, old, db)
		require.NoError(t, err)
		server := httptest.NewTLSServer(mount(a.sessions, preload, a.pages(), http.NotFoundHandler()))
		t.Cleanup(server.Close)
		return server
	}
	first, second := start(), start()
	for _, end := range []string{"UPDATE users SET old_logins_ended = true", "DELETE FROM users"} {
		exec("UPDATE users SET old_logins_ended = false")
		b := visitor.Of(t, first)
		b.To(oldSCS(old).logIn).Post("/login")
		assert.Equal(t, "Alice Liddell", b.Get("/name").Text)
		assert.Equal(t, "alice", b.At(second.URL).Get("/me").Text)

		exec(end)
		got := b.At(second.URL).Get("/me")
		assert.Equal(t, http.StatusOK, got.StatusCode, end)
		assert.Empty(t, got.Text, end)
		assert.Empty(t, b.Cookies(), end)
	}
}
