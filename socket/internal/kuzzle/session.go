package kuzzle

import (
	"bytes"
	"context"
	"net/http"

	"pgrealtime/policies"
	"pgrealtime/socket/internal/conn"
	"pgrealtime/socket/internal/hub"
	"pgrealtime/socket/internal/inbox"
	"pgrealtime/socket/internal/rawjson"
)

// session is one connection. It implements conn.Handler.
type session struct {
	*endpoint
	conn      *conn.Conn
	headers   string
	anonymous *policies.Identity

	// inbox has a line for each room id, for each topic that is published to, and
	// for checkToken. Only a topic has a colon.
	inbox    *inbox.Inbox[room]
	ctx      context.Context // ends with the connection
	requests uint64          // belongs to Message
	tie      tie
	backlog  backlog
}

func newSession(e *endpoint, c *conn.Conn, headers string) *session {
	in := inbox.New[room](e.hub.MaxChannels, e.hub.JoinsPerSecond)
	return &session{
		endpoint: e, conn: c, headers: headers, anonymous: policies.Anonymous(headers), inbox: in, ctx: in.Context(),
		backlog: backlog{allowance: newAllowance()},
	}
}

func (s *session) Closed() {
	s.inbox.Close(func(r *room) { r.joined.Leave() })
	s.untie()
}

func (s *session) Message(_ bool, data []byte) {
	if isPing(data) {
		s.conn.SendFirst(newFrame(0).number("p", 2).frame())
		return
	}
	s.requests++
	r := &request{serial: s.requests}
	f := r.decode(bytes.Clone(data), s.hub.MaxJSONDepth)
	if f == nil {
		f = s.route(r)
	}
	if f != nil {
		s.refuse(r, f)
	}
}

func isPing(data []byte) bool {
	const ping = `{"p":1}`
	return len(data) <= 2*len(ping) && string(bytes.Join(bytes.Fields(data), nil)) == ping
}

// route checks what can be checked at once, and queues the rest.
func (s *session) route(r *request) *failure {
	const supported = "pgrealtime serves realtime:subscribe, unsubscribe, count and publish, and auth:checkToken"
	switch {
	case r.controller == "":
		return missing("controller")
	case r.action == "":
		return missing("action")
	case r.controller != "realtime" && r.controller != "auth":
		return unknownController.fail("there is no controller %.40q; %s", r.controller, supported)
	}
	switch r.controller + ":" + r.action {
	case "realtime:subscribe":
		return s.subscribe(r)
	case "realtime:unsubscribe":
		return s.unsubscribe(r)
	case "realtime:count":
		return s.count(r)
	case "realtime:publish":
		return s.publish(r)
	case "auth:checkToken":
		return s.checkToken(r)
	}
	return unknownAction.fail("the controller %s has no action %.40q; %s", r.controller, r.action, supported)
}

// authenticated returns a handler for the inbox that runs an action as the
// request's identity. The action responds, or returns why it cannot.
func (s *session) authenticated(r *request, action func(*policies.Identity, *room) *failure) func(*room) {
	return func(held *room) {
		id, f := s.authenticate(r)
		if f == nil {
			f = action(id, held)
		}
		if f != nil {
			s.refuse(r, f)
		}
	}
}

func (s *session) response(r *request, status int, result, failure []byte) object {
	o := newFrame(len(result) + len(failure) + len(r.volatile))
	if r.id != "" { // without a room, the SDK emits queryError
		o = o.text("room", r.id).text("requestId", r.id)
	}
	for _, member := range [...][2]string{{"controller", r.controller}, {"action", r.action}, {"index", r.index}, {"collection", r.name}} {
		if member[1] == "" {
			o = o.raw(member[0], nil)
		} else {
			o = o.text(member[0], member[1])
		}
	}
	return o.number("status", int64(status)).raw("error", failure).raw("result", result).raw("volatile", r.volatile).
		text("node", s.node).raw("headers", []byte("{}"))
}

func (s *session) respond(r *request, result object) {
	s.conn.SendFirst(s.response(r, http.StatusOK, result.close(), nil).frame())
}

func newResult() object { return object(nil).open() }

func (s *session) refuse(r *request, f *failure) {
	what, topic := "request refused", ""
	if r.action == "subscribe" {
		what = "channel refused"
	}
	if r.index != "" {
		topic = r.topic().Name
	}
	s.hub.Note(s.log, what, topic, f.refusal)
	s.conn.SendFirst(s.response(r, f.kind.status, nil, f.json()).frame())
}

func (s *session) unsubscribe(r *request) *failure {
	roomID, f := r.roomID()
	if f != nil {
		return f
	}
	s.inbox.Do(roomID, r.size, s.authenticated(r, func(_ *policies.Identity, held *room) *failure {
		if held == nil {
			return notSubscribed.fail("this connection is not subscribed to the room %.100q", roomID)
		}
		held.leave()
		s.respond(r, newResult().text("roomId", roomID))
		return nil
	}))
	return nil
}

func (s *session) count(r *request) *failure {
	roomID, f := r.roomID()
	if f != nil {
		return f
	}
	s.inbox.Pace() // it costs the database and the cluster what a join does
	s.inbox.Do(roomID, r.size, s.authenticated(r, func(id *policies.Identity, _ *room) *failure {
		count := 0
		if room, ok := parseRoomID(roomID); ok && s.hub.CheckTopic(room.Topic) == nil {
			var refusal *hub.Refusal
			if count, refusal = s.hub.Count(s.ctx, id, room); refusal != nil {
				return translate(refusal, id)
			}
		}
		s.respond(r, newResult().number("count", int64(count)))
		return nil
	}))
	return nil
}

func (s *session) checkToken(r *request) *failure {
	value := rawjson.Member(r.body, "token")
	token, ok := rawjson.String(value)
	if !ok && !rawjson.IsNull(value) {
		return wrongType("body.token")
	}
	s.inbox.Do("checkToken", r.size, s.authenticated(r, func(*policies.Identity, *room) *failure {
		id, err := s.verify(token)
		if err != nil {
			s.hub.Note(s.log, "token refused", "", hub.Unverified(err))
			s.respond(r, newResult().raw("valid", []byte("false")).text("state", err.Error()))
			return nil
		}
		result := newResult().raw("valid", []byte("true")).text("kuid", kuid(id))
		if id.Expires.IsZero() {
			s.respond(r, result.raw("expiresAt", nil))
		} else {
			s.respond(r, result.number("expiresAt", id.Expires.UnixMilli()))
		}
		return nil
	}))
	return nil
}
