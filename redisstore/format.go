package redisstore

import (
	"bytes"
	"context"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/session/session"
)

// A kind follows the prefix in a key. Its digit is the format's version.
type kind string

const (
	recordKind kind = "r1:"
	indexKind  kind = "u1:"

	// The store writes neither of these, but v0.2.0 did where Redis could
	// evict, and gave them no TTL.
	mirrorKind kind = "m1:" // a copy of an index, which may be all that lists a session
	sweptKind  kind = "s1:" // one key, which tells when the mirrors were last filled
)

// key returns the key of a record's ID or of a user's index. The escaped name
// has no colon, so a key splits into prefix, kind and name in only one way,
// whatever other prefixes are in use.
func (s *Store) key(k kind, name string) string {
	return s.prefix + string(k) + url.QueryEscape(name)
}

// owns reports whether s.key could have returned key for this kind.
func (s *Store) owns(k kind, key string) bool {
	name, err := url.QueryUnescape(strings.TrimPrefix(key, s.prefix+string(k)))
	return err == nil && s.key(k, name) == key
}

// encode returns "VERSION EXPIRES DEADLINE USER\n" followed by the data.
func encode(r session.Record) []byte {
	b := make([]byte, 0, 64+len(r.UserID)+len(r.Data))
	for _, n := range [...]int64{r.Version, r.ExpiresAt.UnixMilli(), r.Deadline.UnixMilli()} {
		b = append(strconv.AppendInt(b, n, 10), ' ')
	}
	b = append(append(b, url.QueryEscape(r.UserID)...), '\n')
	return append(b, r.Data...)
}

// decode returns the live record in a key's value. A damaged value counts as
// absent, since an error would lock its user out until it expired.
func (s *Store) decode(ctx context.Context, id string, value []byte) (session.Record, error) {
	r, ok := parse(id, value)
	if !ok && len(value) > 0 {
		s.log.Error(ctx, "session: redisstore: a damaged value counts as no session; does something else use this Config.Prefix?",
			"key", s.key(recordKind, id))
	}
	if !ok || !r.ExpiresAt.After(time.Now()) {
		return session.Record{}, session.ErrNotFound
	}
	return r, nil
}

func parse(id string, value []byte) (session.Record, bool) {
	line, data, ok := bytes.Cut(value, []byte("\n"))
	if !ok {
		return session.Record{}, false
	}
	rest := string(line)
	var numbers [3]int64
	var err error
	for i := range numbers {
		var field string
		field, rest, _ = strings.Cut(rest, " ")
		if numbers[i], err = strconv.ParseInt(field, 10, 64); err != nil {
			return session.Record{}, false
		}
	}
	r := session.Record{ID: id, Version: numbers[0], Data: data,
		ExpiresAt: time.UnixMilli(numbers[1]), Deadline: time.UnixMilli(numbers[2])}
	r.UserID, err = url.QueryUnescape(rest)
	return r, err == nil
}
