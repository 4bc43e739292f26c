package worker

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"
)

const (
	// A long transaction reaches the history in pieces of this size.
	flushEvents = 512
	flushBytes  = 256 << 10
)

var errSilent = errors.New("the database sent nothing within --stream-timeout")

// receiver reads one replication connection into the history.
type receiver struct {
	*stream
	conn    *pgconn.PgConn
	decoder decoder
	head    position
	clock   time.Time // the latest that the database has shown
	started time.Time // when the database did
	overlap *overlap  // nil once the stream is past the head
	// catchUp is the LSN from which the stream counts as ready; zero once it does.
	catchUp uint64

	pending      []*event
	pendingBytes int

	heard    bool // since the last status
	silence  time.Duration
	reported time.Time
}

func newReceiver(s *stream, conn *pgconn.PgConn, db *survey) *receiver {
	return &receiver{
		stream: s, conn: conn, catchUp: db.Flushed, started: db.Started,
		decoder: decoder{relations: map[uint32]*relation{}, types: &s.worker.types},
	}
}

// overlap is WAL that is streamed a second time after the database has
// restarted. It tells a restart from a restore that has already written past
// the head.
type overlap struct {
	expected commit    // the last one that was streamed; zero once it has come again
	clock    time.Time // nothing before the head committed later
}

// overlapFrom returns where to start, given the LSN from which the slot can.
func (r *receiver) overlapFrom(lsn uint64, state *historyState) uint64 {
	last := r.worker.history.lastCommit()
	if lsn = max(lsn, last.lsn, state.floorFor(true).lsn); state.opened && lsn <= state.head.lsn {
		if r.overlap = (&overlap{clock: state.clock}); lsn == last.lsn {
			r.overlap.expected = last
		}
	}
	return lsn
}

// verify is told of each position that the stream reaches, and of the
// transaction that starts there, if any.
func (r *receiver) verify(lsn uint64, txn *transaction) error {
	o := r.overlap
	if o == nil {
		return nil
	}
	if txn != nil && lsn == o.expected.lsn && txn.committed.Equal(o.expected.time) {
		o.expected = commit{}
	}
	streamed := !r.head.before(position{r.head.epoch, lsn, 1})
	switch {
	case o.expected.lsn != 0 && (lsn > o.expected.lsn || txn != nil), txn != nil && streamed && txn.committed.After(o.clock):
		return errRewritten
	case !streamed:
		r.overlap, r.verified = nil, r.started
	}
	return nil
}

// statusInterval is how often the server hears from us and is asked to answer.
func (r *receiver) statusInterval() time.Duration {
	return min(time.Second, r.worker.config.StreamTimeout/4)
}

func (r *receiver) run(ctx context.Context) error {
	r.head = r.worker.history.current().head
	if r.decoder.epoch = r.head.epoch; r.overlap == nil {
		r.verified = r.started
	}
	pacer := newPacer(r.conn.Conn())
	// A context per message would cost more than the message, so reads end by deadline.
	defer context.AfterFunc(ctx, func() { _ = r.conn.Conn().SetReadDeadline(time.Now()) })()
	for {
		if err := r.report(ctx); err != nil {
			return err
		}
		// The deadline cannot end the loop while buffered data keeps it fed.
		for ctx.Err() == nil {
			if r.conn.Frontend().ReadBufferLen() == 0 {
				pacer.beforeRead()
			}
			message, err := r.conn.ReceiveMessage(context.Background())
			if pgconn.Timeout(err) {
				break
			} else if err != nil {
				return streamError(err)
			}
			r.heard = true
			if err := r.handle(ctx, message); err != nil {
				return err
			}
		}
		if r.heard {
			r.silence = 0
		} else if r.silence += r.statusInterval(); r.silence >= r.worker.config.StreamTimeout {
			return errSilent
		}
		r.heard = false
	}
}

