package model

import (
	"flag"
	"os"
	"strconv"
	"testing"

	"github.com/session/session/internal/devicekey"
	"github.com/stretchr/testify/assert"
	"go.uber.org/goleak"
	"pgregory.net/rapid"
)

const defaultHistories = 320

func TestMain(m *testing.M) {
	if os.Getenv("RAPID_CHECKS") == "" {
		// The command line is parsed later, and so overrides this.
		if err := flag.Set("rapid.checks", strconv.Itoa(defaultHistories)); err != nil {
			panic(err)
		}
	}
	goleak.VerifyTestMain(m)
}

func TestNoHistoryBreaksAPromise(t *testing.T) {
	var histories, calls int
	reached := map[*situation]int{}
	ownersKey, thiefsKey := devicekey.New(t), devicekey.New(t)
	rapid.Check(t, func(t *rapid.T) {
		rapid.SyncTest(t, func(t *rapid.T) {
			w := newWorld(t, &ownersKey, &thiefsKey)
			defer w.stop()
			for _, b := range w.browsers {
				w.arrive(b)
			}
			if rapid.Bool().Draw(t, "begins in a deploy") {
				w.deploy()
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
	for i, s := range situations {
		if i == 0 || situations[i-1].area != s.area {
			t.Log(s.area)
		}
		t.Logf("%7d histories: %s", reached[s], s.text)
		if histories >= s.needs {
			assert.Positive(t, reached[s], "the moves no longer reach this: %s: %s", s.area, s.text)
		}
	}
}
