//go:build linux

package stores

import (
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

// releasedACL is what the docs of v0.2.0 ask for. It lacks HEXISTS.
const releasedACL = `on >PASSWORD ~shop:session:* +get +set +del +exists +getrange +strlen +pttl +pexpire
  +hset +hsetnx +hdel +hlen +hgetall +hrandfield +scan +eval +evalsha +info +role
  +command +asking +cluster|slots +cluster|shards +cluster|nodes`

func docsACL(t *testing.T) string {
	page, err := os.ReadFile("../../docs/stores.md")
	require.NoError(t, err)
	rules := regexp.MustCompile("(?s)ACL SETUSER app (.*?)```").FindSubmatch(page)
	require.NotNil(t, rules)
	return string(rules[1])
}

// withACL returns a store whose user has these rules, and is named as b is.
func (b backend) withACL(t *testing.T, rules string) session.Store {
	command := []any{"acl", "setuser", b.Name}
	for rule := range strings.FieldsSeq(rules) {
		command = append(command, strings.ReplaceAll(rule, "shop:session:", b.Name))
	}
	b.onEachMaster(t, command...)
	return b.redisStore(t, b.redis(t, func(o *redis.UniversalOptions) { o.Username, o.Password = b.Name, "PASSWORD" }))
}

// assertEveryCallWorks also meets what older releases have left, and an evicted index.
func (b backend) assertEveryCallWorks(t *testing.T, store session.Store) {
	admin, mirrored := b.redis(t), newRecord("alice", time.Hour)
	b.createInMirrorOnly(t, admin, mirrored)
	records := createMany(t, store, "alice", 20)
	require.NoError(t, store.Update(t.Context(), revised(records[0]), records[0].Version))
	require.NoError(t, store.Delete(t.Context(), records[1].ID))
	assert.Len(t, list(t, store, "alice"), 20)
	assertCounts(t, store.(countingStore), session.Counts{LoggedIn: 20})
	assert.True(t, live(t, store, records[0]))
	assert.True(t, live(t, store, mirrored))
	assertRevokes(t, store, records[:1])

	evicted := create(t, store, newRecord("bob", time.Hour))
	require.NoError(t, admin.Del(t.Context(), b.Name+"u1:bob").Err())
	for range 2 {
		assert.False(t, live(t, store, evicted))
	}
	require.NoError(t, store.DeleteAll(t.Context()))
	for _, key := range b.keys(t) {
		assert.Zero(t, admin.StrLen(t.Context(), key).Val(), key)
	}
}

func TestTheACLInTheDocsSuffices(t *testing.T) {
	each(t, []kind{single, cluster}, func(t *testing.T, b backend) {
		b.assertEveryCallWorks(t, b.withACL(t, docsACL(t)))
		for _, s := range b.masters {
			// Some refusals, such as that of a pruning, fail no call.
			for _, refusal := range redisAt(t, s.Addr).ACLLog(t.Context(), 100).Val() {
				if refusal.Username == b.Name {
					assert.Contains(t, refusal.Object, "client", "go-redis does without only these")
				}
			}
		}
	})
}

func TestTheReleasedACLAndAHostedServicesRoleSuffice(t *testing.T) {
	eachWay(t, []kind{single, cluster}, func(t *testing.T, b backend) {
		// No client can use a cluster without CLUSTER SLOTS, which only Redis 6 counts as dangerous.
		for _, rules := range []string{releasedACL, "on >PASSWORD ~* +@all -@dangerous +cluster|slots"} {
			b := b.sibling()
			b.assertEveryCallWorks(t, b.withACL(t, rules))
		}
	})
}

func TestUnderTheReleasedACLAReadTakesOneRoundTripAndWorksOnAFullRedis(t *testing.T) {
	t.Parallel()
	b, proxies := evicting(t, single, "noeviction").proxied(t)
	store := b.withACL(t, releasedACL)
	r := create(t, store, newRecord("alice", time.Hour))
	assert.EqualValues(t, 1, tripsOf(proxies, func() { assert.True(t, live(t, store, r)) }))
	assert.EqualValues(t, 1, tripsOf(proxies, func() { create(t, store, newRecord("bob", time.Hour)) }))
	b.onEachMaster(t, "config", "set", "maxmemory", "1")
	assert.True(t, live(t, store, r))
}
