package routers_test

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/integration/internal/faulty"
	"github.com/session/session/integration/internal/visitor"
)

func permutations(layers []layer) (all [][]layer) {
	if len(layers) == 0 {
		return [][]layer{nil}
	}
	for _, rest := range permutations(layers[1:]) {
		all = append(all, insertions(rest, layers[0])...)
	}
	return all
}

func insertions(order []layer, l layer) (all [][]layer) {
	for i := range len(order) + 1 {
		all = append(all, slices.Insert(slices.Clone(order), i, l))
	}
	return all
}

// A stage is one server for many apps in turn, each with its own pool of contexts.
type stage struct {
	*visitor.Visitor
	app  atomic.Pointer[http.Handler]
	done chan struct{}
}

func newStage(t *testing.T) *stage {
	s := &stage{done: make(chan struct{}, 1)}
	s.Visitor = serve(t, http1, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		defer func() { s.done <- struct{}{} }()
		(*s.app.Load()).ServeHTTP(w, r)
	}))
	s.Client.Jar = nil
	return s
}

// play sends a new visitor's request to app, and returns when app has.
func (s *stage) play(app http.Handler, method, path string) visitor.Reply {
	s.app.Store(&app)
	resp := s.Open(method, path)
	body, err := io.ReadAll(resp.Body)
	<-s.done
	if err != nil { // some orders garble a response with no help from us
		return visitor.Reply{Response: resp, Text: "unreadable"}
	}
	return visitor.Reply{Response: resp, Text: string(body)}
}

// endings are what a handler does after it has logged in.
var endings = map[string]func(c call) error{
	"page":     func(c call) error { return c.text(http.StatusOK, "welcome") },
	"redirect": func(c call) error { http.Redirect(c.w, c.r, "/next", http.StatusSeeOther); return nil },
	"nothing":  func(call) error { return nil },
	"own404":   func(c call) error { return c.text(http.StatusNotFound, "no such item") },
	"refusal":  func(c call) error { return c.forbidden() },
	"error":    func(call) error { return io.EOF },
	"late":     func(call) error { return context.DeadlineExceeded }, // ContextTimeout makes a 503 of it
	"panic":    func(call) error { panic("crash") },
}

// A witness notes all that an app and its middleware did with a request.
type witness struct {
	app    http.Handler
	events []string
	logged int // the status
}

func newWitness(t *testing.T, build func(site) http.Handler, m *session.Manager, order []layer) *witness {
	w := &witness{}
	w.app = build(site{
		sessions: m,
		order:    order,
		logged: func(status int, failed bool) {
			w.logged = max(w.logged, status)
			w.events = append(w.events, fmt.Sprint("logged, with an error: ", failed))
		},
		errorPage: func(c call, status int) {
			w.events = append(w.events, fmt.Sprint("error page ", status))
			_ = c.text(status, "sorry")
		},
		handler: func(c call) error {
			if m != nil {
				assert.NoError(t, c.manager().RegenerateOnLogin(c.r.Context(), "alice"))
				if c.r.URL.Query().Has("save") {
					assert.NoError(t, note.Set(c.from(), "needs second factor"))
				}
			}
			return endings[c.r.URL.Query().Get("then")](c)
		},
	})
	return w
}

// An account is what a witness saw of one request.
type account struct {
	visitor.Reply
	events []string
	logged int
}

func (w *witness) watch(s *stage, method, path string) account {
	w.events, w.logged = nil, 0
	got := s.play(w.app, method, path)
	return account{got, append(w.events, got.Status, got.Header.Get("Content-Type"), got.Header.Get("Location"), got.Text), w.logged}
}

// Each order is compared with the same app without sessions.
func TestAnAdapterChangesNothingElseInAnyOrderOfMiddleware(t *testing.T) {
	for name, tc := range map[string]struct {
		build  func(site) http.Handler
		layers []layer
	}{
		"Gin":                {buildGin, []layer{recovery, logger, compress, errPage}},
		"Echo4 with Timeout": {buildEcho4, []layer{recovery, logger, compress, timeout}},
		"Echo4":              {buildEcho4, []layer{recovery, compress, deadline}},
		"Echo5":              {buildEcho5, []layer{recovery, logger, compress, deadline}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, m := newStage(t), newWatched(t, session.Config{})
			for _, theirs := range permutations(tc.layers) {
				bare, before := newWitness(t, tc.build, nil, theirs), map[string]account{}
				for _, order := range insertions(theirs, ours) {
					app := newWitness(t, tc.build, m.Manager, order)
					same := func(method, path string) visitor.Reply {
						want, known := before[method+path]
						if !known {
							want = bare.watch(s, method, path)
							before[method+path] = want
						}
						got := app.watch(s, method, path)
						require.Equal(t, want.events, got.events, "%v %s %s", order, method, path)
						// In some orders a logger is wrong without us, and right with us.
						require.Contains(t, []int{want.logged, got.StatusCode}, got.logged, "%v %s %s", order, method, path)
						return got.Reply
					}
					same("GET", "/nowhere")
					for ending := range endings {
						if ending == "late" && !slices.Contains(order, deadline) {
							continue // to the other layers it is just an error
						}
						got := same("POST", "/?then="+ending)
						if got.StatusCode == http.StatusOK && (ending == "error" || ending == "late") {
							// Gin's gzip has answered before its error middleware could.
							require.NoError(t, m.RevokeUser(t.Context(), "alice"))
						} else if got.StatusCode < http.StatusInternalServerError && ending != "panic" {
							require.Equal(t, 1, m.logins(t), "%v %s", order, ending)
							require.NotNil(t, sessionCookie(got.Response), "%v %s", order, ending)
							require.NoError(t, m.RevokeUser(t.Context(), "alice"))
						} else {
							require.Zero(t, m.logins(t), "%v %s", order, ending)
						}
					}

					m.store.Fail(faulty.Update)
					for _, ending := range []string{"page", "redirect"} {
						got := s.play(app.app, "POST", "/?save&then="+ending)
						require.Equal(t, http.StatusServiceUnavailable, got.StatusCode, "%v %s", order, ending)
						require.Equal(t, "Service Unavailable\n", got.Text, "%v %s", order, ending)
						require.Empty(t, got.Header.Get("Location"), "%v %s", order, ending)
						require.Zero(t, m.logins(t), "%v %s", order, ending)
					}
					m.store.Mend()
				}
			}
			assert.NotContains(t, m.log.String(), "written past")
		})
	}
}
