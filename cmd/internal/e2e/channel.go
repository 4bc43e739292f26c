package e2e

import (
	"fmt"
	"slices"
)

// Channel is one join of a topic.
type Channel struct {
	Client  *Client
	Topic   string
	JoinRef string
	// Joined is the reply to the join.
	Joined Frame
}

// Join joins a topic, and fails the test if that is refused. A nil payload is {}.
func (c *Client) Join(topic string, payload any) *Channel {
	c.t.Helper()
	ch := c.TryJoin(topic, payload)
	ch.Joined.OK(c.t)
	return ch
}

// TryJoin is Join for a join that may be refused.
func (c *Client) TryJoin(topic string, payload any) *Channel {
	c.t.Helper()
	ch := c.StartJoin(topic, payload)
	ch.Joined = c.Reply(ch.JoinRef)
	return ch
}

// StartJoin sends a join and leaves its reply, whose ref is JoinRef, to the caller.
func (c *Client) StartJoin(topic string, payload any) *Channel {
	ref := c.nextRef()
	c.WriteText(string(encodeText(c.version, ref, ref, topic, "phx_join", payload)))
	return &Channel{Client: c, Topic: topic, JoinRef: ref}
}

// Push sends an event on the channel and returns its ref. A nil payload is {}.
func (ch *Channel) Push(event string, payload any) string {
	c := ch.Client
	ref := c.nextRef()
	c.WriteText(string(encodeText(c.version, ch.JoinRef, ref, ch.Topic, event, payload)))
	return ref
}

// Call pushes an event and waits for its reply.
func (ch *Channel) Call(event string, payload any) Frame {
	ch.Client.t.Helper()
	return ch.Client.Reply(ch.Push(event, payload))
}

// Broadcast pushes a broadcast in a text frame and returns its ref.
func (ch *Channel) Broadcast(event string, payload any) string {
	return ch.Push("broadcast", JSON{"type": "broadcast", "event": event, "payload": encode(payload)})
}

// PushBinary pushes a broadcast in a binary frame and returns its ref.
func (ch *Channel) PushBinary(push BinaryPush) string {
	ref := ch.Client.nextRef()
	ch.Client.WriteBinary(encodeBinary(ch.JoinRef, ref, ch.Topic, push))
	return ref
}

// Track tracks a presence and waits for the reply.
func (ch *Channel) Track(state any) Frame {
	ch.Client.t.Helper()
	return ch.Call("presence", JSON{"type": "presence", "event": "track", "payload": encode(state)})
}

// Next takes the topic's oldest frame that has one of the events, or any event if none is given.
func (ch *Channel) Next(events ...string) Frame {
	ch.Client.t.Helper()
	return ch.Client.Wait(fmt.Sprintf("a frame %v on %q", events, ch.Topic), func(f Frame) bool {
		return f.Topic == ch.Topic && (len(events) == 0 || slices.Contains(events, f.Event))
	})
}
