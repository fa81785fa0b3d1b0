// Package testctx marks the requests that package sessiontest makes up, so that package
// session can tell them from a browser's. It knows nothing of either.
package testctx

import "context"

type key struct{}

// Mark returns a context for a made-up request.
func Mark(ctx context.Context) context.Context { return context.WithValue(ctx, key{}, true) }

// IsMarked reports whether ctx comes from [Mark].
func IsMarked(ctx context.Context) bool { return ctx.Value(key{}) != nil }
