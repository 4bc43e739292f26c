package worker

import (
	"slices"
	"sort"
	"sync"
	"time"
)

// history holds the recent events in order. It is complete between its floor
// and its head. One goroutine, the stream, adds to it.
type history struct {
	maxBytes int

	mu      sync.Mutex
	events  []*event
	signals []*event // the reauthorizations among the events
	bytes   int
	state   historyState
	changed chan struct{} // closed when the state changes; nil while nobody waits
}

type historyState struct {
	origin origin
	head   position
	// start is where the WAL stood when this process first saw the origin.
	start position
	// floor is the last position before which events may be missing, and
	// changesFloor the same for row changes.
	floor, changesFloor position
	// floorCause says why the floors last rose.
	floorCause string
	// opened is set once the stream has had a slot.
	opened bool
	// partial is set while the stream goes without the user's publication.
	partial bool
}

func (s *historyState) floorFor(changes bool) position {
	if changes {
		return later(s.floor, s.changesFloor)
	}
	return s.floor
}

// cursor returns a position as clients see it.
func (s *historyState) cursor(p position) string {
	if p.epoch != s.head.epoch {
		return formatCursor(origin{}, p)
	}
	return formatCursor(s.origin, p)
}

// watch returns the state, and a channel that is closed when it changes.
func (h *history) watch() (historyState, <-chan struct{}) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.changed == nil {
		h.changed = make(chan struct{})
	}
	return h.state, h.changed
}

func (h *history) current() historyState {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.state
}

func (h *history) update(change func(*historyState)) {
	h.mu.Lock()
	defer h.mu.Unlock()
	change(&h.state)
	if h.changed != nil {
		close(h.changed)
		h.changed = nil
	}
}

// adopt makes o the origin, and forgets the past if the WAL is not the one
// that was streamed so far. It reports whether it did.
func (h *history) adopt(o origin, walEnd uint64) (forgot bool) {
	h.update(func(s *historyState) {
		if s.origin == o && s.head.lsn <= walEnd {
			return
		}
		forgot = s.opened
		first := position{epoch: s.head.epoch + 1}
		*s = historyState{
			origin: o, head: first, floor: first, start: position{epoch: first.epoch, lsn: walEnd},
			floorCause: "the database was restored, promoted or replaced",
		}
		h.events, h.signals, h.bytes = nil, nil, 0
	})
	return forgot
}

// open records that the stream goes on from lsn, and reports whether that
// leaves a gap behind the head.
func (h *history) open(lsn uint64, partial bool, cause string) (gap bool) {
	h.update(func(s *historyState) {
		if at := (position{epoch: s.head.epoch, lsn: lsn}); s.head.before(at) {
			gap = s.opened
			s.head, s.floor, s.floorCause = at, at, cause
		}
		s.opened, s.partial = true, partial
	})
	return gap
}

// add appends events and moves the head. To make room it evicts, but nothing
// after keep; if that is not enough it does nothing and returns false.
func (h *history) add(events []*event, head, keep position) bool {
	size := 0
	for _, e := range events {
		size += e.size()
	}
	added := false
	h.update(func(s *historyState) {
		h.evict(func(e *event) bool { return h.bytes+size > h.maxBytes && !keep.before(e.at) },
			"the channel fell behind by more than --max-history-bytes")
		if size > 0 && h.bytes+size > h.maxBytes && len(h.events) > 0 {
			return
		}
		added = true
		h.events, h.bytes, s.head = append(h.events, events...), h.bytes+size, later(s.head, head)
		for _, e := range events {
			if e.reauthorization != nil {
				h.signals = append(h.signals, e)
			}
		}
		if s.partial {
			s.changesFloor, s.floorCause = s.head, "the publication "+userPublication+" did not exist for a while"
		}
	})
	return added
}

// expire evicts the events up to keep that arrived before the given time.
func (h *history) expire(before time.Time, keep position) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.evict(func(e *event) bool { return e.txn.arrived.Before(before) && !keep.before(e.at) },
		"the events are older than --resume-window")
}

func (h *history) evict(while func(*event) bool, cause string) {
	for len(h.events) > 0 && while(h.events[0]) {
		e := h.events[0]
		h.events[0], h.events, h.bytes = nil, h.events[1:], h.bytes-e.size()
		if h.state.floor.before(e.at) {
			h.state.floor, h.state.floorCause = e.at, cause
		}
		if e.reauthorization != nil {
			h.signals[0], h.signals = nil, h.signals[1:]
		}
	}
	if len(h.events) == 0 {
		h.events, h.signals = nil, nil
	}
}

const maxBatchBytes = 8 << 20

// read returns up to limit events after a position, and the position up to
// which they are all there is. A reauthorization ends the batch.
func (h *history) read(after position, limit int) (events []*event, upto position, state historyState) {
	h.mu.Lock()
	defer h.mu.Unlock()
	rest := eventsAfter(h.events, after)
	size := 0
	for i, e := range rest {
		if size += e.size(); i+1 == limit || size > maxBatchBytes || e.reauthorization != nil {
			return slices.Clone(rest[:i+1]), e.at, h.state
		}
	}
	return slices.Clone(rest), later(after, h.state.head), h.state
}

func (h *history) signalsAfter(after position) []*event {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Clone(eventsAfter(h.signals, after))
}

// recent returns the newest events, whose commits may not be visible yet.
func (h *history) recent() []*event {
	const count = 1024
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Clone(h.events[max(0, len(h.events)-count):])
}

func (h *history) size() int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.bytes
}

func eventsAfter(events []*event, after position) []*event {
	return events[sort.Search(len(events), func(i int) bool { return after.before(events[i].at) }):]
}
