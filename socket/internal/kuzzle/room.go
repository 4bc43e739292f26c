package kuzzle

import (
	"context"
	"net/http"
	"time"

	"pgrealtime/policies"
	"pgrealtime/socket/internal/conn"
	"pgrealtime/socket/internal/hub"
	"pgrealtime/socket/internal/kuzzle/koncorde"
	"pgrealtime/socket/internal/rawjson"
	"pgrealtime/worker"
)

// room is one connection's part in a Kuzzle room. It implements hub.Client.
type room struct {
	session *session
	id      string
	collection
	filter *koncorde.Filter
	member string // its key in the room's presence
	joined *hub.Channel
	// signed is set if it was subscribed with a token. It is guarded by tie.mu.
	signed bool

	// These are guarded by the hub's channel.
	channels []channel
	deferred int // its events in the session's backlog
}

func (r *room) leave() {
	r.joined.Leave()
	r.session.inbox.Forget(r.id, r)
}

func (r *room) become(id *policies.Identity) {
	if r.joined.Identity() != id {
		r.joined.SetIdentity(r.session.ctx, id)
	}
}

func (r *room) Broadcast(b *hub.Broadcast) {
	if b.Event != publishEvent || b.Binary {
		return
	}
	e, _ := b.Decoded.(*event)
	if e == nil {
		e = messageEvent(b)
		b.Decoded = e
	}
	r.consider(e)
}

func (r *room) Change(change *worker.Change, _ []int, _ bool) {
	memo := hub.MemoOf(change)
	e, _ := memo.Decoded.(*event)
	if e == nil {
		e = changeEvent(change)
		memo.Decoded = e
	}
	r.consider(e)
}

// notify sends an event's notifications to the channels that want them.
func (r *room) notify(e *event, n notices) {
	for i, v := range [...]*version{n.out, n.in} {
		scope := [...]direction{out, in}[i]
		for _, c := range r.channels {
			if v != nil && c.scope.takes(scope) {
				// The channel's name stands for the filter, and so for the choice of v.
				format := conn.Format{Dialect: dialect, Variant: uint64(i), Name: c.name} //nolint:gosec // an index
				r.session.conn.Send(e.frame(format, func() *conn.Frame { return e.encode(r.notification("document", c, e.size), scope, v) }))
			}
		}
	}
}

// notification starts a frame for a channel.
func (r *room) notification(kind string, c channel, size int) object {
	return newFrame(size+len(c.name)).text("type", kind).text("room", c.name).number("status", http.StatusOK).
		text("index", r.index).text("collection", r.name).text("node", r.session.node)
}

// Presence tells of each member in turn, the joins first, with the count as it
// would have been after that one.
func (r *room) Presence(d *hub.Diff) {
	for _, c := range r.channels {
		if d.State || c.users == "none" {
			continue
		}
		count, variant := d.Count-len(d.Joins)+len(d.Leaves), uint64(0)
		tell := func(members []*hub.Member, way direction, step int) {
			for _, m := range members {
				if count, variant = count+step, variant+1; m.Key != r.member && c.users.takes(way) {
					format := conn.Format{Dialect: dialect, Variant: variant, Name: c.name}
					r.session.conn.Send(d.Encodings.Frame(format, func() *conn.Frame { return r.user(c, m, way, count) }))
				}
			}
		}
		tell(d.Joins, in, 1)
		tell(d.Leaves, out, -1)
	}
}

func (r *room) user(c channel, m *hub.Member, way direction, count int) *conn.Frame {
	o := r.notification("user", c, len(m.Payload)).text("controller", "realtime").text("user", string(way))
	if way == in {
		o = o.text("action", "subscribe").text("protocol", "websocket")
	} else {
		o = o.text("action", "unsubscribe").raw("protocol", nil)
	}
	return o.number("timestamp", time.Now().UnixMilli()).raw("volatile", rawjson.Member(m.Payload, "volatile")).
		raw("result", newResult().number("count", int64(count)).close()).frame()
}

// Cursor is never called, because a room asks for none.
func (r *room) Cursor(string) {}

func (r *room) Problem(text string) {
	r.complain("notifications withheld", hub.Refuse(hub.BindingInvalid, "%s", text))
}

func (r *room) Restricted(_, text string) { r.Problem(text) }

// End tells the client in the one way that its SDK acts on.
func (r *room) End(why *hub.Refusal) {
	s := r.session
	s.inbox.Forget(r.id, r)
	tied := s.tie.current.Load()
	if why.Reason == hub.Unauthorized && (tied == nil || tied.identity.Expired()) {
		return // TokenExpired speaks for all rooms
	}
	r.complain("channel ended", why)
	if why.Reason != hub.PrivateUnauthorized {
		// After a reconnect the SDK subscribes again, and apps read the state anew.
		s.conn.Dismiss("room_lost", "a subscription was interrupted ("+string(why.Reason)+"); connect again")
	}
}

// complain sends an error that answers no request. The SDK emits queryError for
// a frame without a room.
func (r *room) complain(what string, why *hub.Refusal) {
	s := r.session
	s.hub.Note(s.log, what, r.topic().Name, why)
	id := s.anonymous
	if tied := s.tie.current.Load(); tied != nil {
		id = tied.identity
	}
	f := translate(why, id)
	if f.kind == invalidToken { // that one would start the SDK's handling of an expiry
		f.kind = overloaded
	}
	s.conn.Send(s.response(&request{controller: "realtime", action: "subscribe", collection: r.collection}, f.kind.status, nil, f.json()).
		text("roomId", r.id).frame())
}

func (r *room) Busy() bool { return r.session.conn.Busy() || r.session.backlog.busy() }

func (r *room) Drained(ctx context.Context) {
	r.session.backlog.drained(ctx)
	r.session.conn.Drained(ctx)
}
