// App serves sessions from the store in its last argument. It prints its URL, and
// stops when its input closes. Without build tags it uses only the API of v0.1.0.
package main

import (
	"cmp"
	"context"
	"database/sql"
	"flag"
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

// open takes a driver's name, a colon, and its address.
func open(where string) session.Store {
	driver, dsn, _ := strings.Cut(where, ":")
	if driver == "redis" {
		return must(redisstore.New(redis.NewClient(&redis.Options{Addr: dsn}), redisConfig))
	}
	sqlConfig.Dialect = map[string]sqlstore.Dialect{"pgx": sqlstore.Postgres, "mysql": sqlstore.MySQL, "sqlite": sqlstore.SQLite}[driver]
	db := must(sql.Open(driver, dsn))
	db.SetMaxOpenConns(8)
	db.SetMaxIdleConns(8)
	return must(sqlstore.New(context.Background(), db, sqlConfig))
}

// The files for later APIs add to these.
var (
	config = session.Config{
		SigningKeys:  [][]byte{[]byte("0123456789abcdefghijklmnopqrstuv")},
		LoginSecret:  true,
		MaxPerUser:   2,
		StoreTimeout: time.Minute, // the machine may be busy
	}
	redisConfig redisstore.Config
	sqlConfig   sqlstore.Config
	actions     = map[string]func(context.Context, *session.Manager) (string, error){}
)

func main() {
	flag.DurationVar(&config.IdleTimeout, "idle", 0, "the idle timeout")
	flag.Parse()
	config.Store = open(flag.Arg(0))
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
	ctx, user := r.Context(), cmp.Or(r.URL.RawQuery, "alice")
	if action := actions[r.URL.Path]; action != nil {
		return action(ctx, m)
	}
	switch r.URL.Path {
	case "/login":
		return "", m.RegenerateOnLogin(ctx, user, session.Carry(count))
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
	case "/seen":
		infos, err := m.List(ctx, user)
		if err != nil || len(infos) != 1 {
			return fmt.Sprint(len(infos), " sessions"), err
		}
		return infos[0].LastSeenAt.Format(time.RFC3339Nano), nil
	}
	s, err := m.Load(ctx)
	if err != nil {
		return "", err
	}
	if r.URL.Path == "/look" {
		n, err := count.Get(s)
		return fmt.Sprintf("%s %d", s.UserID(), n), err
	}
	n, err := count.Update(ctx, s, func(n int) (int, error) { return n + 1, nil })
	return fmt.Sprintf("%s %d %t", s.UserID(), n, s.Info().Remembered), err
}
