package redisstore

import (
	"context"
	"strings"
	"sync"

	"github.com/redis/go-redis/v9"

	"github.com/session/session"
)

// This file checks that a record is in its user's index.

// existsScript does what HEXISTS does, for an ACL that does not allow that command.
const existsScript = `
if redis.call('HSETNX', KEYS[1], ARGV[1], '0') == 0 then return 1 end
redis.call('HDEL', KEYS[1], ARGV[1])
return 0`

func (s *Store) newCheck(ctx context.Context, e entry) *redis.IntCmd {
	if s.noHExists.Load() {
		return scriptCmd(ctx, "eval", existsScript, []string{e.key}, []any{e.field})
	}
	return redis.NewIntCmd(ctx, "hexists", e.key, e.field)
}

// confirms reports whether a check found its entry. If the ACL refused it, later
// checks use existsScript.
func (s *Store) confirms(check *redis.IntCmd) bool {
	n, err := check.Result()
	if err != nil && redis.IsPermissionError(err) {
		s.noHExists.Store(true)
	}
	return err == nil && n == 1
}

// sendAndCheck sends a command for key. In the same round trip it checks for e,
// unless that is the zero entry, and reports whether Redis confirmed it.
func (s *Store) sendAndCheck(ctx context.Context, key string, cmd redis.Cmder, e entry) (bool, error) {
	if e.key == "" {
		return false, s.send(ctx, call{key: key, cmd: cmd})
	}
	check := s.newCheck(ctx, e)
	err := s.send(ctx, call{key: key, cmd: cmd, index: e.key, check: check})
	return err == nil && s.confirms(check), err
}

// findEntry leaves a hint for r, or returns ErrNotFound if no index lists it.
func (s *Store) findEntry(ctx context.Context, r session.Record) error {
	e := s.entryOf(r)
	check := s.newCheck(ctx, e)
	if err := s.send(ctx, call{key: e.key, cmd: check}); err != nil && !answered(err) {
		return err
	}
	if s.confirms(check) {
		s.hints.put(r.UserID, e)
		return nil
	}

	// The entry may be named after the record's first version, which the record no
	// longer shows, or be in the mirror alone. So read all of the user's entries.
	for _, k := range [...]kind{indexKind, mirrorKind} {
		key := s.key(k, r.UserID)
		all := redis.NewMapStringStringCmd(ctx, "hgetall", key)
		if err := s.send(ctx, call{key: key, cmd: all}); err != nil {
			return err
		}
		var listed bool
		for field := range all.Val() {
			e := entry{key: key, field: field}
			s.hints.put(r.UserID, e) // This spares the user's other sessions the search.
			listed = listed || e.id() == r.ID
		}
		if listed && k == mirrorKind {
			s.expireMirror(ctx, r.UserID)
		}
		if listed {
			return nil
		}
	}
	return session.ErrNotFound
}

// maxHints bounds the memory of a store's hints to about 20 MB.
const maxHints = 1 << 16

// A hint says where a record's entry was last seen, so that a read can check for it
// before the record has named its user. It proves nothing: Redis is asked each time.
type hint struct {
	userID string
	entry  entry
}

type hints struct {
	mu   sync.RWMutex
	byID map[string]hint
}

// get returns the zero hint for an ID that has none.
func (h *hints) get(id string) hint {
	h.mu.RLock()
	defer h.mu.RUnlock()
	return h.byID[id]
}

func (h *hints) put(userID string, e entry) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(h.byID) >= maxHints {
		clear(h.byID) // Each session in use then pays one more round trip.
	}
	h.byID[e.id()] = hint{strings.Clone(userID), e} // It may be a part of a form that holds the password.
}
