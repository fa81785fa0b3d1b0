// Package manual reads the code blocks of the README and the manual, and runs
// their programs as real processes.
package manual

import (
	"bufio"
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/session/session/integration/internal/gobuild"
)

// Read returns the text of a file, with Unix line ends.
func Read(t *testing.T, name string) string {
	t.Helper()
	text, err := os.ReadFile(name)
	require.NoError(t, err)
	return strings.ReplaceAll(string(text), "\r\n", "\n")
}

// Blocks returns the code blocks that a page has in a language, such as "go".
func Blocks(t *testing.T, page, language string) (blocks []string) {
	t.Helper()
	for _, match := range regexp.MustCompile("(?s)```"+language+"\n(.*?)```").FindAllStringSubmatch(Read(t, page), -1) {
		blocks = append(blocks, match[1])
	}
	require.NotEmpty(t, blocks, "%s has no %s block", page, language)
	return blocks
}

// Replace replaces old, which text must contain exactly once.
func Replace(t *testing.T, text, old, replacement string) string {
	t.Helper()
	require.Equal(t, 1, strings.Count(text, old), "%q in:\n%s", old, text)
	return strings.Replace(text, old, replacement, 1)
}

// The manual's programs listen on port 8080, which may be taken. Build has them
// use listenFile in its place, which picks a free port and prints it.
const (
	listenCall = `http.ListenAndServe("localhost:8080", `
	listenFile = `package main

import (
	"fmt"
	"log"
	"net"
)

func listen() net.Listener {
	listener, err := net.Listen("tcp", "localhost:0")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(listener.Addr().(*net.TCPAddr).Port)
	return listener
}
`
)

// A Program is a compiled program, and the folder that it runs in.
type Program struct{ binary, dir string }

// Build compiles a program from the text of its main.go and of its other files.
func Build(t *testing.T, main string, others ...string) Program {
	t.Helper()
	gobuild.SkipIfShort(t)
	p := Program{filepath.Join(t.TempDir(), "app.exe"), t.TempDir()}
	var files []string
	sources := t.TempDir()
	for i, text := range append([]string{Replace(t, main, listenCall, "http.Serve(listen(), "), listenFile}, others...) {
		name := filepath.Join(sources, fmt.Sprintf("file%d.go", i))
		require.NoError(t, os.WriteFile(name, []byte(text), 0o600))
		files = append(files, name)
	}
	require.NoError(t, gobuild.Build(".", p.binary, files...))
	return p
}

// Start runs the program with more environment variables, and returns its URL.
// The function stop kills it and returns its log. The end of the test calls stop too.
func (p Program) Start(t *testing.T, env ...string) (url string, stop func() string) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), p.binary)
	cmd.Dir, cmd.Env = p.dir, gobuild.Env(env...)
	var log bytes.Buffer
	cmd.Stderr = &log
	stdout, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	stop = sync.OnceValue(func() string {
		_ = cmd.Process.Kill() // it may have ended already
		_ = cmd.Wait()         // which reports the kill
		return log.String()
	})
	t.Cleanup(func() { stop() })

	port, err := bufio.NewReader(stdout).ReadString('\n')
	if err != nil {
		t.Fatalf("the program did not start: %s", stop())
	}
	return "http://localhost:" + strings.TrimSpace(port), stop
}
