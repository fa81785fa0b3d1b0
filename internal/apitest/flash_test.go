package apitest

import (
	"html/template"
	"math"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/session/session"
)

const notices, problems session.Flash[string] = "notices", "problems"

func add[T any](a *app, b browser, f session.Flash[T], messages ...T) response {
	return a.do(b, func(c *call) {
		for _, m := range messages {
			f.Add(c.load(), m)
		}
	})
}

func take[T any](a *app, b browser, f session.Flash[T]) (messages []T) {
	a.do(b, func(c *call) { messages = f.Take(c.load()) })
	return messages
}

func numbers(from, to int) (all []int) {
	for n := from; n < to; n++ {
		all = append(all, n)
	}
	return all
}

func TestMessagesComeOnceAndOldestFirst(t *testing.T) {
	a, b := newApp(t, session.Config{}), browser{}
	add(a, b, notices, "z", "a", "z")
	add(a, b, problems, "other")
	set(a, b, session.Key[string](notices), "a key of the same name")
	add(a, b, notices, "b")
	a.do(b, func(c *call) {
		notices.Add(c.load(), "own")
		assert.Equal(t, []string{"z", "a", "z", "b", "own"}, notices.Take(c.load()))
		assert.Empty(t, notices.Take(c.load()))
	})
	assert.Empty(t, take(a, b, notices))
	assert.Equal(t, []string{"other"}, take(a, b, problems))
	assert.Equal(t, "a key of the same name", get(a, b, session.Key[string](notices)))
	assert.Empty(t, a.logged())
}

func TestATemplateCanTakeMessagesAfterItsFirstByte(t *testing.T) {
	a, b := newApp(t, session.Config{}), browser{}
	page := template.Must(template.New("").Funcs(template.FuncMap{"notices": notices.Take}).Parse(`<p>{{range notices .}}{{.}}{{end}}`))
	add(a, b, notices, "saved")
	for _, want := range []string{"<p>saved", "<p>"} {
		assert.Equal(t, want, a.preloaded(b, func(c *call) { c.ok(page.Execute(c.w, c.From(c.ctx))) }).body)
	}
}

func TestTakingNothingOrTheRequestsOwnMessagesStoresNothing(t *testing.T) {
	a := newApp(t, session.Config{})
	user, _ := a.loggedIn("alice")
	for _, b := range []browser{{}, user} {
		resp := a.do(b, func(c *call) {
			s := c.load()
			a.store.takeCalls()
			assert.Empty(t, problems.Take(s))
			problems.Add(s, "wrong password")
			assert.Equal(t, []string{"wrong password"}, problems.Take(s))
		})
		assert.Empty(t, resp.cookies)
		assert.Empty(t, a.store.takeCalls())
	}
}

func TestParallelMessagesAllSurviveBesideATake(t *testing.T) {
	const queue session.Flash[int] = "queue"
	a, b := newApp(t, session.Config{}), browser{}
	add(a, b, queue, -1)
	together(a, b, 33, func(c *call, i int) {
		if i == 32 {
			assert.Equal(t, []int{-1}, queue.Take(c.load()))
		} else {
			queue.Add(c.load(), i)
		}
	})
	assert.ElementsMatch(t, numbers(0, 32), take(a, b, queue))
}

func TestAQueueKeepsItsNewestHundred(t *testing.T) {
	const queue session.Flash[int] = "queue"
	a, b := newApp(t, session.Config{MaxSize: 6000}), browser{}
	add(a, b, queue, numbers(0, 300)...)
	add(a, b, queue, numbers(300, 330)...)
	assert.Equal(t, numbers(230, 330), take(a, b, queue))

	add(a, b, queue, numbers(0, 100)...)
	together(a, b, 5, func(c *call, _ int) { queue.Add(c.load(), 100) })
	assert.Equal(t, append(numbers(5, 100), 100, 100, 100, 100, 100), take(a, b, queue))
	assert.Empty(t, take(a, b, queue))
	assert.Empty(t, a.logged())
}

func TestOnlyTheRequestsOwnMessagesSurviveItsLoginOrLogout(t *testing.T) {
	login := func(userID string, opts ...session.LoginOption) func(*call) error {
		return func(c *call) error { return c.RegenerateOnLogin(c.ctx, userID, opts...) }
	}
	own, all := []string{"saved", "unsaved", "after"}, []string{"stored", "saved", "unsaved", "after"}
	for name, tc := range map[string]struct {
		change func(*call) error
		want   []string
	}{
		"login":                    {login("alice"), own},
		"logout":                   {func(c *call) error { return c.Logout(c.ctx) }, own},
		"Carry":                    {login("alice", session.Carry(notices)), all},
		"Carry of another queue":   {login("alice", session.Carry(problems, session.Key[string](notices))), own},
		"Carry from another user":  {login("bob", session.Carry(notices)), own},
		"Reauth":                   {login("alice", session.Reauth()), all},
		"a logout, and then login": {func(c *call) error { c.ok(c.Logout(c.ctx)); return login("bob")(c) }, own},
	} {
		a := newApp(t, session.Config{})
		b, _ := a.loggedIn("alice")
		add(a, b, notices, "stored")
		a.do(b, func(c *call) {
			s := c.load()
			problems.Add(s, "shown")
			problems.Take(s)
			notices.Add(s, "saved")
			c.ok(s.Save(c.ctx))
			notices.Add(s, "unsaved")
			c.ok(tc.change(c))
			notices.Add(s, "after")
		})
		assert.Equal(t, tc.want, take(a, b, notices), name)
		assert.Empty(t, take(a, b, problems), name)
		assert.Empty(t, a.logged(), name)
	}
}

