package model

import (
	"fmt"
	"net/http"
	"strings"

	"github.com/session/session"
)

const (
	flashPrefix = "flash of "
	maxMessages = 100
)

var flashes = [...]session.Flash[message]{flashPrefix + "notices", flashPrefix + "warnings"}

// A message is a number that is unique to one Add. Its remainder names its flash.
type message = rune

// A queue is messages of any flash, oldest first. As a string it can be compared.
type queue string

func (q queue) String() string     { return fmt.Sprint([]message(q)) }
func (q queue) has(m message) bool { return strings.ContainsRune(string(q), m) }

func (q queue) where(keep func(message) bool) queue {
	return queue(strings.Map(func(m message) message {
		if keep(m) {
			return m
		}
		return -1
	}, string(q)))
}

func (q queue) without(other queue) queue {
	return q.where(func(m message) bool { return !other.has(m) })
}

func (q queue) of(flash int) queue {
	return q.where(func(m message) bool { return flashOf(m) == flash })
}

func flashOf(m message) int { return int(m) % len(flashes) }

// surplus returns the oldest messages, for which one flash has no room.
func (q queue) surplus() queue {
	all := []message(q)
	return queue(all[:max(0, len(all)-maxMessages)])
}

// A purpose is what a request says that it is for. The zero value is an ordinary form's.
type purpose struct {
	method, header, value string
	unseen                bool // nobody may see its answer
}

var purposes = []purpose{
	{},
	{http.MethodGet, "Sec-Fetch-Dest", "document", false},
	{http.MethodGet, "Sec-Fetch-Dest", "image", true},
	{http.MethodPost, "Sec-Fetch-Dest", "empty", false},
	{http.MethodHead, "Accept", "text/html", true},
	{http.MethodGet, "Sec-Purpose", "prefetch;prerender", true},
	{http.MethodGet, "Sec-Fetch-Dest", "iframe", false},
	{},
}

func (p purpose) showIn(r *http.Request) {
	if p != (purpose{}) {
		r.Method = p.method
		r.Header.Set(p.header, p.value)
	}
}

// checkTake calls Take on a session that should hold these messages.
func (w *world) checkTake(s *session.Session, flash int, held queue) {
	want := held.of(flash)
	w.reachIf(want.surplus() != "", overfullQueueTaken)
	if got, want := queue(flashes[flash].Take(s)), want.without(want.surplus()); got != want {
		w.failf("a message was lost, repeated or out of order: Take returned %v, want %v", got, want)
	}
}

func (r *request) addMessages(flash, n int) {
	var added queue
	for range n {
		r.w.messages++
		m := message(r.w.messages*len(flashes) + flash)
		flashes[flash].Add(r.session, m)
		added += queue(m)
	}
	r.authored += added
	r.enqueue(added)
}

func (r *request) takeMessages(flash int) {
	held := r.sees().messages.of(flash)
	r.w.checkTake(r.session, flash, held)
	if r.purpose.unseen {
		r.w.reachIf(held.without(r.authored) != "", unseenTakeLeftMessage)
		held = held.where(r.authored.has)
		r.w.reachIf(held != "", unseenTakeRemovedOwn)
	}
	r.w.reachIf(held.without(r.pending.added) != "", storedMessageTaken)
	r.w.reachIf(held != "" && r.fresh(), takenBeforeStored)
	r.dequeue(held)
}

// enqueue adds messages to the request's changes, unless they would need a cookie
// that can no longer be sent.
func (r *request) enqueue(added queue) {
	if r.fresh() && r.headerSent {
		return
	}
	r.pending.added += added
	for flash := range flashes {
		if surplus := r.sees().messages.of(flash).surplus(); surplus != "" && added.of(flash) != "" {
			r.w.reach(oldestMessageDropped)
			r.dequeue(surplus)
		}
	}
}

// dequeue removes messages. Those that were never stored leave nothing to save.
func (r *request) dequeue(removed queue) {
	r.pending.removed += removed.without(r.pending.added)
	r.pending.added = r.pending.added.without(removed)
}

// ownMessages returns what the request has added, and still sees.
func (r *request) ownMessages() queue { return r.sees().messages.where(r.authored.has) }

// countMerge notes how a save meets the messages that other requests have stored.
func (r *request) countMerge(stored queue) {
	if r.call.races == 0 || stored.without(r.call.knew) == "" {
		return
	}
	r.w.reachIf(r.pending.added != "", addsMerged)
	r.w.reachIf(r.pending.removed != "", addSurvivedTake)
}
