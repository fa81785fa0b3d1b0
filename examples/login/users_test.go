package main

import (
	"crypto/pbkdf2"
	"crypto/sha256"
	"encoding/hex"
	"log"
	"maps"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var realUsers, realIterations = maps.Clone(users), pbkdf2Iterations

// TestMain hashes the passwords with one round, since a real check takes seconds under the
// race detector.
func TestMain(m *testing.M) {
	pbkdf2Iterations = 1
	for name, password := range map[string]string{"alice": "wonderland", "bob": "builder"} {
		u := users[name]
		key, err := pbkdf2.Key(sha256.New, password, []byte(u.salt), pbkdf2Iterations, sha256.Size)
		if err != nil {
			log.Fatal(err)
		}
		u.hash = hex.EncodeToString(key)
		users[name] = u
	}
	m.Run()
}

func TestThePrintedPasswordsMatchTheRealHashes(t *testing.T) {
	for account := range strings.SplitSeq(demoAccounts, " or ") {
		name, password, _ := strings.Cut(account, " / ")
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			key, err := pbkdf2.Key(sha256.New, password, []byte(realUsers[name].salt), realIterations, sha256.Size)
			require.NoError(t, err)
			assert.Equal(t, realUsers[name].hash, hex.EncodeToString(key))
		})
	}
}
