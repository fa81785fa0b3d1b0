package format

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session/internal/fuzztest"
)

var (
	now      = time.Unix(1_800_000_000, 0)
	envelope = Envelope{"id", "alice", now.Add(time.Minute), now.Add(time.Hour)}
	allExtra = Extra{Idle: time.Hour, Remember: 2 * time.Hour, AuthAge: Never, Label: "sid", DeviceKey: "key"}
)

func sample(e Extra) *Body {
	b := &Body{Kind: Remembered, Created: 1, LastSeen: 2, LoginHash: make([]byte, 32), UserAgent: []byte("curl"), IP: []byte("::1")}
	b.Values = Values(nil).With(Changes{{"", []byte("1")}, {"a", []byte(`"text"`)}})
	b.Rekey(Digest{1}, now, time.Second)
	b.SetExtra(e)
	return b
}

func newRing(t testing.TB, keys ...string) Keyring {
	var raw [][]byte
	for _, key := range keys {
		raw = append(raw, bytes.Repeat([]byte(key), 32))
	}
	ring, err := NewKeyring(raw)
	require.NoError(t, err)
	return ring
}

func TestARecordIsInFormat1UnlessItNeedsMore(t *testing.T) {
	for want, extras := range map[byte][]Extra{
		1: {{}},
		2: {allExtra, {Idle: 1}, {Remember: 1}, {AuthAge: 1}, {Label: "x"}, {DeviceKey: "x"}, {Until: 1}, {Elsewhere: Client{SeenAt: 1}}, {Elsewhere: Client{"curl", "::1", 1}}},
	} {
		for _, e := range extras {
			b, data := sample(e), sample(e).Encode()
			assert.Equal(t, append([]byte{want}, b.Hash[:]...), data[:33])
			var got Body
			require.NoError(t, got.Decode(data))
			assert.Equal(t, b, &got)
		}
	}
}

func TestAnUnknownTagIsKeptIfEvenAndRefusedIfOdd(t *testing.T) {
	var b Body
	require.NoError(t, b.Decode(append(sample(allExtra).Encode(), 100, 2, 'h', 'i')))
	b.SetExtra(Extra{unknown: b.Extra().unknown})
	assert.True(t, bytes.HasSuffix(b.Encode(), []byte{100, 2, 'h', 'i'}))

	b = Body{}
	assert.Equal(t, ErrNewer, b.Decode(append(sample(allExtra).Encode(), 101, 0)))
	assert.Equal(t, Body{Hash: Digest{1}}, b)
}

func TestMalformedFieldsAreCorrupt(t *testing.T) {
	good := sample(Extra{Label: "x"}).Encode()
	for name, data := range map[string][]byte{
		"no core":                   good[:headLen],
		"a tag twice":               slices.Concat(good, []byte{tagLabel, 1, 'y'}),
		"a cut field":               slices.Concat(good, []byte{100, 5, 'y'}),
		"a short duration":          slices.Concat(good, []byte{tagIdle, 1, 1}),
		"a negative one":            slices.Concat(good, []byte{tagAuthAge, 8, 0xff, 0, 0, 0, 0, 0, 0, 0}),
		"a client without its time": slices.Concat(good, []byte{tagElsewhere, 2, 0, 0}),
		"a cut client":              slices.Concat(good, []byte{tagElsewhere, 10, 0, 0, 0, 0, 0, 0, 0, 1, 0, 5}),
		"an empty key":              slices.Concat(good, []byte{tagDeviceKey, 0}),
		"a seal inside":             slices.Concat(good, []byte{tagSealed, 0}),
	} {
		assert.Equal(t, ErrCorrupt, new(Body).Decode(data), name)
	}
}

func TestTheSealCoversEveryByteAndTheEnvelope(t *testing.T) {
	ring := newRing(t, "a", "b")
	data, err := ring.Seal(sample(allExtra), envelope, 1)
	require.NoError(t, err)
	var b Body
	key, err := ring.Open(&b, data, envelope)
	require.NoError(t, err)
	assert.Equal(t, 1, key)
	assert.Equal(t, sample(allExtra), &b)

	for i := range data {
		changed := bytes.Clone(data)
		if changed[i] ^= 1; IsSealed(changed) {
			_, err = ring.Open(new(Body), changed, envelope)
		} else {
			err = new(Body).Decode(changed)
		}
		assert.Error(t, err, "byte %d", i)
	}
	for _, e := range []Envelope{
		{"ie", "alice", envelope.ExpiresAt, envelope.Deadline},
		{"id", "admin", envelope.ExpiresAt, envelope.Deadline},
		{"id", "alice", envelope.ExpiresAt.Add(time.Millisecond), envelope.Deadline},
		{"id", "alice", envelope.ExpiresAt, envelope.Deadline.Add(time.Millisecond)},
	} {
		_, err = ring.Open(new(Body), data, e)
		assert.Equal(t, ErrCorrupt, err, e)
	}
	_, err = newRing(t, "a").Open(new(Body), data, envelope)
	assert.Equal(t, ErrNoKey, err)
}

