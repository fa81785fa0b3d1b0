package model

import (
	"flag"
	"os"
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"go.uber.org/goleak"
	"pgregory.net/rapid"
)

// defaultHistories misses the rarest situation in about one run in a million.
const defaultHistories = 500

func TestMain(m *testing.M) {
	if os.Getenv("RAPID_CHECKS") == "" {
		// The command line is parsed later, and so overrides this.
		if err := flag.Set("rapid.checks", strconv.Itoa(defaultHistories)); err != nil {
			panic(err)
		}
	}
	goleak.VerifyTestMain(m)
}

func TestNoHistoryRevivesATokenLeaksAValueOrLosesAWrite(t *testing.T) {
	var histories, calls int
	reached := map[situation]int{}
	rapid.Check(t, func(t *rapid.T) {
		rapid.SyncTest(t, func(t *rapid.T) {
			w := newWorld(t)
			defer w.stop()
			for _, b := range w.browsers {
				w.arrive(b)
			}
			t.Repeat(map[string]func(*rapid.T){"move": func(*rapid.T) { w.move() }})
			w.settle()

			histories++
			calls += w.calls
			for s := range w.reached {
				reached[s]++
			}
		})
	})

	t.Logf("%d histories, %d store calls", histories, calls)
	for _, s := range situations {
		t.Logf("%7d histories: %s", reached[s], s)
		if histories >= defaultHistories {
			assert.Positive(t, reached[s], "the moves no longer reach this: %s", s)
		}
	}
}

// A situation is something hard that the histories are meant to contain.
type situation string

const (
	conflict        situation = "a write lost a race"
	incrementRerun  situation = "an Update ran its function again"
	writeRefused    situation = "the store failed before a write"
	answerLost      situation = "the answer to a write was lost"
	storeTimedOut   situation = "an operation ran past StoreTimeout"
	markerMet       situation = "a request came with a token that a login had just replaced"
	renewedMet      situation = "a request came with a token that Renew had just replaced"
	expiredMet      situation = "a request came with the token of an expired session"
	deadMet         situation = "a request came with any other dead token"
	endedInFlight   situation = "a session ended under a request that then tried to write"
	expiredInFlight situation = "a session expired under a request that then tried to write"
	stolenOpened    situation = "a stolen cookie opened a session"
	stolenRefused   situation = "a stolen cookie had died"
	valueCarried    situation = "a login carried a value"
	carryRefused    situation = "a login asked to carry another user's value"
	loginWithheld   situation = "a login was taken back"
	valuePopped     situation = "a Pop got a value"
	sessionRevoked  situation = "a revocation ended a live session"
	cookieOvertaken situation = "a cookie reached the jar after a later one"
)

var situations = []situation{
	conflict, incrementRerun, writeRefused, answerLost, storeTimedOut,
	markerMet, renewedMet, expiredMet, deadMet, endedInFlight, expiredInFlight,
	stolenOpened, stolenRefused, valueCarried, carryRefused, loginWithheld,
	valuePopped, sessionRevoked, cookieOvertaken,
}
