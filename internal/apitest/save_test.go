package apitest

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

// endings are the ways for a token to stop working.
var endings = map[string]func(a *app, b browser){
	"logout": func(a *app, b browser) { a.logout(b) },
	"login":  func(a *app, b browser) { a.login(b, "alice") },
	"renew":  func(a *app, b browser) { a.renew(b) },
	"revoke": func(a *app, b browser) { assert.NoError(a.t, a.Revoke(a.t.Context(), "alice", a.info(b).ID)) },
	"revoke the user": func(a *app, _ browser) {
		assert.NoError(a.t, a.RevokeUser(a.t.Context(), "alice"))
	},
	"revoke all": func(a *app, _ browser) { assert.NoError(a.t, a.RevokeAll(a.t.Context())) },
	"expiry":     func(*app, browser) { time.Sleep(30 * time.Minute) },
}

func TestASessionThatWasNeverWrittenGetsNoRecordAndNoCookie(t *testing.T) {
	a := newApp(t, session.Config{})
	resp := a.do(browser{}, func(c *call) {
		s := c.load()
		c.ok(s.Save(c.ctx))
		_, _, err := note.Pop(c.ctx, s)
		c.ok(err)
		c.ok(count.Set(s, 1))
		count.Delete(s)
	})
	assert.Empty(t, resp.cookies)
	assert.Empty(t, a.store.takeCalls())
}

func TestASlowRequestCannotWriteUnderAnEndedToken(t *testing.T) {
	writes := map[string]func(*call, *session.Session) error{
		"Save": func(c *call, s *session.Session) error {
			c.ok(note.Set(s, "late"))
			return s.Save(c.ctx)
		},
		"Save with no change": func(c *call, s *session.Session) error { return s.Save(c.ctx) },
		"Update": func(c *call, s *session.Session) error {
			_, err := note.Update(c.ctx, s, func(string) (string, error) { return "late", nil })
			return err
		},
		"Pop": func(c *call, s *session.Session) error {
			_, ok, err := count.Pop(c.ctx, s)
			assert.False(c.t, ok)
			return err
		},
		"Pop of an absent key": func(c *call, s *session.Session) error {
			_, _, err := cart.Pop(c.ctx, s)
			return err
		},
		"Renew":              func(c *call, _ *session.Session) error { return c.Renew(c.ctx) },
		"the automatic save": nil,
	}
	for ending, end := range endings {
		for name, write := range writes {
			bubble(t, name+" after "+ending, func(t *testing.T) {
				a := newApp(t, session.Config{})
				b, _ := a.loggedIn("alice")
				set(a, b, count, 1)
				old := b.copy()
				finish := a.start(b, func(c *call) {
					s := c.load()
					c.pause()
					if write != nil {
						assert.ErrorIs(t, write(c, s), session.ErrEnded)
					}
					c.ok(note.Set(s, "late"))
					c.w.WriteHeader(http.StatusAccepted)
					c.say(s.UserID())
				})
				end(a.twin(session.Config{}), b)

				resp := finish()
				assert.Equal(t, http.StatusAccepted, resp.status)
				assert.Equal(t, "alice", resp.body)
				assert.Empty(t, resp.cookies)
				assert.Zero(t, a.info(old))
				assert.Empty(t, get(a, b, note))
				assert.Empty(t, a.logged())
			})
		}
	}
}

func TestParallelWritesToDifferentKeysAllSurvive(t *testing.T) {
	a := newApp(t, session.Config{})
	b, _ := a.loggedIn("alice")
	key := func(prefix string, i int) session.Key[int] { return session.Key[int](fmt.Sprint(prefix, i)) }
	together(a, b, 64, func(c *call, i int) { c.ok(key("old", i).Set(c.load(), i)) })
	together(a, b, 64, func(c *call, i int) {
		assert.True(t, key("old", i).Has(c.load()))
		key("old", i).Delete(c.load())
		c.ok(key("new", i).Set(c.load(), i))
	})
	a.do(b, func(c *call) {
		for i := range 64 {
			assert.False(t, key("old", i).Has(c.load()))
			assert.Equal(t, i, read(c, key("new", i)))
		}
	})
}

func TestAWriteWhoseAnswerIsLostIsNotAppliedAgain(t *testing.T) {
	a := newApp(t, session.Config{})
	b, _ := a.loggedIn("alice")
	a.store.loseAnswer("Update")
	a.do(b, func(c *call) {
		_, err := count.Update(c.ctx, c.load(), increment)
		assert.ErrorIs(t, err, errDown)
	})
	assert.Equal(t, 1, get(a, b, count))

	a.store.loseAnswer("Update")
	a.do(b, func(c *call) {
		c.ok(note.Set(c.load(), "first"))
		assert.ErrorIs(t, c.load().Save(c.ctx), errDown)
		set(a, b.copy(), note, "second")
	})
	assert.Equal(t, "second", get(a, b, note))

	a.store.loseAnswer("Update")
	a.do(b, func(c *call) {
		c.ok(count.Set(c.load(), 5))
		_, err := count.Update(c.ctx, c.load(), increment)
		assert.ErrorIs(t, err, errDown)
		set(a, b.copy(), count, 7)
	})
	assert.Equal(t, 7, get(a, b, count))
}

