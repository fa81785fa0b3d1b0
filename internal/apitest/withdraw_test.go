package apitest

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"regexp"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

func TestALoginIsWithdrawnBeforeAndAfterTheHeader(t *testing.T) {
	restrict := func(c *call) { c.ok(note.Set(c.load(), "needs second factor")) }
	failures := map[string]func(*call){
		"a panic":                  func(*call) { panic("on purpose") },
		"the automatic save fails": func(c *call) { restrict(c); c.store.failOnce("Update") },
		"the automatic save hangs": func(c *call) { restrict(c); c.store.hang("Update", false) },
		"Save fails": func(c *call) {
			restrict(c)
			c.store.failOnce("Update")
			assert.ErrorIs(c.t, c.load().Save(c.ctx), errDown)
			assert.Empty(c.t, c.listIDs("alice"), "it does not wait for the handler to return")
		},
		"Update fails": func(c *call) {
			c.store.failOnce("Update")
			_, err := count.Update(c.ctx, c.load(), increment)
			assert.ErrorIs(c.t, err, errDown)
		},
		"Logout cannot read":   func(c *call) { c.store.failOnce("Get"); assert.Error(c.t, c.Logout(c.ctx)) },
		"Logout cannot delete": func(c *call) { c.store.failOnce("Delete"); assert.Error(c.t, c.Logout(c.ctx)) },
		"Logout hangs":         func(c *call) { c.store.hang("Get", false); assert.Error(c.t, c.Logout(c.ctx)) },
	}
	for name, fail := range failures {
		for _, sent := range []bool{false, true} {
			bubble(t, fmt.Sprint(name, ", header sent: ", sent), func(t *testing.T) {
				a, b := newApp(t, session.Config{BindDevices: true}), browser{}
				resp := a.do(b, func(c *call) {
					c.ok(c.RegenerateOnLogin(c.ctx, "alice"))
					if sent {
						c.say("welcome")
					}
					fail(c)
				})
				assert.Equal(t, sent, len(resp.cookies) > 0)
				assert.Equal(t, sent, resp.header.Get("Secure-Session-Registration") != "")
				assert.Empty(t, a.user(b))
				assert.Empty(t, a.listIDs("alice"))
				assert.Equal(t, loginWithdrawn, a.takeKinds())
			})
		}
	}
}

func TestALoginWhoseRestrictionMissesItsRenewedSessionIsWithdrawn(t *testing.T) {
	for name, restrict := range map[string]func(*call){
		"Set":    func(c *call) { c.ok(count.Set(c.load(), 1)) },
		"Update": func(c *call) { _, _ = count.Update(c.ctx, c.load(), increment) },
		"Set, once the end is known": func(c *call) {
			assert.ErrorIs(t, c.load().Save(c.ctx), session.ErrEnded)
			c.ok(count.Set(c.load(), 1))
		},
	} {
		a, b := newApp(t, session.Config{}), browser{}
		a.do(browser{}, func(c *call) {
			c.ok(c.RegenerateOnLogin(c.ctx, "alice"))
			c.say("welcome")
			b.receive(response{cookies: (&http.Response{Header: c.w.Header()}).Cookies()})
			a.renew(b)
			assert.Equal(t, "alice", a.user(b))
			restrict(c)
		})
		assert.Empty(t, a.user(b), name)
	}
}

func TestTakingBackASentLoginIsTriedAgainWhenTheHandlerReturns(t *testing.T) {
	a, b := newApp(t, session.Config{}), browser{}
	a.do(b, func(c *call) {
		c.ok(c.RegenerateOnLogin(c.ctx, "alice"))
		c.say("welcome")
		c.ok(note.Set(c.load(), "needs second factor"))
		c.store.fail()
		assert.Error(t, c.load().Save(c.ctx))
		c.store.heal()
	})
	assert.Empty(t, a.user(b))
	assert.Equal(t, loginWithdrawn, a.takeKinds())
	assert.Contains(t, a.logged(), "withdrawn login")
}

func TestASecondLogoutEndsALoginThatTheFirstCouldNotWithdraw(t *testing.T) {
	a := newApp(t, session.Config{})
	a.do(browser{}, func(c *call) {
		c.ok(c.RegenerateOnLogin(c.ctx, "alice"))
		c.store.fail("Delete")
		assert.Error(t, c.Logout(c.ctx))
		assert.Error(t, c.Logout(c.ctx), "the record lives")
		c.store.heal()
		c.ok(c.Logout(c.ctx))
		assert.Empty(t, a.listIDs("alice"))
	})
}

