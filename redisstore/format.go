package redisstore

import (
	"bytes"
	"errors"
	"fmt"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/session/session"
)

// A kind follows the prefix in a key. Its digit is the format's version.
type kind string

const (
	recordKind kind = "r1:"
	indexKind  kind = "u1:"
)

// key returns the key of a record's ID or of a user's index. The escaped name
// has no colon, so a key splits into prefix, kind and name in only one way,
// whatever other prefixes are in use.
func (s *Store) key(k kind, name string) string {
	return s.prefix + string(k) + url.QueryEscape(name)
}

// owns reports whether s.key could have returned key.
func (s *Store) owns(k kind, key string) bool {
	name, err := url.QueryUnescape(strings.TrimPrefix(key, s.prefix+string(k)))
	return err == nil && s.key(k, name) == key
}

// encode returns "VERSION EXPIRES DEADLINE USER\n" followed by the data.
func encode(r session.Record) []byte {
	b := make([]byte, 0, 64+len(r.UserID)+len(r.Data))
	b = fmt.Appendf(b, "%d %d %d %s\n", r.Version, r.ExpiresAt.UnixMilli(), r.Deadline.UnixMilli(), url.QueryEscape(r.UserID))
	return append(b, r.Data...)
}

// decode returns the live record in the reply to a GET. A damaged value counts
// as absent, since an error would lock its user out until it expired.
func decode(id string, reply *redis.StringCmd) (session.Record, error) {
	value, err := reply.Bytes()
	if err != nil && !errors.Is(err, redis.Nil) {
		return session.Record{}, err
	}
	line, data, ok := bytes.Cut(value, []byte("\n"))
	if !ok {
		return session.Record{}, session.ErrNotFound
	}
	rest := string(line)
	var numbers [3]int64
	for i := range numbers {
		var field string
		field, rest, _ = strings.Cut(rest, " ")
		if numbers[i], err = strconv.ParseInt(field, 10, 64); err != nil {
			return session.Record{}, session.ErrNotFound
		}
	}
	r := session.Record{ID: id, Version: numbers[0], Data: data,
		ExpiresAt: time.UnixMilli(numbers[1]), Deadline: time.UnixMilli(numbers[2])}
	if r.UserID, err = url.QueryUnescape(rest); err != nil || !r.ExpiresAt.After(time.Now()) {
		return session.Record{}, session.ErrNotFound
	}
	return r, nil
}
