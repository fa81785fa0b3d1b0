package model

import (
	"cmp"
	"slices"
	"time"

	"pgregory.net/rapid"
)

var users = []string{"alice", "bob"}

// pick draws one of the choices. rapid favours the first ones, and shrinks to them.
func pick[T any](t *rapid.T, label string, choices ...T) T {
	return rapid.SampledFrom(choices).Draw(t, label)
}

func index(t *rapid.T, label string, n int) int { return rapid.IntRange(0, n-1).Draw(t, label) }

// latest draws from a list, and favours its end.
func latest[T any](t *rapid.T, label string, list []T) T {
	return list[len(list)-1-index(t, label, len(list))]
}

// arrive gives most browsers a session to begin with.
func (w *world) arrive(b *browser) {
	script := []step{{verb: set}, {verb: add, count: pick(w.t, "messages", 0, 1, 2)}}
	switch user := pick(w.t, "arrives as", "alice", "bob", "anonymous", "nobody"); user {
	case "nobody":
		return
	case "anonymous":
	default:
		script = slices.Insert(script, 0, step{verb: login, user: user, options: drawOptions(w.t)})
	}
	w.finish(w.send(&request{browser: b, in: w.instances[0], client: clients[0], script: script, ending: returns}))
	w.deliver(b, 0)
}

func (w *world) move() {
	switch pick(w.t, "move", "run", "request", "deliver", "device", "race", "deploy", "wait", "request", "run", "steal",
		"request", "deliver", "device", "admin", "edit", "wait", "run", "stall", "chatter", "browse", "interrupt", "roam", "steal", "request") {
	case "request":
		w.advance(w.send(w.drawBrowserRequest()))
	case "race":
		w.race()
	case "chatter":
		w.chatter()
	case "browse":
		w.browse()
	case "roam":
		w.roam()
	case "interrupt":
		w.interrupt()
	case "stall":
		w.stall()
	case "steal":
		w.steal()
	case "device":
		w.moveDevice()
	case "admin":
		w.advance(w.drawRevocation())
	case "deploy":
		w.deploy()
	case "edit":
		w.editStore()
	case "run":
		if len(w.actors) > 0 {
			w.advance(w.actors[index(w.t, "actor", len(w.actors))])
		}
	case "deliver":
		for _, b := range w.browsers {
			for len(b.inTransit) > 0 && pick(w.t, "deliver", true, true, true, false) {
				w.deliver(b, index(w.t, "response", len(b.inTransit)))
			}
		}
	case "wait":
		// Past the activity interval, the grace, a challenge, most or all of the
		// idle timeout, a proof, and each lifetime.
		w.wait(time.Second * pick[time.Duration](w.t, "seconds", 4, 11, 610, 65, 4, 80, 125, 250, 3100, 11))
	}
	for _, a := range w.lateWrites() {
		if pick(w.t, "activity is written", true, false, true) {
			w.advance(a)
		}
	}
}

func (w *world) wait(d time.Duration) {
	w.t.Logf("wait %v", d)
	w.sleep(d.Truncate(tick) + tick)
}

// newRequest returns a request without a script.
func (w *world) newRequest(b *browser, c cookies) *request {
	return &request{
		browser: b,
		sent:    c,
		in:      w.drawInstance(),
		client:  pick(w.t, "client", clients...),
		purpose: pick(w.t, "purpose", purposes...),
		preload: pick(w.t, "Preload", false, false, true, false),
		passive: pick(w.t, "passive", false, false, false, true),
		ending:  returns,
	}
}

func (w *world) drawRequest(b *browser, c cookies) *request {
	r := w.newRequest(b, c)
	r.script = rapid.SliceOfN(steps, 1, 5).Draw(w.t, "script")
	r.ending = pick(w.t, "ending", returns, returns, returns, returns, returns, returns, panics, returns)
	return r
}

// drawBrowserRequest sometimes adds cookies of the same name, as a sibling host can.
func (w *world) drawBrowserRequest() *request {
	b := w.browsers[pick(w.t, "browser", 0, 0, 0, 1, 2)]
	c := w.drawCookies(b)
	for len(w.issued) > 0 && len(c.tokens) < 3 && pick(w.t, "another cookie", false, false, false, false, true, false) {
		extra := latest(w.t, "cookie's age", w.issued).withCompanions()
		extra.junk = pick(w.t, "junk", 0, 0, 9)
		if rapid.Bool().Draw(w.t, "comes first") {
			c, extra = extra, c
		}
		c = c.and(extra)
	}
	return w.drawRequest(b, c)
}

