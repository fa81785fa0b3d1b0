package apitest

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

// A plainWriter hides the writer beneath it.
type plainWriter struct{ http.ResponseWriter }

func TestWrappingTwiceGivesOneSession(t *testing.T) {
	a := newApp(t, session.Config{})
	bob, _ := a.loggedIn("bob")
	b := browser{}
	resp := a.do(b, func(outer *call) {
		outer.ok(count.Set(outer.load(), 1))

		// A request of its own that only borrows the context.
		sub := httptest.NewRequestWithContext(outer.ctx, http.MethodGet, "/", nil)
		sub.Header.Set("Cookie", bob.header())
		a.handler(func(c *call) { assert.Equal(t, "bob", c.load().UserID()) }, nil).ServeHTTP(httptest.NewRecorder(), sub)

		a.handler(func(c *call) { c.ok(note.Set(c.load(), "x")) }, nil).ServeHTTP(outer.w, outer.r)
	})
	assert.Len(t, resp.cookies, 1)
	assert.Equal(t, 1, get(a, b, count))
	assert.Equal(t, "x", get(a, b, note))
}

func TestWrappedTwiceARequestHasOneSession(t *testing.T) {
	for name, between := range map[string]func(*call){
		"another cookie is added": func(c *call) { c.r.AddCookie(&http.Cookie{Name: "lang", Value: "en"}) },
		"the request is cloned":   func(c *call) { c.r = c.r.Clone(c.ctx) },
		"the writer is hidden":    func(c *call) { c.w = plainWriter{c.w} },
		"the URI is rewritten":    func(c *call) { c.r = c.r.Clone(c.ctx); c.r.RequestURI = "/other" },
	} {
		for _, sent := range []bool{false, true} {
			a := newApp(t, session.Config{})
			b, _ := a.loggedIn("alice")
			a.do(b, func(outer *call) {
				s := outer.load()
				if sent {
					outer.say("early")
				}
				between(outer)
				a.handler(func(c *call) {
					assert.Same(t, s, c.load(), name)
					assert.Equal(t, sent, c.Renew(c.ctx) == session.ErrHeaderSent, name)
				}, nil).ServeHTTP(outer.w, outer.r)
			})
			assert.Equal(t, "alice", a.user(b), name)
		}
	}
}

func TestARequestWithTheContextOfAnAnsweredOneHasItsOwnSession(t *testing.T) {
	a := newApp(t, session.Config{})
	var ctx context.Context
	a.do(browser{}, func(c *call) {
		c.ok(c.RegenerateOnLogin(c.ctx, "alice"))
		ctx = c.ctx
	})
	a.handler(func(c *call) { assert.Empty(t, c.load().UserID()) }, nil).
		ServeHTTP(httptest.NewRecorder(), httptest.NewRequestWithContext(ctx, http.MethodGet, "/", nil))
}

func TestAPanicThroughTheInnerWrapDropsItsChanges(t *testing.T) {
	a := newApp(t, session.Config{})
	b, _ := a.loggedIn("alice")
	serve(t.Context(), b, a.Middleware(recovering(a.handler(func(c *call) {
		c.ok(note.Set(c.load(), "half done"))
		panic("on purpose")
	}, nil))))
	assert.Empty(t, get(a, b, note))
}

func TestAPanicThatIsRecoveredBetweenTwoWrappingsTakesTheLoginBack(t *testing.T) {
	a := newApp(t, session.Config{})
	resp := a.do(browser{}, func(outer *call) {
		defer func() { _ = recover() }()
		a.handler(func(c *call) { c.ok(tokenChanges["login"](c)); panic("on purpose") }, nil).ServeHTTP(outer.w, outer.r)
	})
	assert.Empty(t, resp.cookies)
	assert.Equal(t, loginWithdrawn, a.takeKinds())
}

func TestASubRequestsChangesAreSaved(t *testing.T) {
	bubble(t, "when it outlives the request", func(t *testing.T) {
		a := newApp(t, session.Config{})
		b, _ := a.loggedIn("alice")
		a.do(b, func(outer *call) {
			go serve(context.WithoutCancel(outer.ctx), b.copy(), a.handler(func(c *call) {
				time.Sleep(time.Second)
				c.ok(note.Set(c.load(), "late"))
			}, nil))
			synctest.Wait()
		})
		time.Sleep(time.Minute)
		assert.Equal(t, "late", get(a, b, note))
	})
	t.Run("when it has a response of its own, and the request's is out", func(t *testing.T) {
		a, sub := newApp(t, session.Config{}), browser{}
		a.do(browser{}, func(outer *call) {
			outer.say("early")
			serve(outer.ctx, sub, a.handler(func(c *call) { c.ok(note.Set(c.load(), "own")) }, nil))
		})
		assert.Equal(t, "own", get(a, sub, note))
	})
}

func TestASubRequests500TakesItsLoginBack(t *testing.T) {
	a, b := newApp(t, session.Config{}), browser{}
	login := a.handler(func(c *call) {
		c.ok(c.RegenerateOnLogin(c.ctx, "alice"))
		http.Error(c.w, "cannot tell whether alice needs a second factor", 500)
	}, nil)
	a.do(b, func(c *call) { // a batch endpoint
		rec := httptest.NewRecorder()
		login.ServeHTTP(rec, c.r.Clone(c.ctx))
		c.say(fmt.Sprint(rec.Code))
	})
	assert.Empty(t, a.user(b))
}

