//go:build linux

// Package nginxtest runs a real nginx for the length of a test.
package nginxtest

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/session/session/integration/internal/exampleapp"
)

// In one process, nginx has cached a response before it reads the next request.
const mainConfig = `
daemon off;
master_process off;
pid pid;
events {}
http {
	access_log off;
	client_body_temp_path temp;
	fastcgi_temp_path temp;
	proxy_temp_path temp;
	scgi_temp_path temp;
	uwsgi_temp_path temp;
	%s
}`

const patience = time.Minute // only a failing test waits this long

// Start runs nginx on a Unix socket, whose path it returns. config returns the rest
// of the http block, with a server that listens on that socket.
func Start(t *testing.T, config func(socket string) string) (socket string) {
	t.Helper()
	program := exampleapp.Need(t, "nginx-light", "nginx", "/usr/sbin/nginx")
	dir, err := os.MkdirTemp("", "nginx") // t.TempDir can be too long for a socket's name
	require.NoError(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	socket, file := filepath.Join(dir, "socket"), filepath.Join(dir, "nginx.conf")
	require.NoError(t, os.WriteFile(file, fmt.Appendf(nil, mainConfig, config(socket)), 0o600))

	var log bytes.Buffer
	cmd := exec.CommandContext(t.Context(), program, "-p", dir, "-c", file, "-e", "stderr")
	cmd.Stderr, cmd.SysProcAttr = &log, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	require.NoError(t, cmd.Start())
	exited := make(chan struct{})
	go func() {
		_ = cmd.Wait() // it only ends by a signal or a failure to start
		close(exited)
	}()
	t.Cleanup(func() { <-exited })

	for giveUp := time.After(patience); ; {
		if conn, err := net.Dial("unix", socket); err == nil {
			require.NoError(t, conn.Close())
			return socket
		}
		select {
		case <-exited:
			t.Fatalf("nginx exited:\n%s", &log)
		case <-giveUp:
			t.Fatal("nginx does not listen")
		case <-time.After(5 * time.Millisecond):
		}
	}
}

// Expose gives the socket a loopback port, for a browser. It only passes bytes on.
func Expose(t *testing.T, socket string) (port int) {
	t.Helper()
	ln, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	require.NoError(t, err)
	var running sync.WaitGroup
	t.Cleanup(func() {
		_ = ln.Close()
		running.Wait() // nginx has ended, and its connections with it
	})
	relay := func(to, from net.Conn) {
		_, _ = io.Copy(to, from)
		_ = to.Close()
	}
	running.Go(func() {
		for browser, err := ln.Accept(); err == nil; browser, err = ln.Accept() {
			nginx, err := net.Dial("unix", socket)
			if err != nil {
				_ = browser.Close()
				continue
			}
			running.Go(func() { relay(nginx, browser) })
			running.Go(func() { relay(browser, nginx) })
		}
	})
	return ln.Addr().(*net.TCPAddr).Port
}
