package model

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/session/session"
)

const (
	tokenName     = "__Host-session"
	secretName    = tokenName + ".login"
	passiveHeader = "Passive"
)

// cookies are what a request presents.
type cookies struct {
	tokens  []*token
	secrets []*secret
	proofs  []*proof
	junk    int        // unsigned cookies with the token's name
	skipped []*binding // the browser says that it could not refresh these
}

// withCompanions returns t with the other cookies that its owner has.
func (t *token) withCompanions() cookies {
	c := cookies{tokens: []*token{t}}
	if t.secret != nil {
		c.secrets = []*secret{t.secret}
	}
	if n := len(t.session.proofs); n > 0 {
		c.proofs = []*proof{t.session.proofs[n-1]}
	}
	return c
}

func (c cookies) and(other cookies) cookies {
	for _, t := range other.tokens {
		c.tokens = withOne(c.tokens, t)
	}
	c.secrets, c.proofs = slices.Concat(c.secrets, other.secrets), slices.Concat(c.proofs, other.proofs)
	c.junk, c.skipped = c.junk+other.junk, slices.Concat(c.skipped, other.skipped)
	return c
}

// withOne adds v to a set.
func withOne[T comparable](set []T, v T) []T {
	if slices.Contains(set, v) {
		return set
	}
	return append(slices.Clip(set), v)
}

func (c cookies) request(ctx context.Context, in *instance, from client, passive bool) *http.Request {
	pairs := slices.Repeat([]string{tokenName + "=junk"}, c.junk)
	for _, t := range c.tokens {
		pairs = append(pairs, tokenName+"="+t.cookie)
	}
	for _, s := range c.secrets {
		pairs = append(pairs, secretName+"="+s.cookie)
	}
	for _, p := range c.proofs {
		pairs = append(pairs, p.name+"="+p.value)
	}
	h := http.Header{"Cookie": {strings.Join(pairs, "; ")}, "User-Agent": {from.userAgent}}
	for _, b := range c.skipped {
		h.Add("Secure-Session-Skipped", fmt.Sprintf("server_error;session_identifier=%q", b.identifier))
	}
	if passive {
		h.Set(passiveHeader, "yes")
	}
	r := http.Request{Method: http.MethodPost, URL: &url.URL{Path: "/"}, Host: "localhost", Header: h}
	from.connect(&r, in.ClientIP)
	return r.WithContext(ctx)
}

func (c cookies) hasProof(s *modelSession) bool {
	return slices.ContainsFunc(c.proofs, func(p *proof) bool { return p.session == s })
}

// A standing is what one token is worth.
type standing string

const (
	opens       standing = "live"
	unknown     standing = "unknown"
	outdated    standing = "long renewed"
	justRenewed standing = "just renewed"
	justLeft    standing = "just replaced by a login"
	corrupt     standing = "for a corrupt record"
	noSecret    standing = "without its login secret"
	noProof     standing = "without its device's proof"
	unproven    standing = "without a proof, for now"
)

// judge returns what t is worth among c, with its proofs as they were at arrived.
func (c cookies) judge(t *token, in *instance, arrived time.Time) standing {
	s := t.session
	switch {
	case !s.stored(), !in.reads(s) && !t.current():
		return unknown
	case !in.reads(s):
		return corrupt
	case !t.current() && !time.Now().Before(t.graceEnds):
		return outdated
	case s.fate == replaced:
		return justLeft
	case !t.current():
		return justRenewed
	}
	return c.judgeCompanions(t, in, arrived)
}

// judgeCompanions checks the other cookies that t's session asks for.
func (c cookies) judgeCompanions(t *token, in *instance, arrived time.Time) standing {
	switch s := t.session; {
	case in.LoginSecret && s.user != "" && !slices.Contains(c.secrets, t.secret):
		return noSecret
	case s.device == nil, slices.ContainsFunc(c.proofs, func(p *proof) bool { return p.session == s && !passed(p.expires, arrived) }):
		return opens
	case c.hasProof(s), slices.ContainsFunc(c.skipped, func(b *binding) bool { return b.session == s }):
		return unproven
	}
	return noProof
}

// A verdict is a token as the request's read of the store found it.
type verdict struct {
	*token
	standing standing
	seen     snapshot
	gone     bool // its record is
	marker   bool
}

