//go:build linux

package stores

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/internal/dbsc"
	"github.com/session/session/internal/devicekey"
	"github.com/session/session/internal/format"
)

const (
	sealOff       = session.EncryptionOff
	sealPreferred = session.EncryptionPreferred
	sealRequired  = session.EncryptionRequired

	sealedLabel = "sid-of-the-provider"
)

var (
	sealModes = map[string]session.Encryption{"off": sealOff, "preferred": sealPreferred, "required": sealRequired}

	oldSealKey, newSealKey = bytes.Repeat([]byte("o"), 32), bytes.Repeat([]byte("n"), 32)
)

// A vault is a store, and the access that its database's operator has.
type vault struct {
	open   func() session.Store // for one more instance
	dump   func() []byte
	rename func(id, from, to string) // changes a record's user
}

// eachVault runs test on an empty store of every kind.
func eachVault(t *testing.T, test func(*testing.T, vault)) {
	t.Run("memory", func(t *testing.T) { test(t, memoryVault(t)) })
	each(t, append([]kind{single}, sqlKinds...), func(t *testing.T, b backend) {
		if b.Kind == single {
			test(t, redisVault(t, b))
		} else {
			test(t, sqlVault(t, b))
		}
	})
}

// overwrite replaces a record, with the fields that an Update would keep.
func overwrite(t *testing.T, store session.Store, id string, change func(*session.Record)) {
	r, err := store.Get(t.Context(), id)
	require.NoError(t, err)
	require.NoError(t, store.Delete(t.Context(), id))
	change(&r)
	create(t, store, r)
}

// A MemoryStore cannot be scanned, so its dump has alice's records alone.
func memoryVault(t *testing.T) vault {
	store := session.NewMemoryStore(session.MemoryConfig{})
	return vault{
		open: func() session.Store { return store },
		dump: func() (all []byte) {
			for _, r := range list(t, store, "alice") {
				all = fmt.Appendf(all, "%s %s %s\n", r.ID, r.UserID, r.Data)
			}
			return all
		},
		rename: func(id, _, to string) { overwrite(t, store, id, func(r *session.Record) { r.UserID = to }) },
	}
}

func redisVault(t *testing.T, b backend) vault {
	ctx, client := t.Context(), b.redis(t)
	keys := func(pattern string) []string {
		keys, err := client.Keys(ctx, b.Name+pattern).Result()
		require.NoError(t, err)
		return keys
	}
	return vault{
		open: func() session.Store { return b.open(t) },
		dump: func() (all []byte) {
			require.NoError(t, client.ConfigSet(ctx, "rdbcompression", "no").Err()) // it could hide plain text
			for _, key := range keys("*") {
				value, err := client.Dump(ctx, key).Result()
				require.NoError(t, err)
				all = fmt.Appendln(all, key, value)
			}
			return all
		},
		rename: func(id, from, to string) {
			key := keys("*" + id)[0]
			value, err := client.Get(ctx, key).Result()
			require.NoError(t, err)
			require.NoError(t, client.Set(ctx, key, strings.Replace(value, from, to, 1), redis.KeepTTL).Err())
			// A record opens only while its user's index lists it.
			require.NoError(t, client.HSet(ctx, b.Name+"u1:"+to, "0:"+id, 0).Err())
		},
	}
}

func sqlVault(t *testing.T, b backend) vault {
	ctx, db := t.Context(), b.db(t, "")
	return vault{
		open: func() session.Store { return b.open(t) },
		dump: func() (all []byte) {
			rows, err := db.QueryContext(ctx, "SELECT * FROM "+b.Name)
			require.NoError(t, err)
			columns, err := rows.Columns()
			require.NoError(t, err)
			for rows.Next() {
				cells := make([]any, len(columns))
				for i := range cells {
					cells[i] = new([]byte)
				}
				require.NoError(t, rows.Scan(cells...))
				for _, cell := range cells {
					all = append(all, *cell.(*[]byte)...)
				}
			}
			require.NoError(t, rows.Err())
			if b.Kind == sqlite { // the files also have what was overwritten
				for _, suffix := range []string{"", "-wal"} {
					file, err := os.ReadFile(b.Addrs[0] + suffix)
					require.True(t, err == nil || suffix != "" && os.IsNotExist(err), err)
					all = append(all, file...)
				}
			}
			return all
		},
		rename: func(id, _, to string) {
			query := "UPDATE " + b.Name + " SET user_id = ? WHERE id = ?"
			if b.Kind == postgres {
				query = "UPDATE " + b.Name + " SET user_id = $1 WHERE id = $2"
			}
			_, err := db.ExecContext(ctx, query, []byte(to), []byte(id))
			require.NoError(t, err)
		},
	}
}

