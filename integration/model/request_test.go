package model

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing/synctest"
	"time"

	"github.com/session/session"
)

type verb string

const (
	load   verb = "Load"
	set    verb = "Set"
	remove verb = "Delete"
	update verb = "Update"
	pop    verb = "Pop"
	add    verb = "Add"
	take   verb = "Take"
	save   verb = "Save"
	touch  verb = "Touch"
	login  verb = "RegenerateOnLogin"
	renew  verb = "Renew"
	logout verb = "Logout"
	hangUp verb = "the client hangs up"
	dawdle verb = "the handler takes its time"

	respond    verb = "WriteHeader(200)"
	respond500 verb = "WriteHeader(500)"

	// The ways for a handler to end.
	returns verb = "return"
	panics  verb = "panic"
)

func (v verb) needsSession() bool {
	return v == set || v == remove || v == update || v == pop || v == add || v == take || v == save || v == touch
}

// savesItself reports whether the middleware saves at this step, unasked.
func (v verb) savesItself() bool { return v == respond || v == respond500 || v == returns }

// A step is one call that a handler makes.
type step struct {
	verb  verb
	key   int    // or flash
	count int    // of the messages to add
	user  string // who logs in, or whose Update it is
	options
}

func (s step) String() string {
	switch s.verb {
	case set, remove, update, pop:
		return fmt.Sprintf("%s(%s)", s.verb, keys[s.key])
	case add:
		return fmt.Sprintf("%s(%s) %d times", s.verb, flashes[s.key], s.count)
	case take:
		return fmt.Sprintf("%s(%s)", s.verb, flashes[s.key])
	case login:
		return fmt.Sprintf("%s(%s, %+v)", s.verb, s.user, s.options)
	}
	return string(s.verb)
}

func (s step) GoString() string { return s.String() }

// A request runs a script through the middleware, and holds what the model
// expects of it.
type request struct {
	w       *world
	browser *browser
	in      *instance
	sent    cookies
	client  client
	purpose purpose
	passive bool
	preload bool // the handler is mounted with Preload
	stolen  bool
	script  []step
	ending  verb

	actor    *actor
	ctx      context.Context
	arrived  time.Time
	response *httptest.ResponseRecorder
	writer   http.ResponseWriter // the handler's
	session  *session.Session    // nil until the handler has it
	served   bool                // the handler has been called
	call     call
	steps    int    // that it has begun
	owed     *share // the activity that its Load did not wait for

	// What its cookies are worth.
	verdicts     []verdict
	resolved     bool // the store has been asked about all of them
	rejected     bool
	cookieIsDead bool // it has tokens, and none of them names a record
	counted      bool // a Load has counted as activity

	token   *token          // what it writes under; nil if it has no session
	blocked error           // why it cannot write; nil with no token if a write would start a session
	held    []*modelSession // the other sessions that a login or logout must end
	marker  *modelSession   // what a second click inherits from

	seen     snapshot // which it goes on seeing after the session ends
	pending  changes
	lost     losses
	authored queue // all that it has added

	reply
}

func (w *world) send(r *request) *actor {
	r.w, r.arrived, r.response = w, time.Now(), httptest.NewRecorder()
	if len(r.sent.tokens) == 0 {
		r.resolve()
	}
	w.t.Logf("#%d at %s on %+v, passive: %v, Preload: %v, from %v, for %v, %s",
		w.started+1, r.arrived.Format("15:04:05.000"), r.in.settings, r.passive, r.preload, r.client, r.purpose, described{w, r.sent})
	return w.start(r, r.in, r.serve)
}

var errHandler = errors.New("the handler panicked")

func (r *request) serve(ctx context.Context) {
	defer func() {
		switch p := recover(); {
		case p != nil && p != errHandler:
			r.w.failf("the middleware panicked: %v", p)
		case (p != nil) != (r.served && r.ending == panics):
			r.w.failf("the handler's panic did not pass through")
		}
		if r.served {
			r.saved()
		} else {
			r.preloadFailed()
		}
		r.finished()
	}()
	r.actor, r.ctx = actorOf(ctx), ctx
	mount := r.in.Middleware
	if r.preload {
		mount = r.in.Preload
		r.begin(step{verb: load})
	}
	req := r.sent.request(ctx, r.in, r.client, r.passive)
	r.purpose.showIn(req)
	mount(r).ServeHTTP(r.response, req)
}

