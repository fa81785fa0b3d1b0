package edits_test

import (
	"errors"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/session/session/internal/edits"
	"github.com/session/session/internal/format"
)

func stored(pairs ...string) format.Values {
	var c format.Changes
	for i := 0; i < len(pairs); i += 2 {
		c.Put(pairs[i], []byte(pairs[i+1]))
	}
	return format.Values{}.With(c)
}

func TestTheLatestChangeIsSeenAtEveryStage(t *testing.T) {
	var v edits.Values
	v.Rebase(stored("a", "0", "b", "0", "c", "0"))
	v.Put("a", []byte("1"))
	v.Put("b", nil)
	v.StartSave()
	v.Put("a", []byte("22"))
	for range 2 {
		assert.Equal(t, [][]byte{[]byte("22"), nil, []byte("0")}, [][]byte{v.Get("a"), v.Get("b"), v.Get("c")})
		before, after := v.SizeWith("c", nil)
		assert.Equal(t, len(stored("a", "22", "c", "0")), before)
		assert.Equal(t, len(stored("a", "22")), after)
		v.EndSave() // it stored nothing
	}
	assert.Len(t, v.StartSave(), 2)
}

func TestASaveOfOneValueLeavesTheOthersPending(t *testing.T) {
	var v edits.Values
	v.Put("a", []byte("1"))
	v.Put("b", []byte("1"))
	v.StartSaveOf("a")
	v.Saved(nil)
	assert.Equal(t, format.Changes{{Name: "b", Value: []byte("1")}}, v.StartSave())
}

func TestADroppedChangeIsLostUntilItsValueIsStored(t *testing.T) {
	var v edits.Values
	down := errors.New("down")
	v.Put("a", []byte("1"))
	v.StartSave()
	v.Put("b", []byte("1"))
	v.Drop(edits.Saving, down)
	assert.Nil(t, v.Get("a"))
	assert.True(t, v.Has(edits.Pending))

	v.Saved(v.StartSave())
	name, cause := v.Lost()
	assert.Equal(t, "a", name)
	assert.Equal(t, down, cause)

	v.Put("a", []byte("2"))
	v.Saved(v.StartSave())
	_, cause = v.Lost()
	assert.NoError(t, cause)
}

func TestOnlyPendingChangesPassToAnotherSession(t *testing.T) {
	var v edits.Values
	v.Rebase(stored("old", "0"))
	v.Put("taken", []byte("1"))
	v.StartSave()
	v.Put("pending", []byte("1"))
	v.SwitchTo(nil)
	assert.Equal(t, [][]byte{nil, nil, []byte("1")}, [][]byte{v.Get("old"), v.Get("taken"), v.Get("pending")})
}
