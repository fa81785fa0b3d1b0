//go:build linux

package stores

import (
	"cmp"
	"context"
	"database/sql"
	"encoding/hex"
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"
	_ "github.com/lib/pq"
	"github.com/stretchr/testify/require"
)

// A way is how an app reaches a backend. The zero value is the usual driver
// with the store's defaults.
type way struct {
	Driver string
	Batch  bool
}

const (
	libPQ   = "postgres"
	pgxPool = "pgxpool"
	mattn   = "sqlite3"
)

var ways = map[kind][]way{
	single:   {{}, {Batch: true}},
	cluster:  {{}, {Batch: true}},
	sentinel: {{}},
	postgres: {{}, {Driver: libPQ}, {Driver: pgxPool, Batch: true}},
	mariadb:  {{}, {Batch: true}},
	sqlite:   {{}, {Driver: mattn, Batch: true}},
}

func (w way) name() string {
	name := cmp.Or(w.Driver, "default")
	if w.Batch {
		name += "+batch"
	}
	return name
}

// eachWay runs test on a new backend of each kind, in each of its ways.
func eachWay(t *testing.T, kinds []kind, test func(*testing.T, backend)) {
	each(t, kinds, inEachWay(test))
}

func inEachWay(test func(*testing.T, backend)) func(*testing.T, backend) {
	return func(t *testing.T, b backend) {
		for _, w := range ways[b.Kind] {
			t.Run(w.name(), func(t *testing.T) {
				b := b.sibling()
				if b.Kind == sqlite { // The drivers do not share a file.
					b = newBackend(t, sqlite)
				}
				b.way = w
				test(t, b)
			})
		}
	}
}

// eachStore is for a test of what the manager does. That needs only the contract, which
// is tested in every way, so this runs it once on each kind of server, with Batch.
func eachStore(t *testing.T, test func(*testing.T, backend)) {
	each(t, []kind{single, postgres, mariadb, sqlite}, func(t *testing.T, b backend) {
		b.Batch = true
		test(t, b)
	})
}

// withAndWithoutBatch runs test on two backends of each kind.
func withAndWithoutBatch(t *testing.T, kinds []kind, test func(*testing.T, backend)) {
	each(t, kinds, func(t *testing.T, b backend) {
		for _, b.Batch = range []bool{false, true} {
			t.Run(b.name(), func(t *testing.T) { test(t, b.sibling()) })
		}
	})
}

// onWire returns data as b's driver sends it.
func (b backend) onWire(data []byte) []byte {
	if b.Driver == libPQ {
		return hex.AppendEncode(nil, data)
	}
	return data
}

func openPgxPool(t *testing.T, dsn string) *sql.DB {
	pool, err := pgxpool.New(context.Background(), dsn)
	require.NoError(t, err)
	db := stdlib.OpenDBFromPool(pool)
	t.Cleanup(func() {
		_ = db.Close()
		pool.Close()
	})
	return db
}
