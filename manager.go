package session

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"sync/atomic"
	"time"
)

// A Manager issues and checks sessions. Make one with [New] when the app
// starts. It is safe for concurrent use, and has nothing to close.
type Manager struct {
	cfg         Config // with its defaults, and without its keys
	tokenCookie *cookie
	loginCookie *cookie // nil without LoginSecret

	warnedInsecure atomic.Bool
	announced      recentIDs
}

// New returns a Manager. It copies and checks all of cfg, and an error names
// the field and the fix.
func New(cfg Config) (*Manager, error) {
	cfg, err := cfg.withDefaults()
	if err != nil {
		return nil, err
	}
	template, err := cfg.Cookie.template()
	if err != nil {
		return nil, err
	}
	m := &Manager{cfg: cfg, tokenCookie: newCookie(template, cfg.SigningKeys)}
	if cfg.LoginSecret {
		template.Name += loginCookieSuffix
		m.loginCookie = newCookie(template, cfg.SigningKeys)
	}
	m.cfg.SigningKeys = nil
	return m, nil
}

// Format implements [fmt.Formatter], so that no verb prints a signing key.
func (m *Manager) Format(f fmt.State, _ rune) { _, _ = io.WriteString(f, "session.Manager") }

func (m *Manager) log(ctx context.Context, level slog.Level, msg string, args ...any) {
	logger := m.cfg.Logger
	if logger == nil {
		logger = slog.Default()
	}
	logger.Log(ctx, level, msg, args...)
}

// idleTimeout returns r's idle timeout, which is negative if it has none.
func (m *Manager) idleTimeout(r *record) time.Duration {
	if r.kind == kindRemembered {
		return -1
	}
	return m.cfg.IdleTimeout
}

// markActive notes in r that it was used at now.
func (m *Manager) markActive(r *record, now time.Time) {
	// Another instance's clock may be ahead of ours.
	r.lastSeen = max(r.lastSeen, now.UnixNano())
	r.ExpiresAt = r.Deadline
	if idle := m.idleTimeout(r); idle > 0 {
		r.expireBy(time.Unix(0, r.lastSeen).Add(idle))
	}
}

// activityDue reports whether a load at now is worth a write to r.
func (m *Manager) activityDue(r *record, now time.Time) bool {
	every := time.Minute
	if idle := m.idleTimeout(r); idle > 0 {
		every = idle / 30
	}
	return time.Duration(now.UnixNano()-r.lastSeen) >= every
}
