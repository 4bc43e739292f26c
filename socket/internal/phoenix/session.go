package phoenix

import (
	"context"
	"log/slog"
	"sync/atomic"

	"pgrealtime/policies"
	"pgrealtime/socket/internal/conn"
	"pgrealtime/socket/internal/hub"
	"pgrealtime/socket/internal/inbox"
)

// session is one connection.
type session struct {
	hub      *hub.Hub
	conn     *conn.Conn
	log      *slog.Logger
	version  version
	identity *policies.Identity // of the API key
	headers  string

	inbox *inbox.Inbox[channel] // by topic, in the client's spelling
	ctx   context.Context       // ends with the connection
	// ended is set once a channel has closed. Its last frames may still be
	// queued, and the reply to a new join of its topic must not pass them.
	ended atomic.Bool
	// bindingBytes is the JSON of all its bindings, whose indexes take far more.
	bindingBytes atomic.Int64
}

func newSession(h *hub.Hub, c *conn.Conn, log *slog.Logger, v version, identity *policies.Identity, headers string) *session {
	in := inbox.New[channel](h.MaxChannels, h.JoinsPerSecond)
	return &session{hub: h, conn: c, log: log, version: v, identity: identity, headers: headers, inbox: in, ctx: in.Context()}
}

func (s *session) Closed() { s.inbox.Close(func(c *channel) { c.joined.Leave() }) }

func (s *session) Message(binary bool, data []byte) {
	var m message
	var err error
	if binary {
		err = m.decodeBinary(s.version, data, s.hub.MaxJSONDepth)
	} else {
		err = m.decodeText(s.version, data, s.hub.MaxJSONDepth)
	}
	switch {
	case err != nil:
		if m.topic == "" {
			m.topic = "phoenix"
		}
		s.refuse(&m, "frame refused", hub.Refuse(hub.MalformedFrame, "%s", err.Error()))
	case m.event == "heartbeat":
		s.ok(&m)
	case m.event == "phx_join":
		s.queueJoin(m.detached())
	default:
		s.dispatch(&m)
	}
}

func (m *message) size() int { return len(m.topic) + len(m.event) + len(m.payload) }

func (s *session) queueJoin(m *message) {
	s.inbox.Pace()
	if !s.inbox.Join(m.topic, m.size(), func(earlier *channel) {
		if earlier != nil {
			earlier.leave()
		}
		s.join(m)
	}) {
		s.refuse(m, "channel refused", hub.Refuse(hub.TooManyChannels, "a connection may have %d channels (--max-channels)", s.hub.MaxChannels))
	}
}

func (s *session) dispatch(m *message) {
	switch c, busy := s.inbox.Peek(m.topic); { // only this goroutine could make the topic busy
	case !busy && c == nil:
		s.notJoined(m)
	case !busy && m.event == "broadcast" && c.joined.SendsAtOnce() && persistOption(m) == nil:
		c.broadcast(m)
	default:
		queued := m.detached()
		s.inbox.Do(m.topic, m.size(), func(c *channel) {
			if c == nil {
				s.notJoined(queued)
			} else {
				c.handle(queued)
			}
		})
	}
}

// forget is told of a channel that has closed.
func (s *session) forget(c *channel) {
	s.ended.Store(true)
	s.bindingBytes.Add(-c.bindingBytes)
	s.inbox.Forget(c.topic, c)
}

func (s *session) notJoined(m *message) {
	if m.event == "phx_leave" { // clients also leave after a join that failed
		s.ok(m)
		return
	}
	s.refuse(m, "message refused", hub.Refuse(hub.UnmatchedTopic, "the topic is not joined; send phx_join first"))
}

func (s *session) ok(m *message) {
	s.conn.SendFirst(address{s.version, m.topic}.reply(m, "ok", []byte("{}")))
}

func (s *session) refuse(m *message, what string, r *hub.Refusal) {
	s.hub.Note(s.log, what, m.topic, r)
	response := []string{"reason", string(r.Reason), "message", r.Message}
	if m.event == "broadcast" && persistOption(m) != nil {
		response = append(response, "error", r.Message)
	}
	s.conn.SendFirst(address{s.version, m.topic}.reply(m, "error", object(response...)))
}
