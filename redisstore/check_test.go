package redisstore

import (
	"strconv"
	"testing"
	"unsafe"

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

func TestAHintKeepsNoPartOfTheFormThatNamedItsUser(t *testing.T) {
	form := "user=alice&password=wonderland"
	h, user := &hints{byID: make(map[string]hint)}, form[5:10]
	h.put(user, entry{key: "index", field: "0:id"})
	assert.Equal(t, "alice", h.get("id").userID)
	assert.NotSame(t, unsafe.StringData(user), unsafe.StringData(h.get("id").userID))
}
