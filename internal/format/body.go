// Package format holds the bytes of a stored session: the two record formats,
// the values inside them, and the seal around them. docs/formats.md has the layout.
package format

import (
	"crypto/sha256"
	"crypto/subtle"
	"encoding/binary"
	"errors"
	"math"
	"math/bits"
	"slices"
	"time"
)

// Why a record cannot be read.
var (
	ErrCorrupt = errors.New("session: corrupt record")
	ErrNewer   = errors.New("session: the record was written by a newer release; upgrade, or log in again")
)

const (
	// Every format starts with its number and the hash, so that any release can
	// tell whose session a record is, and end it.
	headLen    = 1 + len(Digest{})
	fixedLen   = 1 + 8 + 8 // the kind and two times
	retiredLen = len(Digest{}) + 8
	maxRetired = 32
)

// The tags of format 2. A reader refuses a record with an odd tag that it does
// not know, and keeps an even one unread.
const (
	tagCore      = 1 // what format 1 has after the hash
	tagLabel     = 2
	tagIdle      = 3
	tagRemember  = 4
	tagAuthAge   = 5
	tagDeviceKey = 7
	tagSealed    = 9 // all other fields, encrypted
	tagUntil     = 10
	tagElsewhere = 12
	tagNetworks  = 14
)

// A Digest is the SHA-256 of a token's secret.
type Digest [sha256.Size]byte

// Matches compares in constant time.
func (d *Digest) Matches(stored []byte) bool { return subtle.ConstantTimeCompare(d[:], stored) == 1 }

// A Kind says what a record stands for.
type Kind byte

// The kinds of record.
const (
	Plain      Kind = iota
	Remembered      // has a persistent cookie
	Marker          // what a login leaves of the session it replaced
)

// Never is the AuthAge of a session whose user has not proved who they are.
const Never = time.Duration(math.MaxInt64)

// A Body is a record's data, decoded. Its slices are shared with the store and
// with other requests, so they are replaced and never changed.
type Body struct {
	Hash              Digest
	Kind              Kind
	Created, LastSeen int64  // Unix nanoseconds
	LoginHash         []byte // empty unless the login had a second secret
	Retired           []byte // for each recent Rekey: the old hash, and when its grace ends
	UserAgent, IP     []byte
	Values            Values

	extra *Extra // nil in most records, which keeps a request small
}

// Extra is what only format 2 can hold.
type Extra struct {
	Idle      time.Duration // the session's own idle timeout
	Remember  time.Duration // how long it would last, had its deadline not been cut
	AuthAge   time.Duration // how long before Created the user proved who they are
	Until     int64         // in Unix milliseconds, when it and the sessions that Reauth makes of it must end
	Label     string
	DeviceKey string
	Elsewhere Client // the last one that was not the login's
	Networks  string // of the logins that Reauth has replaced, newest first, with spaces between

	unknown string // fields of a later release, with their tags
}

// A Client is where a request came from.
type Client struct {
	UserAgent, IP string
	SeenAt        int64 // Unix nanoseconds; 0 if there is no such client
}

// Extra returns a copy of b's fields of format 2.
func (b *Body) Extra() Extra {
	if b.extra == nil {
		return Extra{}
	}
	return *b.extra
}

// SetExtra replaces b's fields of format 2. With none, b is written in format 1.
func (b *Body) SetExtra(e Extra) {
	if b.extra = nil; e != (Extra{}) {
		b.extra = new(e)
	}
}

// NextUser returns the user whose login left a marker. A marker has no user agent,
// so that field holds it, and the marker stays in format 1.
func (b *Body) NextUser() string { return string(b.UserAgent) }

// SetNextUser sets what [Body.NextUser] returns.
func (b *Body) SetNextUser(userID string) { b.UserAgent = []byte(userID) }

// Rekey gives b a new hash, and keeps the old one for the time of grace.
func (b *Body) Rekey(hash Digest, now time.Time, grace time.Duration) {
	retired := retiredEntry(b.Hash, now.Add(grace))
	for entry := range slices.Chunk(b.Retired, retiredLen) {
		if inGrace(entry, now) && len(retired) < maxRetired*retiredLen {
			retired = append(retired, entry...)
		}
	}
	b.Hash, b.Retired = hash, retired
}

