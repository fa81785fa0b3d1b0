package apitest

import (
	"context"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/internal/devicekey"
)

const (
	offerHeader = "Secure-Session-Registration"
	proofLife   = 10 * time.Minute
)

// A device is a browser that speaks the protocol. Its POSTs carry no cookie.
type device struct {
	browser
	key                  devicekey.Key
	id                   string // of the session
	offer, path          string
	identifier, proofKey string // from the registration
}

// offered logs a new device in, on a manager that binds.
func (a *app) offered(userID string) *device {
	d := &device{browser: browser{}, key: devicekey.New(a.t)}
	d.offer = a.do(d.browser, func(c *call) {
		c.ok(c.RegenerateOnLogin(c.ctx, userID))
		d.id = c.load().Info().ID
	}).header.Get(offerHeader)
	d.path, _ = d.key.Accept(d.offer)
	return d
}

func (a *app) bound(userID string) *device {
	d := a.offered(userID)
	require.Equal(a.t, http.StatusOK, d.register(a).status)
	return d
}

func (a *app) post(path, identifier, jwt string, tweaks ...tweak) response {
	return a.send("", a.Preload(http.NotFoundHandler()), append(tweaks, func(r *http.Request) {
		r.Method, r.URL.Path = http.MethodPost, path
		for name, value := range map[string]string{"Sec-Secure-Session-Id": identifier, "Secure-Session-Response": jwt} {
			if value != "" {
				r.Header.Set(name, value)
			}
		}
	})...)
}

type instructions struct {
	Identifier  string   `json:"session_identifier"`
	RefreshURL  string   `json:"refresh_url"`
	Initiators  []string `json:"allowed_refresh_initiators"`
	Credentials []struct{ Name, Attributes string }
}

func (d *device) register(a *app) response {
	_, jwt := d.key.Accept(d.offer)
	resp := d.receive(a.post(d.path, "", jwt))
	var in instructions
	if json.Unmarshal([]byte(resp.body), &in) == nil {
		d.identifier, d.proofKey = in.Identifier, in.Credentials[0].Name
	}
	return resp
}

func quoted(header string) string { return regexp.MustCompile(`"(\w+)"`).FindStringSubmatch(header)[1] }

func (d *device) challenge(a *app, tweaks ...tweak) string {
	resp := a.post(d.path, d.identifier, "", tweaks...)
	require.Equal(a.t, http.StatusForbidden, resp.status)
	return quoted(resp.header.Get("Secure-Session-Challenge"))
}

func (d *device) refresh(a *app, tweaks ...tweak) response {
	return d.receive(a.post(d.path, d.identifier, d.key.Sign(d.challenge(a, tweaks...), false), tweaks...))
}

func (d *device) withoutProof() browser { return browser{cookieName: d.browser[cookieName]} }

func binding(t *testing.T, name string, f func(t *testing.T, a *app)) {
	bubble(t, name, func(t *testing.T) { f(t, newApp(t, session.Config{BindDevices: true})) })
}

func TestOnlyALoginOffersToBind(t *testing.T) {
	a, b := newApp(t, session.Config{BindDevices: true}), browser{}
	for _, resp := range []response{set(a, b, note, "x"), a.renew(b), a.twin(session.Config{}).do(b, func(c *call) { c.ok(tokenChanges["login"](c)) })} {
		assert.Empty(t, resp.header[offerHeader])
		assert.Len(t, resp.cookies, 1)
	}
	resp := a.do(b, func(c *call) { c.ok(tokenChanges["login"](c)); c.ok(tokenChanges["login"](c)); c.ok(c.Renew(c.ctx)) })
	assert.Regexp(t, `^\(ES256 RS256\);path="/[^./]+";challenge="\w+"$`, strings.Join(resp.header[offerHeader], ","))
	require.Len(t, resp.cookies, 2)
	assert.Regexp(t, `^__Host-session\.proof\.\w+=\w+; Path=/; Max-Age=480; HttpOnly; Secure; SameSite=Lax$`, resp.cookies[1].Raw)
}

