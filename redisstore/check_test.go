package redisstore

import (
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestHintsAreBoundedAndKeepTheNewest(t *testing.T) {
	h := &hints{byID: make(map[string]hint)}
	for i := range maxHints + 100 {
		h.put("alice", entry{key: "index", field: "0:" + strconv.Itoa(i)})
	}
	assert.LessOrEqual(t, len(h.byID), maxHints)
	assert.Equal(t, "alice", h.get(strconv.Itoa(maxHints+99)).userID)
}
