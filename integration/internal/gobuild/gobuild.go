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
	flags := []string{"build", "-C", dir, "-o", file, "-buildvcs=false", "-ldflags=-s"}
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, setting := range info.Settings {
			if setting.Key == "-race" || setting.Key == "-trimpath" {
				flags = append(flags, setting.Key+"="+setting.Value)
			}
		}
	}
	if out, err := exec.Command("go", slices.Concat(flags, args)...).CombinedOutput(); err != nil {
		return fmt.Errorf("go build %v: %w\n%s", args, err, out)
	}
	return nil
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