func TestRegistration(t *testing.T) {
	binding(t, "binds the session, and is no activity", func(t *testing.T, a *app) {
		d := a.offered("alice")
		before := a.record(d.id)
		time.Sleep(2*time.Minute - time.Second)
		a.takeEvents()
		resp := d.register(a)
		assert.Equal(t, before.ExpiresAt, a.record(d.id).ExpiresAt)
		a.expectEvents(event(session.EventBound, d.id, "alice"))
		assert.True(t, a.info(d.browser).Bound)

		var in instructions
		require.NoError(t, json.Unmarshal([]byte(resp.body), &in))
		assert.Equal(t, d.path, in.RefreshURL)
		assert.Equal(t, []string{"*"}, in.Initiators)
		assert.Equal(t, "private, no-store", resp.header.Get("Cache-Control"))
		assert.Equal(t, d.proofKey+"="+d.browser[d.proofKey]+"; "+in.Credentials[0].Attributes, strings.Replace(resp.cookies[0].Raw, " Max-Age=480;", "", 1))
	})
	binding(t, "takes one key, once", func(t *testing.T, a *app) {
		d := a.bound("alice")
		thief := *d
		thief.browser, thief.key = browser{}, devicekey.New(t)
		assert.Equal(t, http.StatusBadRequest, thief.register(a).status)
		thief.key = d.key
		assert.Equal(t, http.StatusBadRequest, thief.register(a).status)
		assert.Empty(t, thief.browser)
	})
	binding(t, "of two at once only one wins", func(t *testing.T, a *app) {
		d := a.offered("alice")
		other := *d
		other.key = devicekey.New(t)
		a.store.before("Update", func() { other.register(a.twin(session.Config{})) })
		assert.Equal(t, http.StatusBadRequest, d.register(a).status)
	})
	binding(t, "ends after two minutes, and the session stays ordinary", func(t *testing.T, a *app) {
		d := a.offered("alice")
		time.Sleep(2 * time.Minute)
		assert.Equal(t, http.StatusBadRequest, d.register(a).status)
		time.Sleep(proofLife)
		assert.Equal(t, "alice", a.user(d.withoutProof()))
		assert.False(t, a.info(d.browser).Bound)
	})
	binding(t, "brings no replaced session back", func(t *testing.T, a *app) {
		d := a.offered("alice")
		a.login(d.copy(), "bob")
		assert.Equal(t, http.StatusBadRequest, d.register(a).status)
	})
	binding(t, "survives a lost answer, and reports a failure as 503", func(t *testing.T, a *app) {
		d := a.offered("alice")
		a.store.failOnce("Update")
		assert.Equal(t, http.StatusServiceUnavailable, d.register(a).status)
		a.store.loseAnswer("Update")
		assert.Equal(t, http.StatusOK, d.register(a).status)
	})
	binding(t, "cuts off a running request that has no proof, and no other", func(t *testing.T, a *app) {
		d := a.offered("alice")
		slow := func(b browser, want error) func() response {
			return a.start(b, func(c *call) {
				s := c.load()
				watched, cancel := c.Watch(c.ctx, time.Minute)
				defer cancel()
				c.pause()
				assert.Equal(t, want, causeAfter(watched, 0))
				c.ok(note.Set(s, "x"))
				assert.Equal(t, want, s.Save(c.ctx))
			})
		}
		owner, thief := slow(d.copy(), nil), slow(d.withoutProof(), session.ErrEnded)
		d.register(a)
		time.Sleep(2 * proofLife)
		owner()
		thief()
	})
	binding(t, "does not cut off the login's own request", func(t *testing.T, a *app) {
		a.do(browser{}, func(c *call) {
			c.ok(c.RegenerateOnLogin(c.ctx, "alice"))
			c.say("welcome")
			path, jwt := devicekey.New(t).Accept(c.w.Header().Get(offerHeader))
			assert.Equal(t, http.StatusOK, a.post(path, "", jwt).status)
			c.ok(note.Set(c.load(), "late"))
			c.ok(c.load().Save(c.ctx))
		})
	})
}

