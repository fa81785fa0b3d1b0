// Package quietlog logs a recurring fault of a store without a flood.
package quietlog

import (
	"cmp"
	"context"
	"log/slog"
	"sync"
	"time"
)

const pause = time.Minute

// A Log writes each message at most once a minute.
type Log struct {
	logger *slog.Logger

	mu       sync.Mutex
	messages map[string]history
}

type history struct {
	written time.Time
	skipped int
}

// New returns a log that writes to logger, or to [slog.Default] if it is nil.
func New(logger *slog.Logger) *Log {
	return &Log{logger: logger, messages: make(map[string]history)}
}

// Error logs msg, which must be a constant, with the number of times that it
// was skipped since it was last written. A panic in the handler loses the message
// and no more, since a store also logs from goroutines of its own.
func (l *Log) Error(ctx context.Context, msg string, args ...any) {
	defer func() { _ = recover() }()
	l.mu.Lock()
	h := l.messages[msg]
	due := time.Since(h.written) >= pause
	if due {
		l.messages[msg] = history{written: time.Now()}
	} else {
		l.messages[msg] = history{h.written, h.skipped + 1}
	}
	l.mu.Unlock()
	if due {
		cmp.Or(l.logger, slog.Default()).ErrorContext(ctx, msg, append(args, "skipped", h.skipped)...)
	}
}
