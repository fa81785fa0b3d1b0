package exampleapp

import (
	"crypto/pbkdf2"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
)

// quickPasswords returns a file for go build's -overlay, with which examples/login hashes
// a password in one round. Under the race detector, its real rounds take seconds for each
// login.
func quickPasswords() (overlay string, err error) {
	original, err := filepath.Abs(filepath.Join(examples, "login", "users.go"))
	if err != nil {
		return "", err
	}
	text, err := os.ReadFile(original)
	if err != nil {
		return "", err
	}
	source := regexp.MustCompile(`pbkdf2Iterations = \S+`).ReplaceAllString(string(text), "pbkdf2Iterations = 1")
	for user, password := range map[string]string{"alice": "wonderland", "bob": "builder"} {
		entry := regexp.MustCompile(`"` + user + `": +{"(\w+)", "(\w+)"}`).FindStringSubmatch(source)
		if entry == nil {
			return "", fmt.Errorf("%s has no salt and hash for %s", original, user)
		}
		hash, err := pbkdf2.Key(sha256.New, password, []byte(entry[1]), 1, sha256.Size)
		if err != nil {
			return "", err
		}
		source = strings.Replace(source, entry[2], hex.EncodeToString(hash), 1)
	}

	overlay, quick := filepath.Join(built, "overlay.json"), filepath.Join(built, "users.go")
	plan, err := json.Marshal(map[string]map[string]string{"Replace": {original: quick}})
	return overlay, errors.Join(err, os.WriteFile(quick, []byte(source), 0o600), os.WriteFile(overlay, plan, 0o600))
}
