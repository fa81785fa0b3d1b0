//go:build latest

package main

import (
	"context"
	"flag"
	"fmt"
	"time"

	_ "github.com/go-sql-driver/mysql"
	_ "modernc.org/sqlite"

	"github.com/session/session"
)

// This uses the API of v0.3.0.
func init() {
	const notices session.Flash[string] = "notices"
	config.TrackClients = true
	flag.BoolFunc("batch", "turn on the store's Batch", func(string) error {
		redisConfig.Batch, sqlConfig.Batch = true, true
		return nil
	})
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
