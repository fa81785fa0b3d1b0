//go:build linux

package stores

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/session/session"
)

// A hook runs before each command, and each command of a pipeline. Its error
// stands in for a failure to send them.
type hook func(redis.Cmder) error

func (b backend) hooked(t *testing.T, h hook) session.Store {
	client := b.redis(t)
	client.AddHook(h)
	return b.redisStore(t, client)
}

func (hook) DialHook(next redis.DialHook) redis.DialHook { return next }

func (h hook) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		if err := h(cmd); err != nil {
			return err
		}
		return next(ctx, cmd)
	}
}

func (h hook) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		for _, cmd := range cmds {
			if err := h(cmd); err != nil {
				return err
			}
		}
		return next(ctx, cmds)
	}
}

// runsScriptOn reports whether cmd starts a script on a key that contains part.
func runsScriptOn(cmd redis.Cmder, part string) bool {
	return cmd.Name() == "evalsha" && strings.Contains(fmt.Sprint(cmd.Args()[3]), part)
}

// sharded is the hook of a managed cluster that passes for one server.
func sharded(cmd redis.Cmder) error {
	if cmd.Name() == "evalsha" && cmd.Args()[2] != 1 {
		return redis.ErrCrossSlot
	}
	return nil
}

var errInjected = errors.New("injected failure")
