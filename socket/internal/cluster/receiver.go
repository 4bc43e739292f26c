package cluster

import (
	"context"
	"errors"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"

	"pgrealtime/socket/internal/hub"
	"pgrealtime/worker"
)

const (
	// The inbox fills only during one delivery: between two, the receiver empties
	// it into the backlog.
	inboxMessages = 1 << 16
	backlogBytes  = 128 << 20
	// A flood on one topic leaves room for the others.
	topicBacklogBytes = backlogBytes / 4
)

// receiver is the state of the goroutine that reads the inbox. Only broadcasts
// wait in its backlog, so a busy node still answers questions and hears beats.
type receiver struct {
	*Relay
	streams map[nodeID]*stream

	backlog    []queued
	bytes      int
	topicBytes map[worker.Topic]int
}

type queued struct {
	broadcast *hub.Broadcast
	bytes     int
}

// stream is what has come from one node.
type stream struct {
	heard   time.Time
	serial  uint64
	partial []byte // the chunks so far of the body with that serial
}

func newReceiver(r *Relay) *receiver {
	return &receiver{Relay: r, streams: map[nodeID]*stream{}, topicBytes: map[worker.Topic]int{}}
}

func (r *receiver) run(ctx context.Context) {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	always := make(chan struct{})
	close(always)
	for {
		var backlog <-chan struct{}
		if len(r.backlog) > 0 {
			backlog = always
		}
		select {
		case message := <-r.inbox:
			r.receive(message)
		case <-backlog:
		case <-ticker.C:
			r.drain()
			r.expire(time.Now().Add(-peerTimeout))
		case <-ctx.Done():
			return
		}
		r.drain()
		r.deliverOne()
	}
}

func (r *receiver) drain() {
	for range len(r.inbox) {
		r.receive(<-r.inbox)
	}
}

func (r *receiver) receive(message *nats.Msg) {
	if len(message.Data) == 0 && message.Header.Get("Status") == "503" {
		r.noteAbsent(message.Subject[strings.LastIndexByte(message.Subject, '.')+1:])
		return
	}
	h, chunk, err := parseHeader(message.Data)
	if errors.Is(err, errVersion) {
		r.metrics.lose(lossVersion, 1, "error", err)
		return
	} else if err != nil {
		r.metrics.lose(lossMalformed, 1)
		return
	}
	if h.sender == r.id { // sent on a connection before this one
		return
	}
	s := r.streamOf(h.sender)
	s.heard = time.Now()
	r.notePeer(h.sender)
	data, whole := r.assemble(s, h, chunk)
	if !whole {
		return
	}
	parsed, err := parseBody(h.kind, data)
	if err != nil {
		r.metrics.lose(lossMalformed, 1)
		return
	}
	r.metrics.received.count(h.kind)
	r.handle(h, parsed)
}

func (r *receiver) streamOf(node nodeID) *stream {
	s := r.streams[node]
	if s == nil {
		s = &stream{heard: time.Now()}
		r.streams[node] = s
	}
	return s
}

// assemble returns a body once its last chunk has come. It drops whatever a later
// message has overtaken, as can happen when a node moves to another NATS server.
func (r *receiver) assemble(s *stream, h header, chunk []byte) (data []byte, whole bool) {
	if h.serial < s.serial || h.serial == s.serial && h.offset == 0 {
		if h.kind == kindBroadcast && h.offset == 0 {
			r.metrics.lose(lossIncomplete, 1)
		}
		return nil, false
	}
	if s.partial != nil && (h.serial != s.serial || int(h.offset) != len(s.partial)) {
		r.metrics.lose(lossIncomplete, 1)
		s.partial = nil
	}
	switch s.serial = h.serial; {
	case int(h.offset) != len(s.partial): // its start was dropped, or came before the subscription
		return nil, false
	case int(h.size) > 2*r.config.MaxBytes+maxChunkBytes: // a key or an envelope may be as large as the payload
		r.metrics.lose(lossTooLarge, 1)
		return nil, false
	case len(chunk) == int(h.size):
		return chunk, true
	case s.partial == nil:
		s.partial = make([]byte, 0, h.size)
	}
	if s.partial = append(s.partial, chunk...); len(s.partial) < int(h.size) {
		return nil, false
	}
	data, s.partial = s.partial, nil
	return data, true
}

func (r *receiver) handle(h header, parsed body) {
	switch m := parsed.(type) {
	case broadcast:
		r.enqueue(queued{m.Broadcast, int(h.size) + messageOverhead})
	case members:
		r.mirror.apply(h.sender, m)
	case question:
		r.later(func(s *sender) { s.answer(h.sender, m) })
	case answer:
		r.noteAnswer(h.sender, m.round)
	case welcome:
		for _, node := range m.nodes {
			if node != r.id && r.streams[node] == nil {
				r.streamOf(node)
				r.notePeer(node)
			}
		}
		r.settle()
	}
	switch h.kind {
	case kindHello:
		known := welcome{r.noteHello(h.sender)}
		r.later(func(s *sender) { s.send(nodeSubject(h.sender), "", kindWelcome, known) })
	case kindGoodbye:
		r.log.Info("another node has stopped", "peer", h.sender.String())
		r.forget(h.sender)
	}
}

func (r *receiver) noteAbsent(name string) {
	if node, err := strconv.ParseUint(name, 16, 64); err == nil {
		r.noteSilent(nodeID(node))
	} else { // nobody heard the hello
		r.settle()
	}
}

// expire forgets the nodes that were last heard before a time.
func (r *receiver) expire(before time.Time) {
	for node, s := range r.streams {
		if s.heard.Before(before) {
			r.log.Warn("another node has gone silent, so its members leave their rooms", "peer", node.String())
			r.forget(node)
		}
	}
}

func (r *receiver) forget(node nodeID) {
	if r.streams[node].partial != nil {
		r.metrics.lose(lossIncomplete, 1)
	}
	delete(r.streams, node)
	r.dropPeer(node)
	r.mirror.forget(node)
}

func (r *receiver) enqueue(q queued) {
	topic := q.broadcast.Topic
	if r.bytes >= backlogBytes || r.topicBytes[topic] >= topicBacklogBytes {
		r.metrics.lose(lossSlowConsumer, 1, "topic", topic.Name)
		return
	}
	r.backlog = append(r.backlog, q)
	r.bytes += q.bytes
	r.topicBytes[topic] += q.bytes
}

func (r *receiver) deliverOne() {
	if len(r.backlog) == 0 {
		return
	}
	q := r.backlog[0]
	r.backlog[0], r.backlog = queued{}, r.backlog[1:]
	r.bytes -= q.bytes
	topic := q.broadcast.Topic
	if r.topicBytes[topic] -= q.bytes; r.topicBytes[topic] == 0 {
		delete(r.topicBytes, topic)
	}
	r.mirror.hub.Deliver(q.broadcast)
}
