package apitest

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

func TestRenewChangesOnlyTheToken(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := newApp(t, session.Config{})
		b, id := a.loggedIn("alice")
		set(a, b, note, "kept")
		old, before := b.copy(), a.record(id)
		time.Sleep(time.Second)

		a.store.takeCalls()
		resp := a.renew(b)
		assert.Equal(t, []string{"Get", "Update"}, a.store.takeCalls())
		require.Len(t, resp.cookies, 1)
		assert.Zero(t, resp.cookies[0].MaxAge)
		assert.Equal(t, id, a.info(b).ID)
		assert.Equal(t, "alice", a.user(b))
		assert.Equal(t, "kept", get(a, b, note))
		assert.Equal(t, before.Deadline, a.record(id).Deadline)
		assert.Zero(t, a.info(old))
		time.Sleep(time.Minute)
		assert.Zero(t, a.info(old))

		assert.Empty(t, a.renew(browser{}).cookies, "there is nothing to renew")

		a.store.fail("Update")
		resp = a.do(b, func(c *call) { assert.ErrorIs(t, c.Renew(c.ctx), errDown) })
		assert.Empty(t, resp.cookies)
		assert.Equal(t, "alice", a.user(b))
	})
}

func TestRenewingInALoopDoesNotGrowTheRecordWithoutBound(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := newApp(t, session.Config{})
		b, id := a.loggedIn("alice")
		a.do(b, func(c *call) {
			for range 200 {
				c.ok(c.Renew(c.ctx))
			}
		})
		assert.Less(t, len(a.record(id).Data), 1500)
		time.Sleep(time.Minute)
		a.renew(b)
		assert.Less(t, len(a.record(id).Data), 200)
	})
}

func TestRenewMovesBothCookiesToTheCurrentKey(t *testing.T) {
	a := newApp(t, session.Config{LoginSecret: true})
	b, _ := a.loggedIn("alice")
	a.twin(session.Config{LoginSecret: true, SigningKeys: [][]byte{otherKey, testKey}}).renew(b)
	assert.Equal(t, "alice", a.twin(session.Config{LoginSecret: true, SigningKeys: [][]byte{otherKey}}).user(b))
}

func TestARevocationHoldsAgainstAParallelRenew(t *testing.T) {
	a := newApp(t, session.Config{})
	other := a.twin(session.Config{})

	b, _ := a.loggedIn("alice")
	a.store.before("Update", func() { assert.NoError(t, other.RevokeUser(t.Context(), "alice")) })
	resp := a.do(b, func(c *call) { assert.ErrorIs(t, c.Renew(c.ctx), session.ErrEnded) })
	assert.Empty(t, resp.cookies)
	assert.Empty(t, a.listIDs("alice"))

	b, _ = a.loggedIn("alice")
	a.store.before("Delete", func() { other.renew(b) })
	require.NoError(t, a.RevokeUser(t.Context(), "alice"))
	assert.Empty(t, a.user(b))
}

func TestUndoingARenewKeepsOtherWritesAndBringsNothingBack(t *testing.T) {
	for name, want := range map[string]string{"logout": "", "login": "", "revoke the user": "", "a write": "alice"} {
		bubble(t, name, func(t *testing.T) {
			a := newApp(t, session.Config{})
			b, id := a.loggedIn("alice")
			a.do(b.copy(), func(c *call) {
				c.store.once("Update", func(real func() error) error {
					err := real()
					if c.say("early"); want == "" {
						endings[name](a.twin(session.Config{}), b.copy())
					} else {
						a.rewrite(id, func(data []byte) []byte { return data })
					}
					return err
				})
				assert.ErrorIs(t, c.Renew(c.ctx), session.ErrHeaderSent)
			})
			assert.Equal(t, want, a.user(b))
		})
	}
}

func TestARenewWhoseAnswerIsLostDoesNotTakeAMarkerForItsWrite(t *testing.T) {
	a := newApp(t, session.Config{})
	b, _ := a.loggedIn("alice")
	a.store.once("Update", func(real func() error) error {
		_ = real()
		a.twin(session.Config{}).login(b.copy(), "alice")
		return errDown
	})
	assert.Empty(t, a.do(b, func(c *call) { assert.Error(t, c.Renew(c.ctx)) }).cookies)
}
