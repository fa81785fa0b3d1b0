package main

import (
	"context"
	"database/sql"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net/url"
	"strings"
	"time"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/redis/go-redis/v9"
	_ "modernc.org/sqlite"

	"github.com/session/session"
	"github.com/session/session/redisstore"
	"github.com/session/session/sqlstore"
)

const storeForms = "sqlite:FILE, redis://HOST, postgres://USER@HOST/DB or mysql://USER@HOST/DB"

// errStoreURL replaces the parsers' own errors, which may quote the password.
var errStoreURL = errors.New("want " + storeForms + "; percent-encode any special characters in USER:PASSWORD")

// signingKeys decodes the value of SESSION_KEY.
func signingKeys(encoded string) ([][]byte, error) {
	const fix = "make one with: export SESSION_KEY=$(openssl rand -base64 32)"
	if encoded == "" {
		return nil, errors.New("-store needs SESSION_KEY, the same at every start; " + fix)
	}
	key, err := base64.StdEncoding.DecodeString(encoded)
	if err != nil || len(key) < 32 {
		return nil, errors.New("SESSION_KEY must be the base64 of 32 or more bytes; " + fix)
	}
	return [][]byte{key}, nil
}

// openStore connects to the store at rawURL. The caller closes the client.
func openStore(ctx context.Context, rawURL string) (store session.Store, client io.Closer, err error) {
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()

	if file, ok := strings.CutPrefix(rawURL, "sqlite:"); ok && file != "" {
		db, err := sql.Open("sqlite", file)
		if err != nil {
			return nil, nil, err
		}
		return openSQL(ctx, db, sqlstore.SQLite)
	}

	// An @ after the host means that part of the password was taken for the
	// address, where a connection error would show it.
	u, err := url.Parse(rawURL)
	if err != nil || strings.Contains(u.Opaque+u.EscapedPath()+u.RawQuery+u.Fragment, "@") {
		return nil, nil, errStoreURL
	}
	switch u.Scheme {
	case "redis", "rediss":
		opts, err := redis.ParseURL(rawURL)
		if err != nil {
			return nil, nil, errStoreURL
		}
		return openRedis(ctx, redis.NewClient(opts))
	case "postgres", "postgresql":
		cfg, err := pgx.ParseConfig(rawURL)
		if err != nil {
			return nil, nil, errStoreURL
		}
		return openSQL(ctx, stdlib.OpenDB(*cfg), sqlstore.Postgres)
	case "mysql":
		// This driver has a syntax of its own in place of URLs.
		cfg, err := mysql.ParseDSN(fmt.Sprintf("tcp(%s)%s?%s", u.Host, u.EscapedPath(), u.RawQuery))
		if err != nil {
			return nil, nil, errStoreURL
		}
		cfg.User = u.User.Username()
		cfg.Passwd, _ = u.User.Password()
		connector, err := mysql.NewConnector(cfg)
		if err != nil {
			return nil, nil, err
		}
		return openSQL(ctx, sql.OpenDB(connector), sqlstore.MySQL)
	}
	return nil, nil, errStoreURL
}

func openRedis(ctx context.Context, client *redis.Client) (session.Store, io.Closer, error) {
	store, err := redisstore.New(client, redisstore.Config{Batch: true})
	if err == nil {
		err = client.Ping(ctx).Err() // fail now, not at the first request
	}
	if err != nil {
		return nil, nil, errors.Join(err, client.Close())
	}
	return store, client, nil
}

func openSQL(ctx context.Context, db *sql.DB, dialect sqlstore.Dialect) (session.Store, io.Closer, error) {
	store, err := sqlstore.New(ctx, db, sqlstore.Config{Dialect: dialect, Batch: true})
	if err != nil {
		return nil, nil, errors.Join(err, db.Close())
	}
	return store, db, nil
}
