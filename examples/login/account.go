package main

import (
	"errors"
	"net/http"

	"github.com/session/session"
)

func (a *app) showAccount(w http.ResponseWriter, r *http.Request, s *session.Session) error {
	devices, err := a.sessions.List(r.Context(), s.UserID())
	if err != nil {
		return err
	}
	return render(w, s, http.StatusOK, "account.html", page{Devices: devices})
}

func (a *app) endDevice(w http.ResponseWriter, r *http.Request, s *session.Session) error {
	// The ID comes from the client. Revoke ends it only if it is this user's.
	err := a.sessions.Revoke(r.Context(), s.UserID(), r.PostFormValue("id"))
	if errors.Is(err, session.ErrNotFound) {
		redirect(w, r, s, "/account", "That device is not logged in.")
		return nil
	}
	if err != nil {
		return err
	}
	redirect(w, r, s, "/account", "That device is now logged out.")
	return nil
}

func (a *app) endOtherDevices(w http.ResponseWriter, r *http.Request, s *session.Session) error {
	if err := a.sessions.RevokeUser(r.Context(), s.UserID(), s.Info().ID); err != nil {
		return err
	}
	redirect(w, r, s, "/account", "All other devices are now logged out.")
	return nil
}