func TestRefresh(t *testing.T) {
	binding(t, "keeps the owner in on any instance, and writes nothing", func(t *testing.T, a *app) {
		d, off := a.bound("alice"), a.twin(session.Config{})
		a.renew(d.browser)
		for range 4 {
			time.Sleep(proofLife + time.Minute)
			off.store.takeCalls()
			assert.Equal(t, http.StatusOK, d.refresh(off).status)
			assert.Equal(t, []string{"Get", "Get"}, off.store.takeCalls())
			assert.Equal(t, "alice", off.user(d.browser))
		}
		assert.Empty(t, off.user(d.withoutProof()))
	})
	binding(t, "needs the key, and a wrong one ends nothing", func(t *testing.T, a *app) {
		d := a.bound("alice")
		thief := *d
		thief.browser, thief.key = browser{}, devicekey.New(t)
		assert.Equal(t, http.StatusBadRequest, thief.refresh(a).status)
		assert.Empty(t, thief.browser)
		assert.Equal(t, http.StatusOK, d.refresh(a).status)
	})
	binding(t, "needs a challenge of at most a minute", func(t *testing.T, a *app) {
		d := a.bound("alice")
		jwt := d.key.Sign(d.challenge(a), false)
		time.Sleep(59 * time.Second)
		assert.Equal(t, http.StatusOK, a.post(d.path, `"`+d.identifier+`"`, `"`+jwt+`"`).status)
		time.Sleep(time.Second)
		resp := a.post(d.path, d.identifier, jwt)
		assert.Empty(t, resp.cookies)
		assert.Contains(t, resp.header.Get("Secure-Session-Challenge"), `;id="`+d.identifier+`"`, "a slow browser can try again")
	})
	for name, end := range endings {
		binding(t, "ends the binding after "+name, func(t *testing.T, a *app) {
			d := a.bound("alice")
			jwt := d.key.Sign(d.challenge(a), false)
			if end(a, d.copy()); name == "renew" {
				assert.Len(t, a.post(d.path, d.identifier, jwt).cookies, 1)
				return
			}
			resp := a.post(d.path, d.identifier, "")
			assert.JSONEq(t, `{"session_identifier":"`+d.identifier+`","continue":false}`, resp.body)
			assert.Empty(t, append(resp.cookies, a.post(d.path, d.identifier, jwt).cookies...))
		})
	}
	binding(t, "ends a binding that the store has lost, as in a failover", func(t *testing.T, a *app) {
		d := a.offered("alice")
		unbound := a.record(d.id).Data
		d.register(a)
		a.rewrite(d.id, func([]byte) []byte { return unbound })
		assert.JSONEq(t, `{"session_identifier":"`+d.identifier+`","continue":false}`, a.post(d.path, d.identifier, "").body)
		assert.Equal(t, "alice", a.user(d.withoutProof()))
	})
	binding(t, "answers 503 to what may pass, whatever ErrorHandler says", func(t *testing.T, a *app) {
		d := a.bound("alice")
		jwt := d.key.Sign(d.challenge(a), false)
		b := a.twin(session.Config{ErrorHandler: func(w http.ResponseWriter, _ *http.Request, _ error) { w.WriteHeader(http.StatusUnauthorized) }})
		b.store.fail()
		assert.Equal(t, http.StatusServiceUnavailable, b.post(d.path, d.identifier, "").status)
		assert.Equal(t, http.StatusServiceUnavailable, b.post(d.path, d.identifier, jwt).status)
		a.rewrite(d.id, func(data []byte) []byte { data[0] = 3; return data })
		assert.Equal(t, http.StatusServiceUnavailable, a.post(d.path, d.identifier, jwt).status)
	})
	binding(t, "outlives the key that signed its identifier, after a Renew", func(t *testing.T, a *app) {
		d := a.bound("alice")
		a.twin(session.Config{SigningKeys: [][]byte{otherKey, testKey}}).renew(d.browser)
		rotated := a.twin(session.Config{SigningKeys: [][]byte{otherKey}})
		other, _ := rotated.loggedIn("mallory")
		assert.Equal(t, http.StatusBadRequest, rotated.post(d.path, d.identifier, "", withCookies(other)).status)
		d.refresh(rotated, withCookies(d.browser))
		assert.Equal(t, "alice", rotated.user(d.browser))
	})
}

