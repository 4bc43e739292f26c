package worker

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"pgrealtime/policies"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5/pgconn"
)

const (
	stateUndefinedObject = "42704"
	stateUndefinedFile   = "58P01"
	stateNotReady        = "55000"
	minRetry             = 50 * time.Millisecond
	maxRetry             = 2 * time.Second
)

var (
	// errImpassable is a point in the WAL at which the stream fails every time,
	// as it does where a streamed publication did not exist.
	errImpassable      = errors.New("a stretch of the WAL cannot be streamed")
	errRewritten       = errors.New("the WAL differs from what was streamed before")
	errOursMissing     = errors.New("the publication " + ourPublication + " is missing or incomplete")
	errOursChanged     = errors.New("the publication " + ourPublication + " was changed")
	errPublicationBack = errors.New("the publication " + userPublication + " can be streamed again")
	errCatchingUp      = errors.New("the stream is catching up")
)

// stream keeps one replication connection running, and fills the history.
type stream struct {
	worker *Worker
	config *pgconn.Config

	milestones milestones
	// partialUntil is an LSN before which the user's publication cannot be streamed.
	partialUntil atomic.Uint64
	// skipTo is an LSN before which nothing is to be streamed, for skipCause.
	skipTo atomic.Uint64

	// oursVersion is that of our publication while it has been streamed.
	oursVersion atomic.Pointer[string]
	// anchored is set if the last connection found an anchor to stream from.
	anchored atomic.Bool

	// These belong to the goroutine that streams.
	verified  time.Time // the start of the database whose WAL is known to go on from the head
	rewritten bool
	modeNoted bool

	mu        sync.Mutex
	fault     error // why it is not ready
	skipCause string
	slot      string // the temporary slot in use, or empty
	interrupt context.CancelCauseFunc
}

func (s *stream) init(w *Worker, config *pgconn.Config) {
	s.worker, s.config, s.fault = w, config, errors.New("the stream is starting")
	for name, value := range map[string]string{
		"replication":        "database",
		"wal_sender_timeout": fmt.Sprint(w.config.StreamTimeout.Milliseconds()),
		// It frees the slot of a connection that is lost before it streams.
		"idle_session_timeout": fmt.Sprint(3 * w.config.StreamTimeout.Milliseconds()),
		"statement_timeout":    "0",
		"lock_timeout":         "0",
		"client_encoding":      "UTF8",
		// A skipped publication is a warning from Postgres 18 on.
		"client_min_messages": "warning",
	} {
		config.RuntimeParams[name] = value
	}
}

// pinnedSQL fixes how values are printed, whatever the database's defaults.
const pinnedSQL = `SET TimeZone = 'UTC'; SET DateStyle = 'ISO, MDY'; SET IntervalStyle = 'postgres';
	SET bytea_output = 'hex'; SET extra_float_digits = 1`

func (s *stream) ready() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.fault
}

func (s *stream) setFault(err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.fault = err
}

func (s *stream) slotName() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.slot
}

// restart ends the current connection, if there is one.
func (s *stream) restart(cause error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.interrupt != nil {
		s.interrupt(cause)
	}
}

// skip gives up everything before lsn, which subscribers hear of as a gap.
func (s *stream) skip(lsn uint64, cause string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.skipTo.Store(lsn)
	s.skipCause = cause
}

func (s *stream) run(ctx context.Context) {
	w, delay, logged := s.worker, minRetry, ""
	for {
		start := time.Now()
		err := s.session(ctx)
		if ctx.Err() != nil {
			s.setFault(errors.New("the server is shutting down"))
			return
		}
		s.setFault(fmt.Errorf("the stream is down: %w", err))
		w.metrics.restarts.Inc()
		if time.Since(start) > maxRetry {
			delay, logged = minRetry, ""
		}
		if err.Error() != logged {
			logged = err.Error()
			w.log.Warn("the stream is down and reconnects by itself; pgrealtime doctor finds lasting causes", "error", err)
		}
		if pause(ctx, delay) != nil {
			return
		}
		delay = min(2*delay, maxRetry)
	}
}

// connect opens a replication connection to a database that is fit to stream.
func (s *stream) connect(ctx context.Context) (_ *pgconn.PgConn, _ *survey, err error) {
	w := s.worker
	ctx, cancel := context.WithTimeout(ctx, w.config.StreamTimeout)
	defer cancel()
	conn, err := pgconn.ConnectConfig(ctx, s.config)
	if err != nil && w.history.current().opened {
		return nil, nil, err
	} else if err != nil {
		return nil, nil, fmt.Errorf("opening a replication connection, which needs a direct connection rather than a pooler, and a login with REPLICATION: %w", err)
	}
	defer func() {
		if err != nil {
			closeConn(conn)
		}
	}()
	system, err := pglogrepl.IdentifySystem(ctx, conn)
	if err != nil {
		return nil, nil, fmt.Errorf("identifying the database, which needs a direct connection rather than a pooler: %w", err)
	}
	if err := conn.Exec(ctx, pinnedSQL).Close(); err != nil {
		return nil, nil, err
	}
	db, err := w.survey(ctx)
	if err != nil {
		return nil, nil, err
	}
	if err := db.unfit(); err != nil {
		return nil, nil, err
	}
	o := origin{timeline: uint32(system.Timeline), database: db.Database} //nolint:gosec // it is unsigned in Postgres
	if _, err := fmt.Sscan(system.SystemID, &o.system); err != nil {
		return nil, nil, fmt.Errorf("reading the system identifier: %w", err)
	}
	db.Flushed = uint64(system.XLogPos)
	if w.history.adopt(o, db, s.rewritten) {
		w.log.Warn(causeReplaced + "; joined channels are told of a gap")
		s.rewritten = false
		s.oursVersion.Store(nil)
		s.partialUntil.Store(0)
		s.skipTo.Store(0)
		w.snapshot.Store(nil)
	}
	s.anchored.Store(db.Anchor != nil && !db.Anchor.Lost && w.wantsAnchor(db))
	return conn, db, nil
}

