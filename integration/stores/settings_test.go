//go:build linux

package stores

import (
	"net"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/integration/testserver"
	"github.com/session/session/sqlstore"
)

func TestNewRefusesMySQLWithoutAutocommit(t *testing.T) {
	t.Parallel()
	b := newBackend(t, mariadb)
	_, err := sqlstore.New(t.Context(), b.db(t, "?autocommit=0"), b.sqlConfig())
	assert.ErrorContains(t, err, "autocommit=1")
}

func TestALogoutIsCommittedThoughTheAppSwitchedAutocommitOff(t *testing.T) {
	t.Parallel()
	b := newBackend(t, mariadb)
	db := b.db(t, "")
	db.SetMaxOpenConns(1)
	store, other := b.sqlStore(t, db), b.open(t)
	r := create(t, other, newRecord("alice", time.Hour))
	execAll(t, db, "SET autocommit = 0")
	require.NoError(t, store.Delete(t.Context(), r.ID))
	assert.False(t, live(t, other, r))
}

func TestMySQLsSelectLimitHidesNoSession(t *testing.T) {
	t.Parallel()
	b := newBackend(t, mariadb)
	store := b.sqlStore(t, b.db(t, "?sql_select_limit=1"))
	createMany(t, store, "alice", 3)
	assert.Len(t, list(t, store, "alice"), 3)
}

func TestAPostgresStandbyIsRefusedAtTheStartAndLater(t *testing.T) {
	t.Parallel()
	b := backendOn(postgres, testserver.Postgres(t, "-c", "fsync=off"))
	proxied, proxies := b.proxied(t)
	store := proxied.open(t)
	b.Addrs = []string{testserver.PostgresStandby(t, b.Addrs[0]).Addr}
	_, err := sqlstore.New(t.Context(), b.db(t, ""), b.sqlConfig())
	assert.ErrorContains(t, err, "connect to the primary")

	proxies[0].Redirect(b.Addrs[0])
	proxies[0].Forget()
	a := newApp(t, store, session.Config{})
	assert.ErrorContains(t, a.RevokeUser(t.Context(), "alice"), "connect to the primary")
	assert.ErrorContains(t, a.RevokeAll(t.Context()), "connect to the primary")
}

func TestARevocationOnARedisReplicaFails(t *testing.T) {
	t.Parallel()
	host, port, _ := net.SplitHostPort(testserver.Redis(t).Addr)
	replica := testserver.Redis(t, "--replicaof", host, port)
	a := newApp(t, backendOn(single, replica).open(t), session.Config{})
	assert.ErrorContains(t, a.RevokeUser(t.Context(), "alice"), "connect to the master")
	assert.ErrorContains(t, a.RevokeAll(t.Context()), "connect to the master")
}

func TestDeleteAllFailsIfItCannotSeeAllOfACluster(t *testing.T) {
	eachAlone(t, []kind{cluster}, func(t *testing.T, b backend) {
		first := backend{Kind: single, Addrs: b.Addrs[:1]}.sibling()
		assert.ErrorContains(t, first.open(t).DeleteAll(t.Context()), "NewClusterClient")

		from, toID := first.redis(t), redisAt(t, b.Addrs[1]).Do(t.Context(), "cluster", "myid").Val()
		require.NoError(t, from.Do(t.Context(), "cluster", "setslot", 0, "migrating", toID).Err())
		assert.ErrorContains(t, b.open(t).DeleteAll(t.Context()), "resharded")
		require.NoError(t, from.Do(t.Context(), "cluster", "setslot", 0, "stable").Err())
		assert.NoError(t, b.open(t).DeleteAll(t.Context()))
	})
}