func TestWhatIsSetAfterALoginWasWithdrawnStartsNoSession(t *testing.T) {
	resp := newApp(t, session.Config{}).do(browser{}, func(c *call) {
		c.ok(c.RegenerateOnLogin(c.ctx, "alice"))
		c.store.failOnce("Update")
		_, _ = count.Update(c.ctx, c.load(), increment)
		c.ok(note.Set(c.load(), "role: admin"))
		assert.ErrorIs(t, c.load().Save(c.ctx), session.ErrEnded)
	})
	assert.Empty(t, resp.cookies)
}

func TestAWithdrawalIsReportedAfterItsLogin(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := newApp(t, session.Config{MaxPerUser: 1})
		a.do(browser{}, func(c *call) {
			c.store.before("Create", func() { c.store.before("List", func() { c.w.WriteHeader(http.StatusBadGateway) }) })
			c.ok(c.RegenerateOnLogin(c.ctx, "alice"))
		})
		assert.Equal(t, loginWithdrawn, a.takeKinds())
	})
}

// passThrough is the usual logging wrapper: it has Hijack and FlushError whatever is beneath.
type passThrough struct{ http.ResponseWriter }

func (passThrough) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	return nil, nil, http.ErrNotSupported
}
func (passThrough) FlushError() error { return http.ErrNotSupported }

func TestA500AfterAFailedHijackOrFlushTakesTheLoginBack(t *testing.T) {
	for name, try := range map[string]func(*http.ResponseController) error{
		"Hijack": func(rc *http.ResponseController) error { _, _, err := rc.Hijack(); return err },
		"Flush":  (*http.ResponseController).Flush,
	} {
		a, b := newApp(t, session.Config{}), browser{}
		h := a.handler(func(c *call) {
			c.ok(c.RegenerateOnLogin(c.ctx, "alice"))
			if try(http.NewResponseController(c.w)) != nil {
				http.Error(c.w, "cannot stream", 500)
			}
		}, nil)
		resp := serve(t.Context(), b, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { h.ServeHTTP(passThrough{w}, r) }))
		require.Equal(t, 500, resp.status)
		assert.Empty(t, a.user(b), name)
	}
}

func TestALoginSurvivesAReadThatLosesNothing(t *testing.T) {
	a, b := newApp(t, session.Config{}), browser{}
	var s *session.Session
	a.do(b, func(c *call) { c.ok(c.RegenerateOnLogin(c.ctx, "alice")); s = c.load() })
	a.renew(b) // the user goes on, and passes the second factor
	_, _, err := note.Pop(t.Context(), s)
	require.ErrorIs(t, err, session.ErrEnded)
	assert.Equal(t, "alice", a.user(b), "Pop of an absent value under the old token")

	a, b = newApp(t, session.Config{}), browser{}
	a.do(b, func(c *call) {
		c.ok(c.RegenerateOnLogin(c.ctx, "alice"))
		c.say("welcome")
		a.store.failOnce("Get")
		assert.Error(t, c.load().Save(c.ctx))
	})
	assert.Equal(t, "alice", a.user(b), "Save with no change")
}

func TestAWithdrawalGetsItsSecondTry(t *testing.T) {
	blip := func(a *app) { // one Update and one Delete fail
		var update, del atomic.Bool
		a.store.intercept(func(_ context.Context, call string, real func() error) error {
			if call == "Update" && !update.Swap(true) || call == "Delete" && !del.Swap(true) {
				return errDown
			}
			return real()
		})
	}
	t.Run("Save after the handler returned", func(t *testing.T) {
		a, b := newApp(t, session.Config{}), browser{}
		var s *session.Session
		a.do(b, func(c *call) { c.ok(c.RegenerateOnLogin(c.ctx, "alice")); s = c.load() })
		blip(a)
		require.NoError(t, note.Set(s, "needs second factor"))
		require.Error(t, s.Save(t.Context()))
		assert.Empty(t, a.user(b))
	})
	t.Run("inner manager", func(t *testing.T) {
		outer, a, b := newApp(t, session.Config{Cookie: session.CookieConfig{Name: "shop"}}), newApp(t, session.Config{}), browser{}
		h := a.handler(func(c *call) { c.ok(c.RegenerateOnLogin(c.ctx, "alice")) }, nil)
		serve(t.Context(), b, outer.handler(func(c *call) {
			h.ServeHTTP(c.w, c.r)
			a.store.failOnce("Delete")
			c.w.WriteHeader(500)
		}, nil))
		assert.Empty(t, a.user(b))
	})
	t.Run("before the header", func(t *testing.T) {
		a := newApp(t, session.Config{MaxPerUser: 2})
		phone, _ := a.loggedIn("alice")
		laptop := browser{}
		a.do(laptop, func(c *call) {
			c.ok(c.RegenerateOnLogin(c.ctx, "alice"))
			blip(a)
			c.ok(note.Set(c.load(), "x"))
		})
		a.login(laptop, "alice")
		assert.Equal(t, "alice", a.user(phone), "two devices, and MaxPerUser is 2")
	})
}

