package redisstore

import (
	"context"
	"crypto/sha1"
	"errors"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"
)

// This file holds what go-redis does by default and a session store must not:
// read stale data, outlast its context, and send a write twice.

var (
	errNoClient = errors.New("the client is nil; pass the result of redis.NewClient")
	errReplica  = errors.New("the client reads from replicas, which may not have seen a logout; " +
		"use one without ReadOnly, ReplicaOnly, RouteByLatency and RouteRandomly")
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
// ReplicaOnly option. If it gets no answer, such a client's writes still fail.
func isReplica(c *redis.Client) bool {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	role, err := await(ctx, func(ctx context.Context) ([]any, error) { return c.Do(ctx, "role").Slice() })
	return err == nil && len(role) > 0 && role[0] == "slave"
}

// await returns f's result, or an error as soon as ctx ends. go-redis goes on
// waiting for a reply after a cancellation, and by default after a deadline
// too. An abandoned f ends with the client's ReadTimeout.
//
// f's context bypasses any client-side cache, which learns of a logout late.
func await[T any](ctx context.Context, f func(context.Context) (T, error)) (T, error) {
	type result struct {
		value T
		err   error
	}
	done := make(chan result, 1)
	go func() {
		value, err := f(redis.WithoutCache(ctx))
		done <- result{value, err}
	}()
	var r result
	select {
	case r = <-done:
	case <-ctx.Done():
		r.err = ctx.Err()
	}
	if r.err != nil && !isVerdict(r.err) {
		r.err = fmt.Errorf("session: redisstore: %w", r.err)
	}
	return r.value, r.err
}

// do is await without a value.
func do(ctx context.Context, f func(context.Context) error) error {
	_, err := await(ctx, func(ctx context.Context) (struct{}, error) { return struct{}{}, f(ctx) })
	return err
}

// A script is a Lua program on one key.
type script struct{ source, sha string }

func newScript(source string) script {
	return script{source, fmt.Sprintf("%x", sha1.Sum([]byte(source)))}
}

// runOnce runs the script at most once. Sent again after a lost reply, an
// update could report a conflict although it was applied, and a creation could
// bring back a record that was deleted in between.
func (sc script) runOnce(ctx context.Context, client redis.UniversalClient, key string, args ...any) *redis.Cmd {
	send := func(name, body string) *redis.Cmd {
		cmd := redis.NewCmd(ctx, append([]any{name, body, 1, key}, args...)...)
		cmd.SetFirstKeyPos(3)
		cmd.SetErr(client.Process(ctx, noRetry{cmd}))
		return cmd
	}
	cmd := send("evalsha", sc.sha)
	if redis.HasErrorPrefix(cmd.Err(), "NOSCRIPT") {
		return send("eval", sc.source)
	}
	return cmd
}

// noRetry is a command that go-redis does not send again after a network
// error. It still follows a cluster's redirections.
type noRetry struct{ *redis.Cmd }

func (noRetry) NoRetry() bool { return true }