func TestADumpOfASealedStoreHoldsNoValueUserAgentAddressOrLabel(t *testing.T) {
	const value, guestValue = "diagnosis-of-alice", "basket-of-a-guest"
	t.Parallel()
	for name, mode := range sealModes {
		t.Run(name, func(t *testing.T) {
			eachVault(t, func(t *testing.T, v vault) {
				store := v.open()
				a := newApp(t, store, session.Config{Encryption: mode}, oldSealKey)
				// The second login leaves a marker, which has the values too.
				cookie := a.do(a.do("", "/login=alice/set="+value).cookie(), "/label="+sealedLabel).cookie()
				assert.Equal(t, value, a.do(cookie, "/renew/get="+value).body)
				infos, err := a.List(t.Context(), "alice")
				require.NoError(t, err)
				require.Len(t, infos, 1)
				info := infos[0]
				require.Equal(t, []string{"Go-http-client/1.1", "127.0.0.1", sealedLabel}, []string{info.UserAgent, info.IP, info.Label})

				secrets := []string{value, info.UserAgent, info.IP, info.Label}
				if _, inMemory := store.(*session.MemoryStore); !inMemory {
					a.do("", "/set="+guestValue)
					secrets = append(secrets, guestValue)
				}
				dump := v.dump()
				require.True(t, bytes.Contains(dump, []byte(info.ID)), "the dump lacks the record")
				for _, secret := range secrets {
					assert.Equal(t, mode == sealOff, bytes.Contains(dump, []byte(secret)), "whether the dump shows %q", secret)
				}
			})
		})
	}
}

func TestAUserWhoMakesTheirOwnRowTheAdministratorsGetsNothing(t *testing.T) {
	eachVault(t, func(t *testing.T, v vault) {
		store := v.open()
		for name, mode := range sealModes {
			a := newApp(t, store, session.Config{Encryption: mode}, oldSealKey)
			admin := a.do("", "/login=admin/set=plans/id")
			// tamper returns the user and the plans that mallory's cookie then opens.
			tamper := func(edit func(id string)) string {
				cookie, id := a.login("mallory")
				edit(id)
				edited, err := store.Get(t.Context(), id)
				require.NoError(t, err)
				require.Equal(t, "admin", edited.UserID)
				return a.do(cookie, "/user/get=plans").body
			}
			const headLen = 33 // the format, and the hash of the cookie's secret

			renamed := tamper(func(id string) { v.rename(id, "mallory", "admin") })
			copied := tamper(func(id string) {
				theirs, err := store.Get(t.Context(), admin.body)
				require.NoError(t, err)
				overwrite(t, store, id, func(r *session.Record) {
					theirs.ID, theirs.Data = id, slices.Concat(r.Data[:headLen], theirs.Data[headLen:])
					*r = theirs
				})
			})
			unsealed := tamper(func(id string) {
				overwrite(t, store, id, func(r *session.Record) {
					now := time.Now().UnixNano()
					plain := format.Body{Hash: format.Digest(r.Data[1:headLen]), Created: now, LastSeen: now}
					r.UserID, r.Data = "admin", plain.Encode()
				})
			})

			want := map[session.Encryption][]string{
				sealOff:       {"admin", "adminplans", "admin"},
				sealPreferred: {"", "", "admin"}, // it has to open plain records
				sealRequired:  {"", "", ""},
			}
			assert.Equal(t, want[mode], []string{renamed, copied, unsealed}, name)
			assert.Equal(t, "adminplans", a.do(admin.cookie(), "/user/get=plans").body, name)
		}
	})
}

// A regular is a visitor who repeats one request, on each instance in turn.
type regular struct {
	user, path string
	cookie, id string
	adds       int
	rounds     atomic.Int64
}

// visit reports whether the session was as the last visit left it.
func (r *regular) visit(a *app, path string) bool {
	if strings.Contains(path, "/add") {
		r.adds++
	}
	got := a.try(r.cookie, "/user/get=cart"+path+"/count")
	if got.cookie() != "" {
		r.cookie = got.cookie()
	}
	return assert.Equal(a.t, r.user+"cart"+strconv.Itoa(r.adds), got.body, "%q at %q", r.user, path)
}

