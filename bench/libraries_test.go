package main

import (
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/alexedwards/scs/v2"
	"github.com/alexedwards/scs/v2/memstore"
	"github.com/gofiber/fiber/v3"
	fibersession "github.com/gofiber/fiber/v3/middleware/session"
	"github.com/gorilla/sessions"
	"github.com/valyala/fasthttp"

	"github.com/session/session"
)

// Every library does the same work, chosen by the request's path. A handler
// answers "ok" only if it found the session that it should have.
const (
	pathLogin  = "/login"  // logs alice in, and sets three short strings
	pathWith   = "/with"   // the same, and we put the strings into the login itself
	pathEnter  = "/enter"  // only logs alice in
	pathRead   = "/read"   // reads the user and one value
	pathWrite  = "/write"  // reads the user, and changes one value
	pathCheck  = "/check"  // finds the changed value
	pathIgnore = "/ignore" // never touches the session

	otherCookie = "_ga=GA1.2.1234567890.1700000000"
	userAgent   = "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36 Edg/140."
)

var signingKey = []byte("0123456789abcdefghijklmnopqrstuv")

// A store is what the work needs of a library's view of a session.
type store interface {
	login(user string)
	user() string
	get(name string) string
	set(name, value string)
}

// work is generic so that a view does not have to be allocated.
func work[S store](path string, s S) bool {
	switch path {
	case pathLogin, pathWith:
		s.login("alice")
		s.set("role", "editor")
		s.set("lang", "en-GB")
		s.set("theme", "dark")
		return true
	case pathEnter:
		s.login("alice")
		return true
	case pathWrite:
		s.set("theme", "light")
		return s.user() == "alice"
	case pathCheck:
		return s.get("theme") == "light"
	}
	return s.user() == "alice" && s.get("role") == "editor"
}

func must(err error) {
	if err != nil {
		panic(err)
	}
}

// handle answers "ok" if f, which is not called for pathIgnore, returns true.
func handle(f func(http.ResponseWriter, *http.Request) bool) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == pathIgnore || f(w, r) {
			_, _ = io.WriteString(w, "ok")
		}
	})
}

type ourView struct {
	m *session.Manager
	r *http.Request
	s *session.Session
}

func (v ourView) login(user string)      { must(v.m.RegenerateOnLogin(v.r.Context(), user)) }
func (v ourView) user() string           { return v.s.UserID() }
func (v ourView) set(name, value string) { must(session.Key[string](name).Set(v.s, value)) }

func (v ourView) get(name string) string {
	value, err := session.Key[string](name).Get(v.s)
	must(err)
	return value
}

func newManager(cfg session.Config) *session.Manager {
	m, err := session.New(cfg)
	must(err)
	return m
}

func ourHandler(m *session.Manager) http.Handler {
	return m.Middleware(handle(func(_ http.ResponseWriter, r *http.Request) bool {
		if r.URL.Path == pathWith {
			const role, lang, theme session.Key[string] = "role", "lang", "theme"
			must(m.RegenerateOnLogin(r.Context(), "alice", role.With("editor"), lang.With("en-GB"), theme.With("dark")))
			return true
		}
		s, err := m.Load(r.Context())
		must(err)
		return work(r.URL.Path, ourView{m, r, s})
	}))
}

type scsView struct {
	m *scs.SessionManager
	r *http.Request
}

func (v scsView) login(user string)      { must(v.m.RenewToken(v.r.Context())); v.set("user", user) }
func (v scsView) user() string           { return v.get("user") }
func (v scsView) get(name string) string { return v.m.GetString(v.r.Context(), name) }
func (v scsView) set(name, value string) { v.m.Put(v.r.Context(), name, value) }

// newSCS leaves out the clean-up that scs runs each minute, whose goroutine would
// keep the store on the heap of every later benchmark.
func newSCS() *scs.SessionManager {
	m := scs.New()
	m.Store = memstore.NewWithCleanupInterval(0)
	return m
}

func scsHandler(m *scs.SessionManager) http.Handler {
	return m.LoadAndSave(handle(func(_ http.ResponseWriter, r *http.Request) bool {
		return work(r.URL.Path, scsView{m, r})
	}))
}

type gorillaView struct{ s *sessions.Session }

func (v gorillaView) login(user string)      { v.set("user", user) }
func (v gorillaView) user() string           { return v.get("user") }
func (v gorillaView) get(name string) string { value, _ := v.s.Values[name].(string); return value }
func (v gorillaView) set(name, value string) { v.s.Values[name] = value }

