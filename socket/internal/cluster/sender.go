package cluster

import (
	"context"
	"errors"
	"net"
	"time"

	"github.com/nats-io/nats.go"
)

const (
	// maxChunkBytes keeps one large message from holding up a NATS server. Its own
	// max_payload applies where that is less.
	maxChunkBytes = 256 << 10
	// maxTasks is far more than the other nodes ask for while a write times out.
	maxTasks = 4096
)

// sender is the state of the goroutine that subscribes and publishes.
type sender struct {
	*Relay
	nats          *nats.Conn
	deployment    string
	prefix        string
	subscriptions map[string]*subscription
	serial        uint64
	chunk         []byte
}

type subscription struct {
	*nats.Subscription
	dropped int // as far as it is counted
}

// later has the sender run a task, after it has caught up with the subscriptions
// and the presence changes so far. A task that finds no room is like a lost message.
func (r *Relay) later(task func(*sender)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.tasks) < maxTasks {
		r.tasks = append(r.tasks, task)
	}
	r.wakeSender.raise()
}

func (s *sender) run(ctx context.Context) {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	s.connect()
	for {
		if s.work() {
			s.wakeSender.raise()
		}
		select {
		case <-s.wakeSender:
		case <-ticker.C:
			// The client reconnects by itself, but gives up after an error that it does not know.
			if s.nats == nil || s.nats.IsClosed() || s.deployment != s.config.Deployment() {
				s.connect()
			}
			s.send(subjectAll, "", kindBeat, nil)
			s.countOverflow()
		case <-ctx.Done():
			for start := time.Now(); s.work(); {
				if time.Since(start) > maxWait {
					s.log.Warn("NATS is too slow to take the last broadcasts of this node, which stops")
					break
				}
			}
			s.disconnect()
			return
		}
	}
}

// connect starts a client, which goes on trying if no server answers.
func (s *sender) connect() {
	if s.nats != nil {
		s.markDown(errors.Join(errors.New("the connection is being replaced"), s.nats.LastError()))
		s.disconnect()
	}
	s.deployment, s.subscriptions = s.config.Deployment(), map[string]*subscription{}
	s.prefix = "pgrealtime." + s.deployment + "."
	var err error
	if s.nats, err = nats.Connect(s.config.URL, s.options...); err != nil {
		s.cannotConnect(err)
	}
	s.conn.Store(s.nats)
	s.mu.Lock()
	defer s.mu.Unlock()
	for subject := range s.interests {
		s.changed[subject] = struct{}{}
	}
}

func (s *sender) disconnect() {
	if s.send(subjectAll, "", kindGoodbye, nil) && s.up.Load() {
		_ = s.nats.FlushTimeout(maxWait) // without the goodbye, the others notice the silence
	}
	if s.nats != nil {
		s.nats.Close()
	}
}

// greet follows each connect and reconnect.
func (s *sender) greet() {
	if s.send(subjectAll, subjectAll, kindHello, nil) {
		s.markUp(s.nats.ConnectedAddr(), s.deployment)
	}
}

// work does what is waiting, and reports whether it left broadcasts for the next call.
func (s *sender) work() (more bool) {
	s.mu.Lock()
	var wanted map[string]bool
	if len(s.changed) > 0 {
		wanted = make(map[string]bool, len(s.changed))
		for subject := range s.changed {
			wanted[subject] = s.interests[subject] != nil
		}
		s.changed = map[string]struct{}{}
	}
	tasks := s.tasks
	s.tasks = nil
	s.mu.Unlock()

	for subject, want := range wanted {
		s.subscribe(subject, want)
	}
	for room, entries := range s.own.takeChanges() {
		s.sendMembers(roomSubject(room), members{room: room, entries: entries})
	}
	for _, task := range tasks {
		task(s)
	}
	batch, more := s.outbox.take()
	for _, message := range batch {
		if s.publish(message.subject, "", kindBroadcast, message.data) {
			s.outbox.notePublished()
		} else {
			s.metrics.lose(lossOutage, 1)
		}
	}
	return more
}

