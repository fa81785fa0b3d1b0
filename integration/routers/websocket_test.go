package routers_test

import (
	"context"
	"net/http"
	"testing"
	"time"

	"github.com/coder/websocket"
	"github.com/gin-gonic/gin"
	"github.com/go-chi/chi/v5"
	gorilla "github.com/gorilla/websocket"
	echo4 "github.com/labstack/echo/v4"
	echo5 "github.com/labstack/echo/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/session/session"
	"github.com/session/session/integration/internal/visitor"
)

const interval = 10 * time.Millisecond

func coderSocket(sessions *session.Manager) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := sessions.Watch(r.Context(), interval)
		defer cancel()
		conn, err := websocket.Accept(w, r, nil)
		if err != nil {
			return // Accept has answered
		}
		defer func() { _ = conn.CloseNow() }()
		stop := context.AfterFunc(ctx, func() {
			_ = conn.Close(websocket.StatusPolicyViolation, "session ended")
		})
		defer stop()

		for {
			kind, message, err := conn.Read(r.Context())
			if err != nil || conn.Write(r.Context(), kind, message) != nil {
				return
			}
		}
	}
}

func gorillaSocket(sessions *session.Manager) http.HandlerFunc {
	var upgrader gorilla.Upgrader
	return func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := sessions.Watch(r.Context(), interval)
		defer cancel()
		conn, err := upgrader.Upgrade(w, r, w.Header())
		if err != nil {
			return // Upgrade has answered
		}
		defer func() { _ = conn.Close() }()
		stop := context.AfterFunc(ctx, func() {
			reason := gorilla.FormatCloseMessage(gorilla.ClosePolicyViolation, "session ended")
			_ = conn.WriteControl(gorilla.CloseMessage, reason, time.Now().Add(5*time.Second))
			_ = conn.Close()
		})
		defer stop()

		for {
			kind, message, err := conn.ReadMessage()
			if err != nil || conn.WriteMessage(kind, message) != nil {
				return
			}
		}
	}
}

// mounts serve a handler at /socket through each router's own response writer.
var mounts = map[string]func(http.Handler) http.Handler{
	"ServeMux": func(h http.Handler) http.Handler {
		mux := http.NewServeMux()
		mux.Handle("GET /socket", h)
		return mux
	},
	"chi": func(h http.Handler) http.Handler {
		router := chi.NewRouter()
		router.With(chiWriter).Get("/socket", h.ServeHTTP)
		return router
	},
	"Gin": func(h http.Handler) http.Handler {
		engine := gin.Default()
		engine.GET("/socket", gin.WrapH(h))
		return engine
	},
	"Echo4": func(h http.Handler) http.Handler {
		e := echo4.New()
		e.GET("/socket", echo4.WrapHandler(h))
		return e
	},
	"Echo5": func(h http.Handler) http.Handler {
		e := echo5.New()
		e.GET("/socket", echo5.WrapHandler(h))
		return e
	},
}

// eachSocket runs test for both libraries under every router, logged in as
// alice. before runs ahead of the upgrade.
func eachSocket(t *testing.T, before func(*session.Manager, *http.Request) error, test func(*testing.T, *session.Manager, *visitor.Visitor)) {
	routers := map[string]func(*session.Manager, http.Handler) http.Handler{}
	for name, mount := range mounts {
		routers[name] = func(sessions *session.Manager, h http.Handler) http.Handler { return sessions.Middleware(mount(h)) }
	}
	for name, build := range adapters {
		routers[name] = func(sessions *session.Manager, h http.Handler) http.Handler {
			return build(site{sessions: sessions, order: []layer{logger, ours}, handler: func(c call) error {
				h.ServeHTTP(c.w, c.r)
				return nil
			}})
		}
	}
	for library, socket := range map[string]func(*session.Manager) http.HandlerFunc{"coder": coderSocket, "gorilla": gorillaSocket} {
		for router, mount := range routers {
			t.Run(library+"/"+router, func(t *testing.T) {
				sessions := newManager(t)
				login, account, _ := plainHandlers(sessions)
				mux := http.NewServeMux()
				mux.Handle("/login", sessions.Middleware(login))
				mux.Handle("/account", sessions.Middleware(account))
				mux.Handle("/socket", mount(sessions, sessions.RequireLogin(nil)(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
					if before != nil {
						assert.NoError(t, before(sessions, r))
					}
					socket(sessions)(w, r)
				}))))
				c := serve(t, http1, mux)
				c.Do("POST", "/login")
				test(t, sessions, c)
			})
		}
	}
}

func dial(t *testing.T, c *visitor.Visitor, header http.Header) (*websocket.Conn, *http.Response, error) {
	conn, resp, err := websocket.Dial(t.Context(), c.URL+"/socket", &websocket.DialOptions{HTTPClient: c.Client, HTTPHeader: header})
	if err == nil {
		t.Cleanup(func() { _ = conn.CloseNow() })
	}
	return conn, resp, err
}

func assertEchoesUntilRevoked(t *testing.T, sessions *session.Manager, conn *websocket.Conn) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	require.NoError(t, conn.Write(ctx, websocket.MessageText, []byte("hello")))
	_, message, err := conn.Read(ctx)
	require.NoError(t, err)
	assert.Equal(t, "hello", string(message))

	require.NoError(t, sessions.RevokeUser(ctx, "alice"))
	_, _, err = conn.Read(ctx)
	assert.Equal(t, websocket.StatusPolicyViolation, websocket.CloseStatus(err), "read: %v", err)
}

func TestAWebSocketWorksUntilItsSessionIsRevoked(t *testing.T) {
	eachSocket(t, nil, func(t *testing.T, sessions *session.Manager, c *visitor.Visitor) {
		conn, _, err := dial(t, c, nil)
		require.NoError(t, err)
		assertEchoesUntilRevoked(t, sessions, conn)

		_, resp, err := dial(t, c, nil)
		require.Error(t, err)
		assert.Equal(t, http.StatusUnauthorized, resp.StatusCode)
	})
}

func TestAWebSocketHandshakeDeliversANewCookie(t *testing.T) {
	renew := func(sessions *session.Manager, r *http.Request) error {
		if err := setNote(r.Context(), sessions, "upgraded"); err != nil {
			return err
		}
		return sessions.Renew(r.Context())
	}
	eachSocket(t, renew, func(t *testing.T, sessions *session.Manager, c *visitor.Visitor) {
		conn, resp, err := dial(t, c, nil)
		require.NoError(t, err)
		assert.Equal(t, "upgraded", storedNote(t, sessions, resp))
		assert.Equal(t, "user=alice", c.Do("GET", "/account").Text)
		assertEchoesUntilRevoked(t, sessions, conn)
	})
}

func TestAWebSocketFromAnotherOriginIsRefused(t *testing.T) {
	eachSocket(t, nil, func(t *testing.T, _ *session.Manager, c *visitor.Visitor) {
		_, resp, err := dial(t, c, http.Header{"Origin": {"https://other.example"}})
		require.Error(t, err)
		assert.Equal(t, http.StatusForbidden, resp.StatusCode)
	})
}
