package model

import (
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/session/session"
)

const (
	userAgentPrefix = "Model "
	sightingEvery   = time.Minute
	maxNetworks     = 4 // of earlier logins
)

// A network is named by a letter, so that a list of them, newest first, can be compared.
type (
	network  = rune
	networks string
)

var addressIn = map[network]string{
	'h': "192.0.2.77", 'w': "198.51.100.77", '6': "2001:db8:1:1::1", 'a': "2001:db8:a::1", 'b': "2001:db8:b::1", 'c': "2001:db8:c::1",
}

// A client is where a request comes from. Two with the same program and network must count as one.
type client struct {
	program       string
	network       network
	userAgent, ip string
	direct        bool // it does not go through the app's proxy
}

var clients = []client{
	{"browser", 'h', userAgentPrefix + "Browser/1.0", "192.0.2.77", false},
	{"browser", 'w', userAgentPrefix + "Browser/1.0", "198.51.100.77", false},
	{"script", 'h', userAgentPrefix + "Script/1.0", "192.0.2.77", false},
	{"browser", 'h', userAgentPrefix + "Browser/2.13", "192.0.2.200", true},
	{"browser", '6', userAgentPrefix + "Browser/1.0", "2001:db8:1:1::1", false},
	{"script", 'w', userAgentPrefix + "Script/1.0", "198.51.100.77", true},
	{"browser", '6', userAgentPrefix + "Browser/1.0", "2001:db8:1:2::2", true},
}

// stranger is a client that no session has seen.
var stranger = client{"stranger", 's', userAgentPrefix + "Stranger", "203.0.113.9", false}

func (c client) String() string { return c.userAgent + " at " + c.ip }

func (c client) like(other client) bool {
	return c.program == other.program && c.network == other.network
}

func (c client) movedTo(n network) client {
	c.network, c.ip = n, addressIn[n]
	return c
}

// A proxy is what stands in front of an instance, and so what its ClientIP is.
type proxy string

const (
	noProxy   proxy = "none"
	appending proxy = "X-Forwarded-For"
	ownHeader proxy = "Client-Address"
)

var proxies = []proxy{noProxy, appending, ownHeader}

func (p proxy) clientIP() func(*http.Request) string {
	switch p {
	case appending:
		return session.ForwardedFor()
	case ownHeader:
		return func(r *http.Request) string { return r.Header.Get(string(ownHeader)) }
	}
	return nil
}

// connect gives r the client's address. Each client also claims one that is not its own.
func (c client) connect(r *http.Request, through proxy) {
	r.RemoteAddr = net.JoinHostPort(c.ip, "1")
	r.Header.Set(string(appending), "203.0.113.200")
	if through != noProxy && !c.direct {
		r.RemoteAddr = "10.0.0.1:1"
		r.Header.Add(string(through), c.ip)
	}
}

// knownClient returns one of the clients that s must take for its login's.
func (s *modelSession) knownClient(i int) client {
	if i %= len(s.networks) + 1; i < len(s.networks) {
		return s.client.movedTo(network(s.networks[i]))
	}
	return s.client
}

// earlierNetworks returns those that the login in progress keeps, beside its own.
func (r *request) earlierNetworks() networks {
	kept := strings.ReplaceAll(string(r.inherit().networks), string(r.client.network), "")
	r.w.reachIf(kept != "", networkKept)
	r.w.reachIf(len(kept) > maxNetworks, oldestNetworkDropped)
	return networks(kept[:min(len(kept), maxNetworks)])
}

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
	c := r.client
	owners, earlierLogin := c.program == s.client.program, strings.ContainsRune(string(s.networks), c.network)
	switch {
	case c.like(s.client), c.like(last.client):
		r.w.reachIf(c != s.client && c != last.client, similarClientIgnored)
	case owners && earlierLogin:
		r.w.reach(earlierNetworkKnown)
	case at.Sub(last.at) < sightingEvery:
		r.w.reach(sightingHeldBack)
	case owners && last != sighting{} && last.program != c.program:
		r.w.reach(thiefKeptOnRecord)
	default:
		r.w.reachIf(earlierLogin, strangerOnEarlierNetwork)
		return true
	}
	return false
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