func gorillaHandler() http.Handler {
	cookies := sessions.NewCookieStore(signingKey)
	return handle(func(w http.ResponseWriter, r *http.Request) bool {
		s, err := cookies.Get(r, "session")
		must(err)
		found := work(r.URL.Path, gorillaView{s})
		if r.URL.Path == pathLogin || r.URL.Path == pathWith || r.URL.Path == pathWrite {
			must(s.Save(r, w))
		}
		return found
	})
}

type fiberView struct{ s *fibersession.Middleware }

func (v fiberView) login(user string)      { must(v.s.Regenerate()); v.set("user", user) }
func (v fiberView) user() string           { return v.get("user") }
func (v fiberView) get(name string) string { value, _ := v.s.Get(name).(string); return value }
func (v fiberView) set(name, value string) { v.s.Set(name, value) }

// A caller calls a handler without a socket. It reuses its request and
// response, so that little but the library is measured.
type caller interface {
	// call reports whether the handler answered "ok".
	call(path, cookies string) bool
	// setCookie returns the last response's Set-Cookie line.
	setCookie() string
}

type httpCaller struct {
	handler       http.Handler
	template, req http.Request
	header        http.Header
	ok            bool
}

func newHTTPCaller(h http.Handler) *httpCaller {
	r, err := http.NewRequest(http.MethodGet, "https://localhost/", nil)
	must(err)
	r.RemoteAddr = "203.0.113.7:50000"
	r.Header = http.Header{"User-Agent": {userAgent}, "Cookie": {""}}
	return &httpCaller{handler: h, template: *r, header: http.Header{}}
}

func (c *httpCaller) call(path, cookies string) bool {
	c.req, c.ok = c.template, false // gorilla/sessions changes the request
	c.req.URL.Path, c.req.Header["Cookie"][0] = path, cookies
	clear(c.header)
	c.handler.ServeHTTP(c, &c.req)
	return c.ok
}

func (c *httpCaller) setCookie() string           { return c.header.Get("Set-Cookie") }
func (c *httpCaller) Header() http.Header         { return c.header }
func (c *httpCaller) WriteHeader(int)             {}
func (c *httpCaller) Flush()                      {}
func (c *httpCaller) Write(p []byte) (int, error) { c.ok = string(p) == "ok"; return len(p), nil }

func (c *httpCaller) WriteString(s string) (int, error) { c.ok = s == "ok"; return len(s), nil }

type fiberCaller struct {
	handler fasthttp.RequestHandler
	ctx     fasthttp.RequestCtx
}

func newFiberCaller() *fiberCaller {
	app := fiber.New()
	app.Use(fibersession.New(), func(c fiber.Ctx) error {
		if c.Path() == pathIgnore || work(c.Path(), fiberView{fibersession.FromContext(c)}) {
			return c.SendString("ok")
		}
		return nil
	})
	c := &fiberCaller{handler: app.Handler()}
	c.ctx.Init(&fasthttp.Request{}, nil, nil)
	c.ctx.Request.Header.SetUserAgent(userAgent)
	return c
}

func (c *fiberCaller) call(path, cookies string) bool {
	c.ctx.Response.Reset()
	c.ctx.ResetUserValues()
	c.ctx.Request.SetRequestURI(path)
	c.ctx.Request.Header.DelAllCookies()
	c.ctx.Request.Header.Set("Cookie", cookies)
	c.handler(&c.ctx)
	return string(c.ctx.Response.Body()) == "ok"
}

func (c *fiberCaller) setCookie() string { return string(c.ctx.Response.Header.Peek("Set-Cookie")) }

// libraries have their defaults and their in-process stores.
var libraries = []struct {
	name  string
	start func() caller
}{
	{ours, func() caller { return newHTTPCaller(ourHandler(newManager(session.Config{}))) }},
	{"scs", func() caller { return newHTTPCaller(scsHandler(newSCS())) }},
	{"gorilla", func() caller { return newHTTPCaller(gorillaHandler()) }},
	{"fiber", func() caller { return newFiberCaller() }},
}

// mustCall stops the benchmark unless the handler found its session.
func mustCall(tb testing.TB, c caller, path, cookies string) {
	if !c.call(path, cookies) {
		tb.Fatalf("%s did not find its session", path)
	}
}

// nextCookies returns the Cookie header that a browser would send next.
func nextCookies(c caller, sent string) string {
	if pair, _, _ := strings.Cut(c.setCookie(), ";"); pair != "" {
		return otherCookie + "; " + pair
	}
	return sent
}

func logIn(tb testing.TB, c caller) string {
	mustCall(tb, c, pathLogin, otherCookie)
	return nextCookies(c, "")
}

func logInMany(tb testing.TB, c caller, n int) []string {
	cookies := make([]string, n)
	for i := range cookies {
		cookies[i] = logIn(tb, c)
	}
	return cookies
}