// JustRetired reports whether Rekey replaced hash, and its grace has not ended.
func (b *Body) JustRetired(hash Digest, now time.Time) bool {
	for entry := range slices.Chunk(b.Retired, retiredLen) {
		if inGrace(entry, now) && hash.Matches(entry[:len(hash)]) {
			return true
		}
	}
	return false
}

// SetPredecessor notes in a new Body, until end, which record it is about to replace.
// The ID takes the place of a retired hash, which no secret has, so that the record
// stays in format 1.
func (b *Body) SetPredecessor(id string, end time.Time) {
	var hash Digest
	copy(hash[:], id)
	b.Retired = retiredEntry(hash, end)
}

// Predecessor returns what SetPredecessor noted, or else a string that is no record's ID.
func (b *Body) Predecessor(now time.Time) string {
	if oldest := b.Retired[max(0, len(b.Retired)-retiredLen):]; len(oldest) > 0 && inGrace(oldest, now) {
		return string(oldest[:len(Digest{})])
	}
	return ""
}

func retiredEntry(hash Digest, end time.Time) []byte {
	return binary.BigEndian.AppendUint64(hash[:], uint64(end.UnixNano()))
}

func inGrace(entry []byte, now time.Time) bool {
	return now.UnixNano() < int64(binary.BigEndian.Uint64(entry[len(Digest{}):]))
}

// Encode returns b in the oldest format that can hold it, so that a rollback
// loses only the sessions that use something new.
func (b *Body) Encode() []byte {
	if b.extra == nil {
		return b.appendCore(b.head(1, b.coreSize()))
	}
	fields := b.fields()
	return append(b.head(2, len(fields)), fields...)
}

// head starts a record that has room for n more bytes. Unlike make, Grow leaves
// the allocation's true size in the capacity, which is what a MemoryStore counts.
func (b *Body) head(format byte, n int) []byte {
	return append(append(slices.Grow([]byte(nil), headLen+n), format), b.Hash[:]...)
}

func (b *Body) coreFields() [5][]byte {
	return [...][]byte{b.LoginHash, b.Retired, b.UserAgent, b.IP, b.Values}
}

func (b *Body) coreSize() int {
	size := fixedLen
	for _, f := range b.coreFields() {
		size += fieldSize(len(f))
	}
	return size
}

func (b *Body) appendCore(out []byte) []byte {
	out = append(out, byte(b.Kind))
	out = binary.BigEndian.AppendUint64(out, uint64(b.Created))
	out = binary.BigEndian.AppendUint64(out, uint64(b.LastSeen))
	for _, f := range b.coreFields() {
		out = appendField(out, f)
	}
	return out
}

// fields returns the tagged fields of format 2.
func (b *Body) fields() []byte {
	size, e := b.coreSize(), b.Extra()
	out := append(make([]byte, 0, 1+fieldSize(size)), tagCore)
	out = b.appendCore(binary.AppendUvarint(out, uint64(size)))
	text := func(tag byte, s string) {
		if s != "" {
			out = appendField(append(out, tag), s)
		}
	}
	number := func(tag byte, n int64) {
		if n != 0 {
			out = binary.BigEndian.AppendUint64(append(out, tag, 8), uint64(n))
		}
	}
	text(tagLabel, e.Label)
	number(tagIdle, int64(e.Idle))
	number(tagRemember, int64(e.Remember))
	number(tagAuthAge, int64(e.AuthAge))
	text(tagDeviceKey, e.DeviceKey)
	number(tagUntil, e.Until)
	if c := e.Elsewhere; c.SeenAt != 0 {
		seenAt := binary.BigEndian.AppendUint64(nil, uint64(c.SeenAt))
		out = appendField(append(out, tagElsewhere), appendField(appendField(seenAt, c.UserAgent), c.IP))
	}
	text(tagNetworks, e.Networks)
	return append(out, e.unknown...)
}

