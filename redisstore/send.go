package redisstore

import (
	"cmp"
	"context"
	"crypto/sha1"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/session/session"
	"github.com/session/session/internal/dispatch"
)

// This file sends commands. It keeps go-redis from four things that a session store
// must not do: answer from a cache, outlast its context, send a write twice
// unnoticed, and give up while its pool still holds dead connections.

// A call is a command for key, and perhaps a check of an index that goes in the
// same round trip. Each of the two holds its own reply or error.
type call struct {
	key, index string
	cmd, check redis.Cmder
}

// A queue merges calls into pipelines.
type queue = dispatch.Queue[call, struct{}]

// send returns the error of c.cmd when c is answered, or that of ctx when it ends.
// Do not read the commands after an error: go-redis does not stop when ctx ends,
// so it may still be writing to them.
func (s *Store) send(ctx context.Context, c call) (err error) {
	if !s.batch {
		_, err = dispatch.Await(ctx, func() (none struct{}, _ error) { return none, cmp.Or(s.process(ctx, c), c.cmd.Err()) })
		return err
	}
	var r route
	if cluster, ok := s.client.(*redis.ClusterClient); ok {
		// The client waits for Redis if it does not know the slots yet.
		if r, err = dispatch.Await(ctx, func() (route, error) { return routeOf(ctx, cluster, c) }); err != nil {
			return err
		}
	}
	if _, err := s.queueFor(r).Do(ctx, c); err != nil {
		return err
	}
	return c.cmd.Err()
}

// A route holds the addresses of the masters that a call needs in a cluster.
type route [2]string

// queueFor returns the queue of a route. Each has its own, so that a master
// that hangs delays only the calls that need it.
func (s *Store) queueFor(r route) *queue {
	stored, ok := s.queues.Load(r)
	if !ok {
		stored, _ = s.queues.LoadOrStore(r, dispatch.NewQueue(dispatch.Pipelined, func(ctx context.Context, calls []call) ([]struct{}, error) {
			return make([]struct{}, len(calls)), s.process(ctx, calls...)
		}))
	}
	return stored.(*queue)
}

func routeOf(ctx context.Context, cluster *redis.ClusterClient, c call) (r route, _ error) {
	for i, key := range [...]string{c.key, cmp.Or(c.index, c.key)} {
		master, err := cluster.MasterForKey(ctx, key)
		if err != nil {
			return r, err
		}
		r[i] = master.Options().Addr
	}
	slices.Sort(r[:])
	return r, nil
}

// process sends calls in one round trip. It fails only if they were not sent.
func (s *Store) process(ctx context.Context, calls ...call) error {
	ctx = redis.WithoutCache(ctx) // A client-side cache learns of a logout late.
	if first := calls[0]; len(calls) == 1 && first.check == nil {
		first.cmd.SetErr(s.client.Process(ctx, first.cmd))
		return nil
	}
	p := s.client.Pipeline()
	if slices.ContainsFunc(calls[1:], func(c call) bool { return c.cmd.NoRetry() }) {
		// go-redis closes a connection to a demoted server only if the first reply
		// shows it. Behind a read, a write would be refused there again and again.
		s.fence(p)
	}
	for _, c := range calls {
		_ = p.Process(ctx, c.cmd) // It only collects them.
		if c.check != nil {
			_ = p.Process(ctx, c.check)
		}
	}
	cmds, err := p.Exec(ctx)
	if slices.ContainsFunc(cmds, func(cmd redis.Cmder) bool { return cmd.Err() != nil }) {
		return nil // Each caller finds its own error in its command.
	}
	return err // If there is one, nothing was sent: a hook has refused, for example.
}

