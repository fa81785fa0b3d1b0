package main

import (
	"testing"

	"github.com/session/session"
)

func forEachLibrary(b *testing.B, f func(b *testing.B, start func() caller)) {
	for _, lib := range libraries {
		b.Run(lib.name, func(b *testing.B) {
			b.ReportAllocs()
			f(b, lib.start)
		})
	}
}

// takeTurns times requests with each of cookies in turn.
func takeTurns(b *testing.B, c caller, path string, cookies []string) {
	for i := 0; b.Loop(); i++ {
		mustCall(b, c, path, cookies[i%len(cookies)])
	}
}

func benchmarkTurns(b *testing.B, path string, sessions int) {
	forEachLibrary(b, func(b *testing.B, start func() caller) {
		c := start()
		cookies := logInMany(b, c, sessions)
		for _, cookie := range cookies { // they are returning visitors
			mustCall(b, c, pathRead, cookie)
		}
		takeTurns(b, c, path, cookies)
	})
}

func BenchmarkRead(b *testing.B)      { benchmarkTurns(b, pathRead, 1) }
func BenchmarkRead10000(b *testing.B) { benchmarkTurns(b, pathRead, 10_000) }
func BenchmarkUntouched(b *testing.B) { benchmarkTurns(b, pathIgnore, 1) }

// BenchmarkReadFirstSeen reads with cookies whose signature this manager has not checked before.
func BenchmarkReadFirstSeen(b *testing.B) {
	const sessions = 10_000
	b.Run(ours, func(b *testing.B) {
		b.ReportAllocs()
		cfg := session.Config{Store: session.NewMemoryStore(session.MemoryConfig{}), SigningKeys: [][]byte{signingKey}}
		c := newHTTPCaller(ourHandler(newManager(cfg)))
		cookies := logInMany(b, c, sessions)
		for i := 0; b.Loop(); i++ {
			if i%sessions == 0 {
				c.handler = ourHandler(newManager(cfg))
			}
			mustCall(b, c, pathRead, cookies[i%sessions])
		}
	})
	b.Run("scs", func(b *testing.B) {
		b.ReportAllocs()
		c := newHTTPCaller(scsHandler(newSCS()))
		takeTurns(b, c, pathRead, logInMany(b, c, sessions))
	})
}

func BenchmarkWrite(b *testing.B) {
	forEachLibrary(b, func(b *testing.B, start func() caller) {
		c := start()
		cookies := logIn(b, c)
		for b.Loop() {
			mustCall(b, c, pathWrite, cookies)
		}
		mustCall(b, c, pathCheck, nextCookies(c, cookies))
	})
}

func BenchmarkLogin(b *testing.B)     { benchmarkLogin(b, pathLogin) }
func BenchmarkLoginWith(b *testing.B) { benchmarkLogin(b, pathWith) }

func benchmarkLogin(b *testing.B, path string) {
	forEachLibrary(b, func(b *testing.B, start func() caller) {
		c := start()
		for i := 1; b.Loop(); i++ {
			if i%400_000 == 0 {
				c = start() // before a MemoryStore is full
			}
			mustCall(b, c, path, otherCookie)
		}
		mustCall(b, c, pathRead, nextCookies(c, ""))
	})
}
