package worker

import (
	"cmp"
	"context"
	"slices"
	"time"
)

// batch is a stretch of the history on its way to the members of a lane.
type batch struct {
	lane   *lane
	events []*event
	state  *historyState

	messages []*Message // by index of event, for those that somebody hears
	listed   []*member  // those who may have something to receive
	held     []*member  // those who leave the lane, or make it wait

	hits    []hit
	shapes  []*Change
	indexes []int
}

// hit is an event that may be for a member: a row for one of its watches, or
// else a message.
type hit struct {
	event int32
	watch *watch
	row   *viewRow
}

func (b *batch) list(m *member) {
	if !m.listed {
		m.listed, b.listed = true, append(b.listed, m)
	}
}

// hold stops delivery to a member after a position. fault is set if trying
// again at once would be in vain.
func (b *batch) hold(m *member, at position, group any, fault error) {
	if !m.held {
		m.held, m.at, m.group, m.fault = true, later(m.at, at), group, fault
		b.held = append(b.held, m)
	}
}

func (b *batch) heldTogether() bool {
	return !slices.ContainsFunc(b.held, func(m *member) bool { return m.group != b.held[0].group })
}

func (b *batch) deliver(ctx context.Context) {
	if len(b.events) == 0 {
		return
	}
	b.messages = make([]*Message, len(b.events))
	if !b.lane.changes {
		b.deliverMessages()
	} else if len(b.lane.roster.members) > 0 {
		b.deliverAll(ctx)
	}
	if b.lane.live && b.lane != b.lane.worker.late {
		b.observe()
	}
}

// deliverMessages goes through the runs of messages on one topic.
func (b *batch) deliverMessages() {
	l := b.lane
	var run []int32
	for i := 0; i < len(b.events); {
		if b.events[i].message == nil {
			i++
			continue
		}
		topic := b.events[i].message.Topic
		for run = run[:0]; i < len(b.events) && b.events[i].message != nil && b.events[i].message.Topic == topic; i++ {
			run = append(run, int32(i)) //nolint:gosec // a batch holds thousands
		}
		members := l.roster.topics[topic]
		if len(members) == 0 && l.live {
			l.worker.CheckAudience(topic, len(run))
		}
		for _, m := range members {
			b.deliverTo(m, run)
		}
	}
}

// deliverAll goes member by member, each with its rows and messages in one order.
func (b *batch) deliverAll(ctx context.Context) {
	messages := map[Topic][]int32{}
	for i, e := range b.events {
		if e.message != nil {
			messages[e.message.Topic] = append(messages[e.message.Topic], int32(i))
		}
	}
	for topic := range messages {
		for _, m := range b.lane.roster.topics[topic] {
			b.list(m)
		}
	}
	b.judge(ctx)
	for _, m := range b.listed {
		b.deliverTo(m, messages[m.topic])
		for _, w := range m.watches {
			w.rows, w.reader, w.filtered = nil, nil, nil
		}
		m.listed, m.watches = false, m.watches[:0]
	}
}

func (b *batch) deliverTo(m *member, messages []int32) {
	if m.held {
		return
	}
	hits := b.hits[:0]
	for _, i := range messages {
		hits = append(hits, hit{event: i})
	}
	for _, w := range m.watches {
		for _, row := range w.rows {
			hits = append(hits, hit{row.event, w, row})
		}
	}
	if len(m.watches) > 1 || len(m.watches) == 1 && len(messages) > 0 {
		slices.SortFunc(hits, func(x, y hit) int {
			if x.event != y.event {
				return cmp.Compare(x.event, y.event)
			}
			return cmp.Compare(x.watch.binding.index, y.watch.binding.index)
		})
	}
	for b.hits = hits; len(hits) > 0; {
		index, n := hits[0].event, 1
		for n < len(hits) && hits[n].event == index {
			n++
		}
		switch e := b.events[index]; {
		case !m.at.before(e.at):
		case m.sink.Busy():
			b.hold(m, e.at.previous(), m, nil)
			return
		case e.message != nil:
			if b.messages[index] == nil {
				b.messages[index] = new(*e.message)
				b.messages[index].Cursor = b.state.cursor(e)
			}
			m.sink.Message(b.messages[index])
		default:
			b.deliverRow(m, hits[:n])
		}
		hits = hits[n:]
	}
}

// deliverRow sends one row change, once for each shape that the member's
// bindings give it.
func (b *batch) deliverRow(m *member, hits []hit) {
	b.shapes = b.shapes[:0]
	left := 0
	for _, h := range hits {
		shape := b.shape(h.watch, h.row)
		if b.shapes = append(b.shapes, shape); shape != nil {
			left++
		}
	}
	for i, shape := range b.shapes {
		if shape == nil {
			continue
		}
		b.indexes = b.indexes[:0]
		for j := i; j < len(hits); j++ {
			if b.shapes[j] == shape {
				b.shapes[j], b.indexes = nil, append(b.indexes, hits[j].watch.binding.index)
			}
		}
		left -= len(b.indexes)
		m.sink.Change(shape, b.indexes, left == 0)
	}
}

func (b *batch) observe() {
	now := time.Now()
	var last *transaction
	for i, e := range b.events {
		heard := e.message != nil && b.messages[i] != nil || e.relation != nil && len(b.listed) > 0
		if heard && e.txn != last {
			last = e.txn
			b.lane.worker.metrics.latency.Observe(now.Sub(last.committed).Seconds())
		}
	}
}
