//go:build linux

package main

import (
	"context"
	"flag"
	"log/slog"
	"net/http"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/session/session"
	"github.com/session/session/internal/format"
)

// This file has the traffic of people, who pause between their clicks. A session's
// activity is due after a thirtieth of the idle timeout. That is a minute by default, and
// the short timeout here lets a real pause of three seconds stand for it.
const (
	trafficIdle = 90 * time.Second
	pause       = trafficIdle / 30
)

// quietGap comes before each request on a quiet site, so that all libraries find the app
// and the server asleep. Otherwise only those would that had just waited for a write.
const quietGap = time.Millisecond

var trafficRounds = flag.Int("traffic.rounds", 1, "how often BenchmarkTraffic repeats its work on each server")

// An act is what a user does after the pause.
type act string

const (
	click act = "/click" // reads the user and a value
	form  act = "/form"  // also sets a value, which is new each time
	login act = "/login" // logs in with three values
)

// A pattern is one row of the table.
type pattern struct {
	name   string
	act    act
	atOnce int
}

var patterns = []pattern{
	{quietClick, click, 1}, {quietForm, form, 1},
	{busyClick, click, atOnce}, {busyForm, form, atOnce}, {busyLogin, login, atOnce},
}

func (p pattern) users(s server) int {
	switch {
	case testing.Short():
		return 8
	case p.atOnce == 1:
		return 200
	case s.process == nil:
		return 600
	}
	return 2000
}

// BenchmarkTraffic has each user make one request in a round. The libraries take turns
// within a round, and another one goes first in the next.
func BenchmarkTraffic(b *testing.B) {
	eachServer(b, allStores, func(b *testing.B, s server) {
		sites := []site{scsSite(b, s, peer, 0), scsSite(b, s, peerIdle, 30*time.Minute), ourSite(b, s, ours, false), ourSite(b, s, batched, true)}
		// Each pattern has users of its own, who pause while the others are measured.
		audiences := make([][]*audience, len(patterns))
		for _, site := range sites {
			for i, p := range patterns {
				audiences[i] = append(audiences[i], newAudience(b, site, p, p.users(s)))
			}
		}
		for round := range *trafficRounds {
			for _, rivals := range audiences {
				for i := range rivals {
					a := rivals[(i+round)%len(rivals)]
					b.Run(a.pattern.name+"/"+a.site.name, a.measure)
				}
			}
		}
	})
}

// A site is one library's app.
type site struct {
	name    string
	handler http.Handler
	ledger  *ledger // nil for scs, which has stored everything when it answers
}

var drafts atomic.Int64

// perform does what a request asks. It reports whether it found the user's own session.
func perform[S store](r *http.Request, s S) bool {
	if act(r.URL.Path) == form {
		s.set("draft", strconv.FormatInt(drafts.Add(1), 10))
	}
	return s.user() == r.URL.RawQuery && s.get("role") == "editor"
}

func ourSite(b *testing.B, s server, name string, batch bool) site {
	const role, lang, theme session.Key[string] = "role", "lang", "theme"
	store, err := s.ours(b, s.addr, batch)
	must(err)
	l := &ledger{Store: store}
	m := newManager(session.Config{
		Store: l, SigningKeys: [][]byte{signingKey}, IdleTimeout: trafficIdle,
		Logger: slog.New(slog.NewTextHandler(b.Output(), nil)),
	})
	return site{name, m.Middleware(handle(func(_ http.ResponseWriter, r *http.Request) bool {
		if act(r.URL.Path) == login {
			must(m.RegenerateOnLogin(r.Context(), r.URL.RawQuery, role.With("editor"), lang.With("en-GB"), theme.With("dark")))
			return true
		}
		s, err := m.Load(r.Context())
		must(err)
		return perform(r, ourView{m, r, s})
	})), l}
}

func scsSite(b *testing.B, s server, name string, idle time.Duration) site {
	m := newSCS()
	m.Store, m.IdleTimeout = s.scs(b, s.addr), idle
	m.ErrorFunc = func(_ http.ResponseWriter, _ *http.Request, err error) { panic(err) }
	return site{name: name, handler: m.LoadAndSave(handle(func(_ http.ResponseWriter, r *http.Request) bool {
		view := scsView{m, r}
		if act(r.URL.Path) == login {
			view.login(r.URL.RawQuery)
			view.set("role", "editor")
			view.set("lang", "en-GB")
			view.set("theme", "dark")
			return true
		}
		return perform(r, view)
	}))}
}

// An audience is the users who follow one pattern on one site.
type audience struct {
	site    site
	pattern pattern
	users   []string
	cookies []string
	rested  time.Time // when their pause is over
}

func newAudience(b *testing.B, site site, p pattern, users int) *audience {
	a := &audience{site: site, pattern: p, cookies: slices.Repeat([]string{otherCookie}, users)}
	for i := range users {
		a.users = append(a.users, site.name+"-"+p.name+"-"+strconv.Itoa(i))
	}
	if p.act != login {
		a.visit(b, login, atOnce, func(user int, c caller, _ time.Duration) { a.cookies[user] = nextCookies(c, "") })
	}
	return a
}

