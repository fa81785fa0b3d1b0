// Login is a small shop that shows the session package at work: a cart that
// survives the login, flash messages, "remember me", a list of the user's
// devices that warns of a copied cookie, and pages that notice when their
// session is ended elsewhere.
//
// Usage:
//
//	go run ./examples/login [-addr host:port] [-tls] [-store URL]
//
// Sessions are kept in memory unless -store names a database, which also needs
// a signing key in SESSION_KEY. Make one with "openssl rand -base64 32".
// What it writes there is encrypted.
//
// # A copied cookie
//
// Log in, copy the cookie's value from the browser's developer tools, and run:
//
//	curl -b __Host-session=VALUE http://localhost:8080/account
//
// Reload the account page to see the warning. Once you have logged in again, the
// copy opens nothing.
//
// # Device binding
//
// A browser that can binds its session to a key of its own, and the account page
// marks that device "Bound". Chromium on Linux needs HTTPS and some flags for it:
// start with -tls, run the command that is printed, log in, and reload the page.
// Those flags keep the key in software, so they are only for trying it out.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/session/session"
)

func main() {
	addr := flag.String("addr", "localhost:8080", "listen on `host:port`; port 0 picks a free one")
	useTLS := flag.Bool("tls", false, "serve HTTPS with a certificate made at start, for Safari and phones")
	storeURL := flag.String("store", "", "keep sessions at this `URL`, not in memory: "+storeForms+"; needs SESSION_KEY")
	flag.Parse()
	if flag.NArg() > 0 {
		fmt.Fprintln(os.Stderr, "login: takes flags only")
		flag.Usage()
		os.Exit(2)
	}
	if err := run(*addr, *useTLS, *storeURL); err != nil {
		fmt.Fprintln(os.Stderr, "login:", err)
		os.Exit(1)
	}
}

func run(addr string, useTLS bool, storeURL string) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()

	host, _, err := net.SplitHostPort(addr)
	if err != nil {
		return fmt.Errorf("-addr must be host:port: %w", err)
	}
	if host == "" || net.ParseIP(host).IsUnspecified() {
		host = "localhost"
	}

	cfg := newConfig()
	if key := os.Getenv("SESSION_KEY"); key != "" || storeURL != "" {
		if cfg.SigningKeys, err = signingKeys(key); err != nil {
			return err
		}
	}
	if storeURL != "" {
		store, client, err := openStore(ctx, storeURL)
		if err != nil {
			return fmt.Errorf("-store: %w", err)
		}
		defer func() { _ = client.Close() }()
		// Preferred still opens the plain sessions of earlier versions. Only Required
		// keeps out somebody who can write to the store: use it once those are gone.
		cfg.Store, cfg.Encryption = store, session.EncryptionPreferred
	}
	sessions, err := session.New(cfg)
	if err != nil {
		return err
	}

	srv, scheme := newServer(sessions), "http"
	if useTLS {
		scheme = "https"
		if srv.TLSConfig, err = selfSigned(host); err != nil {
			return fmt.Errorf("-tls: %w", err)
		}
	}
	ln, err := net.Listen("tcp", addr)
	if err != nil {
		return fmt.Errorf("%w; choose another address with -addr", err)
	}
	_, port, _ := net.SplitHostPort(ln.Addr().String())
	url := scheme + "://" + net.JoinHostPort(host, port)
	fmt.Printf("Open %s\nLog in as %s\n", url, demoAccounts)
	if useTLS {
		fmt.Println("The certificate is self-signed, so the browser will warn about it.")
		fmt.Println("To see device binding on Linux, run this, log in, and reload the account page:")
		fmt.Println("  " + chromiumCommand(srv.TLSConfig, url))
	} else {
		fmt.Println("To see device binding, start with -tls.")
	}
	return serve(ctx, srv, ln)
}

func newServer(sessions *session.Manager) *http.Server {
	stopping, stop := context.WithCancel(context.Background())
	a := &app{sessions: sessions, stopping: stopping.Done()}
	srv := &http.Server{
		Handler:           a.routes(),
		ReadHeaderTimeout: 5 * time.Second,
		ReadTimeout:       10 * time.Second,
		WriteTimeout:      30 * time.Second,
		IdleTimeout:       2 * time.Minute,
	}
	srv.RegisterOnShutdown(stop)
	return srv
}

// serve runs srv until ctx is done, then lets the requests in flight finish.
func serve(ctx context.Context, srv *http.Server, ln net.Listener) error {
	failed := make(chan error, 1)
	go func() {
		if srv.TLSConfig != nil {
			failed <- srv.ServeTLS(ln, "", "")
		} else {
			failed <- srv.Serve(ln)
		}
	}()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	grace, cancel := context.WithTimeout(context.Background(), 15*time.Second)
	defer cancel()
	return errors.Join(srv.Shutdown(grace), srv.Close())
}
