//go:build linux

package testserver

import (
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
)

// nobody is the user and group that run PostgreSQL for root, which it refuses.
const nobody = 65534

// Postgres starts a PostgreSQL server with default settings, changed by args
// such as "-c", "fsync=off". Connect to it with [PostgresDSN].
func Postgres(t testing.TB, args ...string) *Server {
	t.Helper()
	const bin = "/usr/lib/postgresql/*/bin"
	initdb, program := find(t, "postgresql", "initdb", bin), find(t, "postgresql", "postgres", bin)
	s := newServer(t, "database system is ready to accept connections")
	s.quit = syscall.SIGQUIT
	if os.Geteuid() == 0 {
		s.owner = &syscall.Credential{Uid: nobody, Gid: nobody}
		check(t, os.Chown(s.dir, nobody, nobody))
	}
	data := filepath.Join(s.dir, "data")
	s.run(initdb, "-D", data, "--username=postgres", "--auth=trust", "--encoding=UTF8", "--no-sync")
	s.listen(func(port string) []string {
		return append([]string{program, "-D", data, "-h", "127.0.0.1", "-p", port, "-k", ""}, args...)
	})
	return s
}

// PostgresDSN is the data source name of a [Postgres] server, or of a [Proxy]
// to one, at addr.
func PostgresDSN(addr string) string {
	return "postgres://postgres@" + addr + "/postgres?sslmode=disable"
}

// MariaDB starts a MariaDB server with default settings, changed by args.
// Connect to it with [MySQLDSN].
func MariaDB(t testing.TB, args ...string) *Server {
	t.Helper()
	install := find(t, "mariadb-server", "mariadb-install-db", "/usr/bin")
	program := find(t, "mariadb-server", "mariadbd", "/usr/sbin")
	s := newServer(t, "ready for connections")
	common := []string{"--no-defaults", "--datadir=" + filepath.Join(s.dir, "data"), "--tmpdir=" + s.dir,
		"--skip-name-resolve", "--innodb-log-file-size=32M"}
	if os.Geteuid() == 0 {
		common = append(common, "--user=root")
	}
	s.run(slices.Concat([]string{install}, common, []string{"--auth-root-authentication-method=normal"})...)
	s.listen(func(port string) []string {
		return slices.Concat([]string{program}, common,
			[]string{"--bind-address=127.0.0.1", "--port=" + port, "--socket=" + filepath.Join(s.dir, "socket")}, args)
	})
	return s
}

// MySQLDSN is the data source name of a [MariaDB] server, or of a [Proxy] to
// one, at addr.
func MySQLDSN(addr string) string {
	return "root@tcp(" + addr + ")/test"
}