// insist calls try, and again while that fails in a way that another connection
// may mend. Once a connection is lost, Redis may or may not have run the command.
// Each later try is given that error as doubt, and can return it to stop.
func insist[T any](ctx context.Context, s *Store, try func(doubt error) (T, error)) (v T, err error) {
	var doubt error
	_, mayHaveMoved := s.client.(*redis.ClusterClient)
	for dropped, pooled := 0, 0; ctx.Err() == nil; dropped++ {
		if v, err = try(doubt); err == nil || ctx.Err() != nil {
			return v, err
		}
		network, _ := errors.AsType[*net.OpError](err)
		switch {
		case err == doubt:
			return v, err
		case network != nil && network.Op == "dial":
			if !mayHaveMoved {
				return v, err
			}
			// The master may have been replaced. This makes the client look up the new one.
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
			return v, err
		}
		// Every connection in the pool may be as bad.
		if pooled = max(pooled, s.connections(ctx)); dropped > pooled {
			return v, err
		}
	}
	return v, ctx.Err()
}

// persist is insist for work that may be repeated, and does not stop when ctx ends.
func persist[T any](ctx context.Context, s *Store, try func() (T, error)) (T, error) {
	return insist(ctx, s, func(error) (T, error) { return dispatch.Await(ctx, try) })
}

// answered reports whether err is the server's own answer, such as a refusal.
func answered(err error) bool {
	_, ok := errors.AsType[redis.Error](err)
	return ok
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

// A script is a Lua program. [redis.Script] will not do, since it may be sent twice.
type script struct{ source, sha string }

func newScript(source string) script {
	return script{source, fmt.Sprintf("%x", sha1.Sum([]byte(source)))}
}

// A script answers with one of these if it has changed nothing.
const (
	conflict = -1
	notFound = -2
)

// eval runs a script, and checks for e as [Store.sendAndCheck] does. After a lost
// connection it sends the script again. A last argument tells the script how many
// milliseconds ago it may have run before, or is 0.
func (s *Store) eval(ctx context.Context, sc script, e entry, keys []string, args ...any) (n int64, listed bool, err error) {
	start := time.Now()
	n, err = insist(ctx, s, func(doubt error) (_ int64, err error) {
		var ago int64
		if doubt != nil {
			ago = 1 + time.Since(start).Milliseconds()
		}
		cmd := scriptCmd(ctx, "evalsha", sc.sha, keys, append(args, ago))
		listed, err = s.sendAndCheck(ctx, keys[0], noRetry{cmd}, e)
		if err != nil && redis.HasErrorPrefix(err, "NOSCRIPT") {
			cmd = scriptCmd(ctx, "eval", sc.source, keys, append(args, ago))
			listed, err = s.sendAndCheck(ctx, keys[0], noRetry{cmd}, e)
		}
		switch {
		case err != nil:
			return 0, err
		case cmd.Val() == conflict:
			// If the first try was applied, ErrConflict would have the caller make its change twice.
			return 0, cmp.Or(doubt, session.ErrConflict)
		case cmd.Val() == notFound:
			return 0, session.ErrNotFound
		}
		return cmd.Val(), nil
	})
	return n, listed, err
}

func scriptCmd(ctx context.Context, name, body string, keys []string, args []any) *redis.IntCmd {
	all := append(make([]any, 0, 3+len(keys)+len(args)), name, body, len(keys))
	for _, key := range keys {
		all = append(all, key)
	}
	cmd := redis.NewIntCmd(ctx, append(all, args...)...)
	cmd.SetFirstKeyPos(3)
	return cmd
}

// noRetry is a command that go-redis does not send again after a network
// error, nor any pipeline that holds it. It still follows a cluster's redirections.
type noRetry struct{ *redis.IntCmd }

func (noRetry) NoRetry() bool { return true }

// fence starts p with a write that changes nothing, so that p fails on a replica,
// where a failover may have left a connection. A cluster's replicas redirect every
// command by themselves.
func (s *Store) fence(p redis.Pipeliner) {
	if _, cluster := s.client.(*redis.ClusterClient); !cluster {
		p.PExpire(context.Background(), s.key(sweptKind, "none"), time.Millisecond)
	}
}

// pipeline sends a command for each item, in one round trip to each server. It
// fails unless every command was answered; a missing key is an answer. It may
// outlast ctx.
func pipeline[T any, C redis.Cmder](ctx context.Context, s *Store, items []T, command func(redis.Pipeliner, T) C) ([]C, error) {
	if len(items) == 0 {
		return nil, nil
	}
	p := s.client.Pipeline()
	s.fence(p)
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
