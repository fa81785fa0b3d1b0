//go:build format2

package main

import (
	"context"
	"flag"
	"fmt"
	"time"

	"github.com/session/session"
)

// This uses the API of v0.2.0.
func init() {
	flag.Func("bind", `bind devices, with "plain" or "sealed" records`, func(mode string) error {
		config.BindDevices = true
		if mode == "sealed" {
			config.Encryption = session.EncryptionRequired
		}
		return nil
	})
	actions["/options"] = func(ctx context.Context, m *session.Manager) (string, error) {
		return "", m.RegenerateOnLogin(ctx, "alice", session.Label("sid"), session.AuthTime(time.Now().Add(-time.Hour)),
			session.Remember(48*time.Hour), session.Idle(2*time.Hour), session.Until(time.Now().Add(24*time.Hour)))
	}
	actions["/info"] = func(ctx context.Context, m *session.Manager) (string, error) {
		s, err := m.Load(ctx)
		if err != nil {
			return "", err
		}
		info := s.Info()
		return fmt.Sprintf("label=%s bound=%t proved=%v ago idle=%v", info.Label, info.Bound,
			info.CreatedAt.Sub(info.AuthTime).Round(time.Hour), info.ExpiresAt.Sub(info.LastSeenAt).Round(time.Hour)), nil
	}
}
