// Package dev is what the dev command puts around the server: a local Postgres,
// keys, the chat example with its HTTP routes, and the text that says what to try.
package dev

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"path/filepath"
	"strconv"
	"syscall"

	"github.com/jackc/pgx/v5/pgxpool"

	"pgrealtime/migrations"
	"pgrealtime/sql/localdb"
)

const database = "postgres"

// Options configures a Session.
type Options struct {
	// Postgres says which binaries to run and where to log. Start sets the rest.
	Postgres localdb.Options
	// DataDir keeps the database and the keys from run to run. If it is empty, nothing is kept.
	DataDir string
	// Secret, unless empty, signs the tokens in place of the session's own secret.
	Secret string
}

// Session is a migrated database with the chat example in it.
type Session struct {
	options    Options
	postgres   *localdb.Server
	chat       chat
	serviceKey string
}

// Start starts Postgres and prepares it. The caller must Stop the session.
func Start(ctx context.Context, options Options) (*Session, error) {
	keys, err := loadKeys(options.DataDir)
	if err != nil {
		return nil, err
	}
	keys.Secret = cmp.Or(options.Secret, keys.Secret)
	// Routine lines would bury the welcome; errors and warnings reach the client that caused them.
	options.Postgres.Settings = map[string]string{"log_min_messages": "fatal"}
	if options.DataDir != "" {
		options.Postgres.DataDir = filepath.Join(options.DataDir, "postgres")
	}
	postgres, err := localdb.Start(ctx, options.Postgres)
	if err != nil {
		return nil, err
	}
	s := &Session{options: options, postgres: postgres, chat: chat{keys: keys}}
	if err := s.prepare(ctx); err != nil {
		return nil, errors.Join(err, s.Stop())
	}
	return s, nil
}

func (s *Session) prepare(ctx context.Context) (err error) {
	if s.chat.anonKey, err = s.chat.keys.sign("anon", ""); err != nil {
		return err
	}
	if s.serviceKey, err = s.chat.keys.sign("service_role", ""); err != nil {
		return err
	}
	if err := migrations.Up(ctx, s.DatabaseURL()); err != nil {
		return err
	}
	if s.chat.pool, err = pgxpool.New(ctx, s.DatabaseURL()); err != nil {
		return err
	}
	return s.chat.install(ctx)
}

// Stop stops Postgres, and deletes its data unless DataDir keeps it.
func (s *Session) Stop() error {
	if s.chat.pool != nil {
		s.chat.pool.Close()
	}
	return s.postgres.Stop()
}

// DatabaseURL connects as the superuser.
func (s *Session) DatabaseURL() string { return s.postgres.URL(database) }

// Secret verifies the tokens that the session hands out.
func (s *Session) Secret() string { return s.chat.keys.Secret }

// Routes returns the chat example's routes by their http.ServeMux patterns.
func (s *Session) Routes() map[string]http.Handler { return s.chat.routes() }

// CheckAddress reports an address that the server could not listen on, so that
// nobody waits for Postgres to start only to learn that.
func CheckAddress(address string) error {
	listener, err := net.Listen("tcp", address)
	if err == nil {
		return listener.Close()
	}
	if !errors.Is(err, syscall.EADDRINUSE) {
		return fmt.Errorf("--listen needs an address of this machine, like 127.0.0.1:4000: %w", err)
	}
	return fmt.Errorf("another program, perhaps an earlier dev, listens on %s: stop it, or add --listen %s", address, freeAfter(address))
}

// freeAfter returns a nearby address that is free, or else one with port 0, which picks any.
func freeAfter(address string) string {
	host, port, _ := net.SplitHostPort(address)
	taken, _ := net.LookupPort("tcp", port)
	for next := taken + 1; next <= taken+10; next++ {
		candidate := net.JoinHostPort(host, strconv.Itoa(next))
		if listener, err := net.Listen("tcp", candidate); err == nil {
			_ = listener.Close()
			return candidate
		}
	}
	return net.JoinHostPort(host, "0")
}
