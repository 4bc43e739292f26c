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
	evicted commit // of the last event that was evicted
	state   historyState
	changed chan struct{} // closed when the state changes; nil while nobody waits
}

// commit identifies a transaction even across a restore.
type commit struct {
	lsn  uint64
	time time.Time
}

func (e *event) commit() commit { return commit{e.at.lsn, e.txn.committed} }

const causeReplaced = "the database was restored, promoted or replaced"

type historyState struct {
	origin origin
	head   position
	// clock is a time of the database by which everything up to the head, and up
	// to the start, had committed.
	clock time.Time
	// replaced is when the database started, if it took the place of another.
	replaced time.Time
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

// cursor returns an event's position as clients see it, the same on every node.
func (s *historyState) cursor(e *event) string { return s.cursorAt(e.at, e.txn.committed) }

func (s *historyState) cursorAt(p position, clock time.Time) string {
	if p.epoch != s.head.epoch {
		return cursor{at: p, clock: clock}.String()
	}
	return cursor{s.origin, p, clock}.String()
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

// adopt makes o the origin, and forgets the past if the WAL is not the one that
// was streamed so far, or is known to be rewritten. It reports whether it did.
func (h *history) adopt(o origin, db *survey, rewritten bool) (forgot bool) {
	h.update(func(s *historyState) {
		if s.origin == o && later(s.head, s.start).lsn <= db.Flushed && !rewritten {
			return
		}
		forgot = s.head.epoch > 0
		first := position{epoch: s.head.epoch + 1}
		*s = historyState{
			origin: o, head: first, floor: first, start: position{epoch: first.epoch, lsn: db.Flushed},
			clock: db.Now, floorCause: causeReplaced,
		}
		if forgot {
			s.replaced = db.Started
		}
		h.events, h.signals, h.bytes, h.evicted = nil, nil, 0, commit{}
	})
	return forgot
}

// open records that the stream goes on from lsn at the given time, and reports
// whether that leaves a gap behind the head.
func (h *history) open(lsn uint64, now time.Time, partial bool, cause string) (gap bool) {
	h.update(func(s *historyState) {
		if at := (position{epoch: s.head.epoch, lsn: lsn}); s.head.before(at) {
			if gap = s.opened; gap || s.replaced.IsZero() {
				s.floorCause = cause
			}
			s.head, s.floor, s.clock = at, at, latest(s.clock, now)
		}
		s.opened, s.partial = true, partial
	})
	return gap
}

// add appends events and moves the head and its clock. To make room it evicts,
// but nothing after keep; if that is not enough it adds nothing and returns false.
func (h *history) add(events []*event, head position, clock time.Time, keep position) bool {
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
		added, s.clock = true, latest(s.clock, clock)
		h.events, h.bytes, s.head = append(h.events, events...), h.bytes+size, later(s.head, head)
		for _, e := range events {
			if e.reauthorization != nil {
				h.signals = append(h.signals, e)
			}
		}
		if s.partial {
			s.changesFloor, s.floorCause = s.head, "the publication "+userPublication+" was missing or failed for a while"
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
		h.evicted = e.commit()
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

// countAfter returns how many events follow a position.
func (h *history) countAfter(after position) int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return len(eventsAfter(h.events, after))
}

// lastCommit returns that of the newest event, evicted or not.
func (h *history) lastCommit() commit {
	h.mu.Lock()
	defer h.mu.Unlock()
	if n := len(h.events); n > 0 {
		return h.events[n-1].commit()
	}
	return h.evicted
}

// commitDisorder is by how much a commit's time may exceed that of a later one.
const commitDisorder = 10 * time.Second

// contradicts reports that a position, with the clock of its cursor, comes from
// WAL that has since been rewritten. Once the head has reached it, no is final.
func (h *history) contradicts(at position, clock time.Time) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	rest, last := eventsAfter(h.events, at), h.evicted
	if i := len(h.events) - len(rest); i > 0 {
		last = h.events[i-1].commit()
	}
	switch {
	case clock.Before(h.state.replaced):
		return true
	case at.before(h.state.floor):
		return false
	case h.state.head.before(at):
		return last.time.After(clock.Add(commitDisorder))
	case at.ordinal != 0 && last.lsn != at.lsn && (len(rest) == 0 || rest[0].at.lsn != at.lsn):
		return !at.before(h.state.changesFloor) // it lies in a transaction that is not there
	}
	return last.time.After(clock)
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
