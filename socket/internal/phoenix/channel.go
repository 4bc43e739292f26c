package phoenix

import (
	"bytes"
	"context"
	"strings"

	"pgrealtime/socket/internal/conn"
	"pgrealtime/socket/internal/hub"
	"pgrealtime/socket/internal/rawjson"
	"pgrealtime/worker"
)

// channel is one join of a topic. It implements hub.Client.
type channel struct {
	address
	session      *session
	joined       *hub.Channel
	joinRef      []byte
	ack          bool
	cursors      bool
	presenceKey  string
	bindingBytes int64
	skipped      bool // it has missed a binary broadcast
}

func (c *channel) handle(m *message) {
	s := c.session
	switch m.event {
	case "broadcast":
		c.broadcast(m)
	case "presence", "presence_diff":
		if r := c.presence(m); r != nil {
			s.refuse(m, "presence refused", r)
		} else {
			s.ok(m)
		}
	case "access_token":
		c.refresh(m)
	case "phx_leave":
		// The late leave of an earlier join must not end this one.
		if s.ok(m); rawjson.IsNull(m.joinRef) || bytes.Equal(m.joinRef, c.joinRef) || bytes.Equal(m.joinRef, m.ref) {
			c.leave()
		}
	default:
		s.refuse(m, "message refused", hub.Refuse(hub.UnknownEvent, "unknown event %.40q; use broadcast, presence, access_token or phx_leave", m.event))
	}
}

func (c *channel) leave() {
	if c.joined.Leave() {
		c.session.forget(c)
		c.session.conn.Send(c.frame(c.joinRef, c.joinRef, "phx_close", []byte("{}")))
	}
}

func (c *channel) broadcast(m *message) {
	s, persist := c.session, persistOption(m)
	r := c.send(m, persist)
	switch replies := c.ack || persist != nil; {
	case r != nil && replies:
		s.refuse(m, "broadcast refused", r)
	case r != nil:
		s.hub.Note(s.log, "broadcast refused", c.topic, r)
		c.joined.Do(func() { c.system("broadcast", "error", r.Message) })
	case replies:
		s.ok(m)
	}
}

func (c *channel) send(m *message, persist []byte) *hub.Refusal {
	b := &hub.Broadcast{Event: m.userEvent, Payload: m.payload, Binary: m.binary, Packed: m.packed}
	if !m.packed {
		if !rawjson.IsObject(m.payload) {
			return hub.Refuse(hub.InvalidPayload, `the payload of a broadcast must be an object such as {"event": "name", "payload": {}}`)
		}
		b.Envelope, b.Payload = m.payload, []byte("null")
		for key, value := range rawjson.Members(m.payload) {
			switch key {
			case "event":
				var ok bool
				if b.Event, ok = rawjson.String(value); !ok && !rawjson.IsNull(value) { // it would throw in stock clients
					return hub.Refuse(hub.InvalidPayload, "the event of a broadcast must be a string")
				}
			case "payload":
				b.Payload = value
			case "meta", "ids": // clients take these for the server's word
				if &b.Envelope[0] == &m.payload[0] {
					b.Envelope = rawjson.Without(m.payload, "meta", "ids")
				}
			}
		}
	}
	if persist == nil {
		return c.joined.Send(c.session.ctx, b)
	}
	ttl, err := parseTTL(persist)
	if err != nil {
		return hub.Refuse(hub.InvalidPayload, "%s", err.Error())
	}
	return c.joined.Persist(c.session.ctx, b, ttl)
}

func (c *channel) presence(m *message) *hub.Refusal {
	actionKey, dataKey := "event", "payload"
	if m.event == "presence_diff" {
		actionKey, dataKey = "action", "data"
	}
	action, _ := rawjson.String(rawjson.Member(m.payload, actionKey))
	switch data := rawjson.Member(m.payload, dataKey); {
	case strings.EqualFold(action, "untrack"):
		c.joined.Untrack()
		return nil
	case !strings.EqualFold(action, "track"):
		return hub.Refuse(hub.InvalidPayload, "the %s of a presence message must be track or untrack", actionKey)
	case data == nil:
		return c.joined.Track(c.session.ctx, c.key(), []byte("{}"))
	case !rawjson.IsObject(data):
		return hub.Refuse(hub.InvalidPayload, "the %s to track must be an object", dataKey)
	default:
		return c.joined.Track(c.session.ctx, c.key(), rawjson.Without(data, "phx_ref", "phx_ref_prev"))
	}
}

func (c *channel) refresh(m *message) {
	s, value := c.session, rawjson.Member(m.payload, "access_token")
	token, ok := rawjson.String(value)
	if !ok && !rawjson.IsNull(value) {
		s.refuse(m, "message refused", hub.Refuse(hub.InvalidPayload, "access_token must be a string or null"))
		return
	}
	identity, err := s.authenticate(token)
	if err != nil {
		c.joined.End(hub.Unverified(err))
	} else if c.joined.SetIdentity(s.ctx, identity) {
		s.ok(m)
	}
}

func (c *channel) system(extension, status, text string) {
	name := strings.TrimPrefix(c.topic, hub.TopicPrefix)
	c.session.conn.Send(c.frame(c.joinRef, nil, "system", object("extension", extension, "status", status, "message", text, "channel", name)))
}

func (c *channel) Broadcast(b *hub.Broadcast) {
	if frame := b.Encodings.Frame(c.format(0), func() *conn.Frame { return c.address.broadcast(b) }); frame != nil {
		c.session.conn.Send(frame)
	} else if !c.skipped {
		c.skipped = true
		c.session.log.Debug("a binary broadcast skips a client: it needs vsn=2.0.0 and an event name of up to 255 bytes", "topic", c.topic)
	}
}

func (c *channel) Change(change *worker.Change, bindings []int, last bool) {
	encode := func() *conn.Frame { return c.change(change, bindings, last) }
	if len(bindings) == 1 && last {
		c.session.conn.Send(hub.MemoOf(change).Encodings.Frame(c.format(uint64(bindings[0])), encode)) //nolint:gosec // an index
	} else {
		c.session.conn.Send(encode())
	}
	if c.cursors && last { // stock clients do not pass a change's own cursor to the app
		c.Cursor(change.Cursor)
	}
}

func (c *channel) Cursor(cursor string) {
	c.session.conn.Send(c.frame(c.joinRef, nil, "cursor", object("cursor", cursor)))
}

func (c *channel) Problem(text string) {
	c.session.hub.Note(c.session.log, "binding refused", c.topic, hub.Refuse(hub.BindingInvalid, "%s", text))
	c.system("postgres_changes", "error", subscribeFailed+text)
}

func (c *channel) Restricted(extension, text string) { c.system(extension, "error", text) }

func (c *channel) Presence(d *hub.Diff) {
	c.session.conn.Send(d.Encodings.Frame(c.format(0), func() *conn.Frame { return c.address.presence(d) }))
}

func (c *channel) End(r *hub.Refusal) {
	s := c.session
	s.hub.Note(s.log, "channel ended", c.topic, r)
	s.forget(c)
	c.system("system", "error", r.Message)
	event := "phx_close"
	if r.Passing() { // clients join again after this one
		event = "phx_error"
	}
	s.conn.Send(c.frame(c.joinRef, c.joinRef, event, []byte("{}")))
}

func (c *channel) Busy() bool { return c.session.conn.Busy() }

func (c *channel) Drained(ctx context.Context) { c.session.conn.Drained(ctx) }