func TestJunkAtTheEndpointCostsNoStoreCallAndNoLog(t *testing.T) {
	a := newApp(t, session.Config{BindDevices: true})
	d, other, unbound := a.bound("alice"), a.bound("mallory"), a.offered("bob")
	own, foreign, offer := d.challenge(a), other.challenge(a), quoted(strings.SplitN(d.offer, "challenge", 2)[1])
	_, valid := unbound.key.Accept(unbound.offer)
	megabyte := strings.Repeat("A", 1<<20)
	a.store.takeCalls()
	a.takeEvents()
	for name, tc := range map[string]struct{ identifier, jwt string }{
		"a megabyte of JWT":               {"", megabyte},
		"a megabyte of identifier":        {megabyte, ""},
		"a made-up identifier":            {d.identifier[:70] + strings.Repeat("0", 11), ""},
		"the proof as identifier":         {d.browser[d.proofKey], ""},
		"a made-up offer":                 {"", d.key.Sign("made-up", true)},
		"a refresh's challenge as offer":  {"", d.key.Sign(own, true)},
		"the proof as offer":              {"", d.key.Sign(unbound.browser["__Host-session.proof."+unbound.id[:16]], true)},
		"a registration with no key":      {"", d.key.Sign(offer, false)},
		"a registration that is unsigned": {"", valid[:strings.LastIndex(valid, ".")+1]},
		"alg none":                        {d.identifier, d.key.SignAs(`{"alg":"none","typ":"dbsc+jwt"}`, own)},
		"a key at refresh":                {d.identifier, d.key.Sign(own, true)},
		"the offer as challenge":          {d.identifier, d.key.Sign(offer, false)},
		"another session's challenge":     {d.identifier, d.key.Sign(foreign, false)},
	} {
		resp := a.post(d.path, tc.identifier, tc.jwt)
		assert.Contains(t, []int{http.StatusBadRequest, http.StatusForbidden}, resp.status, name)
		assert.Empty(t, resp.cookies, name)
		assert.Empty(t, a.store.takeCalls(), name)
	}
	assert.Empty(t, a.logged())
	assert.Empty(t, a.takeEvents())
}

func TestABoundSessionWithoutItsProofIsNeverServed(t *testing.T) {
	skipped := func(identifier string) tweak {
		return withHeader("Secure-Session-Skipped", `server_error;session_identifier="`+identifier+`"`)
	}
	for name, tc := range map[string]struct {
		request           func(d, other *device) (browser, tweak)
		unproven, deleted bool
	}{
		"none":                          {request: func(d, _ *device) (browser, tweak) { return d.withoutProof(), withHeader("X", "") }},
		"skipped":                       {request: func(d, _ *device) (browser, tweak) { return d.withoutProof(), skipped(d.identifier) }, unproven: true},
		"another binding's was skipped": {request: func(d, other *device) (browser, tweak) { return d.withoutProof(), skipped(other.identifier) }},
		"expired": {request: func(d, _ *device) (browser, tweak) {
			time.Sleep(proofLife - 2*time.Minute)
			return d.copy(), withHeader("X", "")
		}, unproven: true, deleted: true},
		"another session's": {request: func(d, other *device) (browser, tweak) {
			return browser{cookieName: d.browser[cookieName], d.proofKey: other.browser[other.proofKey]}, withHeader("X", "")
		}, unproven: true, deleted: true},
	} {
		for ending, end := range map[string]func(*call) error{"login": tokenChanges["login"], "Logout": func(c *call) error { return c.Logout(c.ctx) }} {
			binding(t, name+", then "+ending, func(t *testing.T, a *app) {
				d, other := a.bound("alice"), a.bound("mallory")
				set(a, d.browser, note, "private")
				time.Sleep(2 * time.Minute)
				b, header := tc.request(d, other)
				before := a.record(d.id)
				a.takeEvents()

				resp := a.preloaded(b.copy(), func(c *call) { c.say(c.load().UserID() + read(c, note)) }, header)
				assert.Equal(t, before, a.record(d.id))
				assert.Equal(t, response{http.StatusOK, resp.header, resp.cookies, ""}, resp)
				if tc.unproven && !tc.deleted {
					a.expectEvents()
				} else {
					a.expectEvents(event(session.EventRejected, d.id, "alice"))
				}
				if assert.Equal(t, tc.deleted, len(resp.cookies) > 0); tc.deleted {
					assert.Equal(t, []string{d.proofKey + "=; Path=/; Max-Age=0; HttpOnly; Secure; SameSite=Lax"}, resp.header["Set-Cookie"])
				}

				resp = a.do(b, func(c *call) {
					if tc.unproven {
						_, err := c.Load(c.ctx)
						assert.ErrorIs(t, err, session.ErrUnproven)
						assert.ErrorIs(t, c.Renew(c.ctx), session.ErrUnproven)
						watched, cancel := c.Watch(c.ctx, time.Second)
						defer cancel()
						assert.ErrorIs(t, causeAfter(watched, 0), session.ErrUnproven)
					}
					c.ok(end(c))
				}, header)
				assert.NotContains(t, a.listIDs("alice"), d.id)
				assert.Equal(t, 1, strings.Count(strings.Join(resp.header["Set-Cookie"], "\n"), d.proofKey+"=;"))
			})
		}
	}
}

