package model

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"slices"
	"time"

	"github.com/session/session"
)

const recentFor = 45 * time.Second

// audit compares what a token opens with the model, by a passive request that must
// write nothing. Now and then it leaves out the token's other cookies.
func (w *world) audit(t *token) {
	w.audits++
	in, sent := w.instances[w.audits%len(w.instances)], t.withCompanions()
	if w.audits%5 == 0 {
		sent = cookies{tokens: []*token{t}}
	}
	want, from := sent.judge(t, in, time.Now()), stranger
	if want == opens && in.TrackClients && t.session.user != "" {
		from = t.session.knownClient(w.audits)
	}
	mount, preloaded := in.Middleware, w.audits%3 == 0
	if preloaded {
		mount = in.Preload
	}

	defer func() {
		if p := recover(); p != nil && p != errHandler {
			panic(p)
		}
	}()
	served := false
	mount(http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
		served = true
		s, err := in.Load(r.Context())
		switch {
		case want == unproven && !preloaded:
			if !errors.Is(err, session.ErrUnproven) {
				w.failf("Load returned %v for a bound session with an expired proof", err)
			}
		case err != nil:
			w.failf("Load failed on a healthy store: %v", err)
		case want != opens:
			if got := w.look(s); (got != view{} || s.Info().ID != "") {
				w.failf("a token that is %s opens %+v", want, got)
			}
			if want == unproven {
				w.checkGuardWaits(in, r)
			}
			w.auditMessages(s, "")
		default:
			if got, want := w.look(s), (view{t.session.user, t.values.keyed}); got != want {
				w.failf("a write was lost, repeated or made up: a live token opens %+v, want %+v", got, want)
			}
			w.checkInfo(s.Info(), t.session, t.session.lastSeen)
			w.checkRecent(in, rw, r, t.session)
			w.auditMessages(s, t.values.messages)
		}
	})).ServeHTTP(httptest.NewRecorder(), sent.request(context.Background(), in, from, true))
	if !served {
		w.failf("Preload kept a token that is %s from its handler", want)
	}
}

// auditMessages takes all messages. If there were any it panics, so that they stay stored.
func (w *world) auditMessages(s *session.Session, want queue) {
	for flash := range flashes {
		w.checkTake(s, flash, want)
	}
	if want != "" {
		panic(errHandler)
	}
}

// checkGuardWaits checks that a guard does not send an unproven device to the login form.
func (w *world) checkGuardWaits(in *instance, r *http.Request) {
	answer := httptest.NewRecorder()
	in.RequireLogin(nil)(http.NotFoundHandler()).ServeHTTP(answer, r)
	if answer.Code != http.StatusServiceUnavailable {
		w.failf("inside Preload, a guard answers an unproven session with %d", answer.Code)
	}
}

// look reads the values that s shows, and checks that none of them is another user's.
func (w *world) look(s *session.Session) view {
	got := view{user: s.UserID()}
	for i, key := range keys {
		v, err := key.Get(s)
		if err != nil {
			w.failf("Get failed: %v", err)
		}
		if v.Owner != "" && v.Owner != got.user {
			w.failf("one user sees another's value: %q sees %+v", got.user, v)
		}
		got.keyed[i] = v
	}
	return got
}

func (w *world) checkInfo(got session.Info, s *modelSession, lastSeen time.Time) {
	if got.ID != s.record.ID || got.Label != s.label || got.Remembered != (s.remember > 0) || got.Bound != (s.device != nil) {
		w.failf("Info is %+v for a session with %+v, bound: %v", got, s.terms, s.device != nil)
	}
	if !sameTime(got.CreatedAt, s.began) || !sameTime(got.AuthTime, s.authTime) || !sameTime(got.LastSeenAt, lastSeen) {
		w.failf("Info is %+v for a session begun at %v, authenticated at %v and last used at %v", got, s.began, s.authTime, lastSeen)
	}
	if got.UserAgent != s.client.userAgent || got.IP != s.client.ip || !s.elsewhere.matches(got.Elsewhere) {
		w.failf("Info is %+v for a login from %v that was used elsewhere by %v", got, s.client, s.elsewhere)
	}
}

func (w *world) checkRecent(in *instance, rw http.ResponseWriter, r *http.Request, s *modelSession) {
	admitted := false
	admit := http.HandlerFunc(func(http.ResponseWriter, *http.Request) { admitted = true })
	deny := http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})
	in.RequireRecentLogin(recentFor, deny)(admit).ServeHTTP(rw, r)
	if admitted != (s.user != "" && time.Since(s.authTime) < recentFor) {
		w.failf("RequireRecentLogin admits (%v) %q, who authenticated %v ago", admitted, s.user, time.Since(s.authTime))
	}
	w.reachIf(s.user != "" && !admitted && time.Since(s.began) < recentFor, newButNotRecent)
}

// auditList compares a user's List with the model.
func (w *world) auditList(in *instance, user string) {
	debts := w.debtsOn(in)
	if slices.ContainsFunc(debts, (*debt).blursList) {
		return
	}
	got, err := in.List(context.Background(), user)
	want := w.byRecentUse(in, user, debts)
	if err != nil || !slices.EqualFunc(got, want, func(info session.Info, s *modelSession) bool { return info.ID == s.record.ID }) {
		w.failf("List returned %+v and %v, want %d sessions by their last use", got, err, len(want))
		return
	}
	for i, info := range got {
		lastSeen := shown(want[i], debts).lastSeen
		w.reachIf(lastSeen.After(want[i].lastSeen), listShowedDebt)
		w.checkInfo(info, want[i], lastSeen)
	}
}

// byRecentUse returns the sessions of a user that an instance can open, when it has these debts.
func (w *world) byRecentUse(in *instance, user string, debts []*debt) []*modelSession {
	list := slices.DeleteFunc(slices.Clone(w.sessions), func(s *modelSession) bool { return s.user != user || !s.live() || !in.reads(s) })
	slices.SortFunc(list, func(a, b *modelSession) int {
		return cmp.Or(shown(b, debts).lastSeen.Compare(shown(a, debts).lastSeen), b.began.Compare(a.began))
	})
	return list
}
