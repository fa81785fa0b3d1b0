package model

import (
	"context"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"strings"
	"time"

	"github.com/session/session"
	"github.com/session/session/internal/devicekey"
)

const (
	devicePath    = "/device"
	proofLife     = 10 * time.Minute
	proofMaxAge   = proofLife - 2*time.Minute
	offerLife     = 2 * time.Minute
	challengeLife = time.Minute
)

// An offer is a login's invitation to register a key.
type offer struct {
	session   *modelSession
	challenge string
	browser   *browser
}

// A binding is what a registration's answer tells the browser.
type binding struct {
	session    *modelSession
	identifier string
	browser    *browser
	challenge  *challenge // the last that it was sent
}

type challenge struct {
	session *modelSession
	text    string
	expires time.Time
}

type proof struct {
	session     *modelSession
	name, value string
	expires     time.Time
	foreign     bool // the value is another session's
}

// takeProof removes a new proof cookie from got.
func (w *world) takeProof(got map[string]*http.Cookie, s *modelSession, issued time.Time) *proof {
	for name, c := range got {
		if c.MaxAge != int(proofMaxAge/time.Second) || name == tokenName || name == secretName {
			continue
		}
		for _, other := range w.sessions {
			if len(other.proofs) > 0 && (other.proofs[0].name == name) != (other == s) {
				w.failf("the proof cookie %s does not have a name of its session's own", name)
			}
		}
		delete(got, name)
		s.proofs = append(s.proofs, &proof{session: s, name: name, value: c.Value, expires: issued.Add(proofLife)})
		return s.proofs[len(s.proofs)-1]
	}
	w.failf("the response lacks a proof cookie")
	return nil
}

// parameter returns a quoted parameter of a header.
func parameter(header, name string) string {
	_, rest, _ := strings.Cut(header, name+`="`)
	value, _, _ := strings.Cut(rest, `"`)
	return value
}

// forge changes the last character of something that the server signed.
func forge(text string) string {
	if strings.HasSuffix(text, "0") {
		return text[:len(text)-1] + "1"
	}
	return text[:len(text)-1] + "0"
}

// An answer is the kind of response that one of the protocol's POSTs gets.
type answer string

const (
	granted     answer = "a proof"
	challenged  answer = "a challenge"
	dismissed   answer = "the end of the binding"
	turnedDown  answer = "a refusal"
	unavailable answer = "503"
)

// A post is one of the protocol's requests.
type post struct {
	bystander
	in      *instance
	session *modelSession
	browser *browser
	asked   bool // it has read the store
	alive   bool // and found a session

	response     *httptest.ResponseRecorder
	instructions struct {
		Identifier string `json:"session_identifier"`
		Continue   *bool
	}
}

func (p *post) read(*modelSession) {
	p.asked, p.alive = true, p.session.live() && p.in.reads(p.session)
}

// send makes the POST, which has no cookie.
func (p *post) send(ctx context.Context, identifier, jwt string) answer {
	r := cookies{}.request(ctx, p.in, clients[0], false)
	r.URL.Path = devicePath
	if identifier != "" {
		r.Header.Set("Sec-Secure-Session-Id", identifier)
	}
	if jwt != "" {
		r.Header.Set("Secure-Session-Response", jwt)
	}
	p.response = httptest.NewRecorder()
	p.in.Middleware(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {
		p.w.failf("a device's POST reached the handler")
	})).ServeHTTP(p.response, r)

	got, kind := p.w.parseCookies(p.response.Header()), turnedDown
	switch code := p.response.Code; {
	case code == http.StatusServiceUnavailable:
		kind = unavailable
	case code == http.StatusForbidden && p.response.Header().Get("Secure-Session-Challenge") != "":
		kind = challenged
	case code != http.StatusOK:
	case json.Unmarshal(p.response.Body.Bytes(), &p.instructions) != nil:
		p.w.failf("a device was sent %q", p.response.Body)
	case p.instructions.Continue != nil && !*p.instructions.Continue:
		kind = dismissed
	default:
		kind = granted
		p.browser.inTransit = append(p.browser.inTransit, delivery{proof: p.w.takeProof(got, p.session, time.Now())})
	}
	if len(got) > 0 {
		p.w.failf("%s came with a cookie that it should not have", kind)
	}
	p.w.t.Logf("#%d a device gets %s", p.w.running.number, kind)
	return kind
}

// A registration offers a key for a session.
type registration struct {
	post
	ctx    context.Context
	key    *devicekey.Key
	valid  bool
	unsure bool // its Update failed, and it has not read the record since
	sure   bool // the last that it heard from the store shows its key

	undoing bool // it has gone on after that, as it must for a client that hung up
}

func (g *registration) sending(method string, _ time.Time) {
	if g.sure && !g.undoing {
		g.undoing, g.broken = true, false
	}
	if method == "Update" && !g.undoing && g.ctx.Err() != nil {
		g.w.failf("a registration stores the key of a client that has hung up")
	}
}

func (g *registration) disturbed(method string, err error) {
	g.post.disturbed(method, err)
	g.sure, g.unsure = false, method == "Update" && g.broken
}

func (g *registration) read(s *modelSession) {
	g.post.read(s)
	g.sure, g.unsure = g.broken && g.alive && s.device == g.key, false
}