func TestGoingFromOffToRequiredWithAKeyRotationUnderTrafficLogsNobodyOut(t *testing.T) {
	eachVault(t, func(t *testing.T, v vault) {
		stores := [2]session.Store{v.open(), v.open()}
		var instances [2]atomic.Pointer[app]
		var regulars []*regular
		// deploy replaces one instance after the other, and lets everybody meet each mix.
		deploy := func(mode session.Encryption, keys ...[]byte) {
			for i := range instances {
				// With this timeout, reading rewrites a record every few seconds.
				instances[i].Store(newApp(t, stores[i], session.Config{Encryption: mode, IdleTimeout: 90 * time.Second}, keys...))
				for _, r := range regulars {
					goal := r.rounds.Load() + 4
					eventually(t, "traffic", func() bool { return r.rounds.Load() >= goal || t.Failed() })
				}
			}
		}
		deploy(sealOff, oldSealKey)

		ctx, cancel := context.WithCancel(t.Context())
		var traffic sync.WaitGroup
		stop := func() { cancel(); traffic.Wait() }
		defer stop()
		reader := &regular{user: "reader"}
		regulars = []*regular{
			reader, {path: "/add"}, {user: "writer", path: "/add"},
			{user: "renewer", path: "/add/renew"}, {user: "returner", path: "/login=returner"},
		}
		for _, r := range regulars {
			start := "/set=cart/save/id"
			if r.user != "" {
				start = "/login=" + r.user + start
			}
			first := instances[0].Load().do("", start)
			r.cookie, r.id = first.cookie(), first.body
			traffic.Go(func() {
				for ctx.Err() == nil && r.visit(instances[r.rounds.Load()%2].Load(), r.path) {
					r.rounds.Add(1)
					time.Sleep(5 * time.Millisecond) // leaves the processor to other tests
				}
			})
		}
		sealed := func(r *regular) bool {
			stored, err := stores[0].Get(t.Context(), r.id)
			require.NoError(t, err)
			return format.IsSealed(stored.Data)
		}
		require.False(t, sealed(reader))

		deploy(sealPreferred, oldSealKey)
		deploy(sealPreferred, oldSealKey, newSealKey)
		deploy(sealPreferred, newSealKey, oldSealKey)
		eventually(t, "the last plain record to be sealed", func() bool { return sealed(reader) })
		deploy(sealRequired, newSealKey, oldSealKey)
		stop()

		// A session moves to the new key with its cookie.
		for _, r := range regulars {
			r.visit(instances[0].Load(), "/renew")
		}
		last := newApp(t, stores[1], session.Config{Encryption: sealRequired}, newSealKey)
		for _, r := range regulars {
			r.visit(last, "/add")
		}
	})
}

func TestReadingASealedAndBoundSessionTakesOneRoundTripToRedis(t *testing.T) {
	each(t, redisKinds, func(t *testing.T, b backend) {
		b, proxies := b.onOneMaster().proxied(t)
		// Without an idle timeout, no read within a minute has activity to record.
		a := newApp(t, b.open(t), session.Config{Encryption: sealRequired, BindDevices: true, IdleTimeout: -1}, oldSealKey)
		post := func(path, jwt string) *http.Response {
			req, err := http.NewRequestWithContext(t.Context(), http.MethodPost, a.url+path, nil)
			require.NoError(t, err)
			req.Header.Set(dbsc.HeaderResponse, jwt)
			req.Close = true
			resp, err := http.DefaultClient.Do(req)
			require.NoError(t, err)
			body, err := io.ReadAll(resp.Body)
			require.NoError(t, err)
			require.NoError(t, resp.Body.Close())
			require.Equal(t, http.StatusOK, resp.StatusCode, "%s", body)
			return resp
		}
		login := post("/login=alice/set=theme", "")
		post(devicekey.New(t).Accept(login.Header.Get(dbsc.HeaderRegistration)))
		var cookies, token string
		for _, c := range login.Cookies() {
			if cookies += c.Name + "=" + c.Value + "; "; !strings.Contains(c.Name, ".proof.") {
				token = c.Name + "=" + c.Value
			}
		}
		require.Empty(t, a.user(token), "the session is not bound")

		assert.EqualValues(t, 1, fewestTrips(proxies, 10, func() {
			assert.Equal(t, "alicetheme", a.do(cookies, "/user/get=theme").body)
		}))
	})
}
