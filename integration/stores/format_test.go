//go:build linux

package stores

import (
	"encoding/json"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/redisstore"
	"github.com/session/session/sqlstore"
)

// The files in testdata are what released versions have stored. Never change
// them: a new format gets new files.

// format1 holds the records in those files, which expire in the year 2200.
var format1 = []session.Record{
	{
		ID: "0123456789abcdef0123456789abcdef", UserID: "Al ice:1@例", Version: 1 << 53, Data: []byte("\x00data\n\x01"),
		ExpiresAt: time.UnixMilli(7258118400123), Deadline: time.UnixMilli(7289654400456),
	},
	{
		ID: "fedcba9876543210fedcba9876543210", Version: 1, Data: []byte("anonymous"),
		ExpiresAt: time.UnixMilli(7258118400123), Deadline: time.UnixMilli(7289654400456),
	},
}

// assertOpensFormat1 reads, writes and at last deletes the records.
func assertOpensFormat1(t *testing.T, store session.Store) {
	assert.Equal(t, format1[:1], list(t, store, format1[0].UserID))
	for _, want := range format1 {
		got, err := store.Get(t.Context(), want.ID)
		require.NoError(t, err)
		assert.Equal(t, want, got)
		assert.NoError(t, store.Update(t.Context(), revised(want), want.Version))
	}
	require.NoError(t, store.DeleteAll(t.Context()))
}

func readCommands(t *testing.T, path string) (commands [][]any) {
	file, err := os.ReadFile(path)
	require.NoError(t, err)
	require.NoError(t, json.Unmarshal(file, &commands))
	return commands
}

// The two files differ in the field of the index's entry. The store writes the second.
func TestRedisKeysOfFormat1AreReadAndWritten(t *testing.T) {
	each(t, redisKinds, func(t *testing.T, b backend) {
		b.Name = "session:"
		client := b.redis(t)
		store, err := redisstore.New(client, redisstore.Config{})
		require.NoError(t, err)
		dump := func() map[string]any {
			values := make(map[string]any)
			for _, key := range b.keys(t) {
				if client.Type(t.Context(), key).Val() == "hash" {
					values[key] = client.HGetAll(t.Context(), key).Val()
				} else {
					values[key] = client.Get(t.Context(), key).Val()
				}
			}
			return values
		}

		var fixture map[string]any
		for _, path := range []string{"testdata/format1-redis.json", "testdata/index2-redis.json"} {
			for _, command := range readCommands(t, path) {
				require.NoError(t, client.Do(t.Context(), command...).Err())
			}
			fixture = dump()
			assertOpensFormat1(t, store)
			require.Empty(t, dump())
		}

		for _, r := range format1 {
			create(t, store, r)
		}
		assert.Equal(t, fixture, dump())
		require.NoError(t, store.DeleteAll(t.Context()))
	})
}

func TestSQLTablesOfFormat1AreReadAndWritten(t *testing.T) {
	each(t, sqlKinds, func(t *testing.T, b backend) {
		b.Name = "sessions"
		cfg := sqlstore.Config{Dialect: b.sqlConfig().Dialect, SkipCreate: true}
		file, err := os.ReadFile("testdata/format1-" + string(cfg.Dialect) + ".sql")
		require.NoError(t, err)
		statements := strings.Split(strings.TrimSuffix(string(file), ";\n"), ";\n")
		schema, err := sqlstore.Schema(cfg)
		require.NoError(t, err)
		assert.Equal(t, statements[:len(statements)-1], schema)

		db := b.db(t, "")
		execAll(t, db, "DROP TABLE IF EXISTS sessions")
		execAll(t, db, statements...)
		store, err := sqlstore.New(t.Context(), db, cfg)
		require.NoError(t, err)
		assertOpensFormat1(t, store)
		assert.Zero(t, countRows(t, b, db))
	})
}

// The index has been evicted.
// Its fixture has the keys of the test above, so it needs other servers.
func TestRedisMirrorsOfFormat1AreReadAndRemoved(t *testing.T) {
	eachAlone(t, redisKinds, func(t *testing.T, b backend) {
		b, book := b.logged()
		b.Name = "session:"
		client, store := b.redis(t), b.open(t)
		for _, command := range readCommands(t, "testdata/mirror1-redis.json") {
			require.NoError(t, client.Do(t.Context(), command...).Err())
		}
		assert.False(t, live(t, store, session.Record{ID: strings.Repeat("0", 32)}))
		assertOpensFormat1(t, store)
		assert.Empty(t, b.keys(t))
		assert.Zero(t, book.count("\n"))
	})
}
