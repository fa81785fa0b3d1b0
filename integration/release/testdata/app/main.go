// App serves sessions from the store in its first argument. It prints its URL, and
// stops when its input closes. Without build tags it uses only the API of 119cbe4.
package main

import (
	"context"
	"database/sql"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"time"

	_ "github.com/jackc/pgx/v5/stdlib"
	"github.com/redis/go-redis/v9"

	"github.com/session/session"
	"github.com/session/session/redisstore"
	"github.com/session/session/sqlstore"
)

const count session.Key[int] = "count"

func must[T any](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}

func open(where string) session.Store {
	if addr, ok := strings.CutPrefix(where, "redis:"); ok {
		return must(redisstore.New(redis.NewClient(&redis.Options{Addr: addr}), redisstore.Config{}))
	}
	return must(sqlstore.New(context.Background(), must(sql.Open("pgx", where)), sqlstore.Config{Dialect: sqlstore.Postgres}))
}

// The files for later APIs add to these.
var (
	config = session.Config{
		SigningKeys: [][]byte{[]byte("0123456789abcdefghijklmnopqrstuv")},
		LoginSecret: true,
		MaxPerUser:  2,
	}
	actions = map[string]func(context.Context, *session.Manager) (string, error){}
)

func main() {
	config.Store = open(os.Args[1])
	m := must(session.New(config))
	server := httptest.NewServer(m.Middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		answer, err := act(m, r)
		if err != nil {
			answer = err.Error()
		}
		fmt.Fprint(w, answer)
	})))
	fmt.Println(server.URL)
	_, _ = io.Copy(io.Discard, os.Stdin)
}

func act(m *session.Manager, r *http.Request) (string, error) {
	ctx := r.Context()
	if action := actions[r.URL.Path]; action != nil {
		return action(ctx, m)
	}
	switch r.URL.Path {
	case "/login":
		return "", m.RegenerateOnLogin(ctx, "alice", session.Carry(count))
	case "/remember":
		return "", m.RegenerateOnLogin(ctx, "alice", session.Remember(time.Hour))
	case "/renew":
		return "", m.Renew(ctx)
	case "/logout":
		return "", m.Logout(ctx)
	case "/revoke":
		return "", m.RevokeUser(ctx, "alice")
	case "/list":
		infos, err := m.List(ctx, "alice")
		return fmt.Sprint(len(infos)), err
	}
	s, err := m.Load(ctx)
	if err != nil {
		return "", err
	}
	n, err := count.Update(ctx, s, func(n int) (int, error) { return n + 1, nil })
	return fmt.Sprintf("%s %d %t", s.UserID(), n, s.Info().Remembered), err
}
