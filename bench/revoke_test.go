//go:build linux

package main

import (
	"database/sql"
	"path/filepath"
	"sync"
	"testing"

	"github.com/session/session"
	"github.com/session/session/integration/testserver"
	"github.com/session/session/sqlstore"
)

// BenchmarkRevokeUser ends 10,000 sessions of one user, with every default: of
// the manager, the store, the pool and the DSN.
func BenchmarkRevokeUser(b *testing.B) {
	const fillers = 10
	sessions := 10_000
	if testing.Short() {
		sessions = 100
	}
	// hasty is a DSN's option that spares the logins, which are not timed, their commits.
	openSQL := func(b *testing.B, dialect sqlstore.Dialect, driver, dsn, hasty string) (timed, filler *session.Manager) {
		open := func(dsn string, idle int) *session.Manager {
			db, err := sql.Open(driver, dsn)
			must(err)
			db.SetMaxIdleConns(idle)
			b.Cleanup(func() { must(db.Close()) })
			return storedManager(sqlstore.New(b.Context(), db, sqlstore.Config{Dialect: dialect}))
		}
		return open(dsn, 2), open(dsn+hasty, fillers)
	}
	for _, backend := range []struct {
		name string
		open func(*testing.B) (timed, filler *session.Manager)
	}{
		{"Redis", func(b *testing.B) (_, _ *session.Manager) {
			s := startRedis(b)
			return storedManager(s.ours(b, s.addr, false)), storedManager(s.ours(b, s.addr, true))
		}},
		{"PostgreSQL", func(b *testing.B) (_, _ *session.Manager) {
			return openSQL(b, sqlstore.Postgres, "pgx", testserver.PostgresDSN(testserver.Postgres(b).Addr), "&synchronous_commit=off")
		}},
		{"MariaDB", func(b *testing.B) (_, _ *session.Manager) {
			return openSQL(b, sqlstore.MySQL, "mysql", testserver.MySQLDSN(testserver.MariaDB(b).Addr), "?interpolateParams=true")
		}},
		{"SQLite", func(b *testing.B) (_, _ *session.Manager) {
			return openSQL(b, sqlstore.SQLite, "sqlite", filepath.Join(b.TempDir(), "app.db"), "?_pragma=synchronous(off)&_pragma=journal_mode(memory)")
		}},
	} {
		b.Run(backend.name+"/"+ours, func(b *testing.B) {
			m, filler := backend.open(b)
			for b.Loop() {
				b.StopTimer()
				var wg sync.WaitGroup
				for range fillers {
					wg.Go(func() {
						c := newHTTPCaller(ourHandler(filler))
						for range sessions / fillers {
							c.call(pathEnter, otherCookie)
						}
					})
				}
				wg.Wait()
				wantSessions(b, filler, sessions)
				b.StartTimer()
				must(m.RevokeUser(b.Context(), "alice"))
			}
			wantSessions(b, m, 0)
		})
	}
}

func wantSessions(b *testing.B, m *session.Manager, want int) {
	if infos, err := m.List(b.Context(), "alice"); err != nil || len(infos) != want {
		b.Fatalf("alice has %d sessions, want %d: %v", len(infos), want, err)
	}
}
