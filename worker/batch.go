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
	b.route()
	if b.lane.changes && len(b.lane.roster.members) > 0 {
		b.judge(ctx)
	}
	// Member by member, so that each socket gets its share in few writes.
	for _, m := range b.listed {
		if !m.held {
			b.deliverTo(m)
		}
		for _, w := range m.watches {
			w.rows, w.reader, w.filtered = nil, nil, nil
		}
		m.listed, m.messages, m.watches = false, nil, m.watches[:0]
	}
	if b.lane.live && len(b.listed) > 0 {
		b.observe()
	}
}

// route lists the members that the messages are for.
func (b *batch) route() {
	l := b.lane
	var byTopic map[Topic][]int32
	for i, e := range b.events {
		if e.message != nil {
			if byTopic == nil {
				byTopic, b.messages = map[Topic][]int32{}, make([]*Message, len(b.events))
			}
			byTopic[e.message.Topic] = append(byTopic[e.message.Topic], int32(i))
		}
	}
	for topic, indexes := range byTopic {
		members := l.roster.topics[topic]
		for _, m := range members {
			m.messages = indexes
			b.list(m)
		}
		if len(members) == 0 && l == l.worker.broadcasts {
			l.worker.CheckAudience(topic, len(indexes))
		}
	}
}

func (b *batch) deliverTo(m *member) {
	hits := b.hits[:0]
	for _, i := range m.messages {
		hits = append(hits, hit{event: i})
	}
	for _, w := range m.watches {
		for _, row := range w.rows {
			hits = append(hits, hit{row.event, w, row})
		}
	}
	if len(m.watches) > 1 || len(m.watches) == 1 && len(m.messages) > 0 {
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
				b.messages[index].Cursor = b.state.cursor(e.at)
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
		heard := e.message != nil && b.messages[i] != nil || e.relation != nil && b.lane.changes
		if heard && e.txn != last {
			last = e.txn
			b.lane.worker.metrics.latency.Observe(now.Sub(last.committed).Seconds())
		}
	}
}
