package model

import (
	"fmt"
	"slices"
	"time"

	"github.com/session/session"
	"github.com/session/session/internal/devicekey"
	"pgregory.net/rapid"
)

// Each turn takes one tick, which absorbs the manager's random pauses between
// retries. No limit is a multiple of it, so those pauses never decide an expiry.
const tick = 310 * time.Millisecond

// A world is the system under test and its model, for one history.
type world struct {
	t         *rapid.T
	store     *scheduledStore
	instances [2]*instance
	browsers  []*browser
	sessions  []*modelSession
	issued    []*token // those that a response has shown
	offers    []*offer
	bindings  []*binding
	stamps    int
	messages  int

	ownersKey, thiefsKey *devicekey.Key

	actors  []*actor // started and not finished
	running *actor   // nil between turns
	started int
	calls   int

	goroutine string // the scheduler's
	debts     []*debt
	unlisted  []*debt // those that have changed since List was last checked

	unaudited []*modelSession
	audits    int
	violation string
	reached   map[*situation]bool
}

func newWorld(t *rapid.T, ownersKey, thiefsKey *devicekey.Key) *world {
	w := &world{t: t, reached: map[*situation]bool{}, browsers: []*browser{{}, {}, {}}, ownersKey: ownersKey, thiefsKey: thiefsKey}
	w.goroutine = goroutine()
	w.store = &scheduledStore{
		w:              w,
		stopped:        make(chan struct{}),
		real:           session.NewMemoryStore(session.MemoryConfig{}),
		returnsExpired: rapid.Bool().Draw(t, "store returns expired records"),
	}
	s := drawSettings(t)
	w.instances = [2]*instance{w.newInstance(s), w.newInstance(s)}
	return w
}

// failf notes a broken promise. It does not stop the test, since it is called
// inside handlers and store calls, where a panic would be one more event.
func (w *world) failf(format string, args ...any) {
	if w.violation == "" {
		w.violation = fmt.Sprintf(format, args...)
	}
}

func (w *world) reach(s *situation) { w.reached[s] = true }

func (w *world) reachIf(ok bool, s *situation) {
	if ok {
		w.reach(s)
	}
}

func (w *world) newValue(owner string) *value {
	w.stamps++
	return &value{Owner: owner, Stamp: w.stamps}
}

func (w *world) session(id string) *modelSession {
	i := slices.IndexFunc(w.sessions, func(s *modelSession) bool { return s.record.ID == id })
	if i < 0 {
		return nil
	}
	return w.sessions[i]
}

// verify audits the sessions that have changed, and stops at a broken promise.
func (w *world) verify() {
	for _, s := range w.unaudited {
		for _, t := range s.tokens {
			if t.cookie != "" {
				w.audit(t)
			}
		}
	}
	for _, d := range w.unlisted {
		if d.session.user != "" {
			w.auditList(d.in, d.session.user)
		}
	}
	w.unaudited, w.unlisted = w.unaudited[:0], w.unlisted[:0]
	if w.violation != "" {
		w.t.Fatal("broken promise: " + w.violation)
	}
}
