package worker

import (
	"context"
	"sync/atomic"
	"time"

	"pgrealtime/policies"
)

// Sink receives the events of one subscription, from one goroutine at a time.
// Only Drained and Reauthorize may block. A call may still come shortly after
// Subscription.Close.
type Sink interface {
	Message(*Message)
	// Change delivers a change for the bindings with these indexes. One row
	// change may take several calls, of which the last has last set. The slice
	// is valid only during the call.
	Change(change *Change, bindings []int, last bool)
	// Cursor is called now and then with the position that was reached.
	Cursor(cursor string)
	// Problem reports, in words fit for the client, why row changes are withheld.
	Problem(text string)
	// Gap reports that events were missed, and ends the subscription.
	Gap(cause string)
	// Busy reports that no more should be delivered until Drained returns.
	Busy() bool
	Drained(context.Context)
	// Reauthorize checks the channel's access again, and closes the subscription
	// if it is gone. An error is a passing fault, and the call is repeated.
	Reauthorize(context.Context) error
}

// Request describes a subscription.
type Request struct {
	Topic    Topic
	Identity *policies.Identity
	Bindings []Binding
	// ResumeFrom is a cursor, or empty to start at the present.
	ResumeFrom string
	// Cursors asks for calls of Sink.Cursor.
	Cursors bool
}

// Subscription is one channel's place in the stream.
type Subscription struct {
	// Resumed reports that delivery starts right after Request.ResumeFrom.
	Resumed bool
	// Cursor is where delivery starts; empty while the stream has no position.
	Cursor string

	worker   *Worker
	topic    Topic
	bindings []binding
	cursors  bool
	sink     Sink
	identity atomic.Pointer[policies.Identity]
	closed   atomic.Bool
	lane     *lane // guarded by worker.mu

	// The rest belongs to the goroutine of the lane.

	// at is the position up to which events are delivered, or the lane's if later.
	at position
	// checked is a position whose reauthorizations the channel's access reflects.
	checked position
	// clock is that of the cursor it resumed from, until the history confirms that.
	clock   time.Time
	recheck bool
	trouble trouble
	plans   map[planKey]*plan
}

// trouble is why a subscription stays out of the live lane.
type trouble struct {
	policyFails bool // its policy raised in the last batch that ran it
	filterSlow  bool
	manyFilters bool // its user has more filters for Postgres than the live lane runs
	toldFailing bool
	toldSlow    bool
}

// Subscribe takes a place in the stream: whatever commits after it returns will
// be delivered. Authorize the channel after this, so that no reauthorization
// falls in between, and then call Start or Close.
func (w *Worker) Subscribe(ctx context.Context, request Request) (*Subscription, error) {
	s := &Subscription{worker: w, topic: request.Topic, cursors: request.Cursors}
	s.identity.Store(request.Identity)
	var err error
	if s.bindings, err = w.parseBindings(request.Bindings); err != nil {
		return nil, err
	}
	changes := len(s.bindings) > 0
	if changes && w.history.current().partial {
		if err := w.awaitPublication(ctx); err != nil {
			return nil, err
		}
	}
	from, resume := w.resumable(ctx, request.ResumeFrom)

	// Under the lock, history cannot expire between choosing the place and holding it.
	w.mu.Lock()
	defer w.mu.Unlock()
	state := w.history.current()
	s.checked = later(state.head, state.start)
	s.at = s.checked
	if state.opened {
		s.Cursor = state.cursorAt(s.at, state.clock)
	}
	if resume && from.at.epoch == state.head.epoch && !from.at.before(state.floorFor(changes)) && !w.history.contradicts(from.at, from.clock) {
		s.at, s.Resumed, s.Cursor = from.at, true, request.ResumeFrom
		if state.head.before(s.at) {
			s.clock = from.clock
		}
	}
	w.park(s)
	return s, nil
}

// park holds the place of a subscription that is in no lane. The caller holds w.mu.
func (w *Worker) park(s *Subscription) {
	s.lane = &lane{at: s.at}
	w.behind[s.lane] = struct{}{}
}

// resumeWait bounds what a join waits for to tell whether it can resume.
const resumeWait = 5 * time.Second

// resumable parses a cursor, and reports whether it is from this database.
func (w *Worker) resumable(ctx context.Context, text string) (cursor, bool) {
	c, ok := parseCursor(text)
	if !ok || c.origin != w.history.current().origin || w.config.ResumeWindow == 0 {
		return c, false
	}
	ctx, cancel := context.WithTimeout(ctx, resumeWait)
	defer cancel()
	if w.stream.anchored.Load() {
		_ = w.AwaitStream(ctx) // the state tells
	}
	state := w.history.current()
	if c.at.epoch = state.head.epoch; c.origin != state.origin || !state.opened {
		return c, false
	}
	// Another node may be ahead of this one, but none is ahead of the WAL.
	if later(state.head, state.start).before(c.at) {
		if end, err := w.walEnd(ctx); err == nil && c.at.lsn > end {
			return c, false
		}
	}
	return c, true
}

// Start begins delivery to the sink.
func (s *Subscription) Start(sink Sink) {
	w := s.worker
	w.mu.Lock()
	defer w.mu.Unlock()
	if s.closed.Load() {
		return
	}
	delete(w.behind, s.lane)
	s.sink = sink
	w.audience[s.topic]++
	if !w.attach(s) && !w.attachLate(s) {
		w.startLane(s.at, []*Subscription{s})
	}
}

// SetIdentity has later row changes judged for another token.
func (s *Subscription) SetIdentity(id *policies.Identity) {
	w := s.worker
	w.mu.Lock()
	defer w.mu.Unlock()
	if s.identity.Swap(id).Digest() != id.Digest() && s.sink != nil && !s.closed.Load() {
		s.lane.reconsider(s)
	}
}

// Close ends the subscription. It may be called more than once.
func (s *Subscription) Close() {
	w := s.worker
	w.mu.Lock()
	defer w.mu.Unlock()
	switch {
	case s.closed.Swap(true):
	case s.sink == nil:
		delete(w.behind, s.lane)
	default:
		if w.audience[s.topic]--; w.audience[s.topic] == 0 {
			delete(w.audience, s.topic)
		}
		s.lane.reconsider(s)
	}
}

// gap ends the subscription because it would skip events.
func (s *Subscription) gap(cause string) {
	if !s.closed.Load() {
		s.worker.metrics.gaps.Inc()
		s.Close()
		s.sink.Gap(cause)
	}
}

// concerned reports whether a reauthorization calls for a check of this channel.
func (s *Subscription) concerned(e *event) bool {
	r := e.reauthorization
	return s.topic.Private && s.checked.before(e.at) &&
		(r.topic == nil || *r.topic == s.topic.Name) &&
		(r.subject == nil || *r.subject == s.identity.Load().Subject)
}