// preloaded follows Preload's own Load, which shows an unproven session as ended.
func (r *request) preloaded(ctx context.Context) {
	if r.blocked == session.ErrUnproven {
		r.w.reach(unprovenPreloaded)
		r.blocked = session.ErrEnded
	}
	r.from(ctx)
	r.returned(nil)
	r.checkView()
}

func (r *request) preloadFailed() {
	if r.response.Code != http.StatusServiceUnavailable {
		r.w.failf("Preload did not call the handler, and answered %d", r.response.Code)
	}
	r.returned(errStore)
	r.checkHeader()
}

// from gets the session without a Load.
func (r *request) from(ctx context.Context) {
	s := r.in.From(ctx)
	if r.session != nil && s != r.session {
		r.w.failf("after %s, From returned another Session", r.call.verb)
	}
	r.session = s
}

// ServeHTTP goes on after an error, as a careless handler would. It stops only
// when ErrorHandler has answered in its place.
func (r *request) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	if r.served, r.writer = true, w; r.preload {
		r.preloaded(req.Context())
	}
	for _, s := range r.script {
		if s.verb.needsSession() && r.session == nil {
			if r.perform(req.Context(), step{verb: load}); r.session == nil {
				continue
			}
		}
		switch s.verb {
		case hangUp:
			r.w.running.hangUp()
		case dawdle:
			r.begin(s)
			r.actor.next = "nothing"
			r.actor.pause(struct{}{})
		case respond, respond500:
			r.writeHeader(w, s)
		default:
			r.perform(req.Context(), s)
		}
		if r.response.Code == http.StatusServiceUnavailable {
			break
		}
	}

	r.begin(step{verb: r.ending})
	if r.ending == panics {
		r.w.reachIf(r.login != nil, panicAfterLogin)
		r.withdraw()
		r.pending = changes{}
		panic(errHandler)
	}
}

func (r *request) begin(s step) {
	if r.owed != nil && r.owed.slow > 0 {
		synctest.Wait() // for an overdue write that the last call has held back
	}
	r.steps++
	r.call = call{step: s, began: time.Now(), cancelled: r.ctx.Err() != nil, knew: r.seen.values.messages}
}

func (r *request) writeHeader(w http.ResponseWriter, s step) {
	if r.headerSent {
		return
	}
	r.begin(s)
	if s.verb == respond500 {
		r.w.reachIf(r.login != nil, errorAfterLogin)
		r.withdraw()
		w.WriteHeader(http.StatusInternalServerError)
	} else {
		w.WriteHeader(http.StatusOK)
	}
	r.saved()
	r.checkView()
}

func (r *request) perform(ctx context.Context, s step) {
	r.begin(s)
	key := keys[s.key]
	var err error
	switch s.verb {
	case load:
		var loaded *session.Session
		if loaded, err = r.in.Load(ctx); err == nil {
			r.session = loaded
		}
	case set:
		v := r.w.newValue(r.session.UserID())
		if err = key.Set(r.session, *v); err == nil {
			r.pending.keyed[s.key] = v
		}
	case remove:
		r.pending.keyed[s.key] = &value{}
		key.Delete(r.session)
	case update:
		r.call.user = r.session.UserID()
		runs := 0
		r.call.got, err = key.Update(ctx, r.session, func(v value) (value, error) {
			runs++
			r.w.reachIf(runs > 1, incrementRerun)
			return v.incremented(r.call.user), nil
		})
	case pop:
		var ok bool
		if r.call.got, ok, err = key.Pop(ctx, r.session); ok != (r.call.got != value{}) {
			r.w.failf("Pop returned %+v and %v", r.call.got, ok)
		}
	case add:
		r.addMessages(s.key, s.count)
	case take:
		r.takeMessages(s.key)
	case save:
		err = r.session.Save(ctx)
	case touch:
		err = r.session.Touch(ctx)
	case login:
		err = r.in.RegenerateOnLogin(ctx, s.user, r.loginOptions()...)
	case renew:
		err = r.in.Renew(ctx)
	case logout:
		err = r.in.Logout(ctx)
	}
	// One that fails still leaves the session that it has read.
	read := r.resolved && len(r.verdicts) > 0 && r.blocked != session.ErrUnproven
	if (s.verb == login || s.verb == renew || s.verb == logout) && (err == nil || read) {
		r.w.reachIf(r.session == nil, fromWithoutLoad)
		r.from(ctx)
	}
	r.returned(err)
	r.checkView()
}
