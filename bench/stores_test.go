//go:build linux

package main

import (
	"database/sql"
	"net/http"
	"testing"
	"time"

	"github.com/alexedwards/scs/postgresstore"
	scsredis "github.com/alexedwards/scs/redisstore"
	"github.com/alexedwards/scs/v2"
	redigo "github.com/gomodule/redigo/redis"
	_ "github.com/jackc/pgx/v5/stdlib"
	"github.com/redis/go-redis/v9"

	"github.com/session/session"
	"github.com/session/session/integration/testserver"
	"github.com/session/session/redisstore"
	"github.com/session/session/sqlstore"
)

// A connect makes an app whose store is the server at addr.
type connect func(b *testing.B, addr string) http.Handler

func ourApp(store session.Store, err error) http.Handler {
	must(err)
	return ourHandler(newManager(session.Config{Store: store, SigningKeys: [][]byte{signingKey}}))
}

func scsApp(store scs.Store) http.Handler {
	m := newSCS()
	m.Store, m.IdleTimeout = store, 30*time.Minute
	return scsHandler(m)
}

func BenchmarkRedis(b *testing.B) {
	benchmarkServer(b, testserver.Redis(b).Addr,
		func(b *testing.B, addr string) http.Handler {
			client := redis.NewClient(&redis.Options{Addr: addr})
			b.Cleanup(func() { must(client.Close()) })
			return ourApp(redisstore.New(client, redisstore.Config{}))
		},
		func(b *testing.B, addr string) http.Handler {
			pool := &redigo.Pool{MaxIdle: 10, Dial: func() (redigo.Conn, error) { return redigo.Dial("tcp", addr) }}
			b.Cleanup(func() { must(pool.Close()) })
			return scsApp(scsredis.New(pool))
		})
}

func BenchmarkPostgres(b *testing.B) {
	open := func(b *testing.B, addr string) *sql.DB {
		db, err := sql.Open("pgx", testserver.PostgresDSN(addr))
		must(err)
		b.Cleanup(func() { must(db.Close()) })
		return db
	}
	benchmarkServer(b, testserver.Postgres(b).Addr,
		func(b *testing.B, addr string) http.Handler {
			return ourApp(sqlstore.New(b.Context(), open(b, addr), sqlstore.Config{Dialect: sqlstore.Postgres, Table: "ours"}))
		},
		func(b *testing.B, addr string) http.Handler {
			db := open(b, addr)
			_, err := db.Exec(`CREATE TABLE IF NOT EXISTS sessions (token TEXT PRIMARY KEY, data BYTEA NOT NULL, expiry TIMESTAMPTZ NOT NULL);
				CREATE INDEX IF NOT EXISTS sessions_by_expiry ON sessions (expiry)`)
			must(err)
			return scsApp(postgresstore.NewWithCleanupInterval(db, 0))
		})
}

func benchmarkServer(b *testing.B, addr string, ourConnect, scsConnect connect) {
	for _, path := range []string{pathRead, pathWrite, pathLogin} {
		for _, lib := range []struct {
			name string
			connect
		}{{ours, ourConnect}, {"scs", scsConnect}} {
			b.Run(path[1:]+"/"+lib.name, func(b *testing.B) {
				// Round trips are counted through a proxy, and time without it.
				proxy := testserver.NewProxy(b, addr)
				request := warmRequest(b, lib.connect(b, proxy.Addr), path)
				const counted = 100
				before := proxy.RoundTrips()
				for range counted {
					request()
				}
				trips := float64(proxy.RoundTrips()-before) / counted

				request = warmRequest(b, lib.connect(b, addr), path)
				for b.Loop() {
					request()
				}
				b.ReportMetric(trips, "trips/op")
			})
		}
	}
}

// warmRequest returns a function that makes one request, with connections,
// scripts and statements set up already.
func warmRequest(b *testing.B, h http.Handler, path string) func() {
	c := newHTTPCaller(h)
	cookies := logIn(b, c)
	if path == pathLogin {
		cookies = otherCookie
	}
	request := func() { mustCall(b, c, path, cookies) }
	request()
	return request
}
