//go:build linux

package stores

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

const counter session.Key[int] = "counter"

// An app is one instance of a small application. A request's path is a list
// of steps, such as /login=alice/set=theme, and its answer is what they print.
type app struct {
	*session.Manager // nil if the app is another process

	t    *testing.T
	url  string
	held chan chan struct{} // gets, from a hold step, the channel that ends it
}

// newApp starts an app that signs with keys, or else with the key that all others have.
func newApp(t *testing.T, store session.Store, cfg session.Config, keys ...[]byte) *app {
	if keys == nil {
		keys = [][]byte{bytes.Repeat([]byte("0123456789abcdef"), 2)}
	}
	cfg.Store, cfg.SigningKeys = store, keys
	cfg.StoreTimeout = cmp.Or(cfg.StoreTimeout, patience)
	cfg.Logger = slog.New(slog.DiscardHandler)
	m, err := session.New(cfg)
	require.NoError(t, err)
	a := &app{Manager: m, t: t, held: make(chan chan struct{})}
	server := httptest.NewServer(m.Middleware(a))
	t.Cleanup(server.Close)
	a.url = server.URL
	return a
}

// twoApps returns two instances that share nothing but the backend.
func twoApps(t *testing.T, b backend, cfg session.Config) (*app, *app) {
	return newApp(t, b.open(t), cfg), newApp(t, b.open(t), cfg)
}

func (a *app) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	var out strings.Builder
	s, err := a.Load(r.Context())
	for step := range strings.SplitSeq(r.URL.Path[1:], "/") {
		if err == nil {
			err = a.step(r.Context(), s, step, &out)
		}
	}
	switch {
	case errors.Is(err, session.ErrEnded):
		w.WriteHeader(http.StatusGone)
	case err != nil:
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
	default:
		_, _ = io.WriteString(w, out.String())
	}
}

func (a *app) step(ctx context.Context, s *session.Session, step string, out *strings.Builder) error {
	switch name, arg, _ := strings.Cut(step, "="); name {
	case "login":
		return a.RegenerateOnLogin(ctx, arg, session.Carry(session.Key[string]("cart")))
	case "remember":
		return a.RegenerateOnLogin(ctx, arg, session.Remember(400*24*time.Hour))
	case "label":
		return a.RegenerateOnLogin(ctx, s.UserID(), session.Reauth(), session.Label(arg))
	case "logout":
		return a.Logout(ctx)
	case "renew":
		return a.Renew(ctx)
	case "save":
		return s.Save(ctx)
	case "user":
		out.WriteString(s.UserID())
	case "id":
		out.WriteString(s.Info().ID)
	case "set":
		return session.Key[string](arg).Set(s, arg)
	case "fill": // almost to the default MaxSize
		return session.Key[string](arg).Set(s, strings.Repeat("x", 1<<20-100))
	case "get":
		v, err := session.Key[string](arg).Get(s)
		out.WriteString(v)
		return err
	case "pop":
		v, _, err := session.Key[string](arg).Pop(ctx, s)
		out.WriteString(v)
		return err
	case "add":
		_, err := counter.Update(ctx, s, func(n int) (int, error) { return n + 1, nil })
		return err
	case "count":
		n, err := counter.Get(s)
		fmt.Fprint(out, n)
		return err
	case "hold":
		release := make(chan struct{})
		a.held <- release
		select {
		case <-release:
		case <-a.t.Context().Done():
		}
	case "watch":
		watched, cancel := a.Watch(ctx, 20*time.Millisecond)
		defer cancel()
		<-watched.Done()
		return context.Cause(watched)
	default:
		return fmt.Errorf("unknown step %q", step)
	}
	return nil
}

type reply struct {
	status    int
	body      string
	setCookie string
}

// cookie returns the Cookie header that a browser would send next.
func (r reply) cookie() string {
	pair, _, _ := strings.Cut(r.setCookie, ";")
	return pair
}

// try sends a request. Any goroutine may call it.
func (a *app) try(cookie, path string) reply {
	ctx, cancel := context.WithTimeout(a.t.Context(), 4*patience)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, a.url+path, nil)
	if err != nil {
		return reply{body: err.Error()}
	}
	req.Header.Set("Cookie", cookie)
	req.Close = true
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return reply{body: err.Error()}
	}
	defer func() { _ = resp.Body.Close() }()
	body, err := io.ReadAll(resp.Body)
	if err != nil {
		return reply{body: err.Error()}
	}
	return reply{resp.StatusCode, string(body), resp.Header.Get("Set-Cookie")}
}

// do sends a request that must succeed. Any goroutine may call it.
func (a *app) do(cookie, path string) reply {
	a.t.Helper()
	r := a.try(cookie, path)
	assert.Equal(a.t, http.StatusOK, r.status, "%s: %s", path, r.body)
	return r
}

// login returns the cookie and ID of a new session.
func (a *app) login(user string) (cookie, id string) {
	a.t.Helper()
	r := a.do("", "/login="+user+"/id")
	assert.NotEmpty(a.t, r.cookie())
	return r.cookie(), r.body
}

func (a *app) user(cookie string) string {
	a.t.Helper()
	return a.do(cookie, "/user").body
}

// hold starts a request and returns once it has loaded its session. The
// function that it returns lets the request go on with path.
func (a *app) hold(cookie, path string) func() reply {
	a.t.Helper()
	done := make(chan reply, 1)
	go func() { done <- a.try(cookie, "/hold"+path) }()
	select {
	case release := <-a.held:
		return func() reply {
			close(release)
			return <-done
		}
	case r := <-done:
		a.t.Fatalf("the request did not reach its hold step: %v", r)
		return nil
	}
}

// ids returns the IDs that List gives for user.
func (a *app) ids(user string) []string {
	a.t.Helper()
	infos, err := a.List(a.t.Context(), user)
	require.NoError(a.t, err)
	var ids []string
	for _, info := range infos {
		ids = append(ids, info.ID)
	}
	return ids
}
