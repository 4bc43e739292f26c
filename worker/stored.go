package worker

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"pgrealtime/policies"
)

// replayPageBytes bounds how much of a replay is in memory at once.
const replayPageBytes = 1 << 20

// Replay is the stored messages of a private topic that one identity may read.
type Replay struct {
	worker   *Worker
	identity *policies.Identity
	topic    string
	since    time.Time
	// IDs lists the messages, oldest first.
	IDs   []string
	sizes []int
	next  int
}

const replayWhere = ` FROM realtime.messages WHERE topic = $1 AND private AND extension = 'broadcast' AND inserted_at >= $2`

// Replay finds the newest limit messages since a time. Called after Subscribe,
// it finds every message that the subscription starts too late for.
func (w *Worker) Replay(ctx context.Context, id *policies.Identity, topic string, since time.Time, limit int) (*Replay, error) {
	if err := w.awaitVisible(ctx, w.queryRow, w.history.recent()); err != nil {
		return nil, err
	}
	if oldest := time.Now().Add(-w.config.Retention); since.Before(oldest) {
		since = oldest
	}
	r := &Replay{worker: w, identity: id, topic: topic, since: since.UTC()}
	err := w.judge.Run(ctx, id, topic, false,
		`SELECT id::text, coalesce(pg_catalog.octet_length(binary_payload), pg_catalog.octet_length(payload::text), 0)`+replayWhere+`
		AND (expires_at IS NULL OR expires_at > pg_catalog.now() AT TIME ZONE 'UTC')
		ORDER BY inserted_at DESC, seq DESC NULLS LAST LIMIT $3`, []any{topic, r.since, limit},
		func(row pgx.Rows) error {
			r.IDs, r.sizes = append(r.IDs, ""), append(r.sizes, 0)
			return row.Scan(&r.IDs[len(r.IDs)-1], &r.sizes[len(r.sizes)-1])
		})
	slices.Reverse(r.IDs)
	slices.Reverse(r.sizes)
	return r, refused(err, "reading realtime.messages as this token raised an error; see the server's log, or run pgrealtime check")
}

// Next reads the next few messages. It returns false when none are left.
func (r *Replay) Next(ctx context.Context) (messages []*Message, more bool, err error) {
	first := r.next
	for size := 0; r.next < len(r.IDs) && size < replayPageBytes; r.next++ {
		size += r.sizes[r.next]
	}
	if first == r.next {
		return nil, false, nil
	}
	err = r.worker.judge.Run(ctx, r.identity, r.topic, false,
		`SELECT id::text, coalesce(event, ''), coalesce(payload::text, 'null'), binary_payload`+replayWhere+`
		AND id = ANY ($3::text[]::uuid[]) ORDER BY inserted_at, seq NULLS FIRST`, []any{r.topic, r.since, r.IDs[first:r.next]},
		func(row pgx.Rows) error {
			m := &Message{Topic: Topic{r.topic, true}}
			var bytes []byte
			if err := row.Scan(&m.ID, &m.Event, &m.Payload, &bytes); err != nil {
				return err
			}
			if bytes != nil {
				m.Payload, m.Binary = string(bytes), true
			}
			messages = append(messages, m)
			return nil
		})
	return messages, true, err
}

// ErrUnstorable is wrapped by the error for a message that Postgres cannot hold.
var ErrUnstorable = errors.New("the message cannot be stored")

// Persist inserts a private message as the identity, so that its INSERT
// policies judge the real row, and returns after the commit. The stream then
// delivers it. A ttl of zero keeps it for the retention.
func (w *Worker) Persist(ctx context.Context, id *policies.Identity, m *Message, ttl time.Duration) error {
	var json *string
	var bytes []byte
	if m.Binary {
		bytes = append([]byte{}, m.Payload...)
	} else {
		json = &m.Payload
	}
	err := w.judge.Run(ctx, id, m.Topic.Name, true,
		`INSERT INTO realtime.messages (id, topic, extension, event, payload, binary_payload, private, expires_at)
		VALUES ($1::text::uuid, $2, 'broadcast', $3, $4::text::jsonb, $5, true,
			pg_catalog.now() AT TIME ZONE 'UTC' + nullif($6::float8, 0) * interval '1 second')`,
		[]any{m.ID, m.Topic.Name, m.Event, json, bytes, ttl.Seconds()}, nil)
	switch policies.SQLState(err) {
	case "22P05", "22021", "22003": // an unsupported escape, a NUL byte, a number out of range
		return fmt.Errorf(`%w: Postgres takes no \u0000 in text or JSON, and no number beyond its numeric type`, ErrUnstorable)
	}
	return refused(err, "no INSERT policy on realtime.messages admits this message; pgrealtime check shows why")
}

// refused turns an error that will not pass into a denial.
func refused(err error, advice string) error {
	if err == nil || policies.Passing(err) {
		return err
	}
	return &policies.Denial{Cause: policies.PolicyError, Advice: advice, Err: err}
}
