//go:build latest

package main

import (
	"context"
	"fmt"
	"time"

	"github.com/session/session"
)

// This uses the API that came after dfbad5b.
func init() {
	const notices session.Flash[string] = "notices"
	config.TrackClients = true
	withSession := func(path string, f func(*session.Session) string) {
		actions[path] = func(ctx context.Context, m *session.Manager) (string, error) {
			s, err := m.Load(ctx)
			if err != nil {
				return "", err
			}
			return f(s), nil
		}
	}
	withSession("/add", func(s *session.Session) string {
		notices.Add(s, "z")
		notices.Add(s, "a")
		return ""
	})
	withSession("/take", func(s *session.Session) string { return fmt.Sprint(notices.Take(s)) })
	withSession("/elsewhere", func(s *session.Session) string { return s.Info().Elsewhere.UserAgent })
	actions["/until"] = func(ctx context.Context, m *session.Manager) (string, error) {
		return "", m.RegenerateOnLogin(ctx, "alice", session.Until(time.Now().Add(10*time.Minute)))
	}
	actions["/reauth"] = func(ctx context.Context, m *session.Manager) (string, error) {
		if err := m.RegenerateOnLogin(ctx, "alice", session.Reauth()); err != nil {
			return "", err
		}
		return time.Until(m.From(ctx).Info().ExpiresAt).Round(10 * time.Minute).String(), nil
	}
}