func TestASealedRecordInAnotherFrameIsCorrupt(t *testing.T) {
	ring := newRing(t, "a")
	data, err := ring.Seal(sample(allExtra), envelope, 0)
	require.NoError(t, err)
	head := data[:headLen+1]
	sealed, _, _ := cutField(data[len(head):])
	padded := binary.AppendUvarint(nil, uint64(len(sealed)))
	padded[len(padded)-1] |= 0x80
	for name, frame := range map[string][]byte{
		"a byte after it":       append(appendField(nil, sealed), 0),
		"a padded length":       slices.Concat(padded, []byte{0}, sealed),
		"too short for its key": appendField(nil, sealed[:clearLen-1]),
	} {
		_, err := ring.Open(new(Body), slices.Concat(head, frame), envelope)
		assert.Equal(t, ErrCorrupt, err, name)
	}
}

func TestEachRecordHasAKeyOfItsOwn(t *testing.T) {
	key := newRing(t, "a")[0]
	one, err := key.aead("one")
	require.NoError(t, err)
	for i := range key.recent { // whichever place the other has
		key.recent[i].Store(&recordCipher{"one", one})
	}
	other, err := key.aead("other")
	require.NoError(t, err)
	_, err = other.Open(nil, nil, one.Seal(nil, nil, []byte("text"), nil), nil)
	assert.Error(t, err)
}

func TestFindingAllValuesTakesLinearWork(t *testing.T) {
	var c Changes
	for i := range 10_000 {
		c.Put(fmt.Sprintf("%05d", i), fmt.Append(nil, i))
	}
	v := Values(nil).With(c)
	var f Finder
	for _, want := range c {
		require.Equal(t, want.Value, f.Get(v, want.Name))
	}
	assert.Nil(t, f.Get(v, "absent"))
	assert.Less(t, f.scanned, 2*len(v))
}

// requireUsable changes b, and requires that it survives being stored.
func requireUsable(t *testing.T, b *Body) {
	b.Values = b.Values.With(Changes{{"new", []byte("1")}})
	b.Rekey(Digest{2}, now, time.Second)
	var again Body
	require.NoError(t, again.Decode(b.Encode()))
	require.Equal(t, b, &again)
	require.Equal(t, []byte("1"), new(Finder).Get(again.Values, "new"))
}

func FuzzRecord(f *testing.F) {
	for _, data := range [][]byte{sample(Extra{}).Encode(), append(sample(allExtra).Encode(), 100, 1, 0)} {
		for n := range len(data) + 1 {
			f.Add(data[:n])
		}
		f.Add(slices.Concat(data[:headLen+fixedLen], []byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0x01}))
		f.Add(slices.Concat(data[:headLen+fixedLen], []byte{0, 1, 7, 0, 0, 0}))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var b Body
		var err error
		stored := bytes.Clone(data)
		fuzztest.RequireFrugal(t, len(data), func() { b = Body{}; err = b.Decode(stored) })
		if err == nil {
			requireUsable(t, &b)
		} else {
			require.Equal(t, Body{Hash: b.Hash}, b, "a record that cannot be read shows something")
		}
		require.Equal(t, data, stored, "the store's bytes were changed")
	})
}

// FuzzSealedRecord edits a sealed record: it replaces cut bytes at a position.
func FuzzSealedRecord(f *testing.F) {
	ring := newRing(f, "a", "b")
	good, err := ring.Seal(sample(allExtra), envelope, 1)
	require.NoError(f, err)
	for at := range len(good) + 1 {
		f.Add(uint16(at), uint16(at%3), []byte{0, 1}[:at%2])
	}
	f.Fuzz(func(t *testing.T, at, cut uint16, text []byte) {
		start := min(int(at), len(good))
		data := slices.Concat(good[:start], text, good[min(start+int(cut), len(good)):])
		if !IsSealed(data) {
			return
		}
		var b Body
		var err error
		fuzztest.RequireFrugal(t, len(data), func() { b = Body{}; _, err = ring.Open(&b, data, envelope) })
		if require.Equal(t, bytes.Equal(data, good), err == nil); err == nil {
			require.Equal(t, sample(allExtra), &b)
			requireUsable(t, &b)
		} else {
			require.Empty(t, b.Values)
		}
	})
}

func TestAPredecessorIsKnownUntilItsEndAndThroughARekey(t *testing.T) {
	const id = "0123456789abcdef0123456789abcdef"
	var b, decoded Body
	assert.Empty(t, b.Predecessor(now))
	b.SetPredecessor(id, now.Add(time.Second))
	b.Rekey(Digest{1}, now, time.Minute)

	data := b.Encode()
	assert.EqualValues(t, 1, data[0], "v0.1.0 reads it")
	require.NoError(t, decoded.Decode(data))
	assert.Equal(t, id, decoded.Predecessor(now))
	assert.Empty(t, decoded.Predecessor(now.Add(time.Second)))
}
