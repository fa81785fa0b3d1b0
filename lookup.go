package session

import (
	"log/slog"
	"slices"
	"time"

	"github.com/session/session/internal/format"
)

// This file keeps the view in step with the store. Its methods run in turn.

// lookUp reads the record that c names, if there is one, and judges c by it.
func (op *operation) lookUp(c claim) (*record, standing, error) {
	r, err := op.get(c.id)
	if err == ErrNotFound {
		return &noRecord, standingUnknown, nil
	} else if err != nil {
		return nil, standingUnknown, err
	}
	r.key = c.key
	standing := judge(c, r, op.now())
	if standing == standingCorrupt || standing == standingForeign {
		op.log(slog.LevelError, format.ErrCorrupt.Error(), "id", r.ID, "error", r.flaw)
	}
	return r, standing, nil
}

// resolve decides which session the request's cookies open.
func (s *Session) resolve(op *operation) error {
	var (
		live       *record
		o          others
		badProofs  []string
		candidates = make([]candidate, 0, 2)
		found      = s.m.tokenCookie.read(make([]claim, 0, 2), s.req.cookies)
		claims     = found.claims
	)
	tooMany := found.unchecked || len(claims) > maxCookies
	if tooMany {
		o.unread, claims = slices.Clone(claims), nil
	}
	for i, c := range claims {
		if slices.ContainsFunc(claims[:i], func(seen claim) bool { return seen.id == c.id && seen.hash == c.hash }) {
			continue
		}
		r, standing, err := op.lookUp(c)
		if err != nil {
			return err
		}
		if standing == standingLive {
			standing = s.judgeCompanions(r, &badProofs)
		}
		if standing == standingLive {
			live = r
		} else if standing == standingReplaced && c.hash == r.Hash && r.Heir() != "" &&
			s.judgeCompanions(r, new([]string)) == standingLive {
			o.marker = r
		}
		candidates = append(candidates, candidate{standing, r.held()})
	}

	c := choose(candidates)
	if c.rejected || found.junk || tooMany {
		op.emit(EventRejected, c.suspect.id, c.suspect.userID)
	}
	var rest *others
	if o.held = c.held; len(o.held) > 0 || o.marker != nil || tooMany {
		rest = new(o)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.out.dropProofs(badProofs); found.unchecked {
		s.view.flood()
	}
	if c.state == stateLive {
		s.view.begin(stateLive, live, rest)
		s.out.show(live.UserID)
	} else {
		s.view.begin(c.state, nil, rest)
	}
	return nil
}

// judgeCompanions checks the other cookies that a live record may ask for. It adds
// to badProofs the line that deletes a proof cookie which it refuses.
func (s *Session) judgeCompanions(r *record, badProofs *[]string) standing {
	if second := s.m.loginCookie; second != nil && r.UserID != "" {
		found := second.read(make([]claim, 0, 2), s.req.cookies)
		if !slices.ContainsFunc(found.claims, func(c claim) bool { return c.hash.Matches(r.LoginHash) }) {
			return standingIncomplete
		}
	}
	if !r.bound() {
		return standingLive
	}
	standing, refused := s.m.binder.judge(s.req, r.ID, s.req.deviceHeaders().arrived)
	if refused {
		*badProofs = append(*badProofs, s.m.binder.deletion(r.ID))
	}
	return standing
}

// judgeAgain checks a live record that the request has read before. If it has been
// bound since, the request must be its login, or have come with the first proof.
func (s *Session) judgeAgain(r *record, wasBound bool) standing {
	proven := wasBound || !r.bound()
	s.locked(func() { proven = proven || s.out.login != nil && s.out.login.id == r.ID })
	if proven {
		return standingLive
	}
	standing, _ := s.m.binder.judge(s.req, r.ID, time.Unix(0, r.Created))
	return standing
}

// sync returns the record for a write to build on, which it reads again if there
// is reason to doubt it. It returns an error unless the session is live, or new,
// in which case the record is zero.
func (s *Session) sync(op *operation) (*record, error) {
	s.mu.Lock()
	st, known, stale := s.view.state, s.view.rec, s.view.stale
	s.mu.Unlock()
	// A record that looks expired may have been kept alive by other requests.
	if st != stateLive || !stale && !op.expired(&known.Record) {
		return known, st.err()
	}

	c := known.claim()
	r, standing, err := op.lookUp(c)
	if err != nil {
		return nil, err
	}
	if standing == standingLive {
		standing = s.judgeAgain(r, known.bound())
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case !s.view.shows(c.id):
		return nil, ErrEnded
	case standing == standingLive:
		s.view.setRecord(r)
	case standing == standingNewer:
		s.view.end(stateUnreadable, nil)
	case standing == standingReplaced && c.hash == r.Hash:
		s.view.end(stateEnded, r)
	default:
		s.view.end(stateEnded, nil)
	}
	if standing != standingLive {
		s.out.dropTokens(standing == standingUnknown || standing == standingReplaced)
	}
	return r, s.view.state.err()
}

// written brings the view up to date after an update of its record to r.
func (s *Session) written(r *record, err error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case !s.view.shows(r.ID):
		return ErrEnded
	case err == nil:
		s.view.setRecord(r)
	case err == ErrNotFound:
		s.view.end(stateEnded, nil)
		s.out.dropTokens(true)
		return ErrEnded
	default:
		s.view.doubt()
	}
	return err
}

// holdings returns the records that a login or logout must end, but for the live
// one, and whether that is surely all of them.
func (s *Session) holdings(op *operation) (all []held, complete bool, err error) {
	s.mu.Lock()
	o, flooded := s.view.others.orNone(), s.view.flooded
	s.mu.Unlock()
	for _, c := range o.unread {
		if r, standing, err := op.lookUp(c); err != nil {
			return nil, false, err
		} else if standing.mayEnd() {
			o.held = hold(o.held, r.held())
		}
	}
	return o.held, !flooded, nil
}
