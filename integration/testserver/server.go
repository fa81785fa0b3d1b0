//go:build linux

package testserver

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"
)

// patience is generous because the machine may be busy with other tests.
const patience = time.Minute

// A Server is a running server process. Its methods are not safe for
// concurrent use.
type Server struct {
	// Addr is the server's host and port. It stays the same after a restart.
	Addr string

	t     testing.TB
	dir   string
	owner *syscall.Credential // nil: the user who runs the test
	ready string              // what the server logs once it takes connections
	quit  syscall.Signal      // 0: it is simply killed at the end
	argv  []string

	process *os.Process // nil while the server is down
	exited  chan struct{}
}

func newServer(t testing.TB, ready string) *Server {
	t.Helper()
	if _, benchmark := t.(*testing.B); testing.Short() && !benchmark {
		t.Skip("-short starts no server")
	}
	// t.TempDir lies in a folder that a server run as another user cannot enter.
	dir, err := os.MkdirTemp("", "testserver")
	check(t, err)
	s := &Server{t: t, dir: dir, ready: ready}
	t.Cleanup(func() {
		s.stop()
		check(t, os.RemoveAll(dir))
	})
	return s
}

// listen starts the server for the first time. Another process may take the
// port before the server binds it, so it tries a few.
func (s *Server) listen(argv func(port string) []string) {
	s.t.Helper()
	var err error
	for range 3 {
		port := freePort(s.t)
		s.Addr, s.argv = net.JoinHostPort("127.0.0.1", port), argv(port)
		if err = s.start(); err == nil {
			return
		}
		s.Kill(s.t)
	}
	s.t.Fatal(err)
}

func (s *Server) command(argv ...string) *exec.Cmd {
	cmd := exec.Command(argv[0], argv[1:]...)
	cmd.Dir = s.dir
	cmd.Env = append(os.Environ(), "LC_ALL=C")
	// Pdeathsig stops the server even if the test binary panics or times out.
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: s.owner, Pdeathsig: syscall.SIGKILL}
	return cmd
}

// run runs a set-up program to its end.
func (s *Server) run(argv ...string) {
	s.t.Helper()
	if out, err := s.command(argv...).CombinedOutput(); err != nil {
		s.t.Fatalf("testserver: %s: %v\n%s", argv[0], err, out)
	}
}

func (s *Server) start() error {
	log, err := os.Create(filepath.Join(s.dir, "log"))
	if err != nil {
		return err
	}
	defer func() { _ = log.Close() }()
	cmd := s.command(s.argv...)
	cmd.Stdout, cmd.Stderr = log, log
	if err := cmd.Start(); err != nil {
		return err
	}
	exited := make(chan struct{})
	s.process, s.exited = cmd.Process, exited
	go func() {
		_ = cmd.Wait() // A server only ever ends by a signal or a failure to start.
		close(exited)
	}()

	// An open port might be another program's; the log is surely this server's.
	timeout := time.After(patience)
	for {
		out, err := os.ReadFile(log.Name())
		if err != nil || bytes.Contains(out, []byte(s.ready)) {
			return err
		}
		select {
		case <-exited:
			out, _ = os.ReadFile(log.Name())
			return fmt.Errorf("testserver: %s exited:\n%s", s.argv[0], out)
		case <-timeout:
			return fmt.Errorf("testserver: %s is not ready after %v:\n%s", s.argv[0], patience, out)
		case <-time.After(10 * time.Millisecond):
		}
	}
}

// Kill ends the server as a crash would, and keeps its files.
func (s *Server) Kill(t testing.TB) {
	t.Helper()
	if s.process == nil {
		return
	}
	// The children are found first: once the server is dead they are not its own.
	children := s.signal(t, syscall.SIGSTOP)
	for _, pid := range children {
		_ = syscall.Kill(pid, syscall.SIGKILL)
		waitFor(t, "a killed process to end", func() bool {
			state, _ := status(pid)
			return state == "" || state == "Z"
		})
	}
	_ = s.process.Kill() // It may have exited.
	<-s.exited
	s.process = nil
}

// stop ends the server for good. PostgreSQL is asked to quit, because a killed
// one leaves its shared memory behind.
func (s *Server) stop() {
	if s.process != nil && s.quit != 0 {
		s.Thaw(s.t)
		_ = s.process.Signal(s.quit)
		select {
		case <-s.exited:
		case <-time.After(patience):
		}
	}
	s.Kill(s.t)
}

