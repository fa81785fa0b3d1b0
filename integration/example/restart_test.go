package example_test

import (
	"database/sql"
	"encoding/base64"
	"net/url"
	"path/filepath"
	"testing"

	"github.com/go-sql-driver/mysql"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	_ "modernc.org/sqlite"

	"github.com/session/session"
	"github.com/session/session/integration/internal/exampleapp"
	"github.com/session/session/integration/testserver"
	"github.com/session/session/sessiontest"
	"github.com/session/session/sqlstore"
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
	t.Parallel()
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
			t.Parallel()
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
			require.True(t, copied.loggedIn(app))
			user.page(app.URL+"/logout", "-d", "")
			assert.False(t, user.loggedIn(app))

			restart(key)
			assert.False(t, copied.loggedIn(app))
		})
	}
}

func TestAPlainSessionInTheStoreStillOpensAndIsSealedAtItsNextWrite(t *testing.T) {
	t.Parallel()
	file, key := filepath.Join(t.TempDir(), "sessions.db"), newKey(32)
	db, err := sql.Open("sqlite", file)
	require.NoError(t, err)
	defer func() { assert.NoError(t, db.Close()) }()
	store, err := sqlstore.New(t.Context(), db, sqlstore.Config{Dialect: sqlstore.SQLite})
	require.NoError(t, err)
	rawKey, err := base64.StdEncoding.DecodeString(key)
	require.NoError(t, err)
	earlier, err := session.New(session.Config{Store: store, SigningKeys: [][]byte{rawKey}})
	require.NoError(t, err)
	cookie := sessiontest.Login(t, earlier, "alice")[0]

	app := exampleapp.Start(t, key, "-store", "sqlite:"+file)
	page := newJar(t).page(app.URL+"/cart", "-d", "product=Teapot", "--cookie", cookie.Name+"="+cookie.Value)
	assert.Contains(t, page, "Shopping as alice")
	assert.Contains(t, page, "Teapot × 1")

	records, err := store.List(t.Context(), "alice")
	require.NoError(t, err)
	require.Len(t, records, 1)
	assert.NotContains(t, string(records[0].Data), "Teapot")
}