func TestAFailedRequestWithholdsALoginButNotARenewOrLogout(t *testing.T) {
	failures := map[string]func(*call){
		"the automatic save fails": func(c *call) { c.store.fail("Update", "Create") },
		"Save fails": func(c *call) {
			c.store.fail("Update", "Create")
			assert.Error(c.t, c.load().Save(c.ctx))
			c.store.heal()
		},
		"the handler panics": func(*call) { panic("on purpose") },
	}
	request := func(a *app, b browser, first, fail func(*call)) response {
		defer a.store.heal()
		return a.do(b, func(c *call) {
			first(c)
			c.ok(note.Set(c.load(), "needs second factor"))
			fail(c)
		})
	}
	for name, fail := range failures {
		t.Run("Renew when "+name, func(t *testing.T) {
			a := newApp(t, session.Config{})
			b, _ := a.loggedIn("alice")
			assert.Len(t, request(a, b, func(c *call) { c.ok(c.Renew(c.ctx)) }, fail).cookies, 1)
			assert.Equal(t, "alice", a.user(b))
			assert.Empty(t, get(a, b, note))
		})
		t.Run("Logout when "+name, func(t *testing.T) {
			a := newApp(t, session.Config{})
			b, _ := a.loggedIn("alice")
			request(a, b, func(c *call) { c.ok(c.Logout(c.ctx)) }, fail)
			assert.Empty(t, b)
		})
	}

	failures["Update fails"] = func(c *call) {
		c.store.once("Update", func(func() error) error { return errDown })
		_, err := count.Update(c.ctx, c.load(), increment)
		assert.Error(c.t, err)
	}
	failures["a copy fails before its first byte"] = func(c *call) {
		_, err := io.Copy(c.w, iotest.ErrReader(errDown))
		assert.Error(c.t, err)
		c.w.WriteHeader(http.StatusBadGateway)
	}
	failures["a router recovers"] = func(c *call) { c.w.WriteHeader(http.StatusInternalServerError) }
	for name, fail := range failures {
		t.Run("a login when "+name, func(t *testing.T) {
			for _, renew := range []bool{false, true} {
				a := newApp(t, session.Config{LoginSecret: true})
				resp := request(a, browser{}, func(c *call) {
					c.ok(c.RegenerateOnLogin(c.ctx, "alice"))
					if renew {
						c.ok(c.Renew(c.ctx))
					}
				}, fail)
				assert.Empty(t, resp.cookies)
				assert.Empty(t, a.listIDs("alice"))
			}
		})
	}
}

// The store has answered, and before the call sees that, the header goes out with a 500.
func TestACallInFlightDoesNotBringBackALoginThatWasWithdrawn(t *testing.T) {
	for name, tc := range map[string]struct {
		storeCall string
		call      func(*call) error
	}{
		"a read":  {"Get", func(c *call) error { return c.load().Save(c.ctx) }},
		"a write": {"Update", func(c *call) error { c.ok(note.Set(c.load(), "x")); return c.load().Save(c.ctx) }},
		"Renew":   {"Update", tokenChanges["Renew"]},
	} {
		a := newApp(t, session.Config{})
		resp := a.do(browser{}, func(c *call) {
			c.ok(c.RegenerateOnLogin(c.ctx, "alice"))
			a.store.once(tc.storeCall, func(real func() error) error {
				defer c.w.WriteHeader(http.StatusInternalServerError)
				return real()
			})
			assert.ErrorIs(t, tc.call(c), session.ErrEnded, name)
			assert.Empty(t, c.load().UserID(), name)
		})
		assert.Empty(t, resp.cookies, name)
		assert.Empty(t, a.listIDs("alice"), name)
	}
}

