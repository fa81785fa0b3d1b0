//go:build linux && mattn

package stores

// This driver is SQLite's C code, which takes a minute to compile while the tests wait.
// So only a run with -tags mattn has it, as CI's does.
import _ "github.com/mattn/go-sqlite3"
