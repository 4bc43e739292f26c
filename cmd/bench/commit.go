package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"golang.org/x/sync/errgroup"

	"pgrealtime/cmd/bench/internal/load"
)

// commitPace is a schedule of transactions that insert one row each.
type commitPace struct{ writers, perSecond, messages int }

var (
	idlePace = commitPace{writers: 1, perSecond: 100, messages: 200}
	busyPace = commitPace{writers: 4, perSecond: 5000, messages: 10_000}
)

// notesTable has a trigger that makes a call for each new row.
func notesTable(call string) string {
	return `
		CREATE TABLE notes (id int PRIMARY KEY, body jsonb);
		CREATE FUNCTION announce() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN PERFORM ` + call + `; RETURN NULL; END $$;
		CREATE TRIGGER announce AFTER INSERT ON notes FOR EACH ROW EXECUTE FUNCTION announce()`
}

// start returns the check for one client, which knows only each writer's own order.
func (p commitPace) start(t *trial) (messages int, ledger load.Streams) {
	messages = t.size(p.messages)
	return messages, load.NewStreams(1, p.writers, messages)
}

// timedCommit runs a statement in a transaction, and starts the clock of
// message n just before it sends COMMIT.
func timedCommit(ctx context.Context, db *pgx.Conn, ledger *load.Ledger, n int, sql string, args ...any) error {
	var batch pgx.Batch
	batch.Queue("BEGIN")
	batch.Queue(sql, args...)
	if err := db.SendBatch(ctx, &batch).Close(); err != nil {
		return err
	}
	ledger.Time(n)
	_, err := db.Exec(ctx, "COMMIT")
	return err
}

// measure writes on schedule while receive waits for every message. A writer
// that falls behind goes on at once, and the rate reached shows it.
func (p commitPace) measure(ctx context.Context, t *trial, messages int, ledger *load.Ledger, receive func(context.Context) error) (sample, error) {
	writers := make([]*pgx.Conn, p.writers)
	for i := range writers {
		var err error
		if writers[i], err = t.connect(ctx); err != nil {
			return nil, err
		}
	}
	interval := time.Second / time.Duration(p.perSecond)
	c, err := t.measure(ctx, func() error {
		start := time.Now()
		group, ctx := errgroup.WithContext(ctx)
		group.Go(func() error { return receive(ctx) })
		for lane, db := range writers {
			group.Go(func() error {
				for n := lane; n < messages; n += p.writers {
					if err := sleep(ctx, time.Until(start.Add(time.Duration(n)*interval))); err != nil {
						return err
					}
					if err := timedCommit(ctx, db, ledger, n, "INSERT INTO notes VALUES ($1, $2)", n, payload(n)); err != nil {
						return err
					}
				}
				return nil
			})
		}
		return group.Wait()
	})
	if err != nil {
		return nil, err
	}
	return sample{messagesPerSecond: float64(messages) / c.wall}.withLatencies(ledger), nil
}

// triggerToSocket delivers by realtime.send to one client on a private channel.
func triggerToSocket(p commitPace) runner {
	return func(ctx context.Context, t *trial) (sample, error) {
		if _, err := t.connect(ctx, membersTable(1), joinPolicy, notesTable("realtime.send(NEW.body, 'm', '0')")); err != nil {
			return nil, err
		}
		s, err := oneNode(ctx, t)
		if err != nil {
			return nil, err
		}
		tokens, err := t.userTokens(1)
		if err != nil {
			return nil, err
		}
		messages, ledger := p.start(t)
		crowd, err := t.gather(ctx, s, 1, ledger)
		if err != nil {
			return nil, err
		}
		if err := crowd.Ask(ctx, 1, func(int) []byte { return phoenixJoin("0", `{"private":true}`, tokens[0]) }); err != nil {
			return nil, err
		}
		return p.measure(ctx, t, messages, ledger.Ledger, func(ctx context.Context) error {
			return crowd.Drain(ctx, messages, func() bool { return ledger.Complete() == messages })
		})
	}
}

// triggerToListener is the baseline: pg_notify to one pgx connection.
func triggerToListener(p commitPace) runner {
	return func(ctx context.Context, t *trial) (sample, error) {
		listener, err := t.connect(ctx, notesTable("pg_notify('notes', NEW.body::text)"), "LISTEN notes")
		if err != nil {
			return nil, err
		}
		messages, ledger := p.start(t)
		return p.measure(ctx, t, messages, ledger.Ledger, func(ctx context.Context) error {
			for ledger.Complete() < messages {
				notification, err := listener.WaitForNotification(ctx)
				if err != nil {
					return errors.Join(err, ledger.Missing(messages))
				}
				n, _, found := load.NextStamp([]byte(notification.Payload))
				if !found {
					return fmt.Errorf("unexpected notification %q", notification.Payload)
				}
				if err := ledger.Record(0, n, time.Now()); err != nil {
					return err
				}
			}
			return nil
		})
	}
}
