//go:build linux

package testserver

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
)

// avoidRoot has nobody run a server that refuses to run as root.
func (s *Server) avoidRoot() {
	const nobody = 65534
	if os.Geteuid() == 0 {
		s.owner = &syscall.Credential{Uid: nobody, Gid: nobody}
		check(s.t, os.Chown(s.dir, nobody, nobody))
	}
}

// Postgres starts a PostgreSQL server with default settings, changed by args
// such as "-c", "fsync=off". Connect to it with [PostgresDSN].
func Postgres(t testing.TB, args ...string) *Server {
	t.Helper()
	return postgres(t, args, "initdb", "--username=postgres", "--auth=trust", "--encoding=UTF8")
}

// postgres starts a server whose files the program maker has made.
func postgres(t testing.TB, args []string, maker string, makerArgs ...string) *Server {
	t.Helper()
	const bin = "/usr/lib/postgresql/*/bin"
	maker, program := find(t, "postgresql", maker, bin), find(t, "postgresql", "postgres", bin)
	s := newServer(t, "database system is ready to accept")
	s.quit = syscall.SIGQUIT
	s.avoidRoot()
	data := filepath.Join(s.dir, "data")
	s.run(append([]string{maker, "-D", data, "--no-sync"}, makerArgs...)...)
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

// PgBouncer starts a pooler in transaction mode, with four connections to the
// [Postgres] server at addr, and further settings such as "max_client_conn = 3".
// Connect to it with [PostgresDSN].
func PgBouncer(t testing.TB, addr string, settings ...string) *Server {
	t.Helper()
	program := find(t, "pgbouncer", "pgbouncer", "/usr/sbin")
	s := newServer(t, "process up")
	s.avoidRoot()
	host, serverPort, _ := net.SplitHostPort(addr)
	s.listen(func(port string) []string {
		file := filepath.Join(s.dir, "pgbouncer.ini")
		check(t, os.WriteFile(file, fmt.Appendf(nil, `[databases]
postgres = host=%s port=%s user=postgres
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = %s
unix_socket_dir =
auth_type = any
pool_mode = transaction
default_pool_size = 4
max_client_conn = 500
ignore_startup_parameters = extra_float_digits
%s
`, host, serverPort, port, strings.Join(settings, "\n")), 0o644))
		return []string{program, file}
	})
	return s
}

// PostgresStandby starts a read-only standby of the [Postgres] server at addr.
func PostgresStandby(t testing.TB, addr string) *Server {
	t.Helper()
	return postgres(t, nil, "pg_basebackup", "--dbname="+PostgresDSN(addr), "--write-recovery-conf", "--checkpoint=fast")
}

// MariaDB starts a MariaDB server with default settings, changed by args.
// Connect to it with [MySQLDSN]. If SESSION_TEST_BIN leads to Oracle's MySQL,
// it starts that instead.
func MariaDB(t testing.TB, args ...string) *Server {
	t.Helper()
	// MariaDB also installs its server under the name mysqld.
	if program := chosen(t, "mysqld"); program != "" && chosen(t, "mariadbd") == "" {
		return oracleMySQL(t, program, args)
	}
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

// oracleMySQL starts a server with the user and the database that MariaDB's
// installer makes.
func oracleMySQL(t testing.TB, program string, args []string) *Server {
	t.Helper()
	s := newServer(t, "ready for connections")
	common := []string{program, "--no-defaults", "--datadir=" + filepath.Join(s.dir, "data"), "--tmpdir=" + s.dir,
		"--skip-name-resolve", "--innodb-redo-log-capacity=32M"}
	if os.Geteuid() == 0 {
		common = append(common, "--user=root")
	}
	setUp := filepath.Join(s.dir, "init.sql")
	check(t, os.WriteFile(setUp, []byte(`CREATE DATABASE test;
CREATE USER root@'127.0.0.1';
GRANT ALL ON *.* TO root@'127.0.0.1' WITH GRANT OPTION;
`), 0o600))
	s.run(slices.Concat(common, []string{"--initialize-insecure", "--init-file=" + setUp})...)
	s.listen(func(port string) []string {
		return slices.Concat(common, []string{"--bind-address=127.0.0.1", "--port=" + port,
			"--socket=" + filepath.Join(s.dir, "socket"), "--mysqlx=OFF"}, args)
	})
	return s
}

// MySQLDSN is the data source name of a [MariaDB] server, or of a [Proxy] to
// one, at addr.
func MySQLDSN(addr string) string {
	return "root@tcp(" + addr + ")/test"
}
