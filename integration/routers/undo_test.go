package routers_test

import (
	"context"

	"github.com/session/session"
)

// undoFailedLogin runs a handler inside Preload. If that logs in and then fails, it logs out.
func undoFailedLogin(ctx context.Context, sessions *session.Manager, handler func() error) error {
	s := sessions.From(ctx)
	before := s.Info().ID
	err := handler()
	if err != nil && s.UserID() != "" && s.Info().ID != before {
		_ = sessions.Logout(ctx) // if it fails, it withdraws the login
	}
	return err
}
