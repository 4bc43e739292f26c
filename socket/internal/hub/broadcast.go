package hub

import (
	"bytes"
	"context"
	"sync"
	"time"

	"github.com/google/uuid"
	"golang.org/x/time/rate"

	"pgrealtime/policies"
	"pgrealtime/socket/internal/conn"
	"pgrealtime/worker"
)

// Broadcast is a message on a topic. Its bytes need only stay valid during the
// call that it is passed to.
type Broadcast struct {
	Topic worker.Topic
	Event string
	// Payload is JSON, or any bytes if Binary is set.
	Payload []byte
	Binary  bool
	// Packed is set if it came in a binary frame, and so should leave in one.
	Packed bool
	// Envelope, if set, is the whole JSON object that a text frame carried, with
	// Event and Payload among its members.
	Envelope []byte

	// ID, Cursor and Replayed describe a message from the database.
	ID, Cursor string
	Replayed   bool

	// Encodings and Decoded are as in Memo.
	Encodings conn.Encodings
	Decoded   any
}

func (b *Broadcast) clone() *Broadcast {
	c := *b
	c.Payload, c.Envelope = bytes.Clone(b.Payload), bytes.Clone(b.Envelope)
	return &c
}

// Check refuses a broadcast that is beyond the limits.
func (h *Hub) Check(b *Broadcast) *Refusal {
	switch {
	case len(b.Event) > MaxNameBytes:
		return Refuse(NameTooLong, "the event name is longer than %d bytes", MaxNameBytes)
	case max(len(b.Payload), len(b.Envelope)) > h.MaxMessageBytes:
		return Refuse(PayloadTooLarge, "the message is larger than %d bytes (--max-message-bytes)", h.MaxMessageBytes)
	}
	return nil
}

// AuthorizeSend says whether the identity may broadcast on the topic.
func (h *Hub) AuthorizeSend(ctx context.Context, id *policies.Identity, topic worker.Topic) *Refusal {
	return refusal(h.checkWrite(ctx, id, topic, policies.Broadcast), policies.Write, topic.Name)
}

// Publish sends a checked and authorized broadcast to its topic on every node.
func (h *Hub) Publish(b *Broadcast) { h.publish(b, nil) }

func (h *Hub) publish(b *Broadcast, except *Channel) {
	h.deliver(b, except)
	h.Relay.Broadcast(b)
}

// Deliver hands a broadcast from another node to the channels of this one.
func (h *Hub) Deliver(b *Broadcast) { h.deliver(b, nil) }

func (h *Hub) deliver(b *Broadcast, except *Channel) {
	e := h.topics.lock(b.Topic, false)
	if e == nil {
		h.Worker.CheckAudience(b.Topic, 1)
		return
	}
	defer e.Unlock()
	delivered := 0
	for _, c := range e.value.channels {
		c.mu.Lock()
		if c != except && !c.closed && c.hears.broadcast {
			if delivered++; !c.replay.hold(b) {
				c.client.Broadcast(b)
			}
		}
		c.mu.Unlock()
	}
	h.metrics.broadcasts.Add(float64(delivered))
}

// SendsAtOnce reports that Send has no need to wait for the database.
func (c *Channel) SendsAtOnce() bool { return !c.room.Topic.Private || c.maySend.Load() }

// Send broadcasts on the channel's topic.
func (c *Channel) Send(ctx context.Context, b *Broadcast) *Refusal {
	h := c.hub
	b.Topic = c.room.Topic
	if r := h.Check(b); r != nil {
		return r
	}
	if !c.SendsAtOnce() {
		c.checking.Lock()
		r := h.AuthorizeSend(ctx, c.Identity(), b.Topic)
		c.maySend.Store(r == nil)
		c.checking.Unlock()
		if r != nil {
			return r
		}
	}
	if c.self {
		h.publish(b, nil)
	} else {
		h.publish(b, c)
	}
	return nil
}

// idPrefixBytes of a UUID's text are random and leave enough for the rest.
const idPrefixBytes = len("01234567-89ab")

// Persist stores a broadcast on the channel's topic, and so has the stream
// deliver it.
func (c *Channel) Persist(ctx context.Context, b *Broadcast, ttl time.Duration) *Refusal {
	b.Topic, b.ID = c.room.Topic, uuid.NewString()
	c.mu.Lock()
	if c.idPrefix == "" {
		c.idPrefix = b.ID[:idPrefixBytes]
	}
	b.ID = c.idPrefix + b.ID[idPrefixBytes:]
	c.mu.Unlock()
	return c.hub.Persist(ctx, c.Identity(), b, ttl)
}

// Persist is as Channel.Persist, for a sender without a channel. It returns
// after the commit. A ttl of zero stands for the retention.
func (h *Hub) Persist(ctx context.Context, id *policies.Identity, b *Broadcast, ttl time.Duration) *Refusal {
	if !b.Topic.Private {
		return Refuse(InvalidPayload, "persist works on private channels only; set private: true")
	}
	if r := h.Check(b); r != nil {
		return r
	}
	if !h.persists.allow(&h.Config, id.User(), len(b.Payload)) {
		return Refuse(RateLimited, "a user may persist %d messages (--max-persists-per-second) and %d bytes (--max-persist-bytes-per-second) a second",
			h.PersistsPerSecond, h.PersistBytesPerSecond)
	}
	// The INSERT has the last word. This check refuses roles that must not be assumed.
	if r := h.AuthorizeSend(ctx, id, b.Topic); r != nil {
		return r
	}
	if b.ID == "" {
		b.ID = uuid.NewString()
	}
	err := h.Worker.Persist(ctx, id, &worker.Message{Topic: b.Topic, ID: b.ID, Event: b.Event, Payload: string(b.Payload), Binary: b.Binary}, ttl)
	return refusal(err, policies.Write, b.Topic.Name)
}

// quotas limit what each user persists. The zero value is ready.
type quotas struct {
	mu    sync.Mutex
	users map[string]*quota
	swept time.Time
}

type quota struct{ messages, bytes *rate.Limiter }

func (q *quotas) allow(config *Config, user string, size int) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	now := time.Now()
	if now.Sub(q.swept) > 10*time.Second {
		active := map[string]*quota{}
		for user, u := range q.users {
			if u.messages.TokensAt(now) < float64(u.messages.Burst()) || u.bytes.TokensAt(now) < float64(u.bytes.Burst()) {
				active[user] = u
			}
		}
		q.users, q.swept = active, now
	}
	u := q.users[user]
	if u == nil {
		u = &quota{
			messages: rate.NewLimiter(rate.Limit(config.PersistsPerSecond), config.PersistsPerSecond),
			bytes:    rate.NewLimiter(rate.Limit(config.PersistBytesPerSecond), config.PersistBytesPerSecond),
		}
		q.users[user] = u
	}
	return u.messages.TokensAt(now) >= 1 && u.bytes.AllowN(now, size) && u.messages.AllowN(now, 1)
}

// TTL converts the seconds that a client gives for Persist, without overflow.
func TTL(seconds float64) time.Duration {
	const century = 100 * 365 * 24 * 60 * 60
	return time.Duration(min(seconds, century) * float64(time.Second))
}
