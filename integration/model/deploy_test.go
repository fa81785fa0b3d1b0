package model

import (
	"bytes"
	"context"
	"log/slog"
	"net/http"
	"time"

	"github.com/session/session"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

const (
	shortTimeout = 5 * time.Second
	longTimeout  = 1000*time.Hour + tick/2
)

var (
	idleTimeouts = []time.Duration{100 * time.Second, 4000 * time.Second, 100 * time.Second, -1}
	lifetimes    = []time.Duration{2500 * time.Second, 250 * time.Second}
	guestTimes   = []time.Duration{0, 600 * time.Second, 0}
	signingKeys  = [][]byte{bytes.Repeat([]byte("k"), 32), bytes.Repeat([]byte("n"), 32)}
)

// settings are the parts of Config that histories vary.
type settings struct {
	IdleTimeout, Lifetime, StoreTimeout    time.Duration
	RememberGuests                         time.Duration
	MaxPerUser                             int
	LoginSecret, BindDevices, TrackClients bool
	Encryption                             session.Encryption
	ClientIP                               proxy
	rotated                                bool // the second signing key comes first
}

func drawSettings(t *rapid.T) settings {
	s := settings{
		IdleTimeout:    pick(t, "IdleTimeout", idleTimeouts...),
		Lifetime:       pick(t, "Lifetime", lifetimes...),
		StoreTimeout:   pick(t, "StoreTimeout", longTimeout, longTimeout, shortTimeout),
		MaxPerUser:     pick(t, "MaxPerUser", 0, 0, 2, 1),
		LoginSecret:    pick(t, "LoginSecret", false, true, false),
		BindDevices:    pick(t, "BindDevices", false, true),
		TrackClients:   pick(t, "TrackClients", true, false),
		ClientIP:       pick(t, "ClientIP", proxies...),
		RememberGuests: pick(t, "RememberGuests", guestTimes...),
		Encryption:     pick(t, "Encryption", session.EncryptionOff, session.EncryptionPreferred, session.EncryptionRequired),
	}
	if s.BindDevices && pick(t, "sessions outlast a proof", true, true, false) {
		s.IdleTimeout, s.Lifetime = 4000*time.Second, 2500*time.Second
	}
	return s
}

// An instance is one process of the app.
type instance struct {
	*session.Manager
	settings
	troubled *modelSession // the last whose activity it has failed to write
}

func (w *world) newInstance(s settings) *instance {
	ring := signingKeys
	if s.rotated {
		ring = [][]byte{signingKeys[1], signingKeys[0]}
	}
	m, err := session.New(session.Config{
		Store:          w.store,
		SigningKeys:    ring,
		IdleTimeout:    s.IdleTimeout,
		Lifetime:       s.Lifetime,
		StoreTimeout:   s.StoreTimeout,
		MaxPerUser:     s.MaxPerUser,
		LoginSecret:    s.LoginSecret,
		BindDevices:    s.BindDevices,
		TrackClients:   s.TrackClients,
		ClientIP:       s.ClientIP.clientIP(),
		RememberGuests: s.RememberGuests,
		Encryption:     s.Encryption,
		DevicePath:     devicePath,
		Passive:        func(r *http.Request) bool { return r.Header.Get(passiveHeader) != "" },
		OnEvent:        w.onEvent,
		Logger:         slog.New(slog.DiscardHandler),
	})
	require.NoError(w.t, err)
	return &instance{Manager: m, settings: s}
}

func (w *world) drawInstance() *instance {
	return w.instances[index(w.t, "instance", len(w.instances))]
}

// deploy replaces one instance, with the other's settings or a change to them.
// The old one finishes the requests that it has.
func (w *world) deploy() {
	i := index(w.t, "replaced instance", len(w.instances))
	s := w.instances[1-i].settings
	switch pick(w.t, "change", "Encryption", "IdleTimeout", "LoginSecret", "none", "BindDevices", "rollback", "keys", "MaxPerUser",
		"TrackClients", "RememberGuests", "ClientIP", "Lifetime") {
	case "Encryption":
		// A hasty deploy requires it while plain records still live.
		s.Encryption = min(s.Encryption+pick[session.Encryption](w.t, "steps", 1, 2, 1), session.EncryptionRequired)
	case "rollback":
		s.Encryption = max(s.Encryption, session.EncryptionPreferred) - 1
	case "IdleTimeout":
		s.IdleTimeout = pick(w.t, "IdleTimeout", idleTimeouts...)
	case "Lifetime":
		s.Lifetime = pick(w.t, "Lifetime", lifetimes...)
	case "LoginSecret":
		s.LoginSecret = !s.LoginSecret
	case "BindDevices":
		s.BindDevices = !s.BindDevices
	case "TrackClients":
		s.TrackClients = !s.TrackClients
	case "RememberGuests":
		s.RememberGuests = pick(w.t, "RememberGuests", guestTimes...)
	case "ClientIP":
		s.ClientIP = pick(w.t, "ClientIP", proxies...)
	case "keys":
		s.rotated = !s.rotated
	case "MaxPerUser":
		s.MaxPerUser = (s.MaxPerUser + 1) % 3
	}
	w.t.Logf("deploy %+v", s)
	w.instances[i] = w.newInstance(s)
	w.unaudited = append(w.unaudited, w.sessions...)
	w.verify()
}

// reads reports whether the instance accepts s's record.
func (in *instance) reads(s *modelSession) bool {
	return !s.edited && (s.sealed || in.Encryption != session.EncryptionRequired)
}

// mayHaveRefused reports whether some version of s's record was corrupt to the instance.
func (in *instance) mayHaveRefused(s *modelSession) bool {
	return s.edited || s.everPlain && in.Encryption == session.EncryptionRequired
}

// noteBytes checks what a copy of the store would show of a write.
func (w *world) noteBytes(in *instance, s *modelSession, data []byte) {
	seals := in.Encryption != session.EncryptionOff
	w.reachIf(seals && s.everPlain, plainSealed)
	w.reachIf(!seals && s.sealed, sealedUnsealed)
	s.sealed, s.everPlain = seals, s.everPlain || !seals

	for _, text := range [...]string{`"Stamp":`, flashPrefix, labelPrefix, userAgentPrefix, s.client.ip, s.elsewhere.ip} {
		if seals && text != "" && bytes.Contains(data, []byte(text)) {
			w.failf("a record that should be sealed shows %s", text)
		}
	}
	if !seals && !s.newOption && s.device == nil && data[0] != 1 {
		w.failf("a session that uses nothing new is in format %d, which v0.1.0 cannot read", data[0])
	}
}

// editStore changes a sealed record behind the managers' backs.
func (w *world) editStore() {
	if len(w.sessions) == 0 {
		return
	}
	s := latest(w.t, "session's age", w.sessions)
	if !s.sealed || !s.live() {
		return
	}
	switch r := &s.record; pick(w.t, "edited field", "UserID", "ExpiresAt", "Deadline") {
	case "UserID":
		r.UserID = "mallory"
	case "ExpiresAt":
		r.ExpiresAt = r.ExpiresAt.Add(-time.Millisecond)
	case "Deadline":
		r.Deadline = r.Deadline.Add(time.Hour)
	}
	s.edited, s.record.Version = true, s.record.Version%(1<<53)+1
	require.NoError(w.t, w.store.real.Delete(context.Background(), s.record.ID))
	require.NoError(w.t, w.store.real.Create(context.Background(), s.record))
	w.unaudited = append(w.unaudited, s)
	w.verify()
}
