package main

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/session/session"
	"github.com/session/session/sessiontest"
)

func newTestSessions(t *testing.T) *session.Manager {
	sessions, err := session.New(session.Config{})
	if err != nil {
		t.Fatal(err)
	}
	return sessions
}

func seesReports(handler http.Handler, cookies []*http.Cookie) bool {
	r, w := httptest.NewRequest("GET", "https://example.com/reports", nil), httptest.NewRecorder()
	for _, cookie := range cookies {
		r.AddCookie(cookie)
	}
	handler.ServeHTTP(w, r)
	return w.Code == http.StatusOK
}

func TestOnlyAUserSeesTheReports(t *testing.T) {
	sessions := newTestSessions(t)
	handler := newHandler(sessions)
	if seesReports(handler, nil) {
		t.Error("a guest sees the reports")
	}
	if !seesReports(handler, sessiontest.Login(t, sessions, "42")) {
		t.Error("a user does not see the reports")
	}
}

func TestOnlyARememberedLoginLastsAWeek(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		handler := newHandler(newTestSessions(t))
		logIn := func(form string) []*http.Cookie {
			r, w := httptest.NewRequest("POST", "https://example.com/login", strings.NewReader(form)), httptest.NewRecorder()
			r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
			handler.ServeHTTP(w, r)
			return w.Result().Cookies()
		}
		ordinary := logIn("name=alice&password=wonderland")
		remembered := logIn("name=alice&password=wonderland&remember=on")

		time.Sleep(7 * 24 * time.Hour) // which takes no time in synctest

		if seesReports(handler, ordinary) {
			t.Error("an ordinary login lasts a week")
		}
		if !seesReports(handler, remembered) {
			t.Error("a remembered login does not last a week")
		}
	})
}
