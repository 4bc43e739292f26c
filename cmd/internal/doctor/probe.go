package doctor

import (
	"bytes"
	"context"
	"crypto/rand"
	"fmt"
	"strings"
	"time"

	"pgrealtime/policies"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"
)

// probe sends a message and reads it back from a temporary slot.
func (e *exam) probe(ctx context.Context) ([]Finding, error) {
	if e.blocked {
		return one(Warning, "no test message was sent", "Mend what is reported above, then run doctor again."), nil
	}
	stream, err := e.dialReplication(ctx)
	if err != nil {
		return nil, err
	}
	// The name serves as slot and as topic. No client can have guessed it.
	name := "pgrealtime_doctor_" + strings.ToLower(rand.Text())
	defer e.release(context.WithoutCancel(ctx), stream, name)

	// A new slot waits for every open writer. Only a timeout on the server's side ends that wait.
	if _, err := stream.Exec(ctx, "SET lock_timeout = '5s'").ReadAll(); err != nil {
		return nil, err
	}
	_, err = pglogrepl.CreateReplicationSlot(ctx, stream, name, "pgoutput",
		pglogrepl.CreateReplicationSlotOptions{Temporary: true, SnapshotAction: "NOEXPORT_SNAPSHOT"})
	if policies.SQLState(err) == lockNotAvailable {
		return query(blockerQuery)(e, ctx)
	}
	if err == nil {
		err = pglogrepl.StartReplication(ctx, stream, name, 0,
			pglogrepl.StartReplicationOptions{PluginArgs: []string{"proto_version '1'", "publication_names 'pgrealtime_messages'"}})
	}
	if err != nil {
		return nil, fmt.Errorf("stream from a temporary slot: %w", err)
	}

	start := time.Now()
	if err := e.send(ctx, name); err != nil {
		return one(Error, "a test message could not be sent: "+oneLine(err),
			"Look for a trigger, constraint or revoked privilege on realtime.messages or realtime.send."), nil
	}
	if err := awaitInsert(ctx, stream, name); err != nil {
		return nil, fmt.Errorf("wait for the test message: %w", err)
	}
	return one(OK, fmt.Sprintf("a test message came through the stream in %s", time.Since(start).Round(100*time.Microsecond)), ""), nil
}

const blockerQuery = `
SELECT 'warning',
  'no test message was sent, because a new slot must wait for open write transactions' ||
    coalesce(', the oldest being in process ' || pid, ''),
  coalesce('Let it finish, or end it: SELECT pg_terminate_backend(' || pid || ');', 'Look in pg_prepared_xacts, then run doctor again.')
FROM (SELECT (SELECT pid FROM pg_stat_activity WHERE backend_xid IS NOT NULL ORDER BY age(backend_xid) DESC LIMIT 1)) AS oldest (pid)`

// send writes to the WAL and leaves no row. A login that could not delete a
// message sends a signal, which takes the same way and deletes itself.
func (e *exam) send(ctx context.Context, topic string) error {
	return pgx.BeginFunc(ctx, e.conn, func(tx pgx.Tx) error {
		var owner bool
		err := tx.QueryRow(ctx, `SELECT pg_has_role(relowner, 'USAGE'), set_config('realtime.strict', 'on', true) FROM pg_class
			WHERE relnamespace = to_regnamespace('realtime') AND relname = 'messages'`).Scan(&owner, nil)
		if err != nil {
			return err
		}
		// The topic is ours, and needs no quoting.
		sql := "SET LOCAL ROLE service_role; SELECT realtime.reauthorize('%[1]s')"
		if owner {
			sql = `SELECT realtime.send('{}', 'probe', '%[1]s', true);
				DELETE FROM realtime.messages WHERE topic = '%[1]s' AND inserted_at = timezone('UTC', now())`
		}
		_, err = tx.Exec(ctx, fmt.Sprintf(sql, topic))
		return err
	})
}

func awaitInsert(ctx context.Context, stream *pgconn.PgConn, topic string) error {
	for {
		message, err := stream.ReceiveMessage(ctx)
		if err != nil {
			return err
		}
		switch message := message.(type) {
		case *pgproto3.ErrorResponse:
			return pgconn.ErrorResponseToPgError(message)
		case *pgproto3.CopyData:
			if bytes.Contains(message.Data, []byte(topic)) {
				return nil
			}
		}
	}
}

// release closes the stream and waits for PostgreSQL to drop its slot.
func (e *exam) release(ctx context.Context, stream *pgconn.PgConn, slot string) {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	_ = stream.Close(ctx) // The slot goes with the connection, however that ends.
	for poll := time.Tick(10 * time.Millisecond); ; <-poll {
		var exists bool
		err := e.conn.QueryRow(ctx, "SELECT EXISTS (SELECT FROM pg_replication_slots WHERE slot_name = $1)", slot).Scan(&exists)
		if err != nil || !exists {
			return
		}
	}
}
