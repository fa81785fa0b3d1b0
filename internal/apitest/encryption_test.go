package apitest

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

var required = session.Config{Encryption: session.EncryptionRequired}

func TestASealedRecordHidesWhatItHolds(t *testing.T) {
	for mode, shown := range map[session.Encryption]bool{session.EncryptionOff: true, session.EncryptionPreferred: false, session.EncryptionRequired: false} {
		a, b := newApp(t, session.Config{Encryption: mode}), browser{}
		set(a, b, note, "the value")
		guest := a.info(b).ID
		a.do(b, func(c *call) {
			c.r.RemoteAddr = "192.0.2.77:1"
			c.ok(c.RegenerateOnLogin(c.ctx, "alice", session.Carry(note), session.Label("the label")))
		}, withHeader("User-Agent", "the agent"))
		data := string(a.record(a.info(b).ID).Data)
		for _, text := range []string{"the value", "the label", "the agent", "192.0.2.77"} {
			assert.Equal(t, shown, strings.Contains(data, text), text)
		}
		assert.Equal(t, shown, strings.Contains(string(a.record(guest).Data), "the value"), "nor does a marker show it")
	}
}

func TestASealedRecordThatWasChangedOpensNothing(t *testing.T) {
	for name, change := range map[string]func(r *session.Record, admin session.Record){
		"UserID":    func(r *session.Record, _ session.Record) { r.UserID = "admin" },
		"ExpiresAt": func(r *session.Record, _ session.Record) { r.ExpiresAt = r.ExpiresAt.Add(time.Millisecond) },
		"Deadline":  func(r *session.Record, _ session.Record) { r.Deadline = r.Deadline.Add(time.Millisecond) },
		"another's data": func(r *session.Record, admin session.Record) {
			r.UserID, r.Data = "admin", slices.Concat(r.Data[:33], admin.Data[33:])
		},
		"a plain record": func(r *session.Record, _ session.Record) {
			r.UserID, r.Data = "admin", slices.Concat([]byte{1}, r.Data[1:33], make([]byte, 1+8+8+5))
		},
	} {
		bubble(t, name, func(t *testing.T) {
			a := newApp(t, required)
			_, adminID := a.loggedIn("admin")
			b, id := a.loggedIn("mallory")
			r := a.record(id)
			change(&r, a.record(adminID))
			require.NoError(t, errors.Join(a.store.Delete(t.Context(), id), a.store.Create(t.Context(), r)))

			assert.Zero(t, a.info(b))
			assert.Contains(t, a.logged(), "corrupt")
			assert.Equal(t, []string{adminID}, a.listIDs("admin"))
			if name == "a plain record" {
				assert.Contains(t, a.logged(), "EncryptionPreferred")
				assert.Equal(t, "admin", a.twin(session.Config{}).user(b), "only EncryptionRequired stops this one")
			} else {
				assert.Zero(t, a.twin(session.Config{}).info(b))
			}
		})
	}
}

func TestEncryptionGoesOnAndOffWithNobodyLoggedOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := newApp(t, session.Config{})
		b, id := a.loggedIn("alice")
		set(a, b, note, "kept")
		for _, mode := range []session.Encryption{session.EncryptionPreferred, session.EncryptionRequired, session.EncryptionOff} {
			time.Sleep(time.Minute)
			assert.Equal(t, "kept", get(a.twin(session.Config{Encryption: mode}), b, note))
			synctest.Wait() // for the write of that page's activity
			assert.Equal(t, mode == session.EncryptionOff, a.record(id).Data[0] == 1)
		}
	})
}

func TestASealedRecordOpensWhereverItsCookieDoes(t *testing.T) {
	with := func(a *app, keys ...[]byte) *app {
		return a.twin(session.Config{Encryption: session.EncryptionRequired, SigningKeys: keys})
	}
	old := newApp(t, required)
	rotating, rotated := with(old, otherKey, testKey), with(old, otherKey)
	b, _ := old.loggedIn("alice")
	set(rotating, b, note, "kept")
	assert.Equal(t, "kept", get(old, b, note))

	rotating.renew(b)
	set(with(old, testKey, otherKey), b, count, 1)
	assert.Equal(t, "kept", get(rotated, b, note))
}

func TestAManagerWithoutTheKeyListsAndRevokes(t *testing.T) {
	a := newApp(t, required)
	b, _ := a.loggedIn("alice")
	id := a.login(b, "alice", session.Label("hidden"))
	admin := a.twin(session.Config{SigningKeys: [][]byte{otherKey}})
	infos, err := admin.List(t.Context(), "alice")
	require.NoError(t, err)
	assert.Equal(t, []session.Info{{ID: id, UserID: "alice", ExpiresAt: a.record(id).ExpiresAt}}, infos)
	require.NoError(t, admin.Revoke(t.Context(), "alice", id))
	assert.Empty(t, a.user(b))

	a.login(b, "alice")
	require.NoError(t, admin.RevokeUser(t.Context(), "alice"))
	assert.Empty(t, a.user(b))
	assert.Len(t, admin.takeEvents(), 2)
	assert.Empty(t, admin.logged())
}
