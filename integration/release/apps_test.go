//go:build linux

package release

import (
	"bufio"
	"errors"
	"fmt"
	"log"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session/integration/internal/gobuild"
	"github.com/session/session/integration/internal/visitor"
	"github.com/session/session/integration/testserver"
)

// built is the folder of the programs.
var built string

func TestMain(m *testing.M) {
	var err error
	if built, err = os.MkdirTemp("", "releases"); err != nil {
		log.Fatal(err)
	}
	defer func() { _ = os.RemoveAll(built) }()
	m.Run()
}

// A version of the library is a commit, or "" for this code. The tags choose how much of
// the API the app uses with it.
type version struct {
	commit, tags string

	once sync.Once
	err  error
}

var (
	v1       = &version{commit: "119cbe4"}                         // v0.1.0
	v2       = &version{commit: "dfbad5b", tags: "format2"}        // v0.2.0
	v3       = &version{commit: "b7fb2b6", tags: "format2,latest"} // v0.3.0
	thisCode = &version{tags: "format2,latest"}
)

// program returns the app as built against v.
func (v *version) program(t *testing.T) string {
	t.Helper()
	gobuild.SkipIfShort(t)
	if v.commit != "" && exec.Command("git", "cat-file", "-e", v.commit).Run() != nil && os.Getenv("CI") != "true" {
		t.Skip("this needs a git clone with its history")
	}
	file := filepath.Join(built, "app"+v.commit)
	v.once.Do(func() { v.err = v.build(file) })
	require.NoError(t, v.err)
	return file
}

// build puts a release in place of the library, and keeps the drivers of this module,
// which the build cache has.
func (v *version) build(file string) error {
	if v.commit == "" {
		return gobuild.Build(".", file, "-tags", v.tags, "./testdata/app")
	}
	checkout, err := filepath.Abs("../..")
	if err != nil {
		return err
	}
	dir := filepath.Join(built, v.commit)
	if err := os.CopyFS(filepath.Join(dir, "app"), os.DirFS("testdata/app")); err != nil {
		return err
	}
	for _, args := range [][]string{
		{"git", "-C", checkout, "archive", "-o", filepath.Join(dir, "release.tar"), v.commit},
		{"tar", "-xf", "release.tar"},
		{"cp", filepath.Join(checkout, "go.work.sum"), "."},
		{"rm", "-f", "go.work"},
		{"go", "work", "init", ".", filepath.Join(checkout, "integration"), filepath.Join(checkout, "examples")},
	} {
		cmd := exec.Command(args[0], args[1:]...)
		cmd.Dir = dir
		if out, err := cmd.CombinedOutput(); err != nil {
			return fmt.Errorf("%v: %w\n%s", args, err, out)
		}
	}
	const unoptimized = "-gcflags=github.com/session/session/...=-N -l -dwarf=false" // compiles in half the time
	return gobuild.Build(dir, file, unoptimized, "-tags", v.tags, "./app")
}

// start runs a program until the test ends, and returns its URL.
func start(t *testing.T, program, store string, flags ...string) string {
	cmd := exec.Command(program, append(flags, store)...)
	cmd.Stderr, cmd.Env = t.Output(), gobuild.Env()
	stdin, err := cmd.StdinPipe()
	require.NoError(t, err)
	stdout, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	t.Cleanup(func() { assert.NoError(t, errors.Join(stdin.Close(), cmd.Wait())) })
	url, err := bufio.NewReader(stdout).ReadString('\n')
	require.NoError(t, err)
	return strings.TrimSpace(url)
}

var stores = map[string]func(*testing.T) string{
	"Redis":      func(t *testing.T) string { return "redis:" + testserver.Redis(t).Addr },
	"PostgreSQL": func(t *testing.T) string { return "pgx:" + testserver.PostgresDSN(testserver.Postgres(t).Addr) },
	"MariaDB":    func(t *testing.T) string { return "mysql:" + testserver.MySQLDSN(testserver.MariaDB(t).Addr) },
	"SQLite": func(t *testing.T) string {
		return "sqlite:" + filepath.Join(t.TempDir(), "app.db") + "?_pragma=busy_timeout(5000)&_pragma=journal_mode(WAL)"
	},
}

func eachStore(t *testing.T, names []string, test func(t *testing.T, store string)) {
	for _, name := range names {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, stores[name](t))
		})
	}
}

// A browser takes its cookies to every instance, since those differ only in their ports.
type browser struct {
	*visitor.Visitor
	t *testing.T
}

func newBrowser(t *testing.T) browser { return browser{visitor.New(t, "http://127.0.0.1", nil), t} }

func (b browser) copy() browser { return browser{b.Copy(), b.t} }

func (b browser) expect(url, want string) http.Header {
	b.t.Helper()
	reply := b.At(url).Get("")
	assert.Equal(b.t, want, reply.Text, url)
	return reply.Header
}
