package main

import (
	"crypto/rand"
	"encoding/base64"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/integration/internal/exampleapp"
	"github.com/session/session/integration/internal/manual"
	"github.com/session/session/integration/testserver"
	"github.com/session/session/internal/devicekey"
)

const (
	english  = "../../README.md"
	japanese = "../../README.ja.md"

	newCall = "session.New(session.Config{})"
)

// files returns the README's three Go files, as a reader would copy them.
func files(t *testing.T) (program, pages, redisSetUp string) {
	blocks := manual.Blocks(t, english, "go")
	require.Len(t, blocks, 3)
	return blocks[0], blocks[1], blocks[2]
}

func newJar(t *testing.T) string { return filepath.Join(t.TempDir(), "jar") }

func newKey() string {
	key := make([]byte, 32)
	_, _ = rand.Read(key) // it never fails
	return base64.StdEncoding.EncodeToString(key)
}

// runCurlCommands runs the page's curl commands that name one of the paths. Each must
// print what its comment says, or nothing if it has none.
func runCurlCommands(t *testing.T, page, url, paths string) {
	t.Helper()
	commands := regexp.MustCompile(`(?m)^curl (.*/(?:`+paths+`)) *(?:# (.*))?$`).FindAllStringSubmatch(manual.Read(t, page), -1)
	require.NotEmpty(t, commands)
	jar := newJar(t)
	for _, command := range commands {
		args, usesJar := strings.CutPrefix(command[1], "-b jar -c jar ") // which Curl adds
		require.True(t, usesJar, command[0])
		got := exampleapp.Curl(t, jar, strings.Fields(manual.Replace(t, args, "http://localhost:8080", url))...)
		assert.Equal(t, command[2], strings.TrimSpace(got), command[0])
	}
}

func TestTheReadmeHasTheCodeOfThisFolder(t *testing.T) {
	program, pages, redisSetUp := files(t)
	assert.Contains(t, manual.Read(t, "main.go"), program)
	assert.Contains(t, manual.Read(t, "pages.go"), pages)
	assert.Contains(t, manual.Read(t, "sessions.go"), redisSetUp)
	assert.Equal(t, []string{program, pages}, manual.Blocks(t, japanese, "go"))
}

func TestTheProgramLogsInAndOut(t *testing.T) {
	t.Parallel()
	program, _, _ := files(t)
	url, stop := manual.Build(t, program).Start(t)
	runCurlCommands(t, english, url, "login|account|logout")
	runCurlCommands(t, japanese, url, "login|account|logout")

	jar := newJar(t)
	assert.Equal(t, "wrong password\n", exampleapp.Curl(t, jar, "-d", "password=guess", url+"/login"))
	assert.Contains(t, exampleapp.Curl(t, jar, "-i", "-H", "Sec-Fetch-Site: cross-site", "-d", "password=wonderland", url+"/login"), "403 Forbidden")
	assert.Equal(t, "Unauthorized\n", exampleapp.Curl(t, jar, url+"/account"))
	assert.Empty(t, stop(), "the log")
}

func TestTheProgramBindsADeviceWithOnlyTheSwitchAdded(t *testing.T) {
	t.Parallel()
	program, _, _ := files(t)
	url, _ := manual.Build(t, manual.Replace(t, program, newCall, "session.New(session.Config{BindDevices: true})")).Start(t)
	runCurlCommands(t, english, url, "login|account|logout") // curl does not bind

	jar := newJar(t)
	login := exampleapp.Curl(t, jar, "-i", "-d", "password=wonderland", url+"/login")
	offer := regexp.MustCompile(`Secure-Session-Registration: (.*)\r`).FindStringSubmatch(login)
	require.NotNil(t, offer, login)
	path, jwt := devicekey.New(t).Accept(offer[1])
	answer := exampleapp.Curl(t, jar, "-X", "POST", "-H", "Secure-Session-Response: "+jwt, url+path)
	identifier := regexp.MustCompile(`"session_identifier":("[^"]+")`).FindStringSubmatch(answer)
	require.NotNil(t, identifier, answer)
	assert.Equal(t, "Hello, alice\n", exampleapp.Curl(t, jar, url+"/account"))

	// The session's cookie, without the proof that the device keeps fresh.
	cookie := regexp.MustCompile(`__Host-session=[^;]+`).FindString(login)
	require.NotEmpty(t, cookie, login)
	unproven := func(args ...string) string {
		return exampleapp.Curl(t, newJar(t), append(args, "-i", "-H", "Cookie: "+cookie)...)
	}
	assert.Contains(t, unproven(url+"/account"), "401 Unauthorized")

	// A browser that could not refresh its proof can still log out.
	skipped := "Secure-Session-Skipped: server_error;session_identifier=" + identifier[1]
	assert.Contains(t, unproven("-H", skipped, url+"/account"), "503 Service Unavailable")
	assert.Contains(t, unproven("-H", skipped, "-X", "POST", url+"/logout"), "200 OK")
	assert.Equal(t, "Unauthorized\n", exampleapp.Curl(t, jar, url+"/account"))
}

