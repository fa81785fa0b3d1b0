package model

import (
	"slices"
	"time"

	"pgregory.net/rapid"
)

var users = []string{"alice", "bob"}

// A browser ignores Max-Age, so that only the server can end a session.
type browser struct {
	jar       *token
	inTransit []setCookie
	delivered int // the latest setCookie.order to have arrived
}

// A setCookie is a response's effect on the jar. A nil token removes the cookie.
type setCookie struct {
	token *token
	order int
}

// pick draws one of the choices. rapid favours the first ones, and shrinks to them.
func pick[T any](t *rapid.T, label string, choices ...T) T {
	return rapid.SampledFrom(choices).Draw(t, label)
}

func index(t *rapid.T, label string, n int) int { return rapid.IntRange(0, n-1).Draw(t, label) }

// arrive gives most browsers a session to begin with.
func (w *world) arrive(b *browser) {
	script := []step{{verb: set}}
	switch user := pick(w.t, "arrives as", "alice", "bob", "anonymous", "nobody"); user {
	case "nobody":
		return
	case "anonymous":
	default:
		script = slices.Insert(script, 0, step{verb: login, user: user})
	}
	w.finish(w.send(&request{browser: b, manager: w.managers[0], script: script, ending: respond}))
	w.deliver(b, 0)
}

func (w *world) move() {
	switch pick(w.t, "move", "run", "request", "deliver", "request", "run", "wait", "request", "run", "deliver", "steal", "run", "admin", "request") {
	case "request":
		b := pick(w.t, "browser", 0, 0, 0, 1, 2)
		w.advance(w.send(w.drawRequest(w.browsers[b], w.browsers[b].jar)))
	case "steal":
		// The copy may be of any age. A thief who plants it makes it a browser's own.
		if len(w.issued) == 0 {
			return
		}
		loot := w.issued[len(w.issued)-1-index(w.t, "cookie's age", len(w.issued))]
		if rapid.Bool().Draw(w.t, "planted") {
			w.browsers[index(w.t, "browser", len(w.browsers))].jar = loot
			return
		}
		r := w.drawRequest(&browser{}, loot)
		r.stolen = true
		w.advance(w.send(r))
	case "admin":
		w.advance(w.drawRevocation())
	case "run":
		if len(w.actors) > 0 {
			w.advance(w.actors[index(w.t, "actor", len(w.actors))])
		}
	case "deliver":
		for _, b := range w.browsers {
			for len(b.inTransit) > 0 && pick(w.t, "deliver", true, true, false) {
				w.deliver(b, index(w.t, "response", len(b.inTransit)))
			}
		}
	case "wait":
		// Past the activity interval, the grace, most or all of the idle timeout, and each lifetime.
		d := pick(w.t, "wait", 4*time.Second, 11*time.Second, 80*time.Second, 4*time.Second, 80*time.Second, idleTimeout, lifetime, rememberFor)
		time.Sleep(d.Truncate(tick) + tick)
	}
}

func (w *world) drawRequest(b *browser, t *token) *request {
	return &request{
		browser: b,
		token:   t,
		manager: w.managers[index(w.t, "manager", len(w.managers))],
		passive: pick(w.t, "passive", false, false, false, true),
		script:  rapid.SliceOfN(steps, 1, 4).Draw(w.t, "script"),
		ending:  pick(w.t, "ending", respond, respond, respond, respond, respond, respond, respond500, panics),
	}
}

var steps = rapid.Custom(func(t *rapid.T) step {
	s := step{verb: pick(t, "verb", update, set, load, update, set, save, pop, remove, update, renew, login, set, logout, pop, renew, login)}
	switch s.verb {
	case set, remove, update, pop:
		s.key = pick(t, "key", 0, 0, 1, 2, 0) // mostly one key, so that writes collide
	case login:
		s.user = pick(t, "user", users...)
		s.remember = rapid.Bool().Draw(t, "remember")
		for i := range s.carry {
			s.carry[i] = rapid.Bool().Draw(t, "carry")
		}
	}
	return s
})

// advance lets a make a few store calls, each of which may fail.
func (w *world) advance(a *actor) {
	for n := pick(w.t, "calls", 1, 2, 1, 3, 0, 5, 10); n > 0 && !a.done; n-- {
		w.turn(a, faults.Draw(w.t, "fault"))
	}
}

// The faults are in the middle because rapid also favours the last choice.
var faults = rapid.SampledFrom(slices.Insert(slices.Repeat([]fault{healthy}, 14), 10, refuse, loseAnswer))

func (w *world) deliver(b *browser, i int) {
	c := b.inTransit[i]
	b.inTransit = slices.Delete(b.inTransit, i, i+1)
	if c.order < b.delivered {
		w.reach(cookieOvertaken)
	}
	b.jar, b.delivered = c.token, max(b.delivered, c.order)
}

// settle runs what is still in flight, and audits every token once more.
func (w *world) settle() {
	for len(w.actors) > 0 {
		w.turn(w.actors[index(w.t, "actor", len(w.actors))], healthy)
	}
	w.unaudited = slices.Clone(w.sessions)
	w.verify()
}