// Decode sets the zero Body b from a record that is not sealed. After an error b
// has only the hash, if there is one.
func (b *Body) Decode(data []byte) error {
	if len(data) < headLen {
		return ErrCorrupt
	}
	b.Hash = Digest(data[1:headLen])
	switch data[0] {
	case 0:
		return ErrCorrupt
	case 1:
		return b.decodeCore(data[headLen:])
	case 2:
		return b.decodeFields(data[headLen:])
	}
	return ErrNewer
}

func (b *Body) decodeCore(core []byte) error {
	if len(core) < fixedLen || Kind(core[0]) > Marker {
		return ErrCorrupt
	}
	var fields [5][]byte
	rest, ok := core[fixedLen:], false
	for i := range fields {
		if fields[i], rest, ok = cutField(rest); !ok {
			return ErrCorrupt
		}
	}
	if len(rest) > 0 || len(fields[1])%retiredLen != 0 || !Values(fields[4]).valid() {
		return ErrCorrupt
	}
	b.Kind = Kind(core[0])
	b.Created, b.LastSeen = int64(binary.BigEndian.Uint64(core[1:])), int64(binary.BigEndian.Uint64(core[9:]))
	b.LoginHash, b.Retired, b.UserAgent, b.IP, b.Values = fields[0], fields[1], fields[2], fields[3], fields[4]
	return nil
}

func (b *Body) decodeFields(data []byte) error {
	var (
		e             Extra
		core, unknown []byte
		seen          [256]bool
	)
	for len(data) > 0 {
		tag := data[0]
		field, rest, ok := cutField(data[1:])
		switch tag {
		case tagCore:
			core = field
		case tagLabel:
			e.Label = string(field)
		case tagIdle:
			e.Idle, ok = decodePositive[time.Duration](field)
		case tagRemember:
			e.Remember, ok = decodePositive[time.Duration](field)
		case tagAuthAge:
			e.AuthAge, ok = decodePositive[time.Duration](field)
		case tagDeviceKey:
			e.DeviceKey, ok = string(field), len(field) > 0
		case tagUntil:
			e.Until, ok = decodePositive[int64](field)
		case tagElsewhere:
			e.Elsewhere, ok = decodeClient(field)
		case tagNetworks:
			e.Networks = string(field)
		case tagSealed:
			ok = false
		default:
			if tag%2 == 1 {
				return ErrNewer
			}
			unknown = append(unknown, data[:len(data)-len(rest)]...)
		}
		if !ok || seen[tag] {
			return ErrCorrupt
		}
		seen[tag], data = true, rest
	}
	if err := b.decodeCore(core); err != nil {
		return err
	}
	e.unknown = string(unknown)
	b.SetExtra(e)
	return nil
}

func decodePositive[T ~int64](field []byte) (T, bool) {
	if len(field) != 8 {
		return 0, false
	}
	n := T(binary.BigEndian.Uint64(field))
	return n, n > 0
}

func decodeClient(field []byte) (Client, bool) {
	seenAt, ok := decodePositive[int64](field[:min(8, len(field))])
	if !ok {
		return Client{}, false
	}
	userAgent, rest, _ := cutField(field[8:])
	ip, rest, ok := cutField(rest)
	return Client{string(userAgent), string(ip), seenAt}, ok && len(rest) == 0
}

// A field is a uvarint length, then that many bytes.

func fieldSize(n int) int { return (bits.Len(uint(n)|1)+6)/7 + n } // a uvarint has 7 bits a byte

func appendField[T ~string | ~[]byte](b []byte, field T) []byte {
	return append(binary.AppendUvarint(b, uint64(len(field))), field...)
}

func cutField(b []byte) (field, rest []byte, ok bool) {
	if len(b) > 0 && b[0] < 0x80 && int(b[0]) < len(b) { // most fields are short, and this spares them Uvarint's loop
		end := 1 + int(b[0])
		return b[1:end:end], b[end:], true
	}
	n, width := binary.Uvarint(b)
	if width <= 0 || n > uint64(len(b)-width) {
		return nil, nil, false
	}
	end := width + int(n)
	return b[width:end:end], b[end:], true
}
