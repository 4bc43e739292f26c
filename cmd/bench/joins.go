package main

import (
	"context"
	"fmt"
	"strconv"

	"github.com/jackc/pgx/v5"
	"golang.org/x/sync/errgroup"

	"pgrealtime/cmd/bench/internal/load"
)

// joinPolicy admits each user to the topic that is their room's number.
const joinPolicy = `
	CREATE POLICY members_listen ON realtime.messages FOR SELECT TO authenticated USING (EXISTS (
		SELECT FROM members m WHERE m.user_id = (SELECT auth.uid()) AND m.room::text = (SELECT realtime.topic())))`

// privateJoins times joins on open connections, each with a token and a topic
// that the server has not seen.
func privateJoins(ctx context.Context, t *trial) (sample, error) {
	clients, users := t.size(1000), t.size(10_000)
	if _, err := t.connect(ctx, membersTable(users), joinPolicy); err != nil {
		return nil, err
	}
	s, err := oneNode(ctx, t)
	if err != nil {
		return nil, err
	}
	tokens, err := t.userTokens(users)
	if err != nil {
		return nil, err
	}
	crowd, err := t.gather(ctx, s, clients, load.NewLedger(clients, 1, 0))
	if err != nil {
		return nil, err
	}
	c, err := t.measure(ctx, func() error {
		return crowd.Ask(ctx, users, func(user int) []byte {
			return phoenixJoin(strconv.Itoa(user), `{"private":true}`, tokens[user])
		})
	})
	return sample{joinsPerSecond: float64(users) / c.wall}, err
}

type statement struct {
	sql  string
	args []any
}

// probeSteps is the transaction that asks whether a user may join. Its SELECT
// of realtime.messages is step probeAnswer, and returns a row if so.
func probeSteps(user int) []statement {
	id, topic := userID(user), strconv.Itoa(user)
	return []statement{
		{sql: "BEGIN"},
		{"INSERT INTO realtime.messages (id, topic, extension, private) VALUES ($1, $2, 'broadcast', true)", []any{id, topic}},
		{
			"SELECT set_config('role', 'authenticated', true), set_config('request.jwt.claims', $1, true), set_config('realtime.topic', $2, true)",
			[]any{userClaims(user), topic},
		},
		{"SELECT 1 FROM realtime.messages WHERE id = $1", []any{id}},
		{sql: "ROLLBACK"},
	}
}

const probeAnswer = 3

// prober runs the steps and returns how many rows each of them touched.
type prober func(context.Context, *pgx.Conn, []statement) ([]int64, error)

func probeStepwise(ctx context.Context, db *pgx.Conn, steps []statement) ([]int64, error) {
	rows := make([]int64, len(steps))
	for i, step := range steps {
		tag, err := db.Exec(ctx, step.sql, step.args...)
		if err != nil {
			return nil, err
		}
		rows[i] = tag.RowsAffected()
	}
	return rows, nil
}

func probePipelined(ctx context.Context, db *pgx.Conn, steps []statement) ([]int64, error) {
	rows := make([]int64, len(steps))
	var batch pgx.Batch
	for i, step := range steps {
		batch.Queue(step.sql, step.args...).Fn = func(results pgx.BatchResults) error {
			tag, err := results.Exec()
			rows[i] = tag.RowsAffected()
			return err
		}
	}
	return rows, db.SendBatch(ctx, &batch).Close()
}

// probeJoins is the baseline: only the database's part of a join, on two connections.
func probeJoins(probe prober) runner {
	return func(ctx context.Context, t *trial) (sample, error) {
		joins := t.size(4000)
		first, err := t.connect(ctx, membersTable(t.size(10_000)), joinPolicy)
		if err != nil {
			return nil, err
		}
		second, err := t.connect(ctx)
		if err != nil {
			return nil, err
		}
		c, err := t.measure(ctx, func() error {
			group, ctx := errgroup.WithContext(ctx)
			for lane, db := range []*pgx.Conn{first, second} {
				group.Go(func() error {
					for user := lane; user < joins; user += 2 {
						rows, err := probe(ctx, db, probeSteps(user))
						if err != nil {
							return err
						}
						if rows[probeAnswer] != 1 {
							return fmt.Errorf("the probe refused user %d", user)
						}
					}
					return nil
				})
			}
			return group.Wait()
		})
		return sample{joinsPerSecond: float64(joins) / c.wall}, err
	}
}
