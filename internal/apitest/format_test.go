package apitest

import (
	"encoding/json"
	"net/http"
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

// A fixture holds what a release wrote, with testKey, at the time where synctest's
// clock starts. Users have such data: never change a fixture.
type fixture struct {
	Cookies   map[string]browser
	Records   []session.Record
	Refreshes map[string]refresh // as each bound session's device sent it
}

type refresh struct{ Path, Identifier, JWT string }

func readFixture(t *testing.T, name string) (f fixture) {
	text, err := os.ReadFile(name)
	require.NoError(t, err)
	require.NoError(t, json.Unmarshal(text, &f))
	return f
}

func TestCookiesAndRecordsOfFormat1Open(t *testing.T) {
	f := readFixture(t, "../../testdata/format1.json")
	synctest.Test(t, func(t *testing.T) {
		written := time.Now()
		a := newApp(t, session.Config{LoginSecret: true})
		for _, r := range f.Records {
			require.NoError(t, a.store.Create(t.Context(), r))
		}
		time.Sleep(5 * time.Second)

		assert.Equal(t, []string{"tea", "お茶"}, get(a, f.Cookies["anonymous"], cart))
		for name, want := range map[string]session.Info{
			"login": {
				ID: f.Records[2].ID, UserID: "alice",
				LastSeenAt: written, ExpiresAt: written.Add(30 * time.Minute),
			},
			"remembered": {
				ID: f.Records[3].ID, UserID: "bob", Remembered: true,
				LastSeenAt: written.Add(time.Second), ExpiresAt: written.Add(90 * day),
			},
		} {
			b := f.Cookies[name]
			want.CreatedAt, want.AuthTime, want.UserAgent, want.IP = written, written, "Fixture/1.0", "192.0.2.1"
			assert.Equal(t, inUTC(want), inUTC(a.info(b)), name)
			assert.Equal(t, 42, get(a, b, count), name)
			assert.Equal(t, `a "note" <é>`, get(a, b, note), name)
			assert.Empty(t, a.user(browser{cookieName: b[cookieName]}), name)
			set(a, b, count, 43)
			assert.Equal(t, 43, get(a, b, count), name)
		}
		for _, name := range []string{"replaced", "renewed"} {
			a.do(f.Cookies[name], func(c *call) { assert.ErrorIs(t, c.load().Save(c.ctx), session.ErrEnded, name) })
		}
		assert.Empty(t, a.logged())
	})
}

func TestCookiesAndRecordsOfFormat2Open(t *testing.T) {
	f := readFixture(t, "../../testdata/format2.json")
	require.Len(t, f.Records, 4)
	for _, r := range f.Records {
		bubble(t, r.UserID, func(t *testing.T) {
			written, a, b := time.Now(), newApp(t, session.Config{}), f.Cookies[r.UserID]
			require.NoError(t, a.store.Create(t.Context(), r))
			require.EqualValues(t, 2, r.Data[0])
			time.Sleep(5 * time.Second)

			assert.Equal(t, strings.Contains(r.UserID, "sealed"), a.twin(required).user(b) != "")
			bound := strings.Contains(r.UserID, "bound")
			assert.Equal(t, inUTC(session.Info{
				ID: r.ID, UserID: r.UserID, UserAgent: "Fixture/2.0", IP: "192.0.2.1", Label: "sid-ラベル", Remembered: true, Bound: bound,
				CreatedAt: written, LastSeenAt: written, AuthTime: written.Add(-time.Hour), ExpiresAt: written.Add(30 * day),
			}), inUTC(a.info(b)))
			if refresh := f.Refreshes[r.UserID]; bound {
				assert.Len(t, b.receive(a.post(refresh.Path, refresh.Identifier, refresh.JWT)).cookies, 1)
			}
			assert.EqualValues(t, time.Until(r.Deadline).Seconds(), a.do(b, func(c *call) { c.ok(c.RegenerateOnLogin(c.ctx, r.UserID, session.Reauth())) }).cookies[0].MaxAge)
			assert.Equal(t, 42, get(a, b, count))
			assert.WithinDuration(t, time.Now().Add(30*day), a.info(b).ExpiresAt, 0)
			assert.Empty(t, a.logged())
		})
	}
}

func TestAnAppThatUsesNothingNewWritesOnlyFormat1(t *testing.T) {
	a, b := newApp(t, session.Config{LoginSecret: true, MaxPerUser: 2}), browser{}
	set(a, b, note, "x")
	guest := a.info(b).ID
	id := a.login(b, "alice", session.Carry(note), session.Remember(day))
	a.renew(b)
	assert.Equal(t, []byte{1, 1}, []byte{a.record(guest).Data[0], a.record(id).Data[0]})
}

func inUTC(info session.Info) session.Info {
	info.CreatedAt, info.LastSeenAt, info.ExpiresAt = info.CreatedAt.UTC(), info.LastSeenAt.UTC(), info.ExpiresAt.UTC()
	info.AuthTime = info.AuthTime.UTC()
	return info
}

func TestACorruptRecordIsReportedAndCountsAsNoSession(t *testing.T) {
	for name, corrupt := range map[string]func([]byte) []byte{
		"empty":      func([]byte) []byte { return nil },
		"cut short":  func(data []byte) []byte { return data[:len(data)-1] },
		"too long":   func(data []byte) []byte { return append(data, 0) },
		"format 0":   func(data []byte) []byte { data[0] = 0; return data },
		"bad kind":   func(data []byte) []byte { data[33] = 9; return data },
		"bad values": func(data []byte) []byte { data[len(data)-4] = 100; return data },
		"garbage":    func([]byte) []byte { return []byte(strings.Repeat("garbage", 20)) },
	} {
		t.Run(name, func(t *testing.T) {
			a := newApp(t, session.Config{})
			b, id := a.loggedIn("alice")
			set(a, b, note, "x")
			a.rewrite(id, corrupt)

			assert.Zero(t, a.info(b))
			assert.Contains(t, a.logged(), "corrupt")
			assert.Contains(t, a.logged(), id)
			a.login(b, "alice")
			assert.Equal(t, "alice", a.user(b))
			require.NoError(t, a.RevokeUser(t.Context(), "alice"))
			assert.False(t, a.stored(id))
		})
	}
}

func TestARecordOfANewerFormatIsNeverOverwrittenButCanBeEnded(t *testing.T) {
	newer := func(data []byte) []byte { return append(append([]byte{2}, data[1:33]...), "anything"...) }
	for _, ending := range []string{"login", "logout", "revoke the user", "revoke"} {
		t.Run(ending, func(t *testing.T) {
			a := newApp(t, session.Config{})
			b, id := a.loggedIn("alice")
			resp := a.do(b, func(c *call) {
				c.ok(note.Set(c.load(), "x"))
				a.rewrite(id, newer)
			})
			assert.Equal(t, http.StatusInternalServerError, resp.status)
			want := a.record(id)

			live, _ := a.loggedIn("bob")
			for _, cookies := range []tweak{withCookies(b), withCookies(live, b)} {
				resp = a.do(browser{}, func(c *call) {
					_, err := c.Load(c.ctx)
					assert.ErrorContains(t, err, "newer release")
					assert.ErrorContains(t, c.Renew(c.ctx), "newer release")
				}, cookies)
				assert.Empty(t, resp.cookies)
			}
			assert.Equal(t, []string{id}, a.listIDs("alice"))

			token := openToken(t, b, cookieName)
			token[len(token)-1]++
			a.logout(browser{cookieName: signToken(t, testKey, cookieName, token)})
			assert.Equal(t, want, a.record(id), "a wrong secret ends nothing")

			if ending == "revoke" {
				require.NoError(t, a.Revoke(t.Context(), "alice", id))
			} else {
				endings[ending](a, b)
			}
			assert.False(t, a.stored(id))
		})
	}
}

func TestRecordsWithMessagesAnUntilAndAnotherClientOpen(t *testing.T) {
	f := readFixture(t, "../../testdata/format2-flash.json")
	require.Len(t, f.Records, 2)
	for _, r := range f.Records {
		bubble(t, r.UserID, func(t *testing.T) {
			written, a, b := time.Now(), newApp(t, session.Config{}), f.Cookies[r.UserID]
			require.NoError(t, a.store.Create(t.Context(), r))
			elsewhere := a.info(b).Elsewhere
			assert.Equal(t, "curl/8.0 198.51.100.7", elsewhere.UserAgent+" "+elsewhere.IP)
			assert.WithinDuration(t, written, elsewhere.SeenAt, 0)

			a.login(b, r.UserID, session.Reauth())
			assert.WithinDuration(t, written.Add(20*time.Minute), a.info(b).ExpiresAt, 0)
			assert.Equal(t, []string{"first", "second"}, take(a, b, notices))
		})
	}
}

func TestRecordsWithTheNetworksOfEarlierLoginsOpen(t *testing.T) {
	f := readFixture(t, "../../testdata/format2-networks.json")
	require.Len(t, f.Records, 2)
	for _, r := range f.Records {
		bubble(t, r.UserID, func(t *testing.T) {
			a, b := newApp(t, session.Config{TrackClients: true}), f.Cookies[r.UserID]
			require.NoError(t, a.store.Create(t.Context(), r))
			for _, ip := range []string{"2001:db8:1::8", "203.0.113.8", owner.ip} {
				assert.False(t, a.isNew(client{owner.userAgent, ip}, b), ip)
			}
			assert.True(t, a.isNew(client{owner.userAgent, thief.ip}, b))
		})
	}
}