// race lets two requests change who one browser is, call by call. Other moves
// seldom reach the moments between a login's or a Renew's own store calls.
func (w *world) race() {
	var rivals []*actor
	b := w.browsers[0]
	for i := range 2 {
		if i > 0 && pick(w.t, "from another browser", false, false, true) {
			b = w.browsers[1]
		}
		r := w.drawRequest(b, w.drawCookies(b))
		r.script[0] = drawStep(w.t, pick(w.t, "opens with", login, renew, login, logout))
		rivals = append(rivals, w.send(r))
	}
	w.interleave(12, rivals...)
}

// drawPage returns a short request with the cookies of a live session.
func (w *world) drawPage(t *token, script ...step) *request {
	r := w.newRequest(&browser{}, t.withCompanions())
	r.script = script
	return r
}

func (w *world) liveTokens() []*token {
	return slices.DeleteFunc(slices.Clone(w.issued), func(t *token) bool { return !t.session.live() || !t.current() })
}

// chatter lets two pages add and take the messages of one session, call by call.
func (w *world) chatter() {
	live := w.liveTokens()
	if len(live) == 0 {
		return
	}
	t := latest(w.t, "cookie's age", live)
	adds, takes := step{verb: add, count: messageCounts.Draw(w.t, "messages")}, step{verb: take}
	other := pick(w.t, "other page", []step{takes}, []step{adds}, []step{{verb: add, key: 1, count: 1}, {verb: take, key: 1}}, []step{adds})
	pages := []*actor{w.send(w.drawPage(t, adds)), w.send(w.drawPage(t, other...))}
	for _, a := range pages { // both read before either writes
		w.turn(a, healthy)
	}
	w.interleave(5, pages...)
}

func (w *world) interleave(turns int, rivals ...*actor) {
	for range turns {
		if a := rivals[index(w.t, "rival", len(rivals))]; !a.done {
			w.turn(a, raceFaults.Draw(w.t, "fault"))
		}
	}
}

// stall sends pages to one instance while the store does not write for one session. The wait
// before them makes activity due, or brings the session close to its idle timeout.
func (w *world) stall() {
	live := w.liveTokens()
	if len(live) == 0 {
		return
	}
	troubled, in := latest(w.t, "cookie's age", live), w.drawInstance()
	w.wait(time.Second * pick[time.Duration](w.t, "seconds", 4, 82, 30, 4))
	refuseWrites := func(a *actor) {
		for !a.done {
			if a.next == "Update" {
				w.turn(a, refuse)
			} else {
				w.turn(a, healthy)
			}
		}
	}
	first, second := w.drawPage(troubled, step{verb: pick(w.t, "verb", load, touch)}), w.drawPage(pick(w.t, "next cookie", live...), step{verb: load})
	first.in, second.in = in, in
	refuseWrites(w.send(first))
	if pick(w.t, "the store", "fails", "hangs") == "fails" {
		for _, a := range w.lateWrites() {
			refuseWrites(a)
		}
	}
	w.finish(w.send(second))
}

// browse lets a user come back after a pause, with a page that is slow or saves. Before its
// activity is stored, other requests use, change or end the session, or log its user in again.
func (w *world) browse() {
	live := w.liveTokens()
	if len(live) == 0 {
		return
	}
	t, in := latest(w.t, "cookie's age", live), w.drawInstance()
	logInElsewhere := func() {
		if in.MaxPerUser > 1 && t.session.user != "" {
			r := w.newRequest(&browser{}, cookies{})
			r.in, r.script = in, []step{{verb: login, user: t.session.user}}
			w.finish(w.send(r))
		}
	}
	logInElsewhere()
	for range 2 {
		w.wait(time.Second * pick[time.Duration](w.t, "seconds", 4, 0, 61, 4))
		r := w.drawPage(t, step{verb: load})
		r.in, r.client = in, cmp.Or(t.session.client, r.client)
		for _, v := range pick(w.t, "page", nil, []verb{dawdle}, []verb{set}, []verb{renew}, []verb{dawdle, update}, []verb{logout}, nil) {
			r.script = append(r.script, step{verb: v})
		}
		a := w.send(r)
		w.turn(a, healthy)
		w.advance(a)
	}
	logInElsewhere()
}