func TestAFailedReadBeforeTheHeaderKeepsTheLogin(t *testing.T) {
	for name, read := range map[string]func(*call) error{
		"Save with no change": func(c *call) error { return c.load().Save(c.ctx) },
		"Pop of nothing":      func(c *call) error { _, _, err := note.Pop(c.ctx, c.load()); return err },
		"an Update that refuses": func(c *call) error {
			_, err := count.Update(c.ctx, c.load(), func(int) (int, error) { return 0, io.EOF })
			return err
		},
	} {
		a, b := newApp(t, session.Config{}), browser{}
		a.do(b, func(c *call) {
			c.ok(c.RegenerateOnLogin(c.ctx, "alice"))
			a.store.failOnce("Get")
			assert.ErrorIs(t, read(c), errDown, name)
		})
		assert.Equal(t, "alice", a.user(b), name)
	}
}

// A statusLogger notes the last status that it was given.
type statusLogger struct {
	http.ResponseWriter
	status int
}

func (w *statusLogger) WriteHeader(status int) {
	w.status = status
	w.ResponseWriter.WriteHeader(status)
}
func (w *statusLogger) Status() int { return w.status }

// A statusHolder sends the last status that it was given with the first byte, as Gin does.
type statusHolder struct {
	statusLogger
	written bool
}

func (w *statusHolder) WriteHeader(status int) { w.status = status }
func (w *statusHolder) Written() bool          { return w.written }

func (w *statusHolder) Write(p []byte) (int, error) {
	if !w.written {
		w.written = true
		w.ResponseWriter.WriteHeader(cmp.Or(w.status, http.StatusOK))
	}
	return w.ResponseWriter.Write(p)
}

func TestOnlyAStatusThatReachesTheClientWithdrawsALogin(t *testing.T) {
	logger := func(w http.ResponseWriter) http.ResponseWriter { return &statusLogger{ResponseWriter: w} }
	holder := func(w http.ResponseWriter) http.ResponseWriter {
		return &statusHolder{statusLogger: statusLogger{ResponseWriter: w}}
	}
	for i, tc := range []struct {
		wrap   func(http.ResponseWriter) http.ResponseWriter
		begin  func(*call)
		status int
		user   string
	}{
		{logger, func(c *call) { c.say("welcome") }, 200, "alice"},
		{logger, func(c *call) { c.w.WriteHeader(303) }, 303, "alice"},
		{logger, func(c *call) {}, 500, ""},
		{holder, func(c *call) { c.say("welcome") }, 200, "alice"},
		{holder, func(c *call) { c.w.WriteHeader(303) }, 500, ""},
	} {
		a, b := newApp(t, session.Config{}), browser{}
		h := a.handler(func(c *call) {
			c.ok(c.RegenerateOnLogin(c.ctx, "alice"))
			tc.begin(c)
			http.Error(c.w, "the footer failed", 500)
		}, nil)
		resp := serve(t.Context(), b, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { h.ServeHTTP(tc.wrap(w), r) }))
		assert.Equal(t, tc.status, resp.status, i)
		assert.Equal(t, tc.user, a.user(b), i)
	}
}

func TestTheLogSaysWhyALoginWasWithdrawn(t *testing.T) {
	for reason, fail := range map[string]func(*call){
		"status 502":                      func(c *call) { c.w.WriteHeader(502) },
		"panicked":                        func(*call) { panic("on purpose") },
		"store Update: the store is down": func(c *call) { c.store.failOnce("Update"); c.ok(note.Set(c.load(), "x")) },
		"Logout failed":                   func(c *call) { c.store.failOnce("Get"); assert.Error(t, c.Logout(c.ctx)) },
	} {
		a := newApp(t, session.Config{})
		for range 2 {
			a.do(browser{}, func(c *call) { c.ok(c.RegenerateOnLogin(c.ctx, "alice")); fail(c) })
		}
		assert.Len(t, regexp.MustCompile("withdrew a login.*"+reason).FindAllString(a.logged(), -1), 2, a.logged())
	}
}

func TestALoginDuringTheSaveOfAFailedResponseGetsNoCookie(t *testing.T) {
	a, b := newApp(t, session.Config{OnEvent: func(ctx context.Context, e session.Event) {
		if f, ok := ctx.Value(appKey{}).(func()); ok && e.Kind == session.EventCreated {
			f()
		}
	}}), browser{}
	var request *call
	logIn := func() { request.ok(a.RegenerateOnLogin(request.ctx, "alice")) }
	resp := serve(context.WithValue(t.Context(), appKey{}, logIn), b, a.handler(func(c *call) {
		request = c
		c.ok(note.Set(c.load(), "x"))
		c.w.WriteHeader(http.StatusInternalServerError)
		assert.Empty(t, a.listIDs("alice"), "it was withdrawn before the header")
	}, nil))
	assert.Contains(t, a.logged(), "withdrew a login")
	assert.Equal(t, http.StatusInternalServerError, resp.status)
}
