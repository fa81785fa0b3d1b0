package session

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/session/session/internal/device"
	"github.com/session/session/internal/format"
	"github.com/session/session/internal/quietlog"
)

// A Manager issues and checks sessions. Make one with [New] when the app
// starts. It is safe for concurrent use, and has nothing to close.
type Manager struct {
	cfg         Config // with its defaults, and without its keys
	tokenCookie *cookie
	loginCookie *cookie // nil without LoginSecret
	binder      *device.Binder
	keyring     *format.Keyring

	backlog     backlog
	quietLog    *quietlog.Log
	ended       recentIDs // the sessions whose end OnEvent has been told of
	warned      [warningCount]atomic.Bool
	warnedTypes sync.Map // those whose lost field has been logged
}

// New returns a Manager. It copies and checks all of cfg, and an error names
// the field and the fix. A setting that works but looks like a mistake is logged.
func New(cfg Config) (*Manager, error) {
	given := cfg
	cfg, err := cfg.withDefaults()
	if err != nil {
		return nil, err
	}
	template, err := cfg.Cookie.template()
	if err != nil {
		return nil, err
	}
	binder, err := device.New(cfg.SigningKeys, template, cfg.DevicePath)
	if err != nil {
		return nil, err
	}
	if path, clean := binder.Endpoint(); !clean && (cfg.DevicePath != "" || cfg.BindDevices) {
		return nil, configError("DevicePath", "%q is not a clean, percent-encoded path; use one like /auth/device", path)
	}
	keyring, err := format.NewKeyring(cfg.SigningKeys)
	if err != nil {
		return nil, err
	}
	m := &Manager{cfg: cfg, tokenCookie: newCookie(template, cfg.SigningKeys), binder: binder, keyring: &keyring}
	m.backlog, m.quietLog = backlog{m: m, debts: map[string]*debt{}}, quietlog.New(cfg.Logger)
	if cfg.LoginSecret {
		template.Name += loginCookieSuffix
		m.loginCookie = newCookie(template, cfg.SigningKeys)
	}
	m.cfg.SigningKeys = nil
	m.checkConfig(&given)
	return m, nil
}

// CookieName returns the session cookie's name as it is sent, with its prefix. A visitor
// who has that cookie and no stored session had one that has ended.
func (m *Manager) CookieName() string { return m.tokenCookie.template.Name }

// Format implements [fmt.Formatter], so that no verb prints a signing key.
func (m *Manager) Format(f fmt.State, _ rune) { _, _ = io.WriteString(f, "session.Manager") }

func (m *Manager) log(ctx context.Context, level slog.Level, msg string, args ...any) {
	logger := m.cfg.Logger
	if logger == nil {
		logger = slog.Default()
	}
	logger.Log(ctx, level, msg, args...)
}
