package migrating_test

import (
	"maps"
	"os"
	"regexp"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestEveryRowOfTheTableHasATest(t *testing.T) {
	page, err := os.ReadFile("../../docs/migrating.md")
	require.NoError(t, err)
	var names []string
	for _, row := range regexp.MustCompile(`(?m)^\| (\w[^|]*) \|`).FindAllStringSubmatch(string(page), -1) {
		names = append(names, row[1])
	}
	assert.ElementsMatch(t, slices.Collect(maps.Keys(rows)), names)
}
