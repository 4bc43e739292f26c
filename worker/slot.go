package worker

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strings"
	"time"

	"pgrealtime/policies"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5/pgconn"
)

// The anchor is the one durable slot of a database. Nobody streams from it:
// any node advances it to the start of the resume window, and each node streams
// from a temporary copy, which needs no name that lasts and is never orphaned.

const (
	stateDuplicateObject = "42710"
	stateObjectInUse     = "55006"
)

func (db *survey) anchorName() string { return fmt.Sprintf("pgrealtime_%d", db.Database) }

func (w *Worker) wantsAnchor(db *survey) bool {
	return w.config.Slot == SlotDurable || w.config.Slot == SlotAuto && db.WALCap >= 0
}

// openSlot gives the connection a temporary slot, and returns the LSN from
// which that can stream.
func (s *stream) openSlot(ctx context.Context, conn *pgconn.PgConn, db *survey) (name string, from uint64, err error) {
	w := s.worker
	name = db.anchorName() + "_" + strings.ToLower(rand.Text()[:12])
	if !w.wantsAnchor(db) && !s.modeNoted {
		s.modeNoted = true
		w.log.Warn("using a temporary slot: events committed while the server or its stream is down are lost, and clients are told of a gap. " +
			"To keep them, use --slot auto and run: ALTER SYSTEM SET max_slot_wal_keep_size = '10GB'; SELECT pg_reload_conf();")
	}
	if s.anchored.Load() {
		from, err = s.copyAnchor(ctx, conn, db.anchorName(), name)
		return name, from, err
	}
	if from, err = s.createSlot(ctx, conn, name); err != nil {
		return "", 0, err
	}
	if err := w.keepAnchor(ctx, db, name); err != nil {
		w.log.Warn("cannot keep the durable slot, so a restart would leave a gap; if slots are short, raise max_replication_slots", "error", err)
	}
	return name, from, nil
}

func (s *stream) copyAnchor(ctx context.Context, conn *pgconn.PgConn, anchor, name string) (uint64, error) {
	ctx, cancel := context.WithTimeout(ctx, s.worker.config.StreamTimeout)
	defer cancel()
	// A replication connection takes no parameters. Both names are our own.
	results, err := conn.Exec(ctx, fmt.Sprintf("SELECT lsn FROM pg_catalog.pg_copy_logical_replication_slot('%s', '%s', true)", anchor, name)).ReadAll()
	if err != nil {
		return 0, fmt.Errorf("copying the replication slot %s: %w", anchor, err)
	}
	lsn, err := pglogrepl.ParseLSN(string(results[0].Rows[0][0]))
	return uint64(lsn), err
}

// createSlot waits for every open transaction that has written, and meanwhile
// reports the oldest as the reason for not being ready.
func (s *stream) createSlot(ctx context.Context, conn *pgconn.PgConn, name string) (uint64, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	watched := make(chan struct{})
	go func() {
		defer close(watched)
		cancel(s.watchBlockers(ctx, conn.PID()))
	}()
	result, err := pglogrepl.CreateReplicationSlot(ctx, conn, name, "pgoutput",
		pglogrepl.CreateReplicationSlotOptions{Temporary: true, SnapshotAction: "NOEXPORT_SNAPSHOT"})
	if cause := context.Cause(ctx); err != nil && cause != nil {
		err = cause
	}
	cancel(nil)
	<-watched
	if err != nil {
		return 0, fmt.Errorf("creating a replication slot: %w", err)
	}
	lsn, err := pglogrepl.ParseLSN(result.ConsistentPoint)
	return uint64(lsn), err
}

// watchBlockers returns when ctx ends, or when the database or the process
// that creates the slot is gone, which the waiting connection may not notice.
func (s *stream) watchBlockers(ctx context.Context, pid uint32) error {
	w, reported, blocked := s.worker, -1, time.Now()
	for pause(ctx, 250*time.Millisecond) == nil {
		var alive bool
		var blocker *int
		if err := w.queryRow(ctx, fmt.Sprintf(`SELECT EXISTS (SELECT FROM pg_catalog.pg_stat_activity WHERE pid = %[1]d),
			(pg_catalog.pg_blocking_pids(%[1]d))[1]`, pid), &alive, &blocker); err != nil {
			return err
		}
		if !alive {
			return errors.New("the replication connection is gone")
		}
		if blocker != nil {
			blocked = time.Now()
		} else if time.Since(blocked) > w.config.StreamTimeout {
			return errSilent
		}
		if blocker == nil || *blocker == reported {
			continue
		}
		reported = *blocker
		fault := fmt.Errorf("creating the replication slot waits for the open transaction of process %[1]d; let it finish, or run: SELECT pg_terminate_backend(%[1]d);", reported) //nolint:staticcheck // it ends in SQL
		if reported == 0 {
			fault = errors.New("creating the replication slot waits for a prepared transaction; see pg_prepared_xacts")
		}
		s.setFault(fault)
		w.log.Warn("the stream cannot start yet", "cause", fault)
	}
	return nil
}

// keepAnchor drops an anchor that is lost or that no node wants, and makes a
// missing one from this node's slot.
func (w *Worker) keepAnchor(ctx context.Context, db *survey, slot string) error {
	ctx, cancel := context.WithTimeout(ctx, w.config.StreamTimeout)
	defer cancel()
	wanted, exists := w.wantsAnchor(db), db.Anchor != nil
	if exists && (db.Anchor.Lost || !wanted && db.otherNodes(slot) == 0) {
		if err := w.dropAnchor(ctx, db); err != nil {
			return err
		}
		exists = false
	}
	if !wanted || exists || slot == "" {
		return nil
	}
	_, err := w.pool.Exec(ctx, "SELECT pg_catalog.pg_copy_logical_replication_slot($1, $2, false)", slot, db.anchorName())
	if policies.SQLState(err) == stateDuplicateObject { // another node was faster
		return nil
	}
	return err
}

// dropAnchor drops the anchor that the survey found, but not one that has
// taken its place since.
func (w *Worker) dropAnchor(ctx context.Context, db *survey) error {
	if db.Anchor == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, w.config.StreamTimeout)
	defer cancel()
	tag, err := w.pool.Exec(ctx, `SELECT pg_catalog.pg_drop_replication_slot(slot_name) FROM pg_catalog.pg_replication_slots
		WHERE slot_name = $1 AND coalesce(confirmed_flush_lsn, '0/0') = $2::text::pg_lsn`, db.anchorName(), pglogrepl.LSN(db.Anchor.Confirmed).String())
	if tag.RowsAffected() > 0 {
		w.log.Warn("dropped the durable slot", "slot", db.anchorName(), "invalidated", db.Anchor.Lost)
	}
	if policies.SQLState(err) == stateUndefinedObject { // another node was faster
		return nil
	}
	return err
}

// advanceAnchor lets go of the WAL before lsn. Postgres frees WAL one call
// later, so a call that repeats the anchor's position is of use too.
func (w *Worker) advanceAnchor(ctx context.Context, db *survey, lsn uint64) error {
	ctx, cancel := context.WithTimeout(ctx, 6*w.config.StreamTimeout) // it reads the WAL that it passes
	defer cancel()
	_, err := w.pool.Exec(ctx, `SELECT pg_catalog.pg_replication_slot_advance(slot_name, greatest(confirmed_flush_lsn, $2::text::pg_lsn))
		FROM pg_catalog.pg_replication_slots WHERE slot_name = $1 AND NOT active`, db.anchorName(), pglogrepl.LSN(lsn).String())
	if policies.SQLState(err) == stateObjectInUse { // another node is at it
		return nil
	}
	return err
}
