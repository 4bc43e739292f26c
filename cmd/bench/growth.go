package main

import (
	"context"
	"fmt"

	"pgrealtime/cmd/bench/internal/load"
)

// manyTopics spreads the same database messages, for the same 1,000
// connections, over a number of topics with one subscriber each.
func manyTopics(fullSize int) runner {
	return func(ctx context.Context, t *trial) (sample, error) {
		clients, topics, messages := t.size(1000), t.size(fullSize), t.size(30_000)
		s, err := oneNode(ctx, t)
		if err != nil {
			return nil, err
		}
		db, err := t.connect(ctx)
		if err != nil {
			return nil, err
		}
		ledger := load.NewStreams(clients, topics, messages)
		crowd, err := t.gather(ctx, s, clients, ledger)
		if err != nil {
			return nil, err
		}
		if err := crowd.Ask(ctx, topics, func(i int) []byte { return phoenix.subscribe(fmt.Sprint(roomTopic, i)) }); err != nil {
			return nil, err
		}
		send := fmt.Sprintf(`
			SELECT realtime.send(jsonb_build_object('stamp', %s, 'text', repeat('x', 170)), 'm', '%s' || n %% %d, false)
			FROM generate_series($1::int, $2::int) n`, load.StampSQL("n"), roomTopic, topics)
		c, err := t.measure(ctx, func() error {
			if err := writeInBatches(ctx, db, send, 0, messages); err != nil {
				return err
			}
			return crowd.Drain(ctx, messages, func() bool { return ledger.Complete() == messages })
		})
		return deliveryFigures(messages, c), err
	}
}

// presenceStorm has every member of a room track at once. A delivery is one
// member learning of one member.
func presenceStorm(fullSize int) runner {
	return func(ctx context.Context, t *trial) (sample, error) {
		members := t.size(fullSize)
		s, err := oneNode(ctx, t)
		if err != nil {
			return nil, err
		}
		roll := load.NewRoll(members)
		crowd, err := t.gather(ctx, s, members, roll)
		if err != nil {
			return nil, err
		}
		err = crowd.Ask(ctx, members, func(i int) []byte {
			return phoenixJoin(roomTopic, `{"presence":{"enabled":true,"key":"`+userID(i)+`"}}`, "")
		})
		if err != nil {
			return nil, err
		}
		c, err := t.measure(ctx, func() error {
			for i := range members {
				if err := crowd.Send(i, phoenixTrack(roomTopic, `{"name":"`+load.Stamp(i)+`","status":"online"}`)); err != nil {
					return err
				}
			}
			return crowd.Drain(ctx, members, roll.Full)
		})
		figures := deliveryFigures(members*members, c)
		figures[timeToConverge] = c.wall * 1000
		figures[diffsPerMember] = float64(crowd.Frames()) / float64(members)
		return figures, err
	}
}