// Restart starts a killed server again, with the same files and address.
func (s *Server) Restart(t testing.TB) {
	t.Helper()
	check(t, s.start())
}

// Freeze suspends the server: connections stay open and get no answer.
func (s *Server) Freeze(t testing.TB) {
	t.Helper()
	s.signal(t, syscall.SIGSTOP)
}

// Thaw lets a frozen server go on.
func (s *Server) Thaw(t testing.TB) {
	t.Helper()
	s.signal(t, syscall.SIGCONT)
}

// CPUTime returns how long the main threads of the server and its living children
// have run.
func (s *Server) CPUTime(t testing.TB) (total time.Duration) {
	t.Helper()
	for _, pid := range append(s.signal(t, 0), s.process.Pid) {
		var ran time.Duration
		stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/schedstat", pid)) // It may have ended.
		_, _ = fmt.Sscan(string(stat), &ran)
		total += ran
	}
	return total
}

// signal signals the server and its children, and returns the children.
// PostgreSQL's children leave its process group, so they are found by parent.
func (s *Server) signal(t testing.TB, sig syscall.Signal) (children []int) {
	t.Helper()
	if s.process.Signal(sig) != nil {
		return nil // It has exited.
	}
	if sig == syscall.SIGSTOP {
		waitFor(t, "the server to stop", func() bool {
			state, _ := status(s.process.Pid)
			return state == "" || state == "T" || state == "Z"
		})
	}
	entries, err := os.ReadDir("/proc")
	check(t, err)
	for _, e := range entries {
		if pid, err := strconv.Atoi(e.Name()); err == nil {
			if _, parent := status(pid); parent == s.process.Pid {
				_ = syscall.Kill(pid, sig) // It may have ended by itself.
				children = append(children, pid)
			}
		}
	}
	return children
}

// status returns a process's state letter and parent, or "" if it is gone.
func status(pid int) (state string, parent int) {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	if err != nil {
		return "", 0
	}
	_, _ = fmt.Sscan(string(stat[bytes.LastIndexByte(stat, ')')+1:]), &state, &parent)
	return state, parent
}

// freePort returns a port that stays its server's, also while that is down. It lies
// below Linux's ephemeral range, so no outgoing connection takes it. The UDP port of
// the same number is held until the test ends, so no other test picks it, in any process.
func freePort(t testing.TB) string {
	t.Helper()
	var port string
	waitFor(t, "a free port", func() bool {
		port = strconv.Itoa(20000 + rand.IntN(12000))
		addr := net.JoinHostPort("127.0.0.1", port)
		claim, err := net.ListenPacket("udp", addr)
		if err != nil {
			return false
		}
		t.Cleanup(func() { check(t, claim.Close()) })
		l, err := net.Listen("tcp", addr)
		return err == nil && l.Close() == nil
	})
	return port
}

// binSetting is the environment variable that names folders of server programs.
const binSetting = "SESSION_TEST_BIN"

// chosen returns a program's path in the folders of binSetting, or "". Valkey's
// programs count as Redis's. A folder that is missing fails the test, which would
// otherwise pass on another server than the one that was asked for.
func chosen(t testing.TB, program string) string {
	t.Helper()
	for _, dir := range filepath.SplitList(os.Getenv(binSetting)) {
		if _, err := os.ReadDir(dir); err != nil || !filepath.IsAbs(dir) {
			t.Fatalf("testserver: %s names %q, which is not the absolute path of a folder", binSetting, dir)
		}
		for _, name := range []string{program, strings.Replace(program, "redis-", "valkey-", 1)} {
			if path, err := exec.LookPath(filepath.Join(dir, name)); err == nil {
				return path
			}
		}
	}
	return ""
}

// find looks for a program in the folders of binSetting, then on the PATH, and
// then in the folders that match glob.
func find(t testing.TB, debianPackage, program, glob string) string {
	t.Helper()
	if path := chosen(t, program); path != "" {
		return path
	}
	if path, err := exec.LookPath(program); err == nil {
		return path
	}
	if paths, _ := filepath.Glob(filepath.Join(glob, program)); len(paths) > 0 {
		return paths[len(paths)-1]
	}
	stop := t.Skipf
	if os.Getenv("CI") == "true" {
		stop = t.Fatalf
	}
	stop("%s is not installed: apt-get install %s", program, debianPackage)
	return ""
}

func waitFor(t testing.TB, what string, done func() bool) {
	t.Helper()
	for start := time.Now(); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Since(start) > patience {
			t.Fatalf("testserver: waited %v for %s", patience, what)
		}
	}
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
