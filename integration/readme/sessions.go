package main

import (
	"bytes"
	"errors"
	"os"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/session/session"
	"github.com/session/session/redisstore"
)

func newSessions() (*session.Manager, error) {
	options, err := redis.ParseURL(os.Getenv("REDIS_URL"))
	if err != nil { // err may quote the URL, and so its password
		return nil, errors.New("REDIS_URL must look like redis://user:password@host:6379/0")
	}
	store, err := redisstore.New(redis.NewClient(options), redisstore.Config{
		Prefix: "myapp:session:", // each app needs its own
		Batch:  true,             // parallel requests share round trips
	})
	if err != nil {
		return nil, err
	}
	return session.New(session.Config{
		Store:        store,
		SigningKeys:  bytes.Fields([]byte(os.Getenv("SESSION_KEYS"))),
		StoreTimeout: 2 * time.Second,            // if Redis hangs, answer 503 after this long
		Encryption:   session.EncryptionRequired, // a copy of Redis shows no values
	})
}
