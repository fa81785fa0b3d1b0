package routers_test

import (
	"context"
	"errors"
	"net/http"
	"testing"
	"time"

	"connectrpc.com/connect"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/session/session"
	"github.com/session/session/integration/internal/visitor"
)

type rpcText = wrapperspb.StringValue

const (
	loginProcedure = "/test.Service/Login"
	newsProcedure  = "/test.Service/News"
)

func undoInConnect(sessions *session.Manager) connect.HandlerOption {
	undo := connect.WithInterceptors(connect.UnaryInterceptorFunc(func(next connect.UnaryFunc) connect.UnaryFunc {
		return func(ctx context.Context, req connect.AnyRequest) (res connect.AnyResponse, err error) {
			err = undoFailedLogin(ctx, sessions, func() error { res, err = next(ctx, req); return err })
			return res, err
		}
	}))
	return undo
}

// connectApp has a login, which fails halfway if its message is "fail", and a
// guarded stream of news.
func connectApp(sessions *session.Manager, news <-chan *rpcText, options ...connect.HandlerOption) http.Handler {
	const interval = 5 * time.Millisecond
	login := func(ctx context.Context, req *connect.Request[rpcText]) (*connect.Response[rpcText], error) {
		if err := sessions.RegenerateOnLogin(ctx, "alice"); err != nil || req.Msg.GetValue() == "fail" {
			return nil, connect.NewError(connect.CodeInternal, errors.New("login failed"))
		}
		return connect.NewResponse(&rpcText{}), nil
	}
	follow := func(ctx context.Context, _ *connect.Request[rpcText], stream *connect.ServerStream[rpcText]) error {
		ctx, cancel := sessions.Watch(ctx, interval)
		defer cancel()
		for ctx.Err() == nil {
			select {
			case item := <-news:
				if err := stream.Send(item); err != nil {
					return err
				}
			case <-ctx.Done():
			}
		}
		if cause := context.Cause(ctx); errors.Is(cause, session.ErrEnded) {
			return connect.NewError(connect.CodeUnauthenticated, cause)
		}
		return ctx.Err()
	}

	mux := http.NewServeMux()
	mux.Handle(loginProcedure, connect.NewUnaryHandler(loginProcedure, login, options...))
	mux.Handle(newsProcedure, sessions.RequireLogin(nil)(connect.NewServerStreamHandler(newsProcedure, follow, options...)))
	return sessions.Preload(mux)
}

// An rpcClient calls connectApp in one of Connect's three protocols.
type rpcClient struct {
	t *testing.T
	*visitor.Visitor
	option connect.ClientOption
}

var rpcProtocols = map[string]connect.ClientOption{
	"Connect":  connect.WithClientOptions(),
	"gRPC":     connect.WithGRPC(),
	"gRPC-Web": connect.WithGRPCWeb(),
}

func (c rpcClient) logIn(message string) error {
	_, err := connect.NewClient[rpcText, rpcText](c.Client, c.URL+loginProcedure, c.option).
		CallUnary(c.t.Context(), connect.NewRequest(wrapperspb.String(message)))
	return err
}

func (c rpcClient) follow() *connect.ServerStreamForClient[rpcText] {
	c.t.Helper()
	stream, err := connect.NewClient[rpcText, rpcText](c.Client, c.URL+newsProcedure, c.option).
		CallServerStream(c.t.Context(), connect.NewRequest(&rpcText{}))
	require.NoError(c.t, err)
	c.t.Cleanup(func() { _ = stream.Close() })
	return stream
}

func TestAGRPCErrorAloneDoesNotTakeALoginBack(t *testing.T) {
	for name, logins := range map[string]int{"Connect": 0, "gRPC": 1, "gRPC-Web": 1} {
		m := newWatched(t, session.Config{})
		c := rpcClient{t, serve(t, http2, connectApp(m.Manager, nil)), rpcProtocols[name]}
		assert.Equal(t, connect.CodeInternal, connect.CodeOf(c.logIn("fail")), name)
		assert.Equal(t, logins, m.logins(t), name)
	}
}

func TestTheInterceptorEndsTheLoginOfAFailedCall(t *testing.T) {
	for name, option := range rpcProtocols {
		t.Run(name, func(t *testing.T) {
			m := newWatched(t, session.Config{})
			c := rpcClient{t, serve(t, http2, connectApp(m.Manager, nil, undoInConnect(m.Manager))), option}
			assert.Equal(t, connect.CodeInternal, connect.CodeOf(c.logIn("fail")))
			require.Zero(t, m.logins(t))

			stream := c.follow()
			assert.False(t, stream.Receive())
			assert.Equal(t, connect.CodeUnauthenticated, connect.CodeOf(stream.Err()))
		})
	}
}

func TestAConnectStreamEndsWithItsSession(t *testing.T) {
	for name, option := range rpcProtocols {
		t.Run(name, func(t *testing.T) {
			sessions, news := newManager(t), make(chan *rpcText, 1)
			c := rpcClient{t, serve(t, http2, connectApp(sessions, news, undoInConnect(sessions))), option}
			require.NoError(t, c.logIn(""))

			news <- wrapperspb.String("one")
			stream := c.follow()
			require.True(t, stream.Receive(), stream.Err())
			assert.Equal(t, "one", stream.Msg().GetValue())

			require.NoError(t, sessions.RevokeUser(t.Context(), "alice"))
			assert.False(t, stream.Receive())
			assert.Equal(t, connect.CodeUnauthenticated, connect.CodeOf(stream.Err()))
		})
	}
}