// visit has each user make one request, and calls answered after each. It returns when
// the last write is stored.
func (a *audience) visit(b *testing.B, act act, atOnce int, answered func(user int, c caller, wait time.Duration)) {
	l := a.site.ledger
	l.open(len(a.users))
	var next atomic.Int64
	var wg sync.WaitGroup
	for range atOnce {
		wg.Go(func() {
			c := newHTTPCaller(a.site.handler)
			for user := int(next.Add(1)) - 1; user < len(a.users); user = int(next.Add(1)) - 1 {
				c.template.URL.RawQuery = a.users[user]
				if atOnce == 1 {
					time.Sleep(quietGap)
				}
				start := time.Now()
				if !c.call(string(act), a.cookies[user]) {
					b.Errorf("%s did not find its session", a.users[user])
					return
				}
				answered(user, c, time.Since(start))
				if atOnce == 1 { // on a quiet site, a request does not meet the last one's write
					l.await(b, 1)
				}
			}
		})
	}
	wg.Wait()
	if b.Failed() {
		b.FailNow()
	}
	if atOnce > 1 {
		l.await(b, len(a.users))
	}
	a.rested = time.Now().Add(pause)
}

// measure reports the median wait of a quiet pattern, and a busy one's time for each
// request. The latter includes what is written after the answers.
func (a *audience) measure(b *testing.B) {
	waits := make([]time.Duration, len(a.users))
	for b.Loop() {
		time.Sleep(time.Until(a.rested))
		start := time.Now()
		a.visit(b, a.pattern.act, a.pattern.atOnce, func(user int, _ caller, wait time.Duration) { waits[user] = wait })
		untilStored := time.Since(start) / time.Duration(len(a.users))
		if a.pattern.act != login {
			a.site.ledger.checkDue(b, start, len(a.users))
		}

		slices.Sort(waits)
		if a.pattern.atOnce == 1 {
			b.ReportMetric(float64(waits[len(waits)/2]), timeUnit)
		} else {
			b.ReportMetric(float64(untilStored), timeUnit)
			b.ReportMetric(float64(waits[len(waits)/2].Microseconds()), "p50-µs")
		}
		b.ReportMetric(float64(waits[len(waits)*99/100].Microseconds()), "p99-µs")
	}
}

// A ledger notes what passes between our manager and its store during one visit. The
// methods of a nil ledger do nothing.
type ledger struct {
	session.Store
	mu      sync.Mutex
	read    map[string]session.Record // as each session was first read
	written map[string]bool
	stored  chan struct{} // gets a value at each session's first write
}

func (l *ledger) open(sessions int) {
	if l == nil {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.read, l.written = make(map[string]session.Record, sessions), make(map[string]bool, sessions)
	l.stored = make(chan struct{}, sessions)
}

func (l *ledger) Get(ctx context.Context, id string) (session.Record, error) {
	r, err := l.Store.Get(ctx, id)
	l.mu.Lock()
	defer l.mu.Unlock()
	if _, seen := l.read[id]; err == nil && !seen {
		l.read[id] = r
	}
	return r, err
}

func (l *ledger) Create(ctx context.Context, r session.Record) error {
	return l.noteWrite(r.ID, l.Store.Create(ctx, r))
}

func (l *ledger) Update(ctx context.Context, r session.Record, prev int64) error {
	return l.noteWrite(r.ID, l.Store.Update(ctx, r, prev))
}

func (l *ledger) noteWrite(id string, err error) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if err == nil && !l.written[id] {
		l.written[id] = true
		l.stored <- struct{}{}
	}
	return err
}

// await waits until that many more sessions have been written.
func (l *ledger) await(b *testing.B, sessions int) {
	if l == nil {
		return
	}
	giveUp := time.NewTimer(20 * time.Second)
	defer giveUp.Stop()
	for left := sessions; left > 0 && !b.Failed(); left-- {
		select {
		case <-l.stored:
		case <-giveUp.C:
			b.Errorf("%d of %d requests never had their activity stored", left, sessions)
		}
	}
}

// checkDue fails unless every session came out of a pause: long enough for its activity
// to be due, and not so long that it was about to expire, which is another path.
func (l *ledger) checkDue(b *testing.B, start time.Time, sessions int) {
	if l == nil {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.read) != sessions {
		b.Fatalf("%d sessions were read, want %d", len(l.read), sessions)
	}
	for _, r := range l.read {
		var body format.Body
		must(body.Decode(r.Data))
		if idle := start.Sub(time.Unix(0, body.LastSeen)); idle < pause {
			b.Fatalf("a session had no activity due: it was used %v before", idle)
		}
		if left := time.Until(r.ExpiresAt); left < trafficIdle/3 {
			b.Fatalf("a session had only %v left: the machine is too busy for this benchmark", left)
		}
	}
}
