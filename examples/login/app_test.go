package main

import (
	"context"
	"html"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/examples/internal/webtest"
)

// A site is the real server, with its real timeouts, on in-memory connections
// so that synctest can move its clock. It is its own net.Listener.
type site struct {
	t        *testing.T
	sessions *session.Manager
	conns    chan net.Conn
	stop     func() error
}

func (s *site) Addr() net.Addr { return &net.TCPAddr{} }
func (s *site) Close() error   { close(s.conns); return nil }

func (s *site) Accept() (net.Conn, error) {
	if conn, ok := <-s.conns; ok {
		return conn, nil
	}
	return nil, net.ErrClosed
}

func (s *site) dial(context.Context, string, string) (net.Conn, error) {
	client, server := net.Pipe()
	s.conns <- server
	return client, nil
}

func withSite(t *testing.T, test func(*testing.T, *site)) {
	synctest.Test(t, func(t *testing.T) {
		sessions, err := session.New(newConfig())
		require.NoError(t, err)
		ctx, cancel := context.WithCancel(t.Context())
		var served error
		done := make(chan struct{})
		s := &site{t, sessions, make(chan net.Conn), func() error { cancel(); <-done; return served }}
		go func() {
			defer close(done)
			served = serve(ctx, newServer(sessions), s)
		}()
		defer func() { assert.NoError(t, s.stop()) }()
		test(t, s)
	})
}

// A visitor follows redirects.
type visitor struct{ *webtest.Client }

func (s *site) visitor() visitor {
	return visitor{webtest.New(s.t, "http://localhost", http.Client{Transport: &http.Transport{DialContext: s.dial}})}
}

// login skips the form. It logs in as the visitor's own client, or the visitor's first
// page would be a use from elsewhere.
func (s *site) login(user string) visitor {
	w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, "https://localhost/login", nil)
	r.RemoteAddr = "pipe"
	r.Header.Set("User-Agent", "Go-http-client/1.1")
	s.sessions.Middleware(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		assert.NoError(s.t, s.sessions.RegenerateOnLogin(r.Context(), user))
	})).ServeHTTP(w, r)

	v := s.visitor()
	v.SetCookies(w.Result().Cookies())
	require.True(s.t, v.loggedIn())
	return v
}

func (v visitor) get(path string) string        { return v.Get(path).Body }
func (v visitor) post(path, form string) string { return v.Post(path, form).Body }

func (v visitor) loggedIn() bool { return strings.Contains(v.get("/account"), "Logged in as") }

func TestAWrongPasswordAndAnUnknownUserGetTheSameAnswer(t *testing.T) {
	withSite(t, func(t *testing.T, s *site) {
		v := s.visitor()
		want := v.post("/login", "user=alice&password=builder")
		assert.Contains(t, want, "Wrong user name or password.")
		assert.Equal(t, want, v.post("/login", "user=carol&password=wonderland"))
		assert.Equal(t, want, v.post("/login", ""))
		assert.False(t, v.loggedIn())
	})
}

// fillIn posts the login form of a page as alice, with its hidden field.
func (v visitor) fillIn(t *testing.T, page, password string) webtest.Reply {
	t.Helper()
	next := regexp.MustCompile(`name="next" type="hidden" value="(.*?)"`).FindStringSubmatch(page)
	require.NotNil(t, next, page)
	return v.Post("/login", url.Values{"user": {"alice"}, "password": {password}, "next": {html.UnescapeString(next[1])}}.Encode())
}

func TestAGuestLandsWhereTheyWereGoingAlsoAfterAWrongPassword(t *testing.T) {
	withSite(t, func(t *testing.T, s *site) {
		v := s.visitor()
		refused := v.fillIn(t, v.get("/account?from=mail&day=2"), "guess")
		landed := v.fillIn(t, refused.Body, "wonderland")
		assert.Equal(t, "/account?from=mail&day=2", landed.URL)
		assert.Contains(t, landed.Body, "Welcome back")
	})
}

func TestAUserWhoIsAskedForThePasswordAgainLandsOnThePageWithTheForm(t *testing.T) {
	withSite(t, func(t *testing.T, s *site) {
		v := s.login("alice")
		time.Sleep(recentLogin)
		assert.Equal(t, "/account", v.fillIn(t, v.post("/devices/end-others", ""), "wonderland").URL)
	})
}

func TestALoginLeadsToNoOtherSite(t *testing.T) {
	withSite(t, func(t *testing.T, s *site) {
		assert.Equal(t, "/account", s.visitor().Post("/login", "user=alice&password=wonderland&next=//other.invalid/").URL)
	})
}

func TestTheCartTakesOnlyKnownProducts(t *testing.T) {
	withSite(t, func(t *testing.T, s *site) {
		v := s.visitor()
		assert.Contains(t, v.post("/cart", "product=Crown"), "No such product.")
		assert.Contains(t, v.get("/"), "Nothing yet.")
	})
}

func TestOneUsersCartIsNotCarriedIntoAnothersLogin(t *testing.T) {
	withSite(t, func(t *testing.T, s *site) {
		v := s.login("alice")
		require.Contains(t, v.post("/cart", "product=Teapot"), "Teapot × 1")
		account := v.post("/login", "user=bob&password=builder")
		assert.Contains(t, account, "Logged in as bob")
		assert.Contains(t, account, "Nothing yet.")
	})
}

