// Package socket carries events to clients. It is the HTTP server, and under
// it the connections, topics and presence that its protocols share.
package socket

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"pgrealtime/policies"
	"pgrealtime/socket/internal/cluster"
	"pgrealtime/socket/internal/conn"
	"pgrealtime/socket/internal/hub"
	"pgrealtime/worker"
)

// Parts are what a Server works with. The caller runs and stops them.
type Parts struct {
	Verifier *policies.Verifier
	Judge    *policies.Judge
	Worker   *worker.Worker
	Log      *slog.Logger
	Metrics  *prometheus.Registry
}

// Server is one node's endpoints.
type Server struct {
	config Config
	parts  Parts
	hub    *hub.Hub
	conns  *conn.Group
}

// New returns a server that does nothing until Run.
func New(config Config, parts Parts) *Server {
	return &Server{
		config: config, parts: parts,
		hub: hub.New(hub.Config{
			PrivateOnly: config.PrivateOnly, ReauthorizeInterval: config.ReauthorizeInterval,
			MaxMessageBytes: config.MaxMessageBytes, MaxJSONDepth: config.MaxJSONDepth, MaxPresenceBytes: config.MaxPresenceBytes,
			MaxChannels: config.MaxChannels, MaxBindings: config.MaxBindings, MaxBindingBytes: config.MaxBindingBytes,
			JoinsPerSecond:    config.JoinsPerSecond,
			PersistsPerSecond: config.PersistsPerSecond, PersistBytesPerSecond: config.PersistBytesPerSecond,
		}, parts.Verifier, parts.Judge, parts.Worker, parts.Metrics),
		conns: conn.NewGroup(conn.Config{
			MaxConnections: config.MaxConnections, MaxMessageBytes: config.MaxMessageBytes, MaxQueuedBytes: config.MaxQueuedBytes,
			MessagesPerSecond: config.MessagesPerSecond, IdleTimeout: config.IdleTimeout, StallTimeout: config.StallTimeout,
		}, parts.Log, parts.Metrics),
	}
}

// Run serves until ctx ends; ready is called with the address once it listens.
// Then, within the shutdown time-out, it stops accepting, delivers what has
// committed, tells clients to reconnect, and leaves the cluster.
func (s *Server) Run(ctx context.Context, ready func(net.Addr)) error {
	log := s.parts.Log
	var goroutines sync.WaitGroup
	defer goroutines.Wait()
	life, stop := context.WithCancel(context.WithoutCancel(ctx))
	defer stop()
	if s.config.NATSURL != "" {
		relay, err := s.newRelay()
		if err != nil {
			return err
		}
		s.hub.Relay = relay
		goroutines.Go(func() { relay.Run(life) })
		relay.AwaitPeers(ctx)
	}
	listener, err := s.listen(ctx)
	if err != nil {
		return err
	}
	failed := make(chan error, 2)
	serve := func(listener net.Listener, handler http.Handler) *http.Server {
		server := &http.Server{
			Handler: handler, ReadHeaderTimeout: 10 * time.Second, IdleTimeout: s.config.IdleTimeout, MaxHeaderBytes: 128 << 10,
			ErrorLog: slog.NewLogLogger(log.Handler(), slog.LevelInfo),
		}
		goroutines.Go(func() { failed <- server.Serve(listener) })
		context.AfterFunc(life, func() { _ = server.Close() }) // it only reports a listener that is closed already
		return server
	}

	if s.config.MetricsListen != "" {
		metrics, err := new(net.ListenConfig).Listen(ctx, "tcp", s.config.MetricsListen)
		if err != nil {
			return errors.Join(fmt.Errorf("--metrics-listen: %w", err), listener.Close())
		}
		serve(metrics, s.operatorRoutes())
		log.Info("serving metrics", "address", metrics.Addr().String())
	}
	goroutines.Go(func() { s.hub.Run(life) })
	goroutines.Go(func() { s.conns.Run(life) })
	server := serve(listener, s.routes())
	log.Info("listening", "address", listener.Addr().String())
	if ready != nil {
		ready(listener.Addr())
	}

	select {
	case <-ctx.Done():
	case err = <-failed:
	}
	log.Info("shutting down")
	deadline, cancel := context.WithTimeout(life, s.config.ShutdownTimeout)
	defer cancel()
	drain, cancel := context.WithTimeout(deadline, s.config.ShutdownTimeout/4)
	defer cancel()
	_ = server.Shutdown(drain) // a request that outlasts it is cut off at the end
	s.parts.Worker.Drain(drain)
	s.conns.Shutdown(deadline)
	return err
}

func (s *Server) newRelay() (*cluster.Relay, error) {
	c := &s.config
	return cluster.New(cluster.Config{
		URL: c.NATSURL, Credentials: c.NATSCredentials, CA: c.NATSCA, Cert: c.NATSCert, Key: c.NATSKey,
		Deployment: func() string { return cmp.Or(c.Deployment, s.parts.Worker.Deployment()) },
		MaxBytes:   max(c.MaxMessageBytes, c.MaxPresenceBytes),
	}, s.hub, s.parts.Log, s.parts.Metrics)
}

func (s *Server) listen(ctx context.Context) (net.Listener, error) {
	var secure *tls.Config
	if s.config.TLSCert != "" || s.config.TLSKey != "" {
		certificate, err := tls.LoadX509KeyPair(s.config.TLSCert, s.config.TLSKey)
		if err != nil {
			return nil, fmt.Errorf("--tls-cert and --tls-key must name a PEM certificate and its key: %w", err)
		}
		secure = &tls.Config{Certificates: []tls.Certificate{certificate}, MinVersion: tls.VersionTLS12, NextProtos: []string{"http/1.1"}}
	}
	// Pings find dead peers, so TCP need not.
	listener, err := (&net.ListenConfig{KeepAlive: -1}).Listen(ctx, "tcp", s.config.Listen)
	if err != nil {
		return nil, fmt.Errorf("%w; choose another address with --listen", err)
	}
	if secure != nil {
		listener = tls.NewListener(listener, secure)
	}
	return listener, nil
}
