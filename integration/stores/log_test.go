//go:build linux

package stores

import (
	"bytes"
	"cmp"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func (b backend) logger() *slog.Logger { return cmp.Or(b.log, slog.New(slog.DiscardHandler)) }

// A logbook holds what a backend's stores have logged.
type logbook struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (b backend) logged() (backend, *logbook) {
	book := new(logbook)
	b.log = slog.New(slog.NewTextHandler(book, nil))
	return b, book
}

func (l *logbook) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *logbook) count(part string) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return strings.Count(l.text.String(), part)
}

func TestDamagedRedisValuesAreLoggedWithoutAFlood(t *testing.T) {
	t.Parallel()
	b, book := newBackend(t, single).logged()
	client, store := b.redis(t), b.open(t)
	records := createMany(t, store, "alice", 10)
	require.NoError(t, store.Delete(t.Context(), records[0].ID))
	assert.False(t, live(t, store, records[0]))
	assert.Zero(t, book.count("\n"), "a deleted record is not damaged")
	for _, r := range records {
		require.NoError(t, client.Set(t.Context(), b.Name+"r1:"+r.ID, "private junk", time.Hour).Err())
		assert.False(t, live(t, store, r))
	}
	assert.Equal(t, 1, book.count("damaged"))
	assert.Zero(t, book.count("private"))
}

func TestAFailedSweepOfExpiredRowsIsLogged(t *testing.T) {
	t.Parallel()
	b, book := newBackend(t, sqlite).logged()
	db := b.db(t, "")
	store := b.sqlStore(t, db)
	fill(t, b, db, 1, -time.Hour)
	execAll(t, db, "CREATE TRIGGER kept BEFORE DELETE ON "+b.Name+" BEGIN SELECT RAISE(FAIL, 'rows are kept'); END")
	create(t, store, newRecord("alice", time.Hour))
	eventually(t, "the log", func() bool { return book.count("rows are kept") == 1 })
}
