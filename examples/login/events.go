package main

import (
	"context"
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/session/session"
)

// watchEvery costs one store read for each open page. A busy site would choose
// 15 seconds or more.
const watchEvery = time.Second

// isEventStream is the app's Config.Passive. Browsers reconnect a stream by
// themselves, which would keep an abandoned page logged in.
func isEventStream(r *http.Request) bool { return r.URL.Path == "/events" }

// events sends one server-sent event, "ended", when the session ends.
func (a *app) events(w http.ResponseWriter, r *http.Request) {
	ctx, cancel := a.sessions.Watch(r.Context(), watchEvery)
	defer cancel()

	// The server's WriteTimeout is meant for pages, and would cut the stream.
	rc := http.NewResponseController(w)
	if err := rc.SetWriteDeadline(time.Time{}); err != nil {
		fail(w, r, err)
		return
	}
	w.Header().Set("Content-Type", "text/event-stream")
	w.Header().Set("Cache-Control", "no-store")
	if err := rc.Flush(); err != nil {
		return // the client has gone
	}

	select {
	case <-a.stopping: // Shutdown waits for every handler
	case <-ctx.Done():
		if errors.Is(context.Cause(ctx), session.ErrEnded) {
			_, _ = io.WriteString(w, "event: ended\ndata:\n\n")
		}
	}
}
