package example_test

import (
	"crypto/rand"
	"crypto/tls"
	"encoding/base64"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session/integration/internal/exampleapp"
)

func newKey(size int) string {
	key := make([]byte, size)
	_, _ = rand.Read(key)
	return base64.StdEncoding.EncodeToString(key)
}

func TestThePrintedAccountsWorkAtThePrintedURL(t *testing.T) {
	t.Parallel()
	accounts := regexp.MustCompile(`(\w+) / (\w+)`).FindAllStringSubmatch(exampleapp.Start(t, "").Stop(), -1)
	require.Len(t, accounts, 2)

	app := exampleapp.Start(t, "", "-addr", "127.0.0.1:0")
	assert.Regexp(t, `^http://127\.0\.0\.1:[1-9]\d*$`, app.URL)
	for _, account := range accounts {
		page := newJar(t).page(app.URL+"/login", "-d", "user="+account[1]+"&password="+account[2])
		assert.Contains(t, page, "Logged in as "+account[1])
	}
}

func TestTheDefaultAddressIsLoopback(t *testing.T) {
	t.Parallel()
	assert.Contains(t, exampleapp.Refused(t, "", "-no-such-flag"), `(default "localhost:8080")`)
}

func TestTLSServesACertificateForThePrintedHost(t *testing.T) {
	t.Parallel()
	for _, host := range []string{"localhost", "127.0.0.1"} {
		app := exampleapp.Start(t, "", "-tls", "-addr", host+":0")
		addr, ok := strings.CutPrefix(app.URL, "https://")
		require.True(t, ok, app.URL)

		// Fetch the certificate unchecked, then make curl check against it.
		conn, err := tls.Dial("tcp", addr, &tls.Config{InsecureSkipVerify: true})
		require.NoError(t, err)
		cert := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: conn.ConnectionState().PeerCertificates[0].Raw})
		require.NoError(t, conn.Close())
		file := filepath.Join(t.TempDir(), "cert.pem")
		require.NoError(t, os.WriteFile(file, cert, 0o600))

		assert.Contains(t, newJar(t).page(app.URL+"/login", "-d", alice, "--cacert", file), "Logged in as alice")
	}
}

func TestABadStartSaysWhatIsWrongAndShowsNoSecret(t *testing.T) {
	t.Parallel()
	// A port that is taken, by a server that hangs up on everybody.
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer func() { assert.NoError(t, ln.Close()) }()
	go func() {
		for conn, err := ln.Accept(); err == nil; conn, err = ln.Accept() {
			_ = conn.Close()
		}
	}()
	taken := ln.Addr().String()

	const password, forms = "hunter2", "want sqlite:FILE, redis://"
	key := newKey(32)
	for name, tc := range map[string]struct{ key, args, want string }{
		"a stray argument":        {key, "redis://:" + password + "@" + taken, "flags only"},
		"no port":                 {"", "-addr localhost", "-addr must be host:port"},
		"a port in use":           {"", "-addr " + taken, "choose another address with -addr"},
		"no key":                  {"", "-store sqlite:s.db", "openssl rand -base64 32"},
		"a short key":             {newKey(31), "-store sqlite:s.db", "32 or more bytes"},
		"a key that is no base64": {strings.Repeat("?", 44), "-store sqlite:s.db", "base64"},
		"a bad key and no store":  {newKey(8), "", "32 or more bytes"},
		"no file":                 {key, "-store sqlite:", forms},
		"a missing folder":        {key, "-store sqlite:missing/s.db", "-store: "},
		"an unknown store":        {key, "-store mongodb://u:" + password + "@" + taken, forms},
		"a bad escape":            {key, "-store postgres://u:" + password + "%zz@" + taken, forms},
		"a slash in the password": {key, "-store mysql://" + taken + "/" + password + "@" + taken, forms},
		"a bad Redis option":      {key, "-store redis://:" + password + "@" + taken + "?nope=1", forms},
		"a bad Postgres option":   {key, "-store postgres://" + taken + "/db?sslmode=nope&password=" + password, forms},
		"no MySQL database":       {key, "-store mysql://u:" + password + "@" + taken, forms},
		"Redis hangs up":          {key, "-store redis://:" + password + "@" + taken, "-store: "},
		"Postgres hangs up":       {key, "-store postgres://u:" + password + "@" + taken + "/db", "-store: "},
		"MySQL hangs up":          {key, "-store mysql://u:" + password + "@" + taken + "/db", "-store: "},
	} {
		t.Run(name, func(t *testing.T) {
			out := exampleapp.Refused(t, tc.key, strings.Fields(tc.args)...)
			assert.Contains(t, out, tc.want)
			assert.NotContains(t, out, password)
			if tc.key != "" {
				assert.NotContains(t, out, tc.key)
			}
		})
	}
}