func TestALoginOrLogoutDeletesTheOldProofCookie(t *testing.T) {
	a := newApp(t, session.Config{BindDevices: true})
	b := a.offered("alice").browser
	for range 3 {
		a.login(b, "alice")
		assert.Len(t, b, 2)
	}
	a.do(b, func(c *call) { c.ok(tokenChanges["login"](c)); c.ok(tokenChanges["login"](c)); c.ok(c.Logout(c.ctx)) })
	assert.Empty(t, b)
}

func TestAProofIsJudgedAsOfTheRequestsArrival(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := newApp(t, session.Config{BindDevices: true})
		a.do(a.bound("alice").browser, func(c *call) {
			time.Sleep(2 * proofLife) // an upload
			assert.Equal(t, "alice", c.load().UserID())
		})
	})
}

func TestTheDevicePath(t *testing.T) {
	pathOf := func(cfg session.Config) string {
		cfg.BindDevices = true
		return newApp(t, cfg).offered("alice").path
	}
	assert.NotEqual(t, pathOf(session.Config{}), pathOf(session.Config{Cookie: session.CookieConfig{Name: ".admin"}}))
	assert.Equal(t, "/auth/device", pathOf(session.Config{DevicePath: "/auth/device"}))

	a := newApp(t, session.Config{BindDevices: true, Cookie: session.CookieConfig{Path: "/app/"}})
	d := a.bound("alice")
	assert.Regexp(t, `^/app/[^./]+$`, d.path)
	assert.Equal(t, http.StatusForbidden, a.post(strings.TrimPrefix(d.path, "/app"), d.identifier, "").status, "behind a proxy that strips the prefix")
	assert.Equal(t, http.StatusNotFound, a.post(d.path, "", "").status, "other requests are the handler's")
	assert.Equal(t, http.StatusNotFound, a.post("/app/other", d.identifier, "").status)
	assert.Equal(t, http.StatusNotFound, a.send("", a.Middleware(http.NotFoundHandler()), withHeader("Sec-Secure-Session-Id", d.identifier),
		func(r *http.Request) { r.URL.Path = d.path }).status)

	a = newApp(t, session.Config{BindDevices: true, DevicePath: "/app/auth/device"})
	d = a.bound("alice")
	assert.Equal(t, http.StatusForbidden, a.send("", http.StripPrefix("/app", a.Middleware(okHandler)), withHeader("Sec-Secure-Session-Id", d.identifier),
		func(r *http.Request) { r.Method, r.URL.Path = http.MethodPost, d.path }).status)
}

