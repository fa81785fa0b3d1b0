package redisstore

import (
	"context"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/session/session"
)

// On one server, one script writes a record and its entry in the user's index. In
// a cluster they are in different slots, so the entry follows in a second step.
// Until then the record opens nothing.

// enter adds an entry to an index, keeps the index for at least life milliseconds,
// and returns its size. If the entry is there from an earlier record with this ID, it
// may be about to be pruned, so enter adds another with the version in place of the 0.
const enter = `
local function enter(index, field, life, version)
	if redis.call('HSETNX', index, field, '0') == 0 then redis.call('HSET', index, version .. field:sub(2), '0') end
	if redis.call('PTTL', index) < tonumber(life) then redis.call('PEXPIRE', index, life) end
	return redis.call('HLEN', index)
end`

// KEYS: an index. ARGV: the entry's field, the index's life, the record's version.
var entryScript = newScript(enter + `
return enter(KEYS[1], ARGV[1], ARGV[2], ARGV[3])`)

// Besides a conflict or the size of the index, createScript can answer these.
const (
	repeated = -3 // an earlier call of Create has stored this version
	mirrored = -4 // the record is written, and its user has a mirror without a TTL
)

// KEYS: the record, and perhaps its index and mirror. ARGV: the value, its TTL, its
// version, the entry's field, the index's life, and for a second try the milliseconds
// since the first. A late second try is refused: the record may have been written and
// deleted since, and only its short-lived tombstone would show that.
var createScript = newScript(enter + `
local ago = tonumber(ARGV[6])
if ago > ` + tombstoneLife + ` / 2 then return -1 end
if not redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2], 'NX') then
	local start = redis.call('GETRANGE', KEYS[1], 0, 63)
	if string.match(start, '^%d+') == ARGV[3] then return ago > 0 and 0 or -3 end
	if start ~= '' or ago > 0 then return -1 end
	redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
end
if #KEYS == 1 then return 0 end
local size = enter(KEYS[2], ARGV[4], ARGV[5], ARGV[3])
return redis.call('PTTL', KEYS[3]) == -1 and -4 or size`)

// Create implements [session.Store]. On one server it takes one round trip.
func (s *Store) Create(ctx context.Context, r session.Record) error {
	e, life := s.entryOf(r), ttl(r.Deadline.Add(clockSlack))
	keys, check := []string{s.key(recordKind, r.ID)}, entry{}
	_, cluster := s.client.(*redis.ClusterClient)
	// One server looks sharded when it evicts a new index at once, so try one step again after a minute.
	oneStep := r.UserID != "" && !cluster && time.Now().Unix()-s.shardedAt.Load() >= 60
	if oneStep {
		keys, check = append(keys, e.key, s.key(mirrorKind, r.UserID)), e
	}
	n, listed, err := s.eval(ctx, createScript, check, keys, encode(r), ttl(r.ExpiresAt), r.Version, e.field, life)
	switch {
	case oneStep && err != nil && redis.HasErrorPrefix(err, "CROSSSLOT"):
		s.shardedAt.Store(time.Now().Unix()) // Some managed clusters pass for one server.
		return s.Create(ctx, r)
	case err != nil, r.UserID == "":
		return failed(err)
	case n == repeated:
		// Add no entry: if Redis has evicted the index since, the session must stay ended.
		_, err := s.Get(ctx, r.ID)
		return err
	case oneStep && !listed && !s.noHExists.Load():
		s.shardedAt.Store(time.Now().Unix()) // Some proxies run a script on the shard of its first key alone.
	}
	if !listed {
		if n, _, err = s.eval(ctx, entryScript, entry{}, []string{e.key}, e.field, life, r.Version); err != nil {
			return failed(err)
		}
	}
	s.hints.put(r.UserID, e)
	if n == mirrored || !listed {
		s.expireMirror(ctx, r.UserID)
	}
	s.trim(ctx, e.key, n)
	return nil
}
