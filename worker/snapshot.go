package worker

import (
	"context"
	"errors"
	"slices"
	"time"
)

// maxVisibilityWait is long for a commit, unless a synchronous standby is away.
const maxVisibilityWait = time.Second

var errInvisible = errors.New("a streamed commit is not yet visible to queries; is a synchronous standby away?")

// snapshot says which transactions queries can see. The stream can deliver a
// commit before they do, and a policy must not run until then.
type snapshot struct {
	next    uint32
	running []uint32
}

func (s *snapshot) sees(xid uint32) bool {
	return s != nil && int32(xid-s.next) < 0 && !slices.Contains(s.running, xid) //nolint:gosec // xids compare modulo 2^32
}

const snapshotSQL = `SELECT pg_catalog.pg_snapshot_xmax(s)::text::int8 & 4294967295,
	ARRAY(SELECT x::text::int8 & 4294967295 FROM pg_catalog.pg_snapshot_xip(s) x)
	FROM pg_catalog.pg_current_snapshot() s`

// rowQuery runs a query and scans its one row into dest.
type rowQuery func(ctx context.Context, sql string, dest ...any) error

// awaitVisible waits until queries see the transactions of all the events.
func (w *Worker) awaitVisible(ctx context.Context, query rowQuery, events []*event) error {
	deadline := time.Now().Add(maxVisibilityWait)
	known := w.snapshot.Load()
	for delay := time.Duration(0); ; delay = min(2*delay+100*time.Microsecond, 50*time.Millisecond) {
		for len(events) > 0 && known.sees(events[0].txn.xid) {
			events = events[1:]
		}
		if len(events) == 0 {
			return nil
		}
		if time.Now().After(deadline) {
			return errInvisible
		}
		if delay > 0 {
			if err := pause(ctx, delay); err != nil {
				return err
			}
		}
		known = &snapshot{}
		if err := query(ctx, snapshotSQL, &known.next, &known.running); err != nil {
			return err
		}
		w.snapshot.Store(known)
	}
}

func (w *Worker) queryRow(ctx context.Context, sql string, dest ...any) error {
	ctx, cancel := context.WithTimeout(ctx, w.config.StreamTimeout)
	defer cancel()
	return w.pool.QueryRow(ctx, sql).Scan(dest...)
}
