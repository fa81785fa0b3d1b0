package comparison_test

import (
	"context"
	"net/http"
	"reflect"
	"regexp"
	"testing"
	"testing/synctest"
	"time"

	gorilla "github.com/gorilla/sessions"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/integration/internal/manual"
	"github.com/session/session/internal/devicekey"
)

func TestEachRowOfTheTableNamesATestOfThisFile(t *testing.T) {
	table := regexp.MustCompile(`(?s)\| gorilla/sessions \| Test \|\n.*?\n(.*?)\n\n`).FindStringSubmatch(manual.Read(t, "../../README.md"))
	require.NotNil(t, table)
	for _, line := range regexp.MustCompile(`.+`).FindAllString(table[1], -1) {
		name := regexp.MustCompile("`(Test\\w+)` \\|$").FindStringSubmatch(line)
		require.NotNil(t, name, line)
		assert.Contains(t, manual.Read(t, "table_test.go"), "func "+name[1]+"(")
	}
}

func TestDefaultCookiesDiffer(t *testing.T) {
	type flags struct {
		name             string
		secure, httpOnly bool
		sameSite         http.SameSite
	}
	flagsOf := func(b browser) flags {
		cookies := b.logIn().Cookies()
		require.Len(t, cookies, 1)
		return flags{cookies[0].Name, cookies[0].Secure, cookies[0].HttpOnly, cookies[0].SameSite}
	}
	assert.Equal(t, row[flags]{
		ours:            flags{"__Host-session", true, true, http.SameSiteLaxMode},
		scs:             flags{"session", false, true, http.SameSiteLaxMode},
		cookieStore:     flags{"session", true, false, http.SameSiteNoneMode},
		filesystemStore: flags{name: "session"},
	}, compare(t, defaults(t), flagsOf))

	// The others have settings for the rest.
	other, store := newSCS(), gorilla.NewCookieStore(newKey())
	other.Cookie.Secure = true
	store.Options.HttpOnly, store.Options.SameSite = true, http.SameSiteLaxMode
	for _, app := range []library{withSCS(t, other), withGorilla(t, store)} {
		assert.Equal(t, flags{"session", true, true, http.SameSiteLaxMode}, flagsOf(newBrowser(t, app)))
	}
}

func TestAPlantedCookieNeedsANewID(t *testing.T) {
	attackerGetsIn := func(logIn func(request)) row[bool] {
		return compare(t, defaults(t), func(attacker browser) bool {
			attacker.do(func(r request) { r.set("theme", "dark") })
			attacker.copy().do(logIn)
			return attacker.loggedIn()
		})
	}
	assert.Equal(t, all(false), attackerGetsIn(func(r request) { r.logIn("alice") }))

	// Here the app only stores the user's ID. With ours, that logs nobody in.
	assert.Equal(t, row[bool]{scs: true, filesystemStore: true}, attackerGetsIn(func(r request) { r.set("userID", "alice") }))
}

func TestACopyMayOutliveALogout(t *testing.T) {
	assert.Equal(t, row[bool]{cookieStore: true}, compare(t, defaults(t), func(b browser) bool {
		b.logIn()
		copied := b.copy()
		require.True(t, copied.loggedIn())
		b.do(request.logOut)
		return copied.loggedIn()
	}))
}

func TestASlowWriteMayUndoALogout(t *testing.T) {
	assert.Equal(t, row[bool]{false, true, true, true}, compare(t, defaults(t), func(b browser) bool {
		b.logIn()
		b.do(func(slow request) {
			b.do(request.logOut)
			require.False(t, b.loggedIn())
			slow.set("theme", "dark")
		})
		return b.loggedIn()
	}))
}

func TestParallelWritesMayBeLost(t *testing.T) {
	bothAreKept := func(b browser) (both bool) {
		b.do(func(slow request) {
			b.do(func(quick request) { quick.set("language", "ja") })
			slow.set("theme", "dark")
		})
		b.do(func(r request) {
			require.Equal(t, "dark", r.get("theme"))
			both = r.get("language") == "ja"
		})
		return both
	}
	assert.Equal(t, row[bool]{ours: true}, compare(t, defaults(t), func(b browser) bool {
		b.logIn()
		return bothAreKept(b)
	}))

	// With no cookie yet, each request starts a session of its own.
	assert.Equal(t, all(false), compare(t, defaults(t), bothAreKept))
}