// subscribe makes a subscription exist or not. The client fails at that only
// once it is closed, and connect then starts afresh.
func (s *sender) subscribe(subject string, want bool) {
	switch old := s.subscriptions[subject]; {
	case want && old == nil && s.nats != nil:
		if made, err := s.nats.ChanSubscribe(s.prefix+subject, s.inbox); err == nil {
			s.subscriptions[subject] = &subscription{Subscription: made}
		}
	case !want && old != nil:
		s.countDropped(old)
		_ = old.Unsubscribe()
		delete(s.subscriptions, subject)
	}
	s.metrics.subscriptions.Set(float64(len(s.subscriptions)))
}

// countOverflow counts what the client dropped because the inbox was full. The
// client reports only the start of an overflow.
func (s *sender) countOverflow() {
	if s.overflowed.Swap(false) {
		for _, sub := range s.subscriptions {
			s.countDropped(sub)
		}
	}
}

func (s *sender) countDropped(sub *subscription) {
	if dropped, err := sub.Dropped(); err == nil && dropped > sub.dropped {
		s.metrics.lose(lossSlowConsumer, dropped-sub.dropped)
		sub.dropped = dropped
		s.overflowed.Store(true)
	}
}

// send is publish for a body, which may be nil.
func (s *sender) send(subject, absent string, k kind, b body) bool {
	data := make([]byte, headerBytes)
	if b != nil {
		data = b.appendTo(data)
	}
	return s.publish(subject, absent, k, data)
}

// publish sends the body that follows the room for a header in data, and reports
// whether the client took it. If absent is set and nobody listens, NATS says so
// on the absent subject that ends with it.
func (s *sender) publish(subject, absent string, k kind, data []byte) bool {
	if s.nats == nil {
		return false
	}
	if subject = s.prefix + subject; absent != "" {
		absent = s.prefix + absentSubject(s.id) + absent
	}
	s.serial++
	rest := data[headerBytes:]
	h := header{kind: k, sender: s.id, serial: s.serial, size: uint32(len(rest))} //nolint:gosec // messages are far below 4 GiB
	limit := int(min(s.nats.MaxPayload(), maxChunkBytes)) - headerBytes
	for limit > 0 { // it is not before the first connection
		n := min(len(rest), limit)
		if n == int(h.size) {
			h.appendTo(data[:0])
		} else {
			s.chunk = append(h.appendTo(s.chunk[:0]), rest[:n]...)
			data = s.chunk
		}
		if err := s.nats.PublishMsg(&nats.Msg{Subject: subject, Reply: absent, Data: data}); err != nil {
			if _, broken := errors.AsType[*net.OpError](err); broken { // the client would go on after half a write
				_ = s.nats.ForceReconnect() // it fails only once closed
			}
			return false
		}
		if rest, h.offset = rest[n:], h.offset+uint32(n); len(rest) == 0 { //nolint:gosec // at most maxChunkBytes
			s.metrics.sent.count(k)
			return true
		}
	}
	return false
}

// sendMembers sends a change or a state in parts of about one chunk.
func (s *sender) sendMembers(subject string, whole members) {
	part, size := members{room: whole.room, opens: whole.opens}, 0
	for _, e := range whole.entries {
		n := messageOverhead
		if e.member != nil {
			n += len(e.member.Key) + len(e.member.Payload)
		}
		if size += n; size > maxChunkBytes && len(part.entries) > 0 {
			s.send(subject, "", kindMembers, part)
			part, size = members{room: whole.room}, n
		}
		part.entries = append(part.entries, e)
	}
	part.closes = whole.closes
	s.send(subject, "", kindMembers, part)
}

// ask sends a question in parts of about one chunk. Only the last wants an answer.
func (s *sender) ask(node nodeID, q question) {
	const roomsPerPart = 8192
	for ; len(q.rooms) > roomsPerPart; q.rooms = q.rooms[roomsPerPart:] {
		s.send(nodeSubject(node), "", kindQuestion, question{rooms: q.rooms[:roomsPerPart]})
	}
	if q.round != 0 || len(q.rooms) > 0 {
		s.send(nodeSubject(node), node.String(), kindQuestion, q)
	}
}

func (s *sender) answer(node nodeID, q question) {
	for _, held := range q.rooms {
		if entries, differs := s.own.compare(held); differs {
			s.sendMembers(nodeSubject(node), members{room: held.room, opens: true, closes: true, entries: entries})
		}
	}
	if q.round != 0 {
		s.send(nodeSubject(node), "", kindAnswer, answer{q.round})
	}
}
