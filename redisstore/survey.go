package redisstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

// A full Redis evicts what is used least, and reads never touch an index. What
// the store does about it depends on maxmemory-policy:
//
//   - noeviction: nothing.
//   - volatile-*, which spares keys without a TTL: each index has a mirror
//     without one. The index itself cannot lose its TTL, because an older release
//     would give it a new one, perhaps shorter than a session in it.
//   - allkeys-*: the same, until Redis has evicted something. Then List fails.

const (
	// surveyPause is how long logins go by the last survey.
	surveyPause = time.Second

	// surveyTimeout keeps one hung master from failing logins on the others.
	surveyTimeout = time.Second
)

// A survey is what the masters said of themselves at one moment.
type survey struct {
	single   bool // one script may use any keys
	mirrored bool // a master evicts, or has
	evicted  bool // a master has

	// era changes with whatever may have left the mirrors incomplete.
	era string

	unlistable error  // why no index can be trusted, or nil
	note       string // of the last sweep, if mirrored
	awaited    *sweep // the sweep that must end before the mirrors can be trusted, or nil
}

// recentSurvey returns the last survey, and renews it in the background. Only a
// store's first logins wait for one.
func (s *Store) recentSurvey(ctx context.Context) *survey {
	renew := func(ctx context.Context) {
		ctx, cancel := context.WithTimeout(ctx, surveyTimeout)
		defer cancel()
		if servers, err := s.surveys.Do(ctx, struct{}{}); err == nil && servers.unlistable != nil {
			s.log.Error(ctx, "session: redisstore: sessions cannot be listed or revoked by user", "error", servers.unlistable)
		}
		s.resurvey.Rest(surveyPause)
	}
	if s.lastSurvey.Load() == nil {
		renew(ctx)
		s.lastSurvey.CompareAndSwap(nil, &survey{mirrored: true}) // It is safe on any server.
	} else if s.resurvey.Claim() {
		go renew(context.Background())
	}
	return s.lastSurvey.Load()
}

// surveyForAll answers calls that wait at the same moment with one survey.
func (s *Store) surveyForAll(ctx context.Context, calls []struct{}) ([]*survey, error) {
	infos, err := fromMasters(ctx, s, s.info)
	servers := assess(infos)
	switch {
	case errors.Is(err, errNoInfo):
		servers, err = &survey{unlistable: err}, nil
	case err != nil:
	case servers.unlistable != nil:
		// Whatever the policy is changed to, the mirrors need a sweep.
		err = s.client.Del(ctx, s.key(sweptKind, "")).Err()
	case servers.mirrored:
		err = s.sweepIfDue(ctx, servers)
	}
	if err != nil {
		return nil, err
	}
	s.lastSurvey.Store(servers)
	return slices.Repeat([]*survey{servers}, len(calls)), nil
}

func assess(infos []info) *survey {
	servers := new(survey)
	var eras []string
	for _, i := range infos {
		policy := cmp.Or(i.get("maxmemory_policy"), "noeviction")
		evicts := policy != "noeviction" && i.get("maxmemory") != "0"
		evicted := cmp.Or(i.get("evicted_keys"), "0") != "0"
		servers.single = len(infos) == 1 && i.get("cluster_enabled") == "0"
		servers.mirrored = servers.mirrored || evicts || evicted
		servers.evicted = servers.evicted || evicted
		switch {
		case !evicts || strings.HasPrefix(policy, "volatile-"):
			eras = append(eras, policy)
		case evicted:
			servers.unlistable = fmt.Errorf("under maxmemory-policy %s Redis has evicted keys, "+
				"perhaps a user's index; change it to volatile-lru or noeviction with CONFIG SET", policy)
		default:
			eras = append(eras, i.get("run_id")) // A restart or a failover resets the count.
		}
	}
	slices.Sort(eras)
	servers.era = strings.Join(slices.Compact(eras), ",")
	return servers
}
