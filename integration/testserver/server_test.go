//go:build linux

package testserver

import (
	"fmt"
	"net"
	"os"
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
		t.Setenv("PATH", t.TempDir())
		v := &verdict{TB: t}
		find(v, "postgresql", "initdb", t.TempDir())
		if want := outcome + ": initdb is not installed: apt-get install postgresql"; v.text != want {
			t.Errorf("with CI=%q got %q, want %q", ci, v.text, want)
		}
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