func (g *registration) updated(s *modelSession, rec session.Record, _ time.Time) {
	from, to := (*devicekey.Key)(nil), g.key
	if g.undoing {
		from, to = to, from
	}
	if s != g.session || !g.valid || s.device != from || !rec.ExpiresAt.Equal(s.record.ExpiresAt) {
		g.w.failf("a registration (valid: %v) changed the wrong session or another's key, or counted as activity", g.valid)
	}
	s.device, g.sure = to, true
}

func (w *world) register(o *offer, b *browser, key *devicekey.Key, forged bool) *actor {
	s, text, late := o.session, o.challenge, passed(o.session.began.Add(offerLife), time.Now())
	if forged {
		text = forge(text)
	}
	g := &registration{post: post{bystander: bystander{w: w}, in: w.drawInstance(), session: s, browser: b}, key: key, valid: !forged && !late}
	return w.start(g, g.in, func(ctx context.Context) {
		g.ctx = ctx
		got, want := g.send(ctx, "", key.Sign(text, true)), turnedDown
		switch {
		case !g.valid:
			w.reachIf(late && s.live() && s.device == nil, registeredTooLate)
			if g.asked || g.broken {
				w.failf("a made-up or late registration cost a store call")
			}
		case g.undoing, g.sure && ctx.Err() != nil:
			stays := s.live() && g.in.reads(s) && s.device == key
			w.reachIf(s.live() && !stays, registrationUndone)
			if hindered := g.undoing && g.broken; ctx.Err() == nil || stays && !hindered {
				w.failf("a key stays (%v) for a client that hung up (%v)", stays, ctx.Err() != nil)
			}
			if g.broken && got == unavailable {
				want = got // nobody hears it
			}
		case g.sure:
			want = granted
			w.reach(registered)
			w.reachIf(g.broken, registrationConfirmed)
			w.reachIf(!g.in.BindDevices, answeredWhenOff)
		case g.unsure:
			w.failf("a registration did not read the record to learn the outcome of its write")
		case g.broken:
			want = unavailable
		case ctx.Err() != nil:
		case !g.asked || g.alive && s.device == nil:
			w.failf("a good registration was not stored")
		default:
			w.reachIf(g.alive, secondKeyRefused)
		}
		if got != want {
			w.failf("a registration got %s, want %s", got, want)
		}
		w.expectEvents(session.EventBound, oneIf(got == granted))
		if got == granted {
			w.bindings = append(w.bindings, &binding{session: s, identifier: g.instructions.Identifier, browser: b})
		}
	})
}

// refresh makes one of the two POSTs of a refresh: it asks for a challenge if c is
// nil, and else signs c.
func (w *world) refresh(b *binding, c *challenge, key *devicekey.Key, forged bool) *actor {
	s, identifier, jwt, arrived := b.session, b.identifier, "", time.Now()
	if forged {
		identifier = forge(identifier)
	}
	if c != nil {
		jwt = key.Sign(c.text, false)
	}
	p := &post{bystander: bystander{w: w}, in: w.drawInstance(), session: s, browser: b.browser}
	return w.start(p, p.in, func(ctx context.Context) {
		got, want := p.send(ctx, identifier, jwt), challenged
		switch {
		case forged:
			want = turnedDown
			if p.asked || p.broken {
				w.failf("a made-up refresh cost a store call")
			}
		case p.broken:
			want = unavailable
			w.reach(refreshUnavailable)
		case p.asked && (!p.alive || s.device == nil):
			want = dismissed
			w.reach(bindingDismissed)
		case c == nil:
		case c.session != s || passed(c.expires, arrived):
			w.reach(challengeRefused)
		case key != s.device:
			want = turnedDown
			w.reach(wrongKeyRefused)
		default:
			want = granted
			w.reach(refreshed)
		}
		if got != want || got == granted && !p.asked {
			w.failf("a refresh got %s, want %s; it read the store: %v", got, want, p.asked)
		}
		if got == challenged {
			text := parameter("="+p.response.Header().Get("Secure-Session-Challenge"), "")
			b.challenge = &challenge{s, text, arrived.Add(challengeLife)}
		}
	})
}

// moveDevice lets a browser, or a thief who has seen its headers, speak the protocol.
func (w *world) moveDevice() {
	if len(w.offers) == 0 {
		return
	}
	key := w.ownersKey
	if pick(w.t, "by a thief", false, false, true, false) {
		key = w.thiefsKey
	}
	forged := pick(w.t, "forged", false, false, false, false, false, true, false)
	if len(w.bindings) == 0 || pick(w.t, "registers", false, true, false) {
		o := latest(w.t, "offer's age", w.offers)
		b := o.browser
		if key == w.thiefsKey {
			b = &browser{}
		}
		w.advance(w.register(o, b, key, forged))
		return
	}

	b := latest(w.t, "binding's age", w.bindings)
	c := b.challenge
	switch pick(w.t, "challenge", "new", "last", "new", "another's") {
	case "new":
		a := w.refresh(b, nil, key, forged)
		if w.advance(a); !a.done || b.challenge == c {
			return
		}
		c = b.challenge
	case "another's":
		c = latest(w.t, "binding's age", w.bindings).challenge
	}
	w.advance(w.refresh(b, c, key, forged))
}