func TestTheProofsThatOneRequestHasCheckedAreBounded(t *testing.T) {
	a := newApp(t, session.Config{BindDevices: true})
	d := a.bound("alice")
	for junk, want := range map[int]int{63: http.StatusOK, 64: http.StatusServiceUnavailable} {
		cookies := strings.Repeat(d.proofKey+"=x; ", junk) + d.header()
		assert.Equal(t, want, a.send(cookies, a.Preload(a.RequireLogin(nil)(okHandler))).status)
	}
}

func TestAProofOutlivesItsCookieForARequestThatAProxyHolds(t *testing.T) {
	binding(t, "two minutes", func(t *testing.T, a *app) {
		d := a.offered("alice")
		time.Sleep(time.Duration(d.register(a).cookies[0].MaxAge)*time.Second + 2*time.Minute - time.Millisecond)
		assert.Equal(t, "alice", a.user(d.browser))
	})
}

func TestInsidePreloadABrowserWithoutAValidProof(t *testing.T) {
	unproven := func(a *app) *device {
		d := a.bound("alice")
		time.Sleep(proofLife)
		return d
	}
	binding(t, "sees public pages, and keeps its cookie", func(t *testing.T, a *app) {
		d := unproven(a)
		token, before := d.browser[cookieName], a.record(d.id)
		resp := a.preloaded(d.browser, func(c *call) {
			s := c.From(c.ctx)
			assert.Zero(t, s.Info())
			c.ok(note.Set(s, "a form's token"))
			assert.ErrorIs(t, s.Save(c.ctx), session.ErrEnded)
			watched, cancel := c.Watch(c.ctx, time.Second)
			defer cancel()
			assert.ErrorIs(t, context.Cause(watched), session.ErrUnproven)
		})
		assert.Equal(t, http.StatusOK, resp.status)
		assert.Equal(t, token, d.browser[cookieName])
		assert.Equal(t, before, a.record(d.id))
	})
	binding(t, "gets 503 from a guard, and is not sent to the login form", func(t *testing.T, a *app) {
		d := unproven(a)
		for _, guard := range []func(http.Handler) http.Handler{a.RequireLogin(okHandler), a.RequireRecentLogin(day, okHandler)} {
			assert.Equal(t, http.StatusServiceUnavailable, a.send(d.header(), a.Preload(a.Preload(guard(okHandler)))).status)
		}
	})
	binding(t, "can log in or out, after which a guard works again", func(t *testing.T, a *app) {
		for want, change := range map[int]func(*call) error{200: tokenChanges["login"], 401: func(c *call) error { return c.Logout(c.ctx) }} {
			d := unproven(a)
			resp := a.preloaded(d.browser, func(c *call) {
				c.ok(change(c))
				c.RequireLogin(nil)(okHandler).ServeHTTP(c.w, c.r)
			})
			assert.Equal(t, want, resp.status)
			assert.NotContains(t, a.listIDs("alice"), d.id)
		}
	})
}

func TestABrowserThatHangsUpBeforeItsKeyIsStoredKeepsAnOrdinarySession(t *testing.T) {
	for _, during := range []string{"", "Get", "Update"} {
		binding(t, "during "+during, func(t *testing.T, a *app) {
			d := a.offered("alice")
			ctx, hangUp := context.WithCancel(t.Context())
			defer hangUp()
			a.takeEvents()
			a.store.takeCalls()
			a.store.before(during, hangUp)
			if during == "" {
				hangUp()
			}
			_, jwt := d.key.Accept(d.offer)
			r := httptest.NewRequestWithContext(ctx, http.MethodPost, d.path, nil)
			r.Header.Set("Secure-Session-Response", jwt)
			a.Middleware(okHandler).ServeHTTP(httptest.NewRecorder(), r)
			assert.Equal(t, during == "Update", slices.Contains(a.store.takeCalls(), "Update"))
			a.expectEvents()

			time.Sleep(proofLife)
			assert.Equal(t, "alice", a.user(d.withoutProof()))
		})
	}
}
