package main

import (
	"context"
	"fmt"
	"net"
	"os"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/urfave/cli/v2"

	"pgrealtime/cmd/internal/doctor"
	"pgrealtime/migrations"
	"pgrealtime/policies"
	"pgrealtime/socket"
	"pgrealtime/worker"
)

// streamGrace is how long the first clients are kept waiting for the stream. A
// channel that joins before it has a slot is told of a gap.
const streamGrace = 2 * time.Second

func serveCommand() *cli.Command {
	return &cli.Command{
		Name:  "serve",
		Usage: "Serve clients from your database",
		Flags: append([]cli.Flag{databaseURLFlag(), jwtSecretFlag()}, serverFlags()...),
		Action: func(c *cli.Context) error {
			s, err := readSettings(c)
			if err != nil {
				return err
			}
			if s.databaseURL, err = databaseURL(c); err != nil {
				return err
			}
			return serve(c.Context, s, nil)
		},
	}
}

// serve runs a node until ctx ends.
func serve(ctx context.Context, s settings, ready func(net.Addr)) error {
	verifier, err := policies.NewVerifier(ctx, s.tokens, s.log)
	if err != nil {
		return err
	}
	metrics := prometheus.NewRegistry()
	metrics.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	s.judge.DatabaseURL, s.judge.Metrics = s.databaseURL, metrics
	judge, err := policies.NewJudge(ctx, s.judge)
	if err != nil {
		return err
	}
	defer judge.Close()

	s.worker.DatabaseURL, s.worker.Log, s.worker.Metrics = s.databaseURL, s.log, metrics
	if s.migrate {
		s.worker.Repair = func(ctx context.Context) error { return migrations.Up(ctx, s.databaseURL) }
	}
	var w *worker.Worker
	if err = prepareSchema(ctx, s); err == nil {
		w, err = worker.New(ctx, s.worker, judge)
	}
	if err != nil {
		doctor.Advise(ctx, s.databaseURL, os.Stderr)
		return fmt.Errorf("cannot start: %w", err)
	}

	// The stream outlives the sockets, so that they can be drained.
	streamCtx, stopStream := context.WithCancel(context.WithoutCancel(ctx))
	var stream sync.WaitGroup
	stream.Go(func() { w.Run(streamCtx) })
	defer stream.Wait()
	defer stopStream()
	graceCtx, cancel := context.WithTimeout(ctx, streamGrace)
	defer cancel()
	_ = w.AwaitStream(graceCtx) // public channels work without it, and /readyz says what it waits for

	return socket.New(s.socket, socket.Parts{Verifier: verifier, Judge: judge, Worker: w, Log: s.log, Metrics: metrics}).Run(ctx, ready)
}

func prepareSchema(ctx context.Context, s settings) error {
	if s.migrate {
		return migrations.Up(ctx, s.databaseURL)
	}
	pending, err := migrations.Pending(ctx, s.databaseURL)
	if err == nil && pending > 0 {
		return fmt.Errorf("%d migrations are pending and --migrate is off; run: pgrealtime migrate up", pending)
	}
	return err
}
