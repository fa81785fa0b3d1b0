//go:build linux

package stores

import (
	"cmp"
	"context"
	"database/sql"
	"flag"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/go-sql-driver/mysql"
	_ "github.com/jackc/pgx/v5/stdlib"
	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"
	_ "modernc.org/sqlite"

	"github.com/session/session"
	"github.com/session/session/integration/testserver"
	"github.com/session/session/redisstore"
	"github.com/session/session/sqlstore"
)

// patience bounds a wait that only a broken store makes long.
const patience = time.Minute

func TestMain(m *testing.M) {
	// The fault tests make the drivers talkative.
	logging.Disable()
	_ = mysql.SetLogger(&mysql.NopLogger{})
	// Much of the time goes to waiting, so more tests run at once than there are processors.
	_ = flag.Set("test.parallel", strconv.Itoa(max(14, runtime.GOMAXPROCS(0))))
	for _, k := range serverKinds {
		shared[k], fragile[k] = new(sharedServers), new(sharedServers)
	}
	code := m.Run()
	for _, servers := range slices.AppendSeq(slices.Collect(maps.Values(shared)), maps.Values(fragile)) {
		for _, cleanup := range slices.Backward(servers.cleanups) {
			cleanup()
		}
	}
	// goleak itself gives goroutines less than half a second to end.
	err := goleak.Find()
	for start := time.Now(); err != nil && time.Since(start) < tooLate; {
		err = goleak.Find()
	}
	if err != nil && code == 0 {
		fmt.Fprintln(os.Stderr, err)
		code = 1
	}
	os.Exit(code)
}

// A kind is a way to run a store.
type kind string

const (
	single   kind = "redis"
	cluster  kind = "cluster"
	sentinel kind = "sentinel"
	postgres kind = "postgres"
	mariadb  kind = "mariadb"
	sqlite   kind = "sqlite"
)

var (
	redisKinds  = []kind{single, cluster, sentinel}
	sqlKinds    = []kind{postgres, mariadb, sqlite}
	allKinds    = slices.Concat(redisKinds, sqlKinds)
	serverKinds = slices.Concat(redisKinds, []kind{postgres, mariadb})
)

// A backend is an empty table or prefix that one test has to itself. The
// exported fields are what another process needs to open it.
type backend struct {
	Kind  kind
	Addrs []string // for SQLite, the file
	Name  string
	way

	log     *slog.Logger
	masters []*testserver.Server
	detours map[string]string // from a master's address to its proxy's
}

// each runs test on a new backend of each kind, beside other tests.
func each(t *testing.T, kinds []kind, test func(*testing.T, backend)) {
	t.Parallel()
	for _, k := range kinds {
		t.Run(string(k), func(t *testing.T) {
			t.Parallel()
			test(t, newBackend(t, k))
		})
	}
}

// eachAlone is each for a test that disturbs the servers. Such tests take turns with a set of their own.
func eachAlone(t *testing.T, kinds []kind, test func(*testing.T, backend)) {
	t.Parallel()
	var subtests sync.WaitGroup
	for _, k := range kinds {
		// With Parallel, each turn would first queue behind all other tests.
		subtests.Go(func() {
			t.Run(string(k), func(t *testing.T) {
				fragile[k].turn.Lock()
				t.Cleanup(fragile[k].turn.Unlock)
				test(t, fragile.newBackend(t, k))
			})
		})
	}
	subtests.Wait()
}

// A serverSet has servers of each kind, which start when a test first needs them.
type serverSet map[kind]*sharedServers

var shared, fragile = make(serverSet), make(serverSet)

type sharedServers struct {
	sync.Mutex
	backend  backend
	cleanups []func()

	turn sync.Mutex // held by the test that may disturb them
}

// untilExit is a test whose clean-ups wait until all tests have run.
type untilExit struct {
	*testing.T
	servers *sharedServers
}

func (t untilExit) Cleanup(f func()) { t.servers.cleanups = append(t.servers.cleanups, f) }

func newBackend(t *testing.T, k kind) backend { return shared.newBackend(t, k) }