func TestTheThemeIsKeptAndItsMessageIsShownOnce(t *testing.T) {
	sessions, err := session.New(session.Config{})
	require.NoError(t, err)
	defaultMux := http.DefaultServeMux
	http.DefaultServeMux = http.NewServeMux()
	defer func() { http.DefaultServeMux = defaultMux }()
	addPages(sessions)
	server := httptest.NewServer(sessions.Preload(http.DefaultServeMux))
	defer server.Close()
	url := manual.Replace(t, server.URL, "127.0.0.1", "localhost")
	runCurlCommands(t, english, url, "theme")
	runCurlCommands(t, japanese, url, "theme")
}

func TestOnRedisALoginIsSharedAndOutlastsARestartAndAnOutage(t *testing.T) {
	t.Parallel()
	server := testserver.Redis(t, "--requirepass", "secret")
	program, pages, redisSetUp := files(t)
	program = manual.Replace(t, program, newCall, "newSessions()")
	program = manual.Replace(t, program, "\t\"github.com/session/session\"\n", "")
	program = manual.Replace(t, program, "\thandler := ", "\taddPages(sessions)\n\thandler := ")
	app := manual.Build(t, program, pages, redisSetUp)
	key := newKey()
	env := []string{"SESSION_KEYS=" + key, "REDIS_URL=redis://:secret@" + server.Addr}

	jar := newJar(t)
	first, stop := app.Start(t, env...)
	assert.Empty(t, exampleapp.Curl(t, jar, "-d", "password=wonderland", first+"/login"))
	exampleapp.Curl(t, jar, "-X", "POST", first+"/theme")
	assert.Empty(t, stop(), "the log")

	second, _ := app.Start(t, env...)
	third, _ := app.Start(t, append(env, "SESSION_KEYS="+newKey()+" "+key)...) // in a rotation
	assert.Equal(t, "Hello, alice\n", exampleapp.Curl(t, jar, second+"/account"))
	assert.Equal(t, "dark [Saved.]\n", exampleapp.Curl(t, jar, third+"/theme"))

	client := redis.NewClient(&redis.Options{Addr: server.Addr, Password: "secret"})
	defer func() { _ = client.Close() }()
	records, err := client.Keys(t.Context(), "myapp:session:r1:*").Result()
	require.NoError(t, err)
	require.Len(t, records, 1)
	record, err := client.Get(t.Context(), records[0]).Result()
	require.NoError(t, err)
	assert.NotContains(t, record, `"dark"`)

	server.Freeze(t)
	assert.Contains(t, exampleapp.Curl(t, jar, "-i", second+"/account"), "503 Service Unavailable")
	server.Thaw(t)
	assert.Equal(t, "Hello, alice\n", exampleapp.Curl(t, jar, third+"/account"))

	assert.Empty(t, exampleapp.Curl(t, newJar(t), "-b", jar, "-X", "POST", third+"/logout"))
	assert.Equal(t, "Unauthorized\n", exampleapp.Curl(t, jar, second+"/account"))
}

func TestABadSettingIsNamedAndItsPasswordIsNotShown(t *testing.T) {
	redisURL := "redis://" + testserver.Redis(t).Addr
	for _, tc := range []struct{ key, url, want string }{
		{"", redisURL, "SigningKeys is empty"},
		{newKey() + " hunter2", redisURL, "SigningKeys[1] has 7 bytes"},
		{newKey(), "", "REDIS_URL"},
		{newKey(), "redis://:hunter2@localhost:port", "REDIS_URL"},
	} {
		t.Setenv("SESSION_KEYS", tc.key)
		t.Setenv("REDIS_URL", tc.url)
		_, err := newSessions()
		require.ErrorContains(t, err, tc.want)
		assert.NotContains(t, err.Error(), "hunter2")
	}
}
