package redisstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/session/session/internal/dispatch"
)

var (
	errNoClient = errors.New("the client is nil; pass the result of redis.NewClient")
	errReplica  = errors.New("the client reads from replicas, which may not have seen a logout; " +
		"use one without ReadOnly, ReplicaOnly, RouteByLatency and RouteRandomly")
	errDemoted = errors.New("the server is a replica, which may lack a login or a logout; connect to the master")
	errNoInfo  = errors.New("only INFO shows whether Redis can hide a session; allow it, as with +info in the ACL")
)

func checkClient(client redis.UniversalClient) error {
	switch c := client.(type) {
	case nil:
		return errNoClient
	case *redis.Client:
		switch {
		case c == nil:
			return errNoClient
		case c.Options().Addr == "FailoverClient" && isReplica(c):
			return errReplica
		}
	case *redis.ClusterClient:
		switch {
		case c == nil:
			return errNoClient
		case c.Options().ReadOnly: // The RouteBy options set it too.
			return errReplica
		}
	default:
		// A Ring, for one, moves keys when a shard is down, and finds the old
		// ones again when it is back.
		return fmt.Errorf("a %T may not send each key to its one master; "+
			"use redis.NewClient, redis.NewFailoverClient or redis.NewClusterClient", client)
	}
	return nil
}

// isReplica asks the server, because a Sentinel client does not show its
// ReplicaOnly option. If it gets no answer, such a client's writes and lists
// still fail.
func isReplica(c *redis.Client) bool {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	role, err := dispatch.Await(ctx, func() ([]any, error) { return c.Do(ctx, "role").Slice() })
	return err == nil && len(role) > 0 && role[0] == "slave"
}

// masters returns the servers that hold keys now.
func (s *Store) masters(ctx context.Context) ([]*redis.Client, error) {
	cluster, ok := s.client.(*redis.ClusterClient)
	if !ok {
		return []*redis.Client{s.client.(*redis.Client)}, nil
	}
	var mu sync.Mutex
	var all []*redis.Client
	// It first reloads the client's map of the cluster.
	if err := cluster.ForEachMaster(ctx, func(_ context.Context, master *redis.Client) error {
		mu.Lock()
		defer mu.Unlock()
		all = append(all, master)
		return nil
	}); err != nil {
		return nil, err
	}

	// A master that died stays among them, without slots, after it was replaced.
	slots := redis.NewClusterSlotsCmd(ctx, "cluster", "slots")
	if owner, err := cluster.MasterForKey(ctx, s.prefix); err == nil {
		_ = owner.Process(ctx, slots) // Without an answer, none is left out.
	}
	owners := make(map[string]bool)
	for _, r := range slots.Val() {
		if len(r.Nodes) > 0 {
			owners[r.Nodes[0].Addr] = true
		}
	}
	serving := slices.DeleteFunc(slices.Clone(all), func(master *redis.Client) bool { return !owners[master.NodeAddress()] })
	if len(serving) == 0 || len(serving) < len(owners) {
		return all, nil
	}
	return serving, nil
}

// fromMasters asks all masters in parallel, and returns their answers.
func fromMasters[T any](ctx context.Context, s *Store, ask func(context.Context, *redis.Client) (T, error)) ([]T, error) {
	masters, err := s.masters(ctx)
	if err != nil {
		return nil, err
	}
	answers, errs := make([]T, len(masters)), make([]error, len(masters))
	var wg sync.WaitGroup
	for i, master := range masters {
		wg.Go(func() {
			errs[i] = dispatch.Contain(func() (err error) {
				answers[i], err = ask(ctx, master)
				return err
			})
		})
	}
	wg.Wait()
	return answers, cmp.Or(errs...)
}

// An info is a server's answer to INFO.
type info string

func (i info) get(field string) string {
	_, rest, _ := strings.Cut(string(i), "\n"+field+":")
	value, _, _ := strings.Cut(rest, "\r")
	return value
}

// info asks a server that should be a master.
func (s *Store) info(ctx context.Context, master *redis.Client) (info, error) {
	p := s.fenced(master)
	reply := p.Info(ctx)
	_, err := p.Exec(ctx)
	text := reply.Val()
	if _, answered := errors.AsType[redis.Error](err); answered && !redis.IsReadOnlyError(err) {
		err = reply.Err() // If this is one node of a cluster, it may redirect the write.
	}
	switch {
	case redis.IsPermissionError(err), redis.HasErrorPrefix(err, "unknown command"), redis.HasErrorPrefix(err, "unsupported command"):
		return "", fmt.Errorf("%w: %w", errNoInfo, err)
	case err == nil && info(text).get("role") == "slave":
		return "", errDemoted // It takes writes, which the master never sees.
	}
	return info(text), err
}
