package redisstore

import (
	"context"
	"crypto/sha1"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/session/session/internal/dispatch"
)

// This file holds what go-redis does by default and a session store must not:
// answer from a cache, outlast its context, send a write twice, and give up
// while its pool still holds dead connections.

// A queue merges commands into pipelines. Each command carries its own outcome.
type queue = dispatch.Queue[redis.Cmder, struct{}]

// send sends a command for key, and returns when it is answered or ctx ends.
// go-redis goes on waiting after a cancellation, and by default after a deadline
// too, so after an error it may still be writing to cmd.
func (s *Store) send(ctx context.Context, key string, cmd redis.Cmder) error {
	if !s.batch {
		return await(ctx, func() error { return s.process(ctx, cmd) })
	}
	q, err := s.queueFor(ctx, key)
	if err != nil {
		return err
	}
	if _, err := q.Do(ctx, cmd); err != nil {
		return err
	}
	return cmd.Err()
}

func await(ctx context.Context, f func() error) error {
	_, err := dispatch.Await(ctx, func() (struct{}, error) { return struct{}{}, f() })
	return err
}

// process bypasses any client-side cache, which learns of a logout late.
func (s *Store) process(ctx context.Context, cmd redis.Cmder) error {
	return s.client.Process(redis.WithoutCache(ctx), cmd)
}

// queueFor returns the queue of key's master. Each has its own, so that one that
// hangs delays no call to another.
func (s *Store) queueFor(ctx context.Context, key string) (*queue, error) {
	var addr string
	if cluster, ok := s.client.(*redis.ClusterClient); ok {
		// It waits for Redis if it does not know the slots yet.
		master, err := dispatch.Await(ctx, func() (*redis.Client, error) { return cluster.MasterForKey(ctx, key) })
		if err != nil {
			return nil, err
		}
		addr = master.Options().Addr
	}
	q, ok := s.queues.Load(addr)
	if !ok {
		q, _ = s.queues.LoadOrStore(addr, dispatch.NewQueue(dispatch.Overlapping, s.sendBatch))
	}
	return q.(*queue), nil
}

func (s *Store) sendBatch(ctx context.Context, cmds []redis.Cmder) ([]struct{}, error) {
	if len(cmds) == 1 {
		cmds[0].SetErr(s.process(ctx, cmds[0]))
		return make([]struct{}, 1), nil
	}
	p := s.client.Pipeline()
	_ = p.BatchProcess(ctx, cmds...) // It only collects them.
	_, err := p.Exec(ctx)
	if slices.ContainsFunc(cmds, func(cmd redis.Cmder) bool { return cmd.Err() != nil }) {
		err = nil // It is one of theirs. Otherwise it is a hook's, and nothing was sent.
	}
	return make([]struct{}, len(cmds)), err
}

// insist calls try, and again while that fails in a way that another connection
// may mend. It passes try the first error after which the outcome was unknown.
func (s *Store) insist(ctx context.Context, try func(doubt error) error) error {
	var doubt error
	_, mayHaveMoved := s.client.(*redis.ClusterClient)
	for dropped, pooled := 0, 0; ; dropped++ {
		err := try(doubt)
		if err == nil || ctx.Err() != nil {
			return err
		}
		network, _ := errors.AsType[*net.OpError](err)
		switch {
		case err == doubt:
			return err
		case network != nil && network.Op == "dial":
			if !mayHaveMoved {
				return err
			}
			// The master may have been replaced. Asking for them tells the client.
			mayHaveMoved = false
			_, _ = dispatch.Await(ctx, func() ([]*redis.Client, error) { return s.masters(ctx) })
		case redis.IsReadOnlyError(err):
			// A failover may have left the connection on a replica. go-redis has closed it.
			err = fmt.Errorf("%w: %w", errDemoted, err)
		case network != nil, errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
			if doubt == nil {
				doubt = fmt.Errorf("lost connection: %w", err)
			}
		default:
			return err
		}
		// Every connection in the pool may be as bad.
		if pooled = max(pooled, s.connections(ctx)); dropped > pooled {
			return err
		}
	}
}

// connections returns how many connections the client's pools hold.
func (s *Store) connections(ctx context.Context) int {
	// A cluster's client may ask Redis for its slots.
	n, _ := dispatch.Await(ctx, func() (uint32, error) {
		stats := s.client.PoolStats()
		if stats.PipelineStats != nil {
			return stats.TotalConns + stats.PipelineStats.TotalConns, nil
		}
		return stats.TotalConns, nil
	})
	return int(n)
}

// A script is a Lua program. The Script of go-redis may send one twice.
type script struct{ source, sha string }

func newScript(source string) script {
	return script{source, fmt.Sprintf("%x", sha1.Sum([]byte(source)))}
}

// eval runs a script at most once. Sent again after a lost reply, an update
// could report a conflict although it was applied, and a creation could bring
// back a record that was deleted in between.
func (s *Store) eval(ctx context.Context, sc script, keys []string, args ...any) (int64, error) {
	send := func(name, body string) (int64, error) {
		all := append(make([]any, 0, 3+len(keys)+len(args)), name, body, len(keys))
		for _, key := range keys {
			all = append(all, key)
		}
		cmd := redis.NewIntCmd(ctx, append(all, args...)...)
		cmd.SetFirstKeyPos(3)
		if err := s.send(ctx, keys[0], noRetry{cmd}); err != nil {
			return 0, err
		}
		return cmd.Val(), nil
	}
	n, err := send("evalsha", sc.sha)
	if err != nil && redis.HasErrorPrefix(err, "NOSCRIPT") {
		return send("eval", sc.source)
	}
	return n, err
}

// noRetry is a command that go-redis does not send again after a network
// error, nor any pipeline that holds it. It still follows a cluster's redirections.
type noRetry struct{ *redis.IntCmd }

func (noRetry) NoRetry() bool { return true }

// fenced returns a pipeline that fails on a replica, where a failover may have
// left a connection: it starts with a write that changes nothing. A cluster's
// replicas redirect every command by themselves.
func (s *Store) fenced(client redis.UniversalClient) redis.Pipeliner {
	p := client.Pipeline()
	if _, cluster := s.client.(*redis.ClusterClient); !cluster {
		p.PExpire(context.Background(), s.key(sweptKind, "none"), time.Millisecond)
	}
	return p
}

// pipeline sends a command for each item, in one round trip to each server. It
// fails unless every command was answered; a missing key is an answer. It may
// outlast ctx.
func pipeline[T any, C redis.Cmder](ctx context.Context, s *Store, items []T, command func(redis.Pipeliner, T) C) ([]C, error) {
	if len(items) == 0 {
		return nil, nil
	}
	p := s.fenced(s.client)
	replies := make([]C, len(items))
	for i, item := range items {
		replies[i] = command(p, item)
	}
	if _, err := p.Exec(ctx); err != nil && !errors.Is(err, redis.Nil) {
		return nil, err
	}
	// Exec returns only the first error, and a missing key may hide a failure.
	for _, reply := range replies {
		if err := reply.Err(); err != nil && !errors.Is(err, redis.Nil) {
			return nil, err
		}
	}
	return replies, nil
}
