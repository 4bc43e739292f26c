package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"pgrealtime/cmd/bench/internal/load"
)

const (
	roomTopic = "room"
	// roomCapacity bounds the messages of a trial that runs for a given time.
	roomCapacity = 200_000
)

// room is one public topic with its subscribers, and a publisher on the first node.
type room struct {
	dialect     dialect
	crowd       *load.Crowd
	ledger      *load.Ledger
	subscribers int
	sent        int
}

func openRoom(ctx context.Context, t *trial, deploy deployment, subscribers int) (*room, error) {
	s, err := deploy(ctx, t)
	if err != nil {
		return nil, err
	}
	r := &room{dialect: s.dialect, ledger: load.NewLedger(subscribers, 1, roomCapacity), subscribers: subscribers}
	if r.crowd, err = t.gather(ctx, s, subscribers, r.ledger); err != nil {
		return nil, err
	}
	if err := r.crowd.Dial(ctx, s.urls[0], 1); err != nil {
		return nil, err
	}
	return r, r.crowd.Ask(ctx, subscribers+1, func(client int) []byte {
		if client == subscribers {
			return s.dialect.announce(roomTopic)
		}
		return s.dialect.subscribe(roomTopic)
	})
}

func (r *room) publish(count int) error {
	var frames []byte
	for range count {
		frames = append(frames, r.dialect.publish(roomTopic, r.sent)...)
		r.sent++
	}
	return r.crowd.Send(r.subscribers, frames)
}

func (r *room) drain(ctx context.Context) error {
	return r.crowd.Drain(ctx, r.sent, func() bool { return r.ledger.Complete() == r.sent })
}

// flood publishes for a while, a message being in flight until its last
// subscriber has read it, and then waits for the rest.
func (r *room) flood(ctx context.Context, inFlight int, span time.Duration) error {
	free := inFlight
	for end := time.Now().Add(span); time.Now().Before(end) && r.sent+free <= roomCapacity; {
		if err := r.publish(free); err != nil {
			return err
		}
		err := r.crowd.Await(ctx, func() bool {
			free = inFlight - (r.sent - r.ledger.Complete())
			return free > 0
		})
		if err != nil {
			return err
		}
	}
	return r.drain(ctx)
}

// deliveryFigures describes the work of a number of deliveries.
func deliveryFigures(deliveries int, c cost) sample {
	return sample{
		deliveriesPerCPU:    float64(deliveries) / c.cpu,
		deliveriesPerSecond: float64(deliveries) / c.wall,
		cpuPerDelivery:      c.cpu * 1e9 / float64(deliveries),
	}
}

func (s sample) withLatencies(ledger *load.Ledger) sample {
	s[latencyP50] = quantile(ledger.Latencies(), 0.5)
	s[latencyP99] = quantile(ledger.Latencies(), 0.99)
	return s
}

func burst(deploy deployment, subscribers, inFlight int) runner {
	return func(ctx context.Context, t *trial) (sample, error) {
		r, err := openRoom(ctx, t, deploy, t.size(subscribers))
		if err != nil {
			return nil, err
		}
		if err := r.flood(ctx, inFlight, t.span(300*time.Millisecond)); err != nil {
			return nil, err
		}
		warmUp := r.sent
		c, err := t.measure(ctx, func() error { return r.flood(ctx, inFlight, t.span(2*time.Second)) })
		return deliveryFigures((r.sent-warmUp)*r.subscribers, c), err
	}
}

func paced(deploy deployment) runner {
	const interval = time.Second / 25
	return func(ctx context.Context, t *trial) (sample, error) {
		r, err := openRoom(ctx, t, deploy, t.size(1000))
		if err != nil {
			return nil, err
		}
		pace := func(messages int, timed bool) error {
			start := time.Now()
			for i := range messages {
				if err := sleep(ctx, time.Until(start.Add(time.Duration(i+1)*interval))); err != nil {
					return err
				}
				if timed {
					r.ledger.Time(r.sent)
				}
				if err := r.publish(1); err != nil {
					return err
				}
			}
			return r.drain(ctx)
		}
		if err := pace(5, false); err != nil {
			return nil, err
		}
		messages := t.size(100)
		c, err := t.measure(ctx, func() error { return pace(messages, true) })
		if err != nil {
			return nil, err
		}
		return deliveryFigures(messages*r.subscribers, c).withLatencies(r.ledger), nil
	}
}

// memory reads how much a fresh server grows by its idle connections, and then
// shows with a message to each topic that all of them are still joined.
func memory(deploy deployment) runner {
	return func(ctx context.Context, t *trial) (sample, error) {
		s, err := deploy(ctx, t)
		if err != nil {
			return nil, err
		}
		clients, topics := t.size(9000), t.size(90)
		topic := func(n int) string { return fmt.Sprint(roomTopic, n%topics) }
		ledger := load.NewLedger(clients, topics, topics)
		var crowd *load.Crowd
		var before, after int
		_, err = t.measure(ctx, func() (err error) {
			if before, err = t.processes[0].resident(); err != nil {
				return err
			}
			if crowd, err = t.gather(ctx, s, clients, ledger); err != nil {
				return err
			}
			if err := crowd.Ask(ctx, clients, func(i int) []byte { return s.dialect.subscribe(topic(i)) }); err != nil {
				return err
			}
			settled := sleep(ctx, t.span(2*time.Second))
			after, err = t.processes[0].resident()
			return errors.Join(settled, err)
		})
		if err != nil {
			return nil, err
		}
		if err := crowd.Dial(ctx, s.urls[0], topics); err != nil {
			return nil, err
		}
		for n := range topics {
			if err := crowd.Send(clients+n, append(s.dialect.announce(topic(n)), s.dialect.publish(topic(n), n)...)); err != nil {
				return nil, err
			}
		}
		err = crowd.Drain(ctx, topics, func() bool { return ledger.Complete() == topics })
		return sample{bytesPerConnection: float64(after-before) / float64(clients)}, err
	}
}
