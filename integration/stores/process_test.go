//go:build linux

package stores

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
)

// backendEnv makes the test below serve an app on that backend instead.
const backendEnv = "SESSION_TEST_BACKEND"

func TestTwoProcessesShareSessions(t *testing.T) {
	if encoded := os.Getenv(backendEnv); encoded != "" {
		serveUntilStdinCloses(t, encoded)
		return
	}
	eachStore(t, func(t *testing.T, b backend) {
		first, killFirst := startProcess(t, b, "Asia/Tokyo")
		second, _ := startProcess(t, b, "America/Los_Angeles")

		for _, out := range []*app{first, second} {
			cookie, _ := first.login("alice")
			assert.Equal(t, "alice", second.user(cookie))
			out.do(cookie, "/logout")
			assert.Empty(t, first.user(cookie)+second.user(cookie))
		}

		cookie, _ := second.login("alice")
		start := time.Now()
		parallel(64, func(i int) { []*app{first, second}[i%2].do(cookie, "/add") })
		t.Log("the last writer took", time.Since(start))

		killFirst()
		third, _ := startProcess(t, b, "UTC")
		assert.Equal(t, "alice64", third.do(cookie, "/user/count").body)
	})
}

func startProcess(t *testing.T, b backend, zone string) (a *app, kill func()) {
	encoded, err := json.Marshal(b)
	require.NoError(t, err)
	cmd := exec.Command(os.Args[0], "-test.run=^TestTwoProcessesShareSessions$")
	cmd.Env = append(os.Environ(), backendEnv+"="+string(encoded), "TZ="+zone, "GORACE=halt_on_error=1")
	cmd.Stderr = os.Stderr
	_, err = cmd.StdinPipe()
	require.NoError(t, err)
	stdout, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	kill = func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	}
	t.Cleanup(kill)

	output := bufio.NewReader(stdout)
	url, _ := output.ReadString('\n')
	if !strings.HasPrefix(url, "http://") {
		rest, _ := io.ReadAll(output)
		t.Fatalf("the app did not start:\n%s%s", url, rest)
	}
	return &app{t: t, url: strings.TrimSpace(url)}, kill
}

func serveUntilStdinCloses(t *testing.T, encoded string) {
	var b backend
	require.NoError(t, json.Unmarshal([]byte(encoded), &b))
	fmt.Println(newApp(t, b.open(t), session.Config{}).url)
	_, _ = io.Copy(io.Discard, os.Stdin)
}
