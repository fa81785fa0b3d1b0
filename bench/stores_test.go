//go:build linux

package main

import (
	"context"
	"database/sql"
	"errors"
	"net/http"
	"path/filepath"
	"testing"
	"time"

	"github.com/alexedwards/scs/mysqlstore"
	"github.com/alexedwards/scs/postgresstore"
	scsredis "github.com/alexedwards/scs/redisstore"
	"github.com/alexedwards/scs/sqlite3store"
	"github.com/alexedwards/scs/v2"
	_ "github.com/go-sql-driver/mysql"
	redigo "github.com/gomodule/redigo/redis"
	_ "github.com/jackc/pgx/v5/stdlib"
	"github.com/redis/go-redis/v9"
	_ "modernc.org/sqlite"

	"github.com/session/session"
	"github.com/session/session/integration/testserver"
	"github.com/session/session/redisstore"
	"github.com/session/session/sqlstore"
)

// A server has a store for each library. The apps use the server at addr, which
// may be a proxy's.
type server struct {
	process *testserver.Server // nil for SQLite, whose addr is a file
	addr    string
	ours    func(b *testing.B, addr string, batch bool) (session.Store, error)
	scs     func(b *testing.B, addr string) scs.Store
}

// A connect makes an app whose store is the server at addr.
type connect func(b *testing.B, addr string) http.Handler

type app struct {
	name string
	connect
}

func storedManager(store session.Store, err error) *session.Manager {
	must(err)
	return newManager(session.Config{Store: store, SigningKeys: [][]byte{signingKey}})
}

// apps returns ours without and with Batch, and scs with the given idle timeout.
func (s server) apps(scsIdle time.Duration) []app {
	own := func(batch bool) connect {
		return func(b *testing.B, addr string) http.Handler {
			return ourHandler(storedManager(s.ours(b, addr, batch)))
		}
	}
	return []app{{ours, own(false)}, {peer, func(b *testing.B, addr string) http.Handler {
		m := newSCS()
		m.Store, m.IdleTimeout = s.scs(b, addr), scsIdle
		return scsHandler(m)
	}}, {batched, own(true)}}
}

func startRedis(b *testing.B) server {
	s := testserver.Redis(b)
	return server{s, s.Addr,
		func(b *testing.B, addr string, batch bool) (session.Store, error) {
			client := redis.NewClient(&redis.Options{Addr: addr})
			b.Cleanup(func() { must(errors.Join(client.FlushAll(context.Background()).Err(), client.Close())) })
			return redisstore.New(client, redisstore.Config{Batch: batch})
		},
		func(b *testing.B, addr string) scs.Store {
			pool := &redigo.Pool{MaxIdle: atOnce, Dial: func() (redigo.Conn, error) { return redigo.Dial("tcp", addr) }}
			b.Cleanup(func() {
				conn := pool.Get()
				_, err := conn.Do("FLUSHALL")
				must(errors.Join(err, conn.Close(), pool.Close()))
			})
			return scsredis.New(pool)
		}}
}

func startPostgres(b *testing.B) server {
	s := testserver.Postgres(b)
	return database{
		dialect: sqlstore.Postgres, driver: "pgx", dsn: testserver.PostgresDSN,
		scsTable: "token TEXT PRIMARY KEY, data BYTEA NOT NULL, expiry TIMESTAMPTZ NOT NULL",
		scsStore: func(db *sql.DB) scs.Store { return postgresstore.NewWithCleanupInterval(db, 0) },
	}.at(s, s.Addr)
}

func startMariaDB(b *testing.B) server {
	s := testserver.MariaDB(b)
	return database{
		dialect: sqlstore.MySQL, driver: "mysql",
		dsn:      func(addr string) string { return testserver.MySQLDSN(addr) + "?interpolateParams=true" },
		scsTable: "token CHAR(43) PRIMARY KEY, data BLOB NOT NULL, expiry TIMESTAMP(6) NOT NULL",
		scsStore: func(db *sql.DB) scs.Store { return mysqlstore.NewWithCleanupInterval(db, 0) },
	}.at(s, s.Addr)
}

func startSQLite(b *testing.B) server {
	return database{
		dialect: sqlstore.SQLite, driver: "sqlite",
		// With the manual's 5 seconds, some of scs's writes would fail when 64 wait at once.
		dsn:      func(file string) string { return file + "?_pragma=busy_timeout(60000)&_pragma=journal_mode(WAL)" },
		scsTable: "token TEXT PRIMARY KEY, data BLOB NOT NULL, expiry REAL NOT NULL",
		scsStore: func(db *sql.DB) scs.Store { return sqlite3store.NewWithCleanupInterval(db, 0) },
	}.at(nil, filepath.Join(b.TempDir(), "app.db"))
}

// A database says how both libraries use one kind of SQL server.
type database struct {
	dialect  sqlstore.Dialect
	driver   string
	dsn      func(addr string) string
	scsTable string // the columns that scs's manual asks for
	scsStore func(*sql.DB) scs.Store
}

func (d database) at(process *testserver.Server, addr string) server {
	open := func(b *testing.B, addr, table string) *sql.DB {
		db, err := sql.Open(d.driver, d.dsn(addr))
		must(err)
		db.SetMaxOpenConns(16)
		db.SetMaxIdleConns(16)
		b.Cleanup(func() {
			_, err := db.Exec("DROP TABLE IF EXISTS " + table)
			must(errors.Join(err, db.Close()))
		})
		return db
	}
	return server{process, addr,
		func(b *testing.B, addr string, batch bool) (session.Store, error) {
			return sqlstore.New(b.Context(), open(b, addr, "ours"), sqlstore.Config{Dialect: d.dialect, Table: "ours", Batch: batch})
		},
		func(b *testing.B, addr string) scs.Store {
			db := open(b, addr, "sessions")
			for _, statement := range []string{
				"CREATE TABLE IF NOT EXISTS sessions (" + d.scsTable + ")",
				"CREATE INDEX IF NOT EXISTS sessions_by_expiry ON sessions (expiry)",
			} {
				_, err := db.Exec(statement)
				must(err)
			}
			return d.scsStore(db)
		}}
}

var servers = map[string]func(*testing.B) server{
	"Redis": startRedis, "PostgreSQL": startPostgres, "MariaDB": startMariaDB, "SQLite": startSQLite,
}

func eachServer(b *testing.B, names []string, f func(*testing.B, server)) {
	for _, name := range names {
		b.Run(name, func(b *testing.B) { f(b, servers[name](b)) })
	}
}

func BenchmarkAlone(b *testing.B) { eachServer(b, proxiedStores, benchmarkAlone) }

// benchmarkAlone makes one request at a time. scs has an idle timeout, as we do.
func benchmarkAlone(b *testing.B, s server) {
	for _, path := range []string{pathRead, pathWrite, pathLogin} {
		for _, lib := range s.apps(30 * time.Minute) {
			b.Run(path[1:]+"/"+lib.name, func(b *testing.B) {
				// Round trips are counted through a proxy, and time without it.
				proxy := testserver.NewProxy(b, s.addr)
				request := warmRequest(b, lib.connect(b, proxy.Addr), path)
				const counted = 100
				before := proxy.RoundTrips()
				for range counted {
					request()
				}
				trips := float64(proxy.RoundTrips()-before) / counted

				request = warmRequest(b, lib.connect(b, s.addr), path)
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
