package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"pgrealtime/cmd/bench/internal/load"
)

// trialTimeout ends a trial whose server is too slow ever to finish it.
const trialTimeout = 3 * time.Minute

// trial is one measurement of one side. It owns a fresh database, fresh
// processes and its clients, and releases them when it ends.
type trial struct {
	*lab
	label    string
	profiled bool

	databaseURL string
	processes   []*process
	// profilerURL is where the first node serves pprof, if the trial is profiled.
	profilerURL string
	cleanups    []func() error
}

func (t *trial) run(ctx context.Context, measure runner) (sample, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, trialTimeout, fmt.Errorf("the trial took over %s", trialTimeout))
	defer cancel()
	got, err := measure(ctx, t)
	if err != nil {
		for _, p := range t.processes {
			err = fmt.Errorf("%w\n%s", err, p.logTail())
		}
	}
	for _, cleanup := range slices.Backward(t.cleanups) {
		err = errors.Join(err, cleanup())
	}
	return got, err
}

// size scales a count for -quick.
func (t *trial) size(n int) int {
	if t.quick {
		return max(1, n/10)
	}
	return n
}

// span scales a duration for -quick.
func (t *trial) span(d time.Duration) time.Duration { return time.Duration(t.size(int(d))) }

// database returns the URL of the trial's database, cloning it on first use.
func (t *trial) database(ctx context.Context) (string, error) {
	if t.databaseURL != "" {
		return t.databaseURL, nil
	}
	t.databases++
	name := fmt.Sprintf("bench_%d", t.databases)
	if _, err := t.admin.Exec(ctx, "CREATE DATABASE "+name+" TEMPLATE "+templateDatabase); err != nil {
		return "", err
	}
	t.cleanups = append(t.cleanups, func() error {
		ctx, cancel := context.WithTimeout(context.Background(), load.Patience)
		defer cancel()
		// Even WITH (FORCE) refuses a database whose walsender has not ended yet.
		_, err := t.admin.Exec(ctx, "SELECT pg_terminate_backend(active_pid, 10000) FROM pg_replication_slots WHERE database = $1", name)
		if err == nil {
			_, err = t.admin.Exec(ctx, "DROP DATABASE "+name+" WITH (FORCE)")
		}
		return err
	})
	t.databaseURL = t.postgres.URL(name)
	return t.databaseURL, nil
}

// connect opens a connection to the trial's database and runs the statements.
func (t *trial) connect(ctx context.Context, statements ...string) (*pgx.Conn, error) {
	url, err := t.database(ctx)
	if err != nil {
		return nil, err
	}
	db, err := pgx.Connect(ctx, url)
	if err != nil {
		return nil, err
	}
	t.cleanups = append(t.cleanups, func() error { return db.Close(context.Background()) })
	if len(statements) > 0 {
		_, err = db.Exec(ctx, strings.Join(statements, ";\n"))
	}
	return db, err
}

// gather connects the clients, an equal share to each node, the first share to
// the last node.
func (t *trial) gather(ctx context.Context, s service, clients int, checker load.Checker) (*load.Crowd, error) {
	crowd, err := load.NewCrowd(s.dialect.replies, checker)
	if err != nil {
		return nil, err
	}
	t.cleanups = append(t.cleanups, func() error { crowd.Close(); return nil })
	for _, url := range slices.Backward(s.urls) {
		if err := crowd.Dial(ctx, url, clients/len(s.urls)); err != nil {
			return nil, err
		}
	}
	return crowd, nil
}

// cost is what a stretch of work took, in seconds. The CPU time is that of all
// the trial's processes: it leaves out Postgres and the load generator.
type cost struct{ wall, cpu float64 }

// measure runs the measured part of a trial, under the profiler if asked to.
func (t *trial) measure(ctx context.Context, work func() error) (cost, error) {
	finishProfiles := t.startProfiles(ctx)
	cpuBefore, errBefore := t.cpu()
	start := time.Now()
	err := work()
	wall := time.Since(start)
	cpuAfter, errAfter := t.cpu()
	return cost{wall.Seconds(), (cpuAfter - cpuBefore).Seconds()}, errors.Join(err, errBefore, errAfter, finishProfiles())
}

func (t *trial) cpu() (time.Duration, error) {
	var total time.Duration
	for _, p := range t.processes {
		used, err := p.cpu()
		if err != nil {
			return 0, err
		}
		total += used
	}
	return total, nil
}

func sleep(ctx context.Context, d time.Duration) error {
	if d <= 0 {
		return context.Cause(ctx)
	}
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