// session streams until something goes wrong.
func (s *stream) session(parent context.Context) error {
	w := s.worker
	ctx, interrupt := context.WithCancelCause(parent)
	defer interrupt(nil)
	conn, db, err := s.connect(ctx)
	if err != nil {
		return err
	}
	defer closeConn(conn)
	if !db.Ours || s.oursChanged(db) {
		return s.repair(ctx, db)
	}
	s.oursVersion.Store(&db.OursVersion)

	slot, from, err := s.openSlot(ctx, conn, db)
	if err != nil {
		return err
	}
	s.mu.Lock()
	s.slot, s.interrupt, s.fault = slot, interrupt, errCatchingUp
	cause := "no replication slot kept the WAL while the stream was down"
	state := w.history.current()
	if skipTo := s.skipTo.Load(); state.head.lsn < skipTo {
		from, cause = max(from, skipTo), s.skipCause
	}
	s.mu.Unlock()
	defer func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.slot, s.interrupt = "", nil
	}()

	partial := !db.Users || max(from, state.head.lsn) < s.partialUntil.Load()
	r := newReceiver(s, conn, db)
	if partial || db.Started.Equal(s.verified) {
		from = max(from, state.head.lsn)
	} else {
		from = r.overlapFrom(from, &state)
	}
	publications := ourPublication
	if !partial {
		publications += "," + userPublication
	}
	startCtx, cancel := context.WithTimeout(ctx, w.config.StreamTimeout)
	defer cancel()
	if err := pglogrepl.StartReplication(startCtx, conn, slot, pglogrepl.LSN(from), pglogrepl.StartReplicationOptions{
		Mode:       pglogrepl.LogicalReplication,
		PluginArgs: []string{"proto_version '1'", "publication_names '" + publications + "'"},
	}); err != nil {
		return err
	}
	if w.history.open(from, db.Now, partial, cause) {
		w.log.Warn("the stream goes on after a gap, and joined channels are told", "cause", cause)
	}
	if !db.Users {
		w.log.Warn("row changes are off; to turn them on, run: CREATE PUBLICATION " + userPublication + ";")
	}
	w.log.Info("streaming", "slot", slot, "from", pglogrepl.LSN(from).String(), "publications", publications)

	switch err = r.run(ctx); {
	case errors.Is(err, errRewritten):
		s.rewritten = true
	case errors.Is(err, errImpassable):
		s.pass(parent, partial)
	case policies.SQLState(err) == stateUndefinedFile: // WAL that the anchor should have kept
		err = errors.Join(err, w.dropAnchor(parent, db))
	}
	return err
}

// streamError marks the errors that depend on what the WAL holds: a missing
// publication, a row filter that raises, a value that cannot be sent.
func streamError(err error) error {
	for _, class := range []string{"0A", "22", "42", "54"} {
		if strings.HasPrefix(policies.SQLState(err), class) {
			return fmt.Errorf("%w: %w", errImpassable, err)
		}
	}
	return err
}

// pass plans a way past the point at which the stream fails. Streaming our
// publication alone passes it and loses no broadcast, unless ours is the cause.
func (s *stream) pass(ctx context.Context, partial bool) {
	db, err := s.worker.survey(ctx)
	switch {
	case err != nil: // the next session fails at the same point
	case partial:
		s.skip(db.Flushed, "the publication "+ourPublication+" was missing or failed for a while")
	case db.Users: // or else housekeeping notes when it is back
		s.partialUntil.Store(db.Flushed)
	}
}

// oursChanged reports that messages may have been left out of our publication,
// which somebody has put in order since.
func (s *stream) oursChanged(db *survey) bool {
	known := s.oursVersion.Load()
	return known != nil && *known != db.OursVersion
}

// repair puts our publication back. What was sent without it is a gap.
func (s *stream) repair(ctx context.Context, db *survey) error {
	w, cause := s.worker, errOursChanged
	if !db.Ours {
		s.oursVersion.Store(new("")) // so the gap is told even if somebody else puts it back
		if w.config.Repair == nil {
			return fmt.Errorf("%w; run: pgrealtime migrate up", errOursMissing)
		}
		if err := w.config.Repair(ctx); err != nil {
			return fmt.Errorf("%w: %w", errOursMissing, err)
		}
		cause = fmt.Errorf("%w, and has been put back", errOursMissing)
	}
	// Only a jump is a gap, so the WAL has to be past the head.
	if err := w.queryRow(ctx, "SELECT pg_catalog.set_config('synchronous_commit', 'local', true), pg_catalog.pg_logical_emit_message(true, 'pgrealtime', '')", nil, nil); err != nil {
		return err
	}
	lsn, err := w.walEnd(ctx)
	if err != nil {
		return err
	}
	s.skip(lsn, cause.Error())
	s.oursVersion.Store(nil)
	return cause
}
