package main

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestWithNoKeyTheAppSaysSoAndDoesNotStart(t *testing.T) {
	t.Chdir(t.TempDir())
	t.Setenv("SESSION_KEYS", "")
	_, err := newSessions(t.Context())
	assert.ErrorContains(t, err, "SigningKeys is empty")
}
