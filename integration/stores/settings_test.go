//go:build linux

package stores

import (
	"net"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/integration/testserver"
	"github.com/session/session/sqlstore"
)

func TestNewRefusesMySQLWithoutAutocommit(t *testing.T) {
	b := newBackend(t, mariadb)
	_, err := sqlstore.New(t.Context(), b.db(t, "?autocommit=0"), b.sqlConfig())
	assert.ErrorContains(t, err, "autocommit=1")
}

func TestALogoutIsCommittedThoughTheAppSwitchedAutocommitOff(t *testing.T) {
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
	b := newBackend(t, mariadb)
	store := b.sqlStore(t, b.db(t, "?sql_select_limit=1"))
	createMany(t, store, "alice", 3)
	assert.Len(t, list(t, store, "alice"), 3)
}

func TestAPostgresStandbyIsRefusedAtTheStartAndLater(t *testing.T) {
	t.Parallel()
	b := startServers(t, postgres)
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
	b := newBackend(t, cluster)
	first := backend{Kind: single, Addrs: b.Addrs[:1]}.sibling()
	assert.ErrorContains(t, first.open(t).DeleteAll(t.Context()), "NewClusterClient")

	from, toID := first.redis(t), redisAt(t, b.Addrs[1]).Do(t.Context(), "cluster", "myid").Val()
	require.NoError(t, from.Do(t.Context(), "cluster", "setslot", 0, "migrating", toID).Err())
	assert.ErrorContains(t, b.open(t).DeleteAll(t.Context()), "resharded")
	require.NoError(t, from.Do(t.Context(), "cluster", "setslot", 0, "stable").Err())
	assert.NoError(t, b.open(t).DeleteAll(t.Context()))
}

// withDocsACL returns a client whose user has the ACL of the docs, changed by more.
func (b backend) withDocsACL(t *testing.T, more ...string) redis.UniversalClient {
	page, err := os.ReadFile("../../docs/stores.md")
	require.NoError(t, err)
	rules := regexp.MustCompile("(?s)ACL SETUSER app (.*?)```").FindSubmatch(page)
	require.NotNil(t, rules)
	command := []any{"acl", "setuser", b.Name}
	for _, rule := range slices.Concat(strings.Fields(string(rules[1])), more) {
		command = append(command, strings.ReplaceAll(rule, "shop:session:", b.Name))
	}
	b.onEachMaster(t, command...)
	return b.redis(t, func(o *redis.UniversalOptions) { o.Username, o.Password = b.Name, "PASSWORD" })
}

func TestTheACLInTheDocsSuffices(t *testing.T) {
	t.Parallel()
	for _, k := range []kind{single, cluster} {
		t.Run(string(k), func(t *testing.T) {
			t.Parallel()
			b := evicting(t, k, "volatile-lru")
			store := b.redisStore(t, b.withDocsACL(t))
			records := createMany(t, store, "alice", 20)
			require.NoError(t, store.Update(t.Context(), revised(records[0]), records[0].Version))
			require.NoError(t, store.Delete(t.Context(), records[1].ID))
			assert.Len(t, list(t, store, "alice"), 19)
			assert.True(t, live(t, store, records[0]))
			require.NoError(t, store.DeleteAll(t.Context()))
			for _, s := range b.masters {
				// Some refusals, such as that of a pruning, fail no call.
				for _, refusal := range redisAt(t, s.Addr).ACLLog(t.Context(), 100).Val() {
					assert.Contains(t, refusal.Object, "client", "go-redis does without only these")
				}
			}
		})
	}
}

func TestWithoutINFOLoginsWorkAndRevocationsNameTheFix(t *testing.T) {
	b, book := newBackend(t, single).logged()
	client := b.withDocsACL(t, "-info")
	var a *app
	var cookie string
	eventually(t, "a first login to get its answer within a second", func() bool {
		a = newApp(t, b.redisStore(t, client), session.Config{})
		cookie, _ = a.login("alice")
		return book.count("+info") > 0
	})
	assert.Equal(t, "alice", a.user(cookie))
	assert.Equal(t, 1, book.count("+info"))
	assert.ErrorContains(t, a.RevokeUser(t.Context(), "alice"), "+info")
	assert.ErrorContains(t, a.RevokeAll(t.Context()), "+info")
	assert.Empty(t, a.user(cookie), "RevokeAll deletes what it finds")
}