func (set serverSet) newBackend(t *testing.T, k kind) backend {
	if k == sqlite {
		return backend{Kind: k, Addrs: []string{filepath.Join(t.TempDir(), "app.db")}}.sibling()
	}
	servers := set[k]
	servers.Lock()
	defer servers.Unlock()
	if servers.backend.Kind == "" {
		servers.backend = startServers(untilExit{t, servers}, k)
	}
	return servers.backend.sibling()
}

// startServers starts servers that write before they answer, and never wait for
// the disk: the kernel keeps what a killed process has written.
func startServers(t testing.TB, k kind) backend {
	durable := []string{"--appendonly", "yes", "--appendfsync", "no"}
	switch k {
	case single:
		return backendOn(k, testserver.Redis(t, durable...))
	case cluster:
		return backendOn(k, testserver.RedisCluster(t, durable...)...)
	case sentinel:
		monitor, master, _ := testserver.RedisSentinel(t, durable...)
		b := backendOn(k, master)
		b.Addrs = []string{monitor.Addr}
		return b
	case postgres:
		return backendOn(k, testserver.Postgres(t, "-c", "timezone=Pacific/Kiritimati", "-c", "fsync=off", "-c", "max_connections=400"))
	default:
		// Lax settings: silent truncation, and a collation that folds case.
		return backendOn(k, testserver.MariaDB(t, "--default-time-zone=-11:00", "--sql-mode=", "--character-set-server=latin1",
			"--innodb-flush-log-at-trx-commit=2", "--max-connections=400"))
	}
}

// backendOn returns an empty backend on these servers.
func backendOn(k kind, masters ...*testserver.Server) backend {
	b := backend{Kind: k, masters: masters}
	for _, s := range masters {
		b.Addrs = append(b.Addrs, s.Addr)
	}
	return b.sibling()
}

// sibling returns another empty backend on the same servers.
func (b backend) sibling() backend {
	b.Name = fmt.Sprintf("t%016x", rand.Uint64())
	return b
}

// proxied returns b with a proxy in front of each master.
func (b backend) proxied(t *testing.T) (backend, []*testserver.Proxy) {
	var proxies []*testserver.Proxy
	b.detours = make(map[string]string)
	for _, s := range b.masters {
		p := testserver.NewProxy(t, s.Addr)
		proxies, b.detours[s.Addr] = append(proxies, p), p.Addr
	}
	return b, proxies
}

func (b backend) route(addr string) string { return cmp.Or(b.detours[addr], addr) }

// open returns a store with a client of its own, as an app's instance has.
func (b backend) open(t *testing.T) session.Store { return b.pooled(t, "") }

// pooled is open with options for an SQL driver. The client keeps every connection that it opens.
func (b backend) pooled(t *testing.T, options string) session.Store {
	if slices.Contains(redisKinds, b.Kind) {
		return b.redisStore(t, b.redis(t))
	}
	return b.sqlStore(t, b.pool(t, options))
}

func (b backend) pool(t *testing.T, options string) *sql.DB {
	db := b.db(t, options)
	if b.Driver != pgxPool {
		db.SetMaxIdleConns(16)
	}
	return db
}

func (b backend) redisStore(t *testing.T, client redis.UniversalClient) *redisstore.Store {
	store, err := redisstore.New(client, redisstore.Config{Prefix: b.Name, Batch: b.Batch, Logger: b.logger()})
	require.NoError(t, err)
	return store
}

// redis returns a client with go-redis's defaults.
func (b backend) redis(t *testing.T, changes ...func(*redis.UniversalOptions)) redis.UniversalClient {
	opts := &redis.UniversalOptions{Addrs: slices.Clone(b.Addrs)} // a cluster's client appends to it
	if b.Kind == sentinel {
		opts.MasterName = testserver.MasterName
	}
	if b.detours != nil {
		opts.Dialer = func(ctx context.Context, network, addr string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, network, b.route(addr))
		}
	}
	for _, change := range changes {
		change(opts)
	}
	client := redis.NewUniversalClient(opts)
	t.Cleanup(func() { _ = client.Close() })
	return client
}

