package model

import (
	"time"

	"github.com/session/session"
)

const (
	userAgentPrefix = "Model "
	sightingEvery   = time.Minute
)

// A client is where a request comes from. Two of the same kind must count as one.
type client struct{ kind, userAgent, ip string }

var clients = []client{
	{"home", userAgentPrefix + "Browser/1.0", "192.0.2.77"},
	{"another network", userAgentPrefix + "Browser/1.0", "198.51.100.77"},
	{"another program", userAgentPrefix + "Script/1.0", "192.0.2.77"},
	{"home", userAgentPrefix + "Browser/2.13", "192.0.2.200"},
	{"IPv6", userAgentPrefix + "Browser/1.0", "2001:db8:1:1::1"},
	{"IPv6", userAgentPrefix + "Browser/1.0", "2001:db8:1:2::2"},
}

// stranger is a client that no session has seen.
var stranger = client{"stranger", userAgentPrefix + "Stranger", "203.0.113.9"}

// A sighting is a session's use by another client than its login's.
type sighting struct {
	client
	at time.Time
}

func (s sighting) matches(c session.Client) bool {
	return c.UserAgent == s.userAgent && c.IP == s.ip && c.SeenAt.Equal(s.at)
}

// sightingDue reports whether the call in progress has a client to record at that time.
func (r *request) sightingDue(at time.Time) bool {
	s, last := r.token.session, r.seen.elsewhere
	if !r.in.TrackClients || r.call.verb != load && r.call.verb != renew || s.user == "" {
		return false
	}
	known, tooSoon := r.client.kind == s.client.kind || r.client.kind == last.kind, at.Sub(last.at) < sightingEvery
	r.w.reachIf(known && r.client != s.client && r.client != last.client, similarClientIgnored)
	r.w.reachIf(!known && tooSoon, sightingHeldBack)
	return !known && !tooSoon
}

// sighted follows a write that records the request's client.
func (r *request) sighted(s *modelSession, sent time.Time) {
	r.w.reach(clientRecorded)
	r.w.reachIf(r.passive, clientRecordedWhenPassive)
	r.w.reachIf(s.elsewhere != sighting{}, sightingReplaced)
	s.elsewhere, s.newOption = sighting{r.client, sent}, true
	r.call.sighting, r.call.sightingAnswered = s.elsewhere, r.w.running.fault != loseAnswer
}

// checkSightingReported follows every call. A client that is stored counts as known,
// so no later request would make up for a missing event.
func (r *request) checkSightingReported() {
	c := &r.call
	if c.use.client && c.unsure {
		r.w.failf("Load did not read the record to learn whether it had stored the client")
	}
	r.w.reachIf(c.use.client && c.confirmed, sightingConfirmed)
	r.w.expectEvents(session.EventElsewhere, oneIf(c.sighting != sighting{} && (c.sightingAnswered || c.confirmed)))
}
