//go:build linux

package testserver

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

// The stores' tests exercise the faults and the proxy.

// A verdict records how a test would have been stopped.
type verdict struct {
	testing.TB
	text string
}

func (v *verdict) Skipf(format string, args ...any) { v.text = "skip: " + fmt.Sprintf(format, args...) }
func (v *verdict) Fatalf(format string, args ...any) {
	v.text = "fail: " + fmt.Sprintf(format, args...)
}

func TestAMissingServerSkipsTheTestButFailsItInCI(t *testing.T) {
	for ci, outcome := range map[string]string{"": "skip", "true": "fail"} {
		t.Setenv("CI", ci)
		t.Setenv(binSetting, "")
		t.Setenv("PATH", t.TempDir())
		v := &verdict{TB: t}
		find(v, "postgresql", "initdb", t.TempDir())
		if want := outcome + ": initdb is not installed: apt-get install postgresql"; v.text != want {
			t.Errorf("with CI=%q got %q, want %q", ci, v.text, want)
		}
	}
}

func TestTheSettingsFoldersComeBeforeThePath(t *testing.T) {
	usual, first, second := t.TempDir(), t.TempDir(), t.TempDir()
	want := map[string]string{
		"postgres":     filepath.Join(first, "postgres"),
		"redis-server": filepath.Join(second, "valkey-server"),
		"pgbouncer":    filepath.Join(usual, "pgbouncer"),
	}
	for program, path := range want {
		check(t, os.WriteFile(path, nil, 0o700))
		check(t, os.WriteFile(filepath.Join(usual, program), nil, 0o700))
	}
	t.Setenv("PATH", usual)
	t.Setenv(binSetting, first+":"+second)
	for program, path := range want {
		if got := find(t, "", program, ""); got != path {
			t.Errorf("found %s, want %s", got, path)
		}
	}

	t.Setenv(binSetting, filepath.Join(first, "mistyped"))
	v := &verdict{TB: t}
	if find(v, "", "postgres", ""); !strings.HasPrefix(v.text, "fail: testserver: "+binSetting) {
		t.Errorf("with a missing folder got %q, want a failure", v.text)
	}
}

func TestAServerLeavesNothingBehindEvenIfFrozen(t *testing.T) {
	for name, start := range map[string]func(testing.TB, ...string) *Server{"Redis": Redis, "Postgres": Postgres, "MariaDB": MariaDB} {
		t.Run(name, func(t *testing.T) {
			var s *Server
			var pids []int
			t.Cleanup(func() { // It runs after the server's own.
				for _, pid := range pids {
					if state, _ := status(pid); state != "" && state != "Z" {
						t.Errorf("process %d is left, in state %s", pid, state)
					}
				}
				if len(pids) > 0 {
					if _, err := os.Stat(s.dir); err == nil {
						t.Errorf("%s is left", s.dir)
					}
				}
			})
			s = start(t)
			conn, err := net.Dial("tcp", s.Addr)
			check(t, err)
			check(t, conn.Close())
			pids = append(s.signal(t, syscall.SIGSTOP), s.process.Pid)
		})
	}
}
