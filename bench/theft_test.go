package main

import (
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/session/session"
	"github.com/session/session/internal/devicekey"
)

// BenchmarkReadTracked compares our read from a known client, with TrackClients on.
func BenchmarkReadTracked(b *testing.B) {
	for _, lib := range libraries {
		b.Run(lib.name, func(b *testing.B) {
			b.ReportAllocs()
			c := lib.start()
			if lib.name == ours {
				c = newHTTPCaller(ourHandler(newManager(session.Config{TrackClients: true})))
			}
			takeTurns(b, c, pathRead, logInMany(b, c, 1))
		})
	}
}

// These compare our read of bound, sealed sessions with the peers' plain one.
func BenchmarkReadGuarded(b *testing.B)      { benchmarkGuarded(b, 1) }
func BenchmarkReadGuarded10000(b *testing.B) { benchmarkGuarded(b, 10_000) }

func benchmarkGuarded(b *testing.B, sessions int) {
	for _, lib := range libraries {
		b.Run(lib.name, func(b *testing.B) {
			b.ReportAllocs()
			c, logIn := lib.start(), logIn
			if lib.name == ours {
				c = newHTTPCaller(ourHandler(newManager(session.Config{BindDevices: true, Encryption: session.EncryptionRequired})))
				logIn = logInAndBind
			}
			cookies := make([]string, sessions)
			for i := range cookies {
				cookies[i] = logIn(b, c)
				mustCall(b, c, pathRead, cookies[i]) // they are returning visitors
			}
			takeTurns(b, c, pathRead, cookies)
		})
	}
}

func logInAndBind(b testing.TB, ours caller) string {
	c := ours.(*httpCaller)
	token := logIn(b, c)
	path, jwt := devicekey.New(b).Accept(c.header.Get("Secure-Session-Registration"))
	w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, path, nil)
	r.Header.Set("Secure-Session-Response", jwt)
	if c.handler.ServeHTTP(w, r); w.Code != http.StatusOK || c.call(pathRead, token) {
		b.Fatal("the session is not bound")
	}
	proof := w.Result().Cookies()[0]
	return token + "; " + proof.Name + "=" + proof.Value
}
