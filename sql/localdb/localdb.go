// Package localdb runs a private PostgreSQL server on loopback, for the dev
// command and for tests.
package localdb

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/url"
	"strconv"
	"sync"
)

// Options configure a Server. The zero value gives a throwaway cluster.
type Options struct {
	// BinDir holds initdb and postgres. When empty, they are looked for in
	// $PGREALTIME_POSTGRES_BIN and the usual places, and last fetched with npm.
	BinDir string
	// DataDir is created if need be, kept, and reopened by a later Start.
	// When empty, the data is removed with the server.
	DataDir string
	// Settings override postgresql.conf. ALTER SYSTEM overrides them in turn.
	Settings map[string]string
	// Log receives the server's log and notes about a download. It may be nil.
	Log io.Writer
}

// Server is a running cluster. It ends with the process that started it, even
// if that process is killed.
type Server struct {
	cluster *cluster
	port    int

	mu      sync.Mutex
	process *postmaster // nil while the server is down
	stopped bool
}

// Start returns once the server accepts connections. ctx bounds the start only.
func Start(ctx context.Context, opts Options) (*Server, error) {
	if opts.Log == nil {
		opts.Log = io.Discard
	}
	c, err := openCluster(ctx, opts)
	if err != nil {
		return nil, err
	}
	s := &Server{cluster: c}
	if err := s.startOnFreePort(ctx); err != nil {
		return nil, errors.Join(err, c.close())
	}
	return s, nil
}

// startOnFreePort picks from below the range of outgoing connections, so that
// none of those takes the port during a Restart.
func (s *Server) startOnFreePort(ctx context.Context) error {
	const first, count, attempts = 15000, 17000, 50
	for range attempts {
		s.port = first + rand.IntN(count) //nolint:gosec // A port is no secret.
		if !s.portIsFree() {
			continue
		}
		var err error
		s.process, err = startPostmaster(ctx, s.cluster, s.port)
		if err == nil || ctx.Err() != nil || s.portIsFree() {
			return err
		}
	}
	return errors.New("found no free port on 127.0.0.1 for PostgreSQL")
}

func (s *Server) portIsFree() bool {
	l, err := net.Listen("tcp", s.address())
	return err == nil && l.Close() == nil
}

func (s *Server) address() string {
	return net.JoinHostPort("127.0.0.1", strconv.Itoa(s.port))
}

// URL connects to the named database as the superuser. It holds the password,
// and stays valid across a Restart.
func (s *Server) URL(database string) string {
	u := url.URL{
		Scheme:   "postgres",
		User:     url.UserPassword(superuser, s.cluster.password),
		Host:     s.address(),
		Path:     "/" + database,
		RawQuery: "sslmode=disable",
	}
	return u.String()
}

// Restart stops the server and starts it on the same port. An immediate stop
// skips the shutdown checkpoint, as a crash does.
func (s *Server) Restart(ctx context.Context, immediate bool) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stopped {
		return errors.New("restart PostgreSQL: the server has been stopped for good")
	}
	s.halt(immediate)
	var err error
	if s.process, err = startPostmaster(ctx, s.cluster, s.port); err != nil {
		return fmt.Errorf("restart: %w", err)
	}
	return nil
}

// Stop ends the server and removes its data, unless Options.DataDir was set.
// Further calls do nothing.
func (s *Server) Stop() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stopped {
		return nil
	}
	s.stopped = true
	s.halt(s.cluster.throwaway)
	return s.cluster.close()
}

func (s *Server) halt(immediate bool) {
	if s.process != nil {
		s.process.stop(immediate)
		s.process = nil
	}
}
