//go:build linux

package release

import (
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// Activity is due after a thirtieth of the idle timeout.
const (
	idleTimeout = time.Minute
	pause       = idleTimeout / 30
)

// shareTraffic runs four instances on one store: the release and this code, each with and
// without Batch. There is a user for each way from one instance to another, so that every
// rolling deploy and every rollback is among them, and all the users are busy at once.
func shareTraffic(t *testing.T, old, current, store string) {
	var instances []string
	for _, flags := range [][]string{{"-idle", idleTimeout.String()}, {"-idle", idleTimeout.String(), "-batch"}} {
		instances = append(instances, start(t, old, store, flags...), start(t, current, store, flags...))
	}
	var users sync.WaitGroup
	for i, from := range instances {
		for j, to := range instances {
			// A subtest with Parallel would wait for a core, and these must overlap.
			users.Go(func() {
				user := fmt.Sprintf("user%dto%d", i, j)
				t.Run(user, func(t *testing.T) { move(t, user, from, to) })
			})
		}
	}
	users.Wait()
}

// move has a user log in at one instance and go on at both. Each answer names the user,
// and the count shows that no write was lost or applied twice.
func move(t *testing.T, user, from, to string) {
	b, count := newBrowser(t), 0
	look := func(at string) {
		t.Helper()
		b.expect(at+"/look", fmt.Sprint(user, " ", count))
	}
	writeAtBoth := func() {
		t.Helper()
		var requests sync.WaitGroup
		for _, at := range []string{from, to, from, to} {
			count++
			requests.Go(func() { assert.Regexp(t, "^"+user+` \d+ false$`, b.At(at).Get("/").Text) })
		}
		requests.Wait()
		look(from)
		look(to)
	}

	b.expect(from+"/login?"+user, "")
	writeAtBoth()

	// A click after a pause writes only its activity, which the other instance must see.
	time.Sleep(pause)
	clicked := time.Now()
	look(to)
	for giveUp := clicked.Add(idleTimeout / 2); ; time.Sleep(20 * time.Millisecond) {
		seen, err := time.Parse(time.RFC3339Nano, newBrowser(t).At(from).Get("/seen?"+user).Text)
		require.NoError(t, err)
		if !seen.Before(clicked) {
			break
		}
		require.True(t, time.Now().Before(giveUp), "the activity was never stored")
	}

	// That write may also meet the other instance's.
	time.Sleep(pause)
	look(from)
	writeAtBoth()

	b.expect(to+"/renew", "")
	writeAtBoth()
	b.expect(to+"/login?"+user, "")
	writeAtBoth()

	copied := b.copy()
	b.expect(from+"/logout", "")
	copied.expect(to+"/look", " 0")
}