// roam lets a user type the password again on other networks, and then come back through
// them. A thief may use the session in between.
func (w *world) roam() {
	live, in := w.liveTokens(), w.drawInstance()
	live = slices.DeleteFunc(live, func(t *token) bool { return t.session.user == "" })
	if len(live) == 0 || !in.TrackClients {
		return
	}
	t := latest(w.t, "cookie's age", live)
	owner, user := t.session.client, t.session.user
	visit := func(from client, s step) {
		r := w.drawPage(t, s)
		r.in, r.client = in, from
		if w.finish(w.send(r)); r.loginCookie != nil {
			t = r.loginCookie.token
		}
	}
	route := pick(w.t, "route", "w", "", "w6abc", "6w")
	if pick(w.t, "seen elsewhere", false, true) {
		visit(pick(w.t, "client", stranger, owner.movedTo('c')), step{verb: load})
		w.wait(sightingEvery)
	}
	for _, n := range route {
		visit(owner.movedTo(n), step{verb: login, user: user, options: options{reauth: true}})
	}
	for range 2 {
		visit(pick(w.t, "client", owner, owner.movedTo('c'), owner.movedTo('w'), stranger.movedTo(owner.network)), step{verb: load})
	}
}

// steal copies a cookie of any age. A thief who plants it makes it a browser's own.
func (w *world) steal() {
	if len(w.issued) == 0 {
		return
	}
	t := latest(w.t, "cookie's age", w.issued)
	loot := t.withCompanions()
	switch pick(w.t, "loot", "all", "token", "planted", "first proof", "another's proof") {
	case "planted":
		b := w.browsers[index(w.t, "browser", len(w.browsers))]
		b.token, b.secret = t, t.secret
		return
	case "token":
		loot = cookies{tokens: loot.tokens}
	case "first proof":
		loot.proofs = t.session.proofs[:len(loot.proofs)]
	case "another's proof": // under the name of this session's, it counts as one that has expired
		if other := latest(w.t, "cookie's age", w.issued).session; other != t.session && len(other.proofs) > 0 && len(loot.proofs) > 0 {
			loot.proofs = []*proof{{session: t.session, name: loot.proofs[0].name, value: other.proofs[0].value, foreign: true}}
		}
	}
	if t.session.device != nil && t.session.live() && pick(w.t, "too slow for the proof", false, true) {
		w.wait(proofLife)
	}
	r := w.drawRequest(&browser{}, loot)
	r.stolen = true
	thief := w.send(r)
	// The owner may bind the session while the thief's request runs.
	if i := slices.IndexFunc(w.offers, func(o *offer) bool { return o.session == t.session }); i >= 0 && t.session.device == nil && !thief.done {
		w.turn(thief, healthy)
		w.finish(w.register(w.offers[i], w.offers[i].browser, w.ownersKey, false))
	}
	w.advance(thief)
}

var steps = rapid.Custom(func(t *rapid.T) step {
	return drawStep(t, pick(t, "verb", update, set, login, respond, touch, save, renew, add, update, load, pop, take, set, logout,
		remove, dawdle, hangUp, respond500, login, add, save, pop, logout, renew, set))
})

func drawStep(t *rapid.T, v verb) step {
	s := step{verb: v}
	switch v {
	case set, remove, update, pop:
		s.key = pick(t, "key", 0, 0, 1, 2, 0) // mostly one key, so that writes collide
	case add:
		s.count = messageCounts.Draw(t, "messages")
		fallthrough
	case take:
		s.key = pick(t, "flash", 0, 0, 1, 0)
	case login:
		s.user, s.options = pick(t, "user", users...), drawOptions(t)
	}
	return s
}

// Few steps fill a queue, since a long one makes the rest of its history slow.
var messageCounts = rapid.SampledFrom(slices.Insert(slices.Repeat([]int{1, 1, 2}, 10), 12, maxMessages))

// advance lets a make a few store calls, each of which may fail.
func (w *world) advance(a *actor) {
	for n := pick(w.t, "calls", 1, 2, 10, 1, 3, 0, 5, 10); n > 0 && !a.done; n-- {
		w.turn(a, faults.Draw(w.t, "fault"))
	}
}

// The faults are in the middle because rapid also favours the last choice.
var (
	faults     = rapid.SampledFrom(slices.Insert(slices.Repeat([]fault{healthy}, 14), 9, refuse, loseAnswer, disconnect))
	raceFaults = rapid.SampledFrom(slices.Insert(slices.Repeat([]fault{healthy}, 8), 4, loseAnswer, disconnect, refuse))
)

// settle runs what is still in flight, and audits everything once more.
func (w *world) settle() {
	for len(w.actors) > 0 {
		w.turn(w.actors[index(w.t, "actor", len(w.actors))], healthy)
	}
	if len(w.debts) > 0 {
		w.failf("activity is still owed when nothing is in flight")
	}
	for _, s := range w.sessions {
		w.auditEvents(s)
	}
	for i, user := range users {
		w.auditList(w.instances[i%len(w.instances)], user)
	}
	w.unaudited = slices.Clone(w.sessions)
	w.verify()
}
