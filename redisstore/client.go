package redisstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/session/session/internal/dispatch"
)

var (
	errReplica = errors.New("the client reads from replicas, which may not have seen a logout; " +
		"use one without ReadOnly, ReplicaOnly, RouteByLatency and RouteRandomly")
	errDemoted = errors.New("the server is a replica, which may lack a login or a logout; connect to the master")
)

func checkClient(client redis.UniversalClient) error {
	if client == nil || client == (*redis.Client)(nil) || client == (*redis.ClusterClient)(nil) {
		return errors.New("the client is nil; pass the result of redis.NewClient")
	}
	switch c := client.(type) {
	case *redis.Client:
		if c.Options().Addr == "FailoverClient" && isReplica(c) {
			return errReplica
		}
	case *redis.ClusterClient:
		if c.Options().ReadOnly { // The RouteBy options set it too.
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
	// ForEachMaster first reloads the client's map of the cluster.
	if err := cluster.ForEachMaster(ctx, func(_ context.Context, master *redis.Client) error {
		mu.Lock()
		defer mu.Unlock()
		all = append(all, master)
		return nil
	}); err != nil {
		return nil, err
	}

	// A dead master stays in that map after it was replaced, so leave out those without slots.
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
		return all, nil // The addresses did not all match, and no master may be missed.
	}
	return serving, nil
}

// eachMaster calls f for all masters in parallel.
func (s *Store) eachMaster(ctx context.Context, f func(*redis.Client) error) error {
	masters, err := s.masters(ctx)
	if err != nil {
		return err
	}
	errs := make([]error, len(masters))
	var wg sync.WaitGroup
	for i, master := range masters {
		wg.Go(func() { errs[i] = dispatch.Contain(func() error { return f(master) }) })
	}
	wg.Wait()
	return cmp.Or(errs...)
}
