package main

import (
	"crypto/pbkdf2"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/hex"
)

const demoAccounts = "alice / wonderland or bob / builder"

var pbkdf2Iterations = 600_000 // tests lower it

// users stands for the app's user table. Each salt is random.
var users = map[string]struct{ salt, hash string }{
	"alice": {"S4RXXJ3LPGMS6NYQY7L3BUB67G", "e709b2f78f07d833277f86e601d56b4d885fe0131c154a51b4da02e5bf7b6749"},
	"bob":   {"N3JMUAQPRSMXINH3BJTJ7FV6ZD", "3f753e23419cf8134b99651e3fb8fb119535725b0a2f19f0978860645488dbc7"},
}

// checkPassword does the same work for an unknown user, so that the time it
// takes does not tell which accounts exist.
func checkPassword(user, password string) (bool, error) {
	u, known := users[user]
	key, err := pbkdf2.Key(sha256.New, password, []byte(u.salt), pbkdf2Iterations, sha256.Size)
	if err != nil {
		return false, err
	}
	match := subtle.ConstantTimeCompare([]byte(hex.EncodeToString(key)), []byte(u.hash)) == 1
	return known && match, nil
}
