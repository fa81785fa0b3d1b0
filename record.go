package session

import (
	"encoding/binary"
	"slices"
	"time"
)

// Format 1 of Record.Data, with integers in big-endian order:
//
//	format (1) | hash (32) | kind (1) | created (8) | last seen (8) |
//	login hash | retired | user agent | IP | values
//
// The last five are fields: a uvarint length, then that many bytes. Every
// later format must keep the first 33 bytes, so that any release can tell
// whose session a record is, and end it.
const (
	recordFormat = 1
	hashEnd      = 1 + len(digest{})
	fixedLen     = hashEnd + 1 + 8 + 8
	retiredLen   = len(digest{}) + 8
)

const (
	// grace is how long a replaced token is still recognised. A request that
	// was on its way with it must not start a session, whose cookie would
	// overwrite the new one.
	grace = 10 * time.Second

	maxRetired = 32
)

type kind byte

const (
	kindPlain      kind = iota
	kindRemembered      // has a persistent cookie and no idle timeout
	kindMarker          // what a login leaves of the session it replaced
)

// A record is a Record with its Data decoded. Its slices are shared with the
// store and with other requests, so they are replaced and never changed.
type record struct {
	Record
	hash              digest
	kind              kind
	created, lastSeen int64  // Unix nanoseconds
	loginHash         []byte // empty unless the login had a LoginSecret
	retired           []byte // for each recent Renew: the old hash, and when its grace ends
	userAgent, ip     []byte
	values            values
}

// newRecord returns a record with a new ID that lives for the given time.
func newRecord(now time.Time, lifetime time.Duration) record {
	return record{
		Record:  Record{ID: newID(), Deadline: wholeMillis(now.Add(lifetime))},
		created: now.UnixNano(),
	}
}

// wholeMillis cuts t to what every store keeps.
func wholeMillis(t time.Time) time.Time { return time.UnixMilli(t.UnixMilli()) }

func (r *Record) expired(now time.Time) bool {
	return !now.Before(r.ExpiresAt) || !now.Before(r.Deadline)
}

// expireBy sets ExpiresAt to t, or to the deadline if that is sooner.
func (r *record) expireBy(t time.Time) {
	r.ExpiresAt = wholeMillis(t)
	if r.ExpiresAt.After(r.Deadline) {
		r.ExpiresAt = r.Deadline
	}
}

// marker returns what stands in for r after a login: no values, and just
// enough to recognise its tokens during the grace period.
func (r *record) marker(now time.Time) record {
	m := record{Record: r.Record, hash: r.hash, kind: kindMarker, retired: r.retired}
	m.expireBy(now.Add(grace))
	return m
}

// rekey gives r a new hash and starts the grace period of the old one.
func (r *record) rekey(hash digest, now time.Time) {
	retired := binary.BigEndian.AppendUint64(slices.Clone(r.hash[:]), uint64(now.Add(grace).UnixNano()))
	for entry := range slices.Chunk(r.retired, retiredLen) {
		if inGrace(entry, now) && len(retired) < maxRetired*retiredLen {
			retired = append(retired, entry...)
		}
	}
	r.hash, r.retired = hash, retired
}

// justRetired reports whether a Renew replaced hash within the grace period.
func (r *record) justRetired(hash digest, now time.Time) bool {
	for entry := range slices.Chunk(r.retired, retiredLen) {
		if inGrace(entry, now) && hash.matches(entry[:len(hash)]) {
			return true
		}
	}
	return false
}

func inGrace(entry []byte, now time.Time) bool {
	return now.UnixNano() < int64(binary.BigEndian.Uint64(entry[len(digest{}):]))
}

// encode sets r.Data from r's other fields.
func (r *record) encode() {
	fields := [...][]byte{r.loginHash, r.retired, r.userAgent, r.ip, r.values}
	size := fixedLen
	for _, f := range fields {
		size += fieldSize(len(f))
	}
	// Unlike make, Grow leaves the allocation's true size in the capacity,
	// which is what a MemoryStore counts.
	b := append(slices.Grow([]byte(nil), size), recordFormat)
	b = append(b, r.hash[:]...)
	b = append(b, byte(r.kind))
	b = binary.BigEndian.AppendUint64(b, uint64(r.created))
	b = binary.BigEndian.AppendUint64(b, uint64(r.lastSeen))
	for _, f := range fields {
		b = appendField(b, f)
	}
	r.Data = b
}

// decode sets r's other fields from r.Data. It returns errCorrupt or
// errNewerFormat, and even then sets the hash if there is one.
func (r *record) decode() error {
	b := r.Data
	if len(b) < hashEnd {
		return errCorrupt
	}
	r.hash = digest(b[1:hashEnd])
	if b[0] > recordFormat {
		return errNewerFormat
	}
	if b[0] != recordFormat || len(b) < fixedLen || kind(b[hashEnd]) > kindMarker {
		return errCorrupt
	}

	var fields [5][]byte
	rest, ok := b[fixedLen:], false
	for i := range fields {
		if fields[i], rest, ok = cutField(rest); !ok {
			return errCorrupt
		}
	}
	if len(rest) > 0 || len(fields[1])%retiredLen != 0 || !values(fields[4]).valid() {
		return errCorrupt
	}
	r.kind = kind(b[hashEnd])
	r.created = int64(binary.BigEndian.Uint64(b[hashEnd+1:]))
	r.lastSeen = int64(binary.BigEndian.Uint64(b[hashEnd+9:]))
	r.loginHash, r.retired, r.userAgent, r.ip, r.values = fields[0], fields[1], fields[2], fields[3], fields[4]
	return nil
}

// decodesAsMarker decodes r. A record that cannot be read is no marker, and so can be ended.
func (r *record) decodesAsMarker() bool { return r.decode() == nil && r.kind == kindMarker }

func fieldSize(n int) int {
	var buf [binary.MaxVarintLen64]byte
	return binary.PutUvarint(buf[:], uint64(n)) + n
}

func appendField[T ~string | ~[]byte](b []byte, field T) []byte {
	return append(binary.AppendUvarint(b, uint64(len(field))), field...)
}

func cutField(b []byte) (field, rest []byte, ok bool) {
	n, width := binary.Uvarint(b)
	if width <= 0 || n > uint64(len(b)-width) {
		return nil, nil, false
	}
	end := width + int(n)
	return b[width:end:end], b[end:], true
}
