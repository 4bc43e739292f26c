package phoenix

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"

	"pgrealtime/policies"
	"pgrealtime/socket/internal/conn"
	"pgrealtime/socket/internal/hub"
)

const (
	// maxWaitingBytes bounds the messages of one connection that wait for the
	// database. Beyond it the connection is not read, which slows the client.
	maxWaitingBytes = 8 << 20
	messageOverhead = 1 << 10
)

// session is one connection.
type session struct {
	hub      *hub.Hub
	conn     *conn.Conn
	log      *slog.Logger
	version  version
	identity *policies.Identity // of the API key
	headers  string

	ctx     context.Context // ends with the connection
	cancel  context.CancelFunc
	joins   *rate.Limiter
	waiting *semaphore.Weighted
	// ended is set once a channel has closed. Its last frames may still be
	// queued, and the reply to a new join of its topic must not pass them.
	ended atomic.Bool

	mu     sync.Mutex
	topics map[string]*topic // by the client's spelling; nil once closed
	busy   sync.WaitGroup
}

// topic handles the messages for one topic in order, and without holding up
// heartbeats or other topics while it waits for the database. It is guarded by
// session.mu.
type topic struct {
	channel *channel // nil while it is not joined
	queue   []*message
	running bool
}

func newSession(h *hub.Hub, c *conn.Conn, log *slog.Logger, v version, identity *policies.Identity, headers string) *session {
	s := &session{
		hub: h, conn: c, log: log, version: v, identity: identity, headers: headers,
		joins:   rate.NewLimiter(rate.Limit(h.JoinsPerSecond), h.JoinsPerSecond),
		waiting: semaphore.NewWeighted(maxWaitingBytes), topics: map[string]*topic{},
	}
	s.ctx, s.cancel = context.WithCancel(context.Background()) //nolint:gosec // Closed cancels it
	return s
}

func (s *session) Closed() {
	s.cancel()
	s.mu.Lock()
	var channels []*channel
	for _, t := range s.topics {
		if t.channel != nil {
			channels = append(channels, t.channel)
		}
	}
	s.topics = nil
	s.mu.Unlock()
	for _, c := range channels {
		c.joined.Leave()
	}
	s.busy.Wait()
}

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
		time.Sleep(s.joins.Reserve().Delay())
		fallthrough
	default:
		s.dispatch(&m)
	}
}

func weight(m *message) int64 {
	return int64(min(len(m.topic)+len(m.event)+len(m.payload)+messageOverhead, maxWaitingBytes))
}

func (s *session) dispatch(m *message) {
	s.mu.Lock()
	t := s.topics[m.topic]
	var idle *channel // only this goroutine could give its topic work
	if t != nil && !t.running {
		idle = t.channel
	}
	s.mu.Unlock()
	if idle != nil && m.event == "broadcast" && idle.joined.SendsAtOnce() && persistOption(m) == nil {
		idle.broadcast(m)
		return
	}
	if t == nil && m.event != "phx_join" {
		s.notJoined(m)
		return
	}

	if s.waiting.Acquire(s.ctx, weight(m)) != nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if t = s.topics[m.topic]; t == nil {
		if s.topics == nil || len(s.topics) >= s.hub.MaxChannels {
			s.waiting.Release(weight(m))
			s.refuse(m, "channel refused", hub.Refuse(hub.TooManyChannels, "a connection may have %d channels (--max-channels)", s.hub.MaxChannels))
			return
		}
		t = &topic{}
		s.topics[m.topic] = t
	}
	t.queue = append(t.queue, m.detached())
	if name := m.topic; !t.running {
		t.running = true
		s.busy.Go(func() { s.work(name, t) })
	}
}

func (s *session) work(name string, t *topic) {
	for {
		s.mu.Lock()
		if len(t.queue) == 0 || s.topics == nil {
			if t.queue, t.running = nil, false; t.channel == nil {
				delete(s.topics, name)
			}
			s.mu.Unlock()
			return
		}
		m, c := t.queue[0], t.channel
		t.queue[0], t.queue = nil, t.queue[1:]
		s.mu.Unlock()

		switch {
		case m.event == "phx_join":
			if c != nil {
				c.leave()
			}
			s.join(t, m)
		case c == nil:
			s.notJoined(m)
		default:
			c.handle(m)
		}
		s.waiting.Release(weight(m))
	}
}

// adopt makes c the channel of its topic, unless the connection has closed.
func (s *session) adopt(t *topic, c *channel) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.topics != nil {
		t.channel = c
	}
	return s.topics != nil
}

// forget is told of a channel that has closed.
func (s *session) forget(c *channel) {
	s.ended.Store(true)
	s.mu.Lock()
	defer s.mu.Unlock()
	if t := s.topics[c.topic]; t != nil && t.channel == c {
		if t.channel = nil; !t.running {
			delete(s.topics, c.topic)
		}
	}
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