// redisAt returns a client of one server, also if that is a cluster's.
func redisAt(t *testing.T, addr string) redis.UniversalClient {
	return backend{Addrs: []string{addr}}.redis(t)
}

func (b backend) sqlStore(t *testing.T, db *sql.DB) *sqlstore.Store {
	store, err := sqlstore.New(t.Context(), db, b.sqlConfig())
	require.NoError(t, err)
	return store
}

func (b backend) sqlConfig() sqlstore.Config {
	dialects := map[kind]sqlstore.Dialect{postgres: sqlstore.Postgres, mariadb: sqlstore.MySQL, sqlite: sqlstore.SQLite}
	return sqlstore.Config{Dialect: dialects[b.Kind], Table: b.Name, Batch: b.Batch, Logger: b.logger()}
}

func (b backend) dsn() (driver, dsn string) {
	switch addr := b.route(b.Addrs[0]); b.Kind {
	case postgres:
		return cmp.Or(b.Driver, "pgx"), testserver.PostgresDSN(addr)
	case mariadb:
		return "mysql", testserver.MySQLDSN(addr)
	default:
		return cmp.Or(b.Driver, "sqlite"), addr
	}
}

// db returns a default pool for a plain DSN, followed by options.
func (b backend) db(t *testing.T, options string) *sql.DB {
	driver, dsn := b.dsn()
	return openDB(t, driver, dsn+options)
}

func openDB(t *testing.T, driver, dsn string) *sql.DB {
	if driver == pgxPool {
		return openPgxPool(t, dsn)
	}
	if driver == mattn && !slices.Contains(sql.Drivers(), mattn) {
		t.Skip("add -tags mattn to test this driver too; it takes a minute to compile")
	}
	db, err := sql.Open(driver, dsn)
	require.NoError(t, err)
	t.Cleanup(func() { _ = db.Close() })
	return db
}

// newRecord returns a record that expires after life, long before its deadline.
func newRecord(userID string, life time.Duration) session.Record {
	now := time.Now().Truncate(time.Millisecond)
	return revised(session.Record{
		ID:     fmt.Sprintf("%016x%016x", rand.Uint64(), rand.Uint64()),
		UserID: userID, ExpiresAt: now.Add(life), Deadline: now.Add(400 * 24 * time.Hour),
	})
}

// revised returns r with a new version, and data that no other write has.
func revised(r session.Record) session.Record {
	r.Version = 1 + rand.Int64N(1<<53)
	r.Data = fmt.Appendf(nil, "data %d", r.Version)
	return r
}

func create(t *testing.T, store session.Store, r session.Record) session.Record {
	t.Helper()
	require.NoError(t, store.Create(t.Context(), r))
	return r
}

func createMany(t *testing.T, store session.Store, userID string, n int) []session.Record {
	records := make([]session.Record, n)
	for i := range records {
		records[i] = create(t, store, newRecord(userID, time.Hour))
	}
	return records
}

// live reports whether Get finds r's record.
func live(t *testing.T, store session.Store, r session.Record) bool {
	t.Helper()
	_, err := store.Get(t.Context(), r.ID)
	if err != nil {
		require.ErrorIs(t, err, session.ErrNotFound)
	}
	return err == nil
}

// assertHolds checks that the store has r. Any goroutine may call it.
func assertHolds(t *testing.T, store session.Store, r session.Record) {
	t.Helper()
	got, err := store.Get(t.Context(), r.ID)
	if assert.NoError(t, err) {
		assert.Equal(t, r, got)
	}
}

func list(t *testing.T, store session.Store, userID string) []session.Record {
	t.Helper()
	records, err := store.List(t.Context(), userID)
	require.NoError(t, err)
	return records
}

// parallel calls f in n goroutines at once.
func parallel(n int, f func(i int)) {
	var wg sync.WaitGroup
	start := make(chan struct{})
	for i := range n {
		wg.Go(func() {
			<-start
			f(i)
		})
	}
	close(start)
	wg.Wait()
}

func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for start := time.Now(); !done(); time.Sleep(20 * time.Millisecond) {
		require.Less(t, time.Since(start), patience, "waiting for %s", what)
	}
}
