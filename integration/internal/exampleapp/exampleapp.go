// Package exampleapp builds the examples, runs examples/login as a real process,
// and finds the programs that tests need.
package exampleapp

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/session/session/integration/internal/gobuild"
)

// lifetime bounds a process that hangs. It outlasts the browsers that use it.
const lifetime = 6 * time.Minute

const examples = "../../examples"

// built is the folder that Main makes for the programs.
var built string

// Main is the TestMain of a package that runs an example. It runs the tests, removes
// the programs that they built, and fails if a goroutine outlives them.
func Main(m goleak.TestingM) {
	var err error
	if built, err = os.MkdirTemp("", "examples"); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	goleak.VerifyTestMain(m, goleak.Cleanup(func(code int) {
		_ = os.RemoveAll(built)
		os.Exit(code)
	}))
}

// OIDC returns the path of examples/oidc's program. The first call builds it.
var OIDC = program("oidc", false)

var login = program("login", gobuild.Race())

func program(example string, withQuickPasswords bool) func(*testing.T) string {
	build := sync.OnceValues(func() (string, error) {
		file := filepath.Join(built, example)
		if !withQuickPasswords {
			return file, gobuild.Build(examples, file, "./"+example)
		}
		overlay, err := quickPasswords()
		if err != nil {
			return "", err
		}
		return file, gobuild.Build(examples, file, "-overlay", overlay, "./"+example)
	})
	return func(t *testing.T) string {
		t.Helper()
		gobuild.SkipIfShort(t)
		file, err := build()
		require.NoError(t, err)
		return file
	}
}

// Need returns the path of the first of the programs that is on PATH. Without
// one it skips the test, or fails it when CI is true. Under -short it always skips.
func Need(t *testing.T, debianPackage string, programs ...string) string {
	t.Helper()
	if testing.Short() {
		t.Skipf("-short does not start %s", programs[0])
	}
	for _, program := range programs {
		if path, err := exec.LookPath(program); err == nil {
			return path
		}
	}
	giveUp := t.Skipf
	if os.Getenv("CI") == "true" {
		giveUp = t.Fatalf
	}
	giveUp("%s is not on PATH; install it (Debian: apt-get install %s)", programs[0], debianPackage)
	return ""
}

// Curl runs curl with a cookie file, and without the user's settings or a proxy.
// It returns what curl printed.
func Curl(t *testing.T, jar string, args ...string) string {
	t.Helper()
	out, err := exec.CommandContext(t.Context(), Need(t, "curl", "curl"), append([]string{
		"--disable", "--silent", "--show-error", "--noproxy", "*", "--max-time", "60", "--cookie", jar, "--cookie-jar", jar,
	}, args...)...).CombinedOutput()
	require.NoError(t, err, "%s", out)
	return string(out)
}

// An App is a running example.
type App struct {
	URL string // as the example printed it

	// Stop interrupts the process, checks that it exits cleanly, and returns
	// all that it printed. The end of the test calls it too.
	Stop func() string

	// Line waits for the next line of output that starts with prefix, indentation
	// aside, and returns the rest of it.
	Line func(prefix string) string
}

func command(t *testing.T, binary, key string, args []string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(context.Background(), lifetime)
	t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, binary, append([]string{"-addr", "localhost:0"}, args...)...)
	cmd.Dir = t.TempDir()
	cmd.Env = gobuild.Env("SESSION_KEY=" + key)
	return cmd
}

// Start runs the example on a free loopback port, with key as its SESSION_KEY,
// and waits until it listens.
func Start(t *testing.T, key string, args ...string) *App {
	t.Helper()
	cmd := command(t, login(t), key, args)
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	pipe, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())

	var printed strings.Builder
	stdout := bufio.NewReader(io.TeeReader(pipe, &printed))
	stop := sync.OnceValue(func() string {
		_ = cmd.Process.Signal(os.Interrupt) // Wait tells if it had died before
		_, readErr := io.Copy(io.Discard, stdout)
		err := errors.Join(readErr, cmd.Wait())
		output := printed.String() + stderr.String()
		assert.NoError(t, err, "the example printed:\n%s", output)
		return output
	})
	t.Cleanup(func() { stop() })

	line := func(prefix string) string {
		t.Helper()
		for {
			text, err := stdout.ReadString('\n')
			require.NoError(t, err, "the example printed no line that starts with %q", prefix)
			if rest, ok := strings.CutPrefix(strings.TrimSpace(text), prefix); ok {
				return rest
			}
		}
	}
	return &App{URL: line("Open "), Stop: stop, Line: line}
}

// Refused runs the example, checks that it exits with a failure, and returns
// what it printed.
func Refused(t *testing.T, key string, args ...string) string {
	t.Helper()
	cmd := command(t, login(t), key, args)
	out, err := cmd.CombinedOutput()
	require.Error(t, err, "%s", out)
	require.Positive(t, cmd.ProcessState.ExitCode(), "%s", out)
	return string(out)
}
