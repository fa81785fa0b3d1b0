package example_test

import (
	"database/sql"
	"net/url"
	"path/filepath"
	"testing"

	"github.com/go-sql-driver/mysql"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session/integration/internal/exampleapp"
	"github.com/session/session/integration/testserver"
)

// storePassword has characters that a URL must escape and a MySQL DSN must not.
const storePassword = "hunter2/@:?"

func mysqlURL(t *testing.T) string {
	addr := testserver.MariaDB(t).Addr
	cfg, err := mysql.ParseDSN(testserver.MySQLDSN(addr))
	require.NoError(t, err)
	db, err := sql.Open("mysql", cfg.FormatDSN())
	require.NoError(t, err)
	defer func() { assert.NoError(t, db.Close()) }()
	_, err = db.Exec("GRANT ALL ON " + cfg.DBName + ".* TO shop@'127.0.0.1' IDENTIFIED BY '" + storePassword + "'")
	require.NoError(t, err)
	return "mysql://" + url.UserPassword("shop", storePassword).String() + "@" + addr + "/" + cfg.DBName
}

func TestALoginSurvivesARestartOnEveryStore(t *testing.T) {
	for name, storeURL := range map[string]func(*testing.T) string{
		"SQLite": func(t *testing.T) string { return "sqlite:" + filepath.Join(t.TempDir(), "sessions.db") },
		"Redis": func(t *testing.T) string {
			addr := testserver.Redis(t, "--requirepass", storePassword).Addr
			return "redis://" + url.UserPassword("", storePassword).String() + "@" + addr
		},
		"PostgreSQL": func(t *testing.T) string { return testserver.PostgresDSN(testserver.Postgres(t).Addr) },
		"MySQL":      mysqlURL,
	} {
		t.Run(name, func(t *testing.T) {
			store, key, user := storeURL(t), newKey(32), newJar(t)
			app := exampleapp.Start(t, key, "-store", store)
			restart := func(key string) {
				assert.NotContains(t, app.Stop(), "hunter2")
				app = exampleapp.Start(t, key, "-store", store)
			}
			user.page(app.URL+"/cart", "-d", "product=Teapot")
			user.page(app.URL+"/login", "-d", alice)

			restart(newKey(32))
			assert.False(t, user.loggedIn(app), "another key accepts the cookie")

			restart(key)
			account := user.page(app.URL + "/account")
			assert.Contains(t, account, "Logged in as alice")
			assert.Contains(t, account, "Teapot × 1")
			copied := user.copy()
			user.page(app.URL+"/logout", "-d", "")

			restart(key)
			assert.False(t, copied.loggedIn(app))
		})
	}
}
