//go:build linux

package release

import (
	"encoding/json"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/internal/dbsc"
	"github.com/session/session/internal/devicekey"
)

func TestTheFirstReleaseAndThisCodeShareAStore(t *testing.T) {
	t.Parallel()
	old, current := v1.program(t), thisCode.program(t)
	eachStore(t, []string{"Redis", "PostgreSQL"}, func(t *testing.T, store string) {
		a, b := start(t, old, store), start(t, current, store)
		t.Run("the release writes first", func(t *testing.T) { takeTurns(t, a, b) })
		t.Run("this code writes first", func(t *testing.T) { takeTurns(t, b, a) })
		t.Run("the release keeps messages unread", func(t *testing.T) { keepsMessages(t, a, b) })
	})
}

func TestTheSecondReleaseAndThisCodeShareAStore(t *testing.T) {
	t.Parallel()
	old, current := v2.program(t), thisCode.program(t)
	eachStore(t, []string{"Redis", "PostgreSQL"}, func(t *testing.T, store string) { shareEveryField(t, old, current, store) })
}

func TestTheThirdReleaseAndThisCodeShareAStore(t *testing.T) {
	t.Parallel()
	old, current := v3.program(t), thisCode.program(t)
	eachStore(t, []string{"Redis", "PostgreSQL", "MariaDB", "SQLite"}, func(t *testing.T, store string) {
		shareEveryField(t, old, current, store)
		t.Run("under traffic, with and without Batch", func(t *testing.T) { shareTraffic(t, old, current, store) })
	})
}

func shareEveryField(t *testing.T, old, current, store string) {
	for _, mode := range []string{"plain", "sealed"} {
		a, b := start(t, old, store, "-bind", mode), start(t, current, store, "-bind", mode)
		t.Run(mode+", the release writes first", func(t *testing.T) { takeTurns(t, a, b); bindInTurns(t, a, b) })
		t.Run(mode+", this code writes first", func(t *testing.T) { takeTurns(t, b, a); bindInTurns(t, b, a) })
		t.Run(mode+", the release keeps what it does not know", func(t *testing.T) { keepsMessages(t, a, b); keepsFields(t, a, b) })
	}
}

// keepsMessages has a release write to a session between this code's flash messages.
func keepsMessages(t *testing.T, release, current string) {
	b := newBrowser(t)
	b.expect(current+"/add", "")
	b.expect(release, " 1 false")
	b.expect(release+"/renew", "")
	b.expect(current+"/add", "")
	b.expect(release, " 2 false")
	b.expect(current+"/take", "[z a z a]")
	b.expect(current+"/take", "[]")
}

// keepsFields has a release write to a session that has an Until and another client.
func keepsFields(t *testing.T, release, current string) {
	b := newBrowser(t)
	b.expect(current+"/until", "")
	b.At(current).Get("/elsewhere", "User-Agent", "thief")
	b.expect(release, "alice 1 false")
	b.expect(release+"/renew", "")
	b.expect(current+"/elsewhere", "thief")
	b.expect(current+"/reauth", "10m0s")
	b.expect(release+"/logout", "")
}

// bindInTurns has a session with every field of format 2 made and bound by the app
// at a, and used, refreshed and ended by the app at b.
func bindInTurns(t *testing.T, a, b string) {
	laptop, key := newBrowser(t), devicekey.New(t)
	path, jwt := key.Accept(laptop.expect(a+"/options", "").Get(dbsc.HeaderRegistration))
	laptop.expect(b+"/info", "label=sid bound=false proved=1h0m0s ago idle=2h0m0s")
	resp := laptop.At(a).Post(path, dbsc.HeaderResponse, jwt)
	require.Equal(t, http.StatusOK, resp.StatusCode)
	laptop.expect(b, "alice 1 true")
	laptop.expect(a+"/info", "label=sid bound=true proved=1h0m0s ago idle=2h0m0s")

	for _, c := range laptop.Cookies() {
		if strings.Contains(c.Name, ".proof.") {
			laptop.SetCookies(&http.Cookie{Name: c.Name, MaxAge: -1})
		}
	}
	laptop.copy().expect(b, " 1 false")

	var binding struct {
		ID string `json:"session_identifier"`
	}
	require.NoError(t, json.Unmarshal([]byte(resp.Text), &binding))
	resp = laptop.At(a).Post(path, dbsc.HeaderID, binding.ID)
	challenge := dbsc.Value(resp.Header, dbsc.HeaderChallenge)
	laptop.At(b).Post(path, dbsc.HeaderID, binding.ID, dbsc.HeaderResponse, key.Sign(challenge, false))
	laptop.expect(a, "alice 2 true")

	laptop.copy().expect(b+"/logout", "")
	laptop.expect(a, " 1 false")
}

// takeTurns has each thing that the app at a writes read or ended by the app at b.
func takeTurns(t *testing.T, a, b string) {
	laptop := newBrowser(t)
	laptop.expect(a, " 1 false")
	laptop.expect(b, " 2 false")

	for _, change := range []string{"/login", "/login", "/renew"} {
		before := laptop.copy()
		laptop.expect(a+change, "")
		before.expect(b, session.ErrEnded.Error())
		laptop.expect(b+"/list", "1")
	}
	laptop.expect(b, "alice 3 false")
	laptop.expect(a, "alice 4 false")

	phone, tablet := newBrowser(t), newBrowser(t)
	phone.expect(a+"/remember", "")
	phone.expect(b, "alice 1 true")
	tablet.expect(b+"/login", "")
	laptop.expect(a, " 1 false") // the third login evicted it

	tablet.copy().expect(a+"/logout", "")
	tablet.expect(b, " 1 false")
	phone.expect(b+"/revoke", "")
	phone.expect(a, " 1 false")
	phone.expect(a+"/list", "0")
}