// report confirms the head, so that the slot lets go of the WAL before it.
func (r *receiver) report(ctx context.Context) error {
	r.reported = time.Now()
	socket := r.conn.Conn()
	if err := errors.Join(
		socket.SetReadDeadline(r.reported.Add(r.statusInterval())),
		socket.SetWriteDeadline(r.reported.Add(r.worker.config.StreamTimeout)),
	); err != nil {
		return err
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return pglogrepl.SendStandbyStatusUpdate(ctx, r.conn, pglogrepl.StandbyStatusUpdate{
		WALWritePosition: pglogrepl.LSN(r.worker.history.current().head.lsn), ReplyRequested: true,
	})
}

func (r *receiver) handle(ctx context.Context, message pgproto3.BackendMessage) error {
	switch message := message.(type) {
	case *pgproto3.ErrorResponse:
		return streamError(pgconn.ErrorResponseToPgError(message))
	case *pgproto3.NoticeResponse:
		if message.Code == stateNotReady { // Postgres 18 skips what earlier versions fail on
			return fmt.Errorf("%w: %s", errImpassable, message.Message)
		}
	case *pgproto3.CopyDone, *pgproto3.CommandComplete:
		return errors.New("the database ended the stream")
	case *pgproto3.CopyData:
		if len(message.Data) > 0 {
			return r.handleData(ctx, message.Data[0], message.Data[1:])
		}
	}
	return nil
}

func (r *receiver) handleData(ctx context.Context, kind byte, data []byte) error {
	if kind == pglogrepl.PrimaryKeepaliveMessageByteID {
		keepalive, err := pglogrepl.ParsePrimaryKeepaliveMessage(data)
		if err != nil {
			return err
		}
		if end := uint64(keepalive.ServerWALEnd); r.decoder.txn == nil {
			r.clock = latest(r.clock, keepalive.ServerTime)
			if err = r.verify(end, nil); err == nil {
				err = r.flush(ctx, position{epoch: r.head.epoch, lsn: end})
			}
		}
		if err == nil && keepalive.ReplyRequested {
			err = r.report(ctx)
		}
		return err
	}
	wal, err := pglogrepl.ParseXLogData(data)
	if err != nil {
		return err
	}
	txn := r.decoder.txn
	e, end, err := r.decoder.decode(wal.WALData)
	switch {
	case err != nil:
		return fmt.Errorf("%w: decoding at %s: %w", errImpassable, wal.WALStart, err)
	case r.decoder.txn != txn && end == 0: // a transaction begins
		r.clock = latest(r.clock, r.decoder.txn.committed)
		return r.verify(r.decoder.at.lsn, r.decoder.txn)
	case end != 0:
		head := position{epoch: r.head.epoch, lsn: end}
		r.milestones.note(head, txn.committed)
		return r.flush(ctx, head)
	case e == nil || !r.head.before(e.at): // a transaction that broke off comes again from its start
		return nil
	}
	if e.reauthorization != nil {
		// A check that starts after a reauthorization is in the history must see its cause.
		if err := r.block(ctx, func() bool { return r.worker.awaitVisible(ctx, r.worker.queryRow, []*event{e}) == nil }); err != nil {
			return err
		}
	}
	r.pending, r.pendingBytes = append(r.pending, e), r.pendingBytes+e.size()
	if len(r.pending) >= flushEvents || r.pendingBytes >= flushBytes {
		return r.flush(ctx, e.at)
	}
	return nil
}

// flush moves the pending events and the head into the history. While that is
// full of undelivered events it waits, and the rest stays in the WAL.
func (r *receiver) flush(ctx context.Context, head position) error {
	w := r.worker
	if r.head.before(head) {
		if err := r.block(ctx, func() bool { return w.history.add(r.pending, head, r.clock, w.delivered()) }); err != nil {
			return err
		}
		clear(r.pending)
		r.head, r.pending, r.pendingBytes = head, r.pending[:0], 0
	}
	if r.catchUp != 0 && r.overlap == nil && r.head.lsn >= r.catchUp {
		r.catchUp = 0
		r.setFault(nil)
	}
	return nil
}

// block tries until it succeeds, and keeps the connection alive meanwhile.
func (r *receiver) block(ctx context.Context, try func() bool) error {
	for delay := time.Millisecond; !try(); delay = min(2*delay, 50*time.Millisecond) {
		if pause(ctx, delay) != nil {
			return context.Cause(ctx)
		}
		if time.Since(r.reported) >= r.statusInterval() {
			if err := r.report(ctx); err != nil {
				return err
			}
		}
	}
	return nil
}