// lookUp judges the request's next token for s, and after the last all of them.
func (r *request) lookUp(s *modelSession) {
	i := slices.IndexFunc(r.sent.tokens, func(t *token) bool {
		return t.session == s && !slices.ContainsFunc(r.verdicts, func(v verdict) bool { return v.token == t })
	})
	if i < 0 {
		r.w.failf("%s read a record that no cookie names, or read it twice", r.call.verb)
		return
	}
	// A proof may expire during an upload. An instance allows for that if it binds
	// devices, tracks clients or has a ClientIP, or if the request shows that its browser is bound.
	t, at := r.sent.tokens[i], time.Now()
	if r.in.BindDevices || r.in.TrackClients || r.in.ClientIP != noProxy || len(r.sent.skipped) > 0 {
		at = r.arrived
	}
	v := verdict{token: t, standing: r.sent.judge(t, r.in, at), seen: t.snapshot(), gone: !s.stored()}
	v.marker = v.standing == justLeft && t.current() && s.legacy != legacy{} && r.sent.judgeCompanions(t, r.in, at) == opens
	r.count(v)
	if r.verdicts = append(r.verdicts, v); len(r.verdicts) == len(r.sent.tokens) {
		r.resolve()
	}
}

// resolve decides which session the request's cookies open.
func (r *request) resolve() {
	var live []verdict
	r.resolved, r.rejected = true, r.sent.junk > 0
	r.cookieIsDead = len(r.verdicts) > 0 && !slices.ContainsFunc(r.verdicts, func(v verdict) bool { return !v.gone })
	for _, v := range r.verdicts {
		switch v.standing {
		case opens:
			live = append(live, v)
		case outdated:
			r.rejected = true
		case noSecret, noProof:
			r.rejected = true
			r.hold(v.session)
		case corrupt:
			r.hold(v.session)
		case unproven:
			r.blocked = session.ErrUnproven
			r.hold(v.session)
			if r.sent.hasProof(v.session) {
				r.refusedProofs, r.rejected = withOne(r.refusedProofs, v.session), true
			}
		case justRenewed:
			r.hold(v.session)
			fallthrough
		case justLeft:
			if r.blocked == nil {
				r.blocked = session.ErrEnded
			}
		}
		if v.marker {
			r.marker = v.session
		}
	}

	if r.blocked != session.ErrUnproven && len(live) == 1 {
		r.w.reachIf(len(r.verdicts) > 1, liveAmongDead)
		r.w.reachIf(r.sent.junk > 0, liveAmongJunk)
		r.blocked, r.token, r.seen = nil, live[0].token, live[0].seen
		return
	}
	if r.blocked != session.ErrUnproven && len(live) > 1 {
		r.w.reach(ambiguous)
		r.blocked, r.rejected = nil, true
	}
	for _, v := range live {
		r.hold(v.session)
	}
}

func (r *request) count(v verdict) {
	w, s := r.w, v.session
	w.reachIf(v.standing == justLeft, markerMet)
	w.reachIf(v.standing == justRenewed, renewedMet)
	w.reachIf(v.standing == unknown && s.fate == open && s.expired(), expiredMet)
	w.reachIf(v.standing == unknown && s.fate == deleted || v.standing == outdated, deadMet)
	w.reachIf(v.standing == corrupt && s.edited, editMet)
	w.reachIf(v.standing == corrupt && !s.edited, plainRefused)
	w.reachIf(v.standing == noSecret && v.secret != nil, secretMissing)
	w.reachIf(v.standing == noSecret && v.secret == nil, secretNeverIssued)
	w.reachIf(v.standing == noProof, proofMissing)
	w.reachIf(v.standing == unproven && r.sent.hasProof(s), proofExpired)
	w.reachIf(v.standing == unproven && !r.sent.hasProof(s), refreshSkipped)
	w.reachIf(v.standing == opens && s.device != nil, boundOpened)
	w.reachIf(v.standing == opens && s.sealed && r.in.Encryption == session.EncryptionOff, sealedOpenedWhenOff)
	w.reachIf(r.stolen && v.standing == opens, stolenOpened)
	w.reachIf(r.stolen && v.standing != opens, stolenRefused)
	w.reachIf(r.stolen && (v.standing == noProof || v.standing == unproven), thiefUnproven)
}

// described puts cookies into words, if a failed history is logged.
type described struct {
	w *world
	cookies
}

func (d described) String() string {
	var tokens []string
	for _, t := range d.tokens {
		tokens = append(tokens, fmt.Sprintf("%d.%d", slices.Index(d.w.sessions, t.session), slices.Index(t.session.tokens, t)))
	}
	return fmt.Sprintf("tokens %v, %d secrets, %d proofs, %d skipped, %d junk", tokens, len(d.secrets), len(d.proofs), len(d.skipped), d.junk)
}