func TestTwoManagersWorkSideBySide(t *testing.T) {
	shop := newApp(t, session.Config{})
	admin := newApp(t, session.Config{Cookie: session.CookieConfig{Name: "admin"}})
	b := browser{}
	both := func(f func(*call)) response {
		return b.receive(shop.send(b.header(), shop.Middleware(admin.handler(f, nil))))
	}
	resp := both(func(c *call) {
		c.ok(shop.RegenerateOnLogin(c.ctx, "alice"))
		c.ok(admin.RegenerateOnLogin(c.ctx, "root"))
		c.say("in")
	})
	assert.Equal(t, []string{"Cookie"}, resp.header["Vary"])
	assert.Equal(t, "alice", shop.user(b))
	assert.Equal(t, "root", admin.user(b))

	shop.store.fail("Update")
	resp = both(func(c *call) {
		s, err := shop.Load(c.ctx)
		require.NoError(t, err)
		c.ok(note.Set(s, "x"))
		c.ok(admin.Renew(c.ctx))
	})
	assert.Equal(t, http.StatusServiceUnavailable, resp.status)
	assert.Equal(t, "root", admin.user(b), "one's failure does not lose the other's new cookie")
}

func TestOneManagersFailureWithdrawsAnothersLogin(t *testing.T) {
	redirect := func(w http.ResponseWriter, r *http.Request, _ error) { http.Redirect(w, r, "/", http.StatusSeeOther) }
	for name, tc := range map[string]struct{ writes, panics bool }{"silent": {}, "writes": {writes: true}, "panics": {panics: true}} {
		shop := newApp(t, session.Config{ErrorHandler: redirect})
		admin := newApp(t, session.Config{Cookie: session.CookieConfig{Name: "admin"}})
		shop.store.fail()
		b := browser{}
		b.receive(shop.send("", shop.handler(func(outer *call) {
			outer.ok(note.Set(outer.load(), "needs second factor"))
			admin.handler(func(c *call) {
				if c.ok(c.RegenerateOnLogin(c.ctx, "root")); tc.writes {
					c.say("welcome")
				}
			}, nil).ServeHTTP(outer.w, outer.r)
			if tc.panics {
				panic("on purpose")
			}
		}, nil)))
		assert.Empty(t, admin.user(b), name)
		assert.Equal(t, loginWithdrawn, admin.takeKinds(), name)
	}
}

// TimeoutHandler has a header of its own and no Unwrap, so only the context leads
// from the inner manager to the outer one.
func TestAFailedSaveSeesAnInnerManagerThroughTimeoutHandler(t *testing.T) {
	outer := newApp(t, session.Config{})
	admin := newApp(t, session.Config{Cookie: session.CookieConfig{Name: "admin"}})
	outer.store.fail()
	failAround := func(b browser, inner http.Handler) {
		resp := b.receive(outer.send(b.header(), outer.handler(func(c *call) {
			c.ok(note.Set(c.load(), "x"))
			inner.ServeHTTP(c.w, c.r)
		}, nil)))
		assert.Equal(t, http.StatusServiceUnavailable, resp.status)
	}
	login := admin.handler(func(c *call) { c.ok(c.RegenerateOnLogin(c.ctx, "root")) }, nil)

	b := browser{}
	failAround(b, http.TimeoutHandler(login, time.Minute, ""))
	assert.Empty(t, b)
	assert.Equal(t, loginWithdrawn, admin.takeKinds())

	admin.login(b, "root")
	failAround(b, http.TimeoutHandler(admin.handler(func(c *call) { c.ok(c.Renew(c.ctx)) }, nil), time.Minute, ""))
	assert.Equal(t, "root", admin.user(b), "the cookie of the Renew has arrived")

	b, sub := browser{}, browser{}
	failAround(b, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { serve(r.Context(), sub, login) }))
	assert.Empty(t, b)
	assert.Equal(t, "root", admin.user(sub), "a response of its own is not the outer manager's business")
}

// A buffered has a header of its own, and Unwrap for ResponseController's deadlines.
type buffered struct {
	*httptest.ResponseRecorder
	beneath http.ResponseWriter
}

func (b buffered) Unwrap() http.ResponseWriter { return b.beneath }

func TestParallelSubRequestsToAnInnerManagerDoNotRace(t *testing.T) {
	outer, inner := newApp(t, session.Config{}), newApp(t, session.Config{Cookie: session.CookieConfig{Name: "shop"}})
	fragment := inner.handler(func(c *call) { c.load(); c.say("fragment") }, nil)
	serve(t.Context(), browser{}, outer.handler(func(c *call) {
		var wg sync.WaitGroup
		for range 8 {
			wg.Go(func() {
				w := buffered{httptest.NewRecorder(), c.w}
				fragment.ServeHTTP(w, c.r.Clone(c.ctx))
				assert.Equal(t, "Cookie", w.Header().Get("Vary"))
			})
		}
		wg.Wait()
	}, nil))
}

func TestASubRequestsCookieLeavesTheOuterCacheHeadersAlone(t *testing.T) {
	outer, inner := newApp(t, session.Config{}), newApp(t, session.Config{Cookie: session.CookieConfig{Name: "shop"}})
	resp := outer.do(browser{}, func(c *call) {
		c.w.Header().Set("Cache-Control", "max-age=60")
		assert.Len(t, serve(c.ctx, browser{}, inner.handler(func(c *call) { c.ok(note.Set(c.load(), "x")) }, nil)).cookies, 1)
	})
	assert.Equal(t, "max-age=60", resp.header.Get("Cache-Control"))
}
