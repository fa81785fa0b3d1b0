// Package gobuild compiles the programs that tests run as processes.
//
// It compiles them as the running test was compiled. The build cache then has their
// dependencies already, and the database drivers alone would take a minute.
package gobuild

import (
	"fmt"
	"os"
	"os/exec"
	"runtime/debug"
	"slices"
	"testing"
)

// Build runs go build in dir, with args as its last arguments, and writes the program
// to file.
func Build(dir, file string, args ...string) error {
	flags := []string{"build", "-C", dir, "-o", file, "-buildvcs=false", "-ldflags=-s", fmt.Sprint("-race=", Race())}
	if out, err := exec.Command("go", slices.Concat(flags, args)...).CombinedOutput(); err != nil {
		return fmt.Errorf("go build %v: %w\n%s", args, err, out)
	}
	return nil
}

// Race reports whether the test has the race detector, and so its programs too.
func Race() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

// Env returns the environment for such a program, with more variables. Without it, one
// that has the race detector would sleep for a second before it exits.
func Env(more ...string) []string {
	return slices.Concat(os.Environ(), []string{"GORACE=atexit_sleep_ms=0"}, more)
}

// SkipIfShort is for a test that builds a program.
func SkipIfShort(t testing.TB) {
	t.Helper()
	if testing.Short() {
		t.Skip("-short builds no program")
	}
}
