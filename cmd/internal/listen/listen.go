// Package listen is a client that prints what one channel receives.
package listen

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/url"
	"strings"
	"time"
)

const (
	firstRetry   = 250 * time.Millisecond
	longestRetry = 5 * time.Second
)

// Options says what to join and where to print it.
type Options struct {
	Server   *url.URL // from ParseServer
	Token    string
	Topic    string // may be empty when Table is not
	Private  bool
	Presence bool
	Table    string // TABLE or SCHEMA.TABLE; empty for no row changes
	Filter   string
	// ResumeFrom is the cursor of a line that an earlier run printed.
	ResumeFrom string

	Events io.Writer // gets one JSON object per line
	Status io.Writer // gets sentences for people
}

// ParseServer accepts a server's address as people have it at hand: HOST:PORT,
// the URL that supabase-js takes, or the WebSocket's own URL. It returns the
// HTTP URL below which the server's routes lie.
func ParseServer(address string) (*url.URL, error) {
	if !strings.Contains(address, "://") {
		address = "http://" + address
	}
	server, err := url.Parse(address)
	if err == nil {
		server.Scheme = map[string]string{"http": "http", "ws": "http", "https": "https", "wss": "https"}[server.Scheme]
	}
	if err != nil || server.Scheme == "" || server.Hostname() == "" {
		return nil, errors.New("--url is not a server's address: write it like http://127.0.0.1:4000")
	}
	path := server.Path
	for _, suffix := range []string{"/", "/socket/websocket", "/websocket", "/realtime/v1"} {
		path = strings.TrimSuffix(path, suffix)
	}
	return &url.URL{Scheme: server.Scheme, Host: server.Host, Path: path}, nil
}

// Run prints events until ctx ends, which is no error, or the server refuses or
// ends the channel. Once it has joined, it outlasts passing faults and rejoins
// by cursor. A fault before the first join is an error, so that a wrong address
// does not look like a quiet channel.
func Run(ctx context.Context, options Options) error {
	s := &subscription{Options: options, cursor: options.ResumeFrom}
	wait := firstRetry
	for {
		joinsBefore := s.joins
		err := s.connect(ctx)
		if ctx.Err() != nil {
			return nil
		}
		if s.joins == 0 || errors.As(err, new(finalError)) {
			return err
		}
		if s.joins > joinsBefore {
			wait = firstRetry
			s.report("%v; reconnecting", err)
		}
		select {
		case <-time.After(wait/2 + rand.N(wait/2)): //nolint:gosec // Jitter needs no secrecy.
			wait = min(2*wait, longestRetry)
		case <-ctx.Done():
			return nil
		}
	}
}

// finalError is a fault that reconnecting does not cure.
type finalError struct{ error }

func final(format string, args ...any) error {
	return finalError{fmt.Errorf(format, args...)}
}