func TestAUsersSessionsCanBeEnded(t *testing.T) {
	ours, other := newManager(t, session.Config{}), newSCS()
	var browsers []browser
	for _, app := range []library{withOurs(t, ours), withSCS(t, other)} {
		laptop, phone, bobs := newBrowser(t, app), newBrowser(t, app), newBrowser(t, app)
		laptop.logIn()
		phone.logIn()
		bobs.do(func(r request) { r.logIn("bob") })
		defer bobs.do(func(r request) { assert.Equal(t, "bob", r.user()) })
		browsers = append(browsers, laptop, phone)
	}

	require.NoError(t, ours.RevokeUser(t.Context(), "alice"))
	visited := 0
	require.NoError(t, other.Iterate(t.Context(), func(ctx context.Context) error {
		if visited++; other.GetString(ctx, "userID") != "alice" {
			return nil
		}
		return other.Destroy(ctx)
	}))
	assert.Equal(t, 3, visited, "bob's session too")
	for _, b := range browsers {
		assert.False(t, b.loggedIn())
	}

	// gorilla's stores reach only the session of the request at hand.
	for _, store := range []gorilla.Store{gorilla.NewCookieStore(newKey()), gorilla.NewFilesystemStore(t.TempDir(), newKey())} {
		for method := range reflect.TypeOf(store).Methods() {
			assert.Contains(t, []string{"Get", "New", "Save", "MaxAge", "MaxLength"}, method.Name)
		}
	}
}

func TestOnlyABoundCopyStopsWorking(t *testing.T) {
	libraries := defaults(t)
	synctest.Test(t, func(t *testing.T) {
		libraries.ours = withOurs(t, newManager(t, session.Config{BindDevices: true}))
		copyWorksLater := func(binds bool) row[bool] {
			return compare(t, libraries, func(b browser) bool {
				if offer := b.logIn().Header.Get("Secure-Session-Registration"); offer != "" && binds {
					path, jwt := devicekey.New(t).Accept(offer)
					got := b.To(b.app(func(request) {})).Post(path, "Secure-Session-Response", jwt)
					require.Equal(t, http.StatusOK, got.StatusCode)
				}
				thief := b.copy()
				require.True(t, thief.loggedIn())
				time.Sleep(10*time.Minute + time.Second)
				return thief.loggedIn()
			})
		}
		assert.Equal(t, row[bool]{false, true, true, true}, copyWorksLater(true))
		assert.Equal(t, all(true), copyWorksLater(false))
	})
}

func TestPlainHTTPNeedsSecureOff(t *testing.T) {
	staysLoggedIn := func(b browser) bool {
		b.URL = "http://example.com"
		b.logIn()
		return b.loggedIn()
	}
	assert.Equal(t, row[bool]{scs: true, filesystemStore: true}, compare(t, defaults(t), staysLoggedIn))

	store := gorilla.NewCookieStore(newKey())
	store.Options.Secure, store.Options.SameSite = false, http.SameSiteLaxMode
	assert.True(t, staysLoggedIn(newBrowser(t, withGorilla(t, store))))
}

func TestARestartEmptiesMemory(t *testing.T) {
	key, dir := newKey(), t.TempDir()
	start := func() row[library] {
		return row[library]{
			withOurs(t, newManager(t, session.Config{SigningKeys: [][]byte{key}})),
			withSCS(t, newSCS()),
			withGorilla(t, gorilla.NewCookieStore(key)),
			withGorilla(t, gorilla.NewFilesystemStore(dir, key)),
		}
	}
	browsers := compare(t, start(), func(b browser) browser {
		b.logIn()
		require.True(t, b.loggedIn())
		return b
	})
	loggedIn := func(b browser, restarted library) bool {
		b.app = restarted
		return b.loggedIn()
	}
	after := start()
	assert.False(t, loggedIn(browsers.ours, after.ours))
	assert.False(t, loggedIn(browsers.scs, after.scs))
	assert.True(t, loggedIn(browsers.cookieStore, after.cookieStore))
	assert.True(t, loggedIn(browsers.filesystemStore, after.filesystemStore))
}
