// Package retention keeps the daily partitions of realtime.messages and removes
// the messages that have expired.
//
// The application's sends come first. Nothing here waits long for a lock or
// holds one long, and work that cannot be done at once is left to a later pass.
package retention

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"pgrealtime/policies"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
)

const (
	day = 24 * time.Hour

	advisoryLock = 0x7067_7274_6b65_6570 // "pgrtkeep"

	lockNotAvailable = "55P03"
	deadlockDetected = "40P01"
	queryCanceled    = "57014"
	checkViolation   = "23514"
	undefinedTable   = "42P01"
)

// errPostponed ends a step that another node or a busy table stands in the way of.
var errPostponed = errors.New("left to a later pass")

// pass is one round of upkeep.
type pass struct {
	pool *pgxpool.Pool
	log  *slog.Logger
	now  time.Time // the database's clock, in UTC
}

// Maintain makes one pass: it removes messages older than keep or past their
// own expiry, and adds partitions for the coming days. Any number of nodes may
// call it at once.
//
// A daily partition goes whole, once its last message is older than keep, so a
// reader must apply keep itself.
func Maintain(ctx context.Context, pool *pgxpool.Pool, keep time.Duration, log *slog.Logger) error {
	p := pass{pool: pool, log: log}
	var partitioned bool
	err := pool.QueryRow(ctx, `SELECT timezone('UTC', now()), relkind = 'p' FROM pg_class WHERE oid = 'realtime.messages'::regclass`).
		Scan(&p.now, &partitioned)
	if err != nil {
		return fmt.Errorf("look up realtime.messages: %w", err)
	}
	cutoff := p.now.Add(-keep)
	if !partitioned {
		return p.deleteExpired(ctx, []partition{{name: "realtime.messages"}}, cutoff, keep)
	}

	dropErr := p.dropExpiredDays(ctx, cutoff)
	addErr := p.addComingDays(ctx)
	parts, err := listPartitions(ctx, pool)
	if err == nil {
		err = p.deleteExpired(ctx, parts, cutoff, keep)
	}
	return errors.Join(dropErr, addErr, err)
}

// step runs work in a short transaction, on one node at a time.
func (p pass) step(ctx context.Context, work func(pgx.Tx) error) error {
	err := pgx.BeginTxFunc(ctx, p.pool, pgx.TxOptions{IsoLevel: pgx.ReadCommitted, AccessMode: pgx.ReadWrite}, func(tx pgx.Tx) error {
		var alone bool
		err := tx.QueryRow(ctx, `SELECT pg_try_advisory_xact_lock($1), set_config('lock_timeout', '50ms', true),
			set_config('statement_timeout', '30s', true)`, int64(advisoryLock)).Scan(&alone, nil, nil)
		if err != nil {
			return err
		}
		if !alone {
			return errPostponed
		}
		return work(tx)
	})
	if code := policies.SQLState(err); code == lockNotAvailable || code == deadlockDetected {
		return fmt.Errorf("%w: %w", errPostponed, err)
	}
	return err
}

// outcome names a failure. A postponement is none.
func (p pass) outcome(action string, err error) error {
	if errors.Is(err, errPostponed) {
		p.log.Debug("upkeep of realtime.messages postponed", "action", action, "cause", err)
		return nil
	}
	if err != nil {
		return fmt.Errorf("%s: %w", action, err)
	}
	return nil
}