func TestAMessageThatCannotBeKeptIsLogged(t *testing.T) {
	for cause, f := range map[string]func(*call){
		"MaxSize":           func(c *call) { notices.Add(c.load(), strings.Repeat("private", 100)) },
		"UTF-8":             func(c *call) { notices.Add(c.load(), "private\xff") },
		"unsupported value": func(c *call) { session.Flash[float64](notices).Add(c.load(), math.NaN()) },
		"already sent":      func(c *call) { s := c.load(); c.say("page"); notices.Add(s, "private") },
	} {
		a := newApp(t, session.Config{MaxSize: 100})
		resp := a.do(browser{}, f)
		assert.Equal(t, http.StatusOK, resp.status)
		assert.Empty(t, resp.cookies)
		assert.Regexp(t, "could not keep a flash message.*flash=notices.*"+cause, a.logged())
		assert.NotContains(t, a.logged(), "private")
	}

	a := newApp(t, session.Config{})
	b, _ := a.loggedIn("alice")
	a.login(b.copy(), "alice")
	assert.Empty(t, add(a, b, notices, "late").cookies)
	assert.Regexp(t, "could not keep a flash message.*has ended", a.logged())
}

func TestAMessageThatNoLongerFitsIsLoggedAndRemoved(t *testing.T) {
	a, b := newApp(t, session.Config{}), browser{}
	add(a, b, session.Flash[any](notices), 7, "fits")
	assert.Equal(t, []string{"fits"}, take(a, b, notices))
	assert.Contains(t, a.logged(), "key=notices")
	assert.Empty(t, take(a, b, session.Flash[any](notices)))
}

func TestAMessageThatIsDroppedIsLoggedAndDoesNotFailLaterSaves(t *testing.T) {
	a := newApp(t, session.Config{})
	b, _ := a.loggedIn("alice")
	a.do(b, func(c *call) {
		notices.Add(c.load(), "lost")
		a.store.failOnce("Update")
		assert.ErrorIs(t, c.load().Save(c.ctx), errDown)
		notices.Add(c.load(), "kept")
		c.ok(c.load().Save(c.ctx))
	})
	assert.Equal(t, []string{"kept"}, take(a, b, notices))
	assert.Regexp(t, "could not keep a flash message.*flash=notices", a.logged())

	a.do(b, func(c *call) {
		problems.Add(c.load(), "lost with the login")
		c.ok(c.RegenerateOnLogin(c.ctx, "alice"))
		c.w.WriteHeader(http.StatusBadGateway)
	})
	assert.Regexp(t, "could not keep a flash message.*flash=problems", a.logged())
}

func TestAMessageWaitsForAPageThatIsSeen(t *testing.T) {
	head := func(r *http.Request) { r.Method = http.MethodHead }
	for name, tc := range map[string]struct {
		request tweak
		seen    bool
	}{
		"a page":                   {withHeader("Sec-Fetch-Dest", "document"), true},
		"a frame":                  {withHeader("Sec-Fetch-Dest", "iframe"), true},
		"a script's fetch":         {withHeader("Sec-Fetch-Dest", "empty"), true},
		"an old browser's page":    {withHeader("Accept", "text/html,image/webp,*/*"), true},
		"a HEAD":                   {head, false},
		"a prefetch":               {withHeader("Sec-Purpose", "prefetch"), false},
		"a prerender":              {withHeader("Sec-Purpose", "prefetch;prerender"), false},
		"an older prefetch":        {withHeader("Purpose", "prefetch"), false},
		"Turbo's prefetch":         {withHeader("X-Sec-Purpose", "prefetch"), false},
		"an image":                 {withHeader("Sec-Fetch-Dest", "image"), false},
		"a script":                 {withHeader("Sec-Fetch-Dest", "script"), false},
		"a manifest":               {withHeader("Sec-Fetch-Dest", "manifest"), false},
		"an old browser's image":   {withHeader("Accept", "image/webp,*/*"), false},
		"an old browser's styling": {withHeader("Accept", "text/css,*/*;q=0.1"), false},
	} {
		a, b := newApp(t, session.Config{}), browser{}
		a.do(b, func(c *call) { notices.Add(c.load(), "saved") })
		a.do(b, func(c *call) { assert.Equal(t, []string{"saved"}, notices.Take(c.load()), name) }, tc.request)
		assert.Equal(t, tc.seen, len(take(a, b, notices)) == 0, name)
	}
	t.Run("but one that an unseen request adds and takes is not stored", func(t *testing.T) {
		resp := newApp(t, session.Config{}).do(browser{}, func(c *call) {
			notices.Add(c.load(), "own")
			assert.Equal(t, []string{"own"}, notices.Take(c.load()))
		}, head)
		assert.Empty(t, resp.cookies)
	})
}

func TestTheLogOfAMessageThatARevocationLostNamesLogout(t *testing.T) {
	a := newApp(t, session.Config{})
	b, _ := a.loggedIn("alice")
	a.do(b, func(c *call) {
		notices.Add(c.load(), "you are logged out everywhere")
		c.ok(c.RevokeUser(c.ctx, "alice"))
	})
	a.expectWarning("call Logout", nil)
}