func TestEndingOtherDevicesNeedsARecentLogin(t *testing.T) {
	for _, path := range []string{"/devices/end", "/devices/end-others"} {
		t.Run(path, func(t *testing.T) {
			withSite(t, func(t *testing.T, s *site) {
				phone := s.login("alice")
				devices, err := s.sessions.List(t.Context(), "alice")
				require.NoError(t, err)
				form := "id=" + url.QueryEscape(devices[0].ID)
				laptop := s.login("alice")

				time.Sleep(recentLogin + time.Second)
				assert.Contains(t, laptop.post(path, form), "Enter your password again")
				assert.True(t, phone.loggedIn())

				laptop.post("/login", "user=alice&password=wonderland")
				assert.Contains(t, laptop.post(path, form), "now logged out")
				assert.False(t, phone.loggedIn())
				assert.True(t, laptop.loggedIn())
			})
		})
	}
}

func TestAUserCannotEndAnotherUsersDevice(t *testing.T) {
	withSite(t, func(t *testing.T, s *site) {
		alice, bob := s.login("alice"), s.login("bob")
		devices, err := s.sessions.List(t.Context(), "alice")
		require.NoError(t, err)
		assert.Contains(t, bob.post("/devices/end", "id="+url.QueryEscape(devices[0].ID)), "That device is not logged in.")
		assert.True(t, alice.loggedIn())
	})
}

func TestTheStreamOutlivesTheServerTimeoutsAndIsNotActivity(t *testing.T) {
	withSite(t, func(t *testing.T, s *site) {
		v := s.login("alice")
		idleEnd := time.Now().Add(30 * time.Minute)
		time.Sleep(20 * time.Minute)
		assert.Equal(t, "event: ended\ndata:\n\n", v.get("/events"))
		assert.WithinDuration(t, idleEnd, time.Now(), watchEvery)
	})
}

func TestAStreamThatReconnectsAfterTheEndIsToldSo(t *testing.T) {
	withSite(t, func(t *testing.T, s *site) {
		v := s.login("alice")
		require.NoError(t, s.sessions.RevokeUser(t.Context(), "alice"))
		assert.Contains(t, v.get("/events"), "event: ended")
	})
}

func TestShutdownClosesAStreamWithoutSayingThatTheSessionEnded(t *testing.T) {
	withSite(t, func(t *testing.T, s *site) {
		v := s.login("alice")
		stream, err := v.HTTP.Get("http://localhost/events")
		require.NoError(t, err)
		stopped := make(chan error, 1)
		go func() { stopped <- s.stop() }()
		events, err := io.ReadAll(stream.Body)
		require.NoError(t, err)
		assert.Empty(t, events)
		assert.NoError(t, stream.Body.Close())
		assert.NoError(t, <-stopped)
	})
}

func TestRememberMeSlidesAndSurvivesBeingAskedForThePasswordAgain(t *testing.T) {
	withSite(t, func(t *testing.T, s *site) {
		v := s.visitor()
		v.post("/login", "user=alice&password=wonderland&remember=on")
		v.post("/cart", "product=Teapot")
		comeBack := func() {
			for range 2 {
				time.Sleep(rememberIdle - time.Hour)
				require.True(t, v.loggedIn())
			}
		}
		comeBack()

		form := v.post("/devices/end-others", "")
		require.Contains(t, form, "Enter your password again", "visits are no recent login")
		assert.NotContains(t, form, `name="remember"`)
		assert.Contains(t, v.post("/login", "user=alice&password=wonderland"), "Teapot × 1")
		comeBack()

		time.Sleep(rememberIdle)
		assert.False(t, v.loggedIn())
	})
}

func TestACartOfAnOlderShapeShowsAsEmpty(t *testing.T) {
	withSite(t, func(t *testing.T, s *site) {
		v, old := s.visitor(), httptest.NewRecorder()
		s.sessions.Preload(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			assert.NoError(t, session.Key[[]string](cart).Set(s.sessions.From(r.Context()), []string{"Teapot"}))
		})).ServeHTTP(old, httptest.NewRequest(http.MethodGet, "https://localhost/", nil))
		require.Len(t, old.Result().Cookies(), 1)
		v.SetCookies(old.Result().Cookies())

		assert.Contains(t, v.get("/"), "Nothing yet.")
	})
}

func TestAGuestsCartOutlastsTheTimeoutsAndALoginDoesNot(t *testing.T) {
	withSite(t, func(t *testing.T, s *site) {
		v := s.visitor()
		v.post("/cart", "product=Teapot")
		time.Sleep(guestCartLife - time.Hour)
		require.Contains(t, v.post("/login", "user=alice&password=wonderland"), "Teapot × 1")

		time.Sleep(31 * time.Minute)
		assert.False(t, v.loggedIn())
	})
}

func TestTheLoginPageSaysThatASessionHasEndedOnlyToAVisitorWhoLostOne(t *testing.T) {
	const ended = "Your session has ended."
	withSite(t, func(t *testing.T, s *site) {
		guest := s.visitor()
		assert.NotContains(t, guest.get("/login"), ended, "a new visitor")
		guest.post("/cart", "product=Teapot")
		assert.NotContains(t, guest.get("/login"), ended, "a guest with a cart")

		left, idle, revoked := s.login("alice"), s.login("alice"), s.login("bob")
		assert.NotContains(t, left.get("/login"), ended, "logged in")
		left.post("/logout", "")
		assert.NotContains(t, left.get("/login"), ended, "logged out")

		require.NoError(t, s.sessions.RevokeUser(t.Context(), "bob"))
		assert.Contains(t, revoked.get("/account"), ended, "revoked")

		time.Sleep(31 * time.Minute)
		assert.Contains(t, idle.get("/account"), ended, "expired")
		idle.post("/logout", "")
		assert.NotContains(t, idle.get("/login"), ended, "logged out after the expiry")
	})
}
