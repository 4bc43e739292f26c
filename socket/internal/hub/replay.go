package hub

import (
	"context"
	"time"

	"pgrealtime/policies"
	"pgrealtime/worker"
)

const (
	// maxHeldBytes bounds the live broadcasts that wait for one channel's replay.
	maxHeldBytes = 16 << 20
	heldOverhead = 512
)

// replay is a channel's stored messages, which go before any live one. It is
// guarded by Channel.mu.
type replay struct {
	stored *worker.Replay // nil once it is sent
	// ids are those that the stream may bring a second time.
	ids       map[string]bool
	held      []*Broadcast
	heldBytes int
}

func (r *replay) covers(id string) bool { return r != nil && r.ids[id] }

// hold keeps a live broadcast for later, if the replay is still being sent.
func (r *replay) hold(b *Broadcast) bool {
	if r == nil || r.stored == nil {
		return false
	}
	if r.heldBytes += len(b.Payload) + len(b.Envelope) + heldOverhead; r.heldBytes <= maxHeldBytes {
		r.held = append(r.held, b.clone())
	}
	return true
}

func (c *Channel) prepareReplay(ctx context.Context, since time.Time, limit int) error {
	messages, err := c.hub.Worker.Replay(ctx, c.identity, c.room.Topic.Name, since, limit)
	if err != nil || len(messages.IDs) == 0 {
		return err
	}
	c.replay = &replay{stored: messages, ids: map[string]bool{}}
	for _, id := range messages.IDs {
		c.replay.ids[id] = true
	}
	return nil
}

func (c *Channel) sendReplay(ctx context.Context, r *replay) {
	for more := true; more; {
		c.client.Drained(ctx)
		var messages []*worker.Message
		var err error
		if messages, more, err = r.stored.Next(ctx); err != nil {
			c.End(refusal(err, policies.Read, c.room.Topic.Name))
			return
		}
		more = c.Do(func() {
			for _, m := range messages {
				b := stored(m)
				b.Replayed = true
				c.client.Broadcast(b)
			}
		}) && more
		c.hub.metrics.broadcasts.Add(float64(len(messages)))
	}
	overflowed := false
	c.Do(func() {
		for _, b := range r.held {
			c.client.Broadcast(b)
		}
		overflowed, r.stored, r.held = r.heldBytes > maxHeldBytes, nil, nil
	})
	if overflowed {
		sink{c}.Gap("live broadcasts piled up while the client read its replay")
	}
}
