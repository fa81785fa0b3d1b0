package main

import (
	"crypto/pbkdf2"
	"crypto/sha256"
	"encoding/hex"
	"log"
	"testing"
)

// TestMain hashes the passwords with one round, since a real check takes seconds under the
// race detector. A test of the built program checks the real hashes.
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