func TestSaveReturnsNilOnlyIfEveryEarlierChangeIsStored(t *testing.T) {
	for name, lose := range map[string]func(*call){
		"the save for the header": func(c *call) { c.store.failOnce("Update") },
		"the last save": func(c *call) {
			c.say("early")
			c.ok(count.Set(c.load(), 2))
			c.store.failOnce("Update")
		},
		"a panic":      func(*call) { panic("on purpose") },
		"another Save": func(c *call) { c.store.failOnce("Update"); _ = c.load().Save(c.ctx) },
		"an Update":    func(c *call) { c.store.failOnce("Update"); _, _ = count.Update(c.ctx, c.load(), increment) },
	} {
		t.Run(name, func(t *testing.T) {
			a := newApp(t, session.Config{})
			b, _ := a.loggedIn("alice")
			var s *session.Session
			a.do(b, func(c *call) {
				s = c.load()
				c.ok(count.Set(s, 1))
				lose(c)
			})
			assert.ErrorContains(t, s.Save(t.Context()), `"count"`)
			assert.NoError(t, note.Set(s, "other"))
			assert.ErrorContains(t, s.Save(t.Context()), `"count"`)
			assert.Equal(t, "other", get(a, b, note))
			assert.NoError(t, count.Set(s, 3))
			assert.NoError(t, s.Save(t.Context()))
			assert.Equal(t, 3, get(a, b, count))
		})
	}
}

func TestASaveOutlivesTheClientAndKeepsTheContextsValues(t *testing.T) {
	type traceKey struct{}
	onBothProtocols(t, func(t *testing.T, serve func(http.Handler) *httptest.Server) {
		a := newApp(t, session.Config{})
		b, _ := a.loggedIn("alice")
		a.store.intercept(func(ctx context.Context, _ string, real func() error) error {
			assert.Equal(t, "trace", ctx.Value(traceKey{}))
			return real()
		})
		ctx, hangUp := context.WithCancel(t.Context())
		defer hangUp()
		inner := a.handler(func(c *call) {
			hangUp()
			<-c.ctx.Done()
			c.ok(note.Set(c.load(), "kept"))
		}, nil)
		done := make(chan struct{})
		server := serve(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			defer close(done)
			inner.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), traceKey{}, "trace")))
		}))

		req, err := http.NewRequestWithContext(ctx, http.MethodGet, server.URL, nil)
		require.NoError(t, err)
		req.Header.Set("Cookie", b.header())
		_, err = server.Client().Do(req)
		require.ErrorIs(t, err, context.Canceled)
		<-done
		a.store.heal()
		assert.Equal(t, "kept", get(a, b, note))
	})
}

func TestTheAutomaticSaveSeesAContextSetInPlace(t *testing.T) {
	a := newApp(t, session.Config{})
	a.store.intercept(func(ctx context.Context, _ string, real func() error) error {
		assert.Equal(t, "tenant", ctx.Value(appKey{}))
		return real()
	})
	assert.Len(t, a.do(browser{}, func(c *call) {
		*c.r = *c.r.WithContext(context.WithValue(c.ctx, appKey{}, "tenant"))
		c.ok(note.Set(c.load(), "x"))
	}).cookies, 1)
}

func TestMaxSize(t *testing.T) {
	const other session.Key[string] = "more"
	text := func(n int) string { return strings.Repeat("x", n) }

	t.Run("refuses a Set or Update and changes nothing", func(t *testing.T) {
		a := newApp(t, session.Config{MaxSize: 100})
		b := browser{}
		a.do(b, func(c *call) {
			s := c.load()
			for range 3 {
				c.ok(note.Set(s, text(92)))
			}
			assert.ErrorIs(t, note.Set(s, text(93)), session.ErrTooLarge)
			assert.ErrorIs(t, count.Set(s, 1), session.ErrTooLarge)
			_, err := count.Update(c.ctx, s, increment)
			assert.ErrorIs(t, err, session.ErrTooLarge)
			assert.False(t, count.Has(s))
		})
		assert.Equal(t, text(92), get(a, b, note))
		a.do(b, func(c *call) {
			assert.ErrorIs(t, count.Set(c.load(), 1), session.ErrTooLarge)
			note.Delete(c.load())
			c.ok(other.Set(c.load(), text(92)))
		})
		assert.Equal(t, text(92), get(a, b, other))
	})
	t.Run("is 1 MiB by default", func(t *testing.T) {
		newApp(t, session.Config{}).do(browser{}, func(c *call) {
			c.ok(note.Set(c.load(), text(1<<20-10)))
			assert.ErrorIs(t, note.Set(c.load(), text(1<<20)), session.ErrTooLarge)
		})
	})
	t.Run("holds through a merge", func(t *testing.T) {
		a := newApp(t, session.Config{MaxSize: 100})
		b, _ := a.loggedIn("alice")
		resp := a.do(b, func(c *call) {
			c.ok(note.Set(c.load(), text(60)))
			set(a, b.copy(), other, text(60))
		})
		assert.Equal(t, http.StatusInternalServerError, resp.status)
		assert.Empty(t, get(a, b, note))
		assert.Equal(t, text(60), get(a, b, other))
	})
	t.Run("lets a session shrink after it was lowered", func(t *testing.T) {
		a := newApp(t, session.Config{})
		b := browser{}
		set(a, b, note, text(500))
		set(a, b, other, text(500))
		a.twin(session.Config{MaxSize: 100}).do(b, func(c *call) { note.Delete(c.load()) })
		assert.Empty(t, get(a, b, note))
	})
}

func TestUnsavedChangesStillCountTowardsMaxSizeAfterAnotherWrite(t *testing.T) {
	a := newApp(t, session.Config{MaxSize: 100})
	b, _ := a.loggedIn("alice")
	a.do(b, func(c *call) {
		c.ok(note.Set(c.load(), strings.Repeat("x", 60)))
		_, err := count.Update(c.ctx, c.load(), increment)
		c.ok(err)
		assert.ErrorIs(t, cart.Set(c.load(), []string{strings.Repeat("x", 40)}), session.ErrTooLarge)
	})
}
