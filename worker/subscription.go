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
	recheck bool
	trouble trouble
	plans   map[planKey]*plan
}

// trouble is why a subscription stays out of the live lane.
type trouble struct {
	policyFails bool // its policy raised in the last batch that ran it
	filterSlow  bool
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
	if resume && from.epoch == state.head.epoch && !from.before(state.floorFor(changes)) {
		s.at, s.Resumed = from, true
	}
	if state.opened {
		s.Cursor = state.cursor(s.at)
	}
	s.lane = &lane{at: s.at} // holds the place until Start
	w.behind[s.lane] = struct{}{}
	return s, nil
}

// resumable returns the position of a cursor from this database.
func (w *Worker) resumable(ctx context.Context, cursor string) (position, bool) {
	state := w.history.current()
	o, at, ok := parseCursor(cursor)
	if !ok || o != state.origin || !state.opened || w.config.ResumeWindow == 0 {
		return at, false
	}
	at.epoch = state.head.epoch
	// Another node may be ahead of this one, but none is ahead of the WAL.
	// Waiting for a cursor that is would skip events without a word.
	if later(state.head, state.start).before(at) {
		ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
		defer cancel()
		if end, err := w.walEnd(ctx); err == nil && at.lsn > end {
			return at, false
		}
	}
	return at, true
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
	if !w.attach(s) {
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

// concerned reports whether a reauthorization calls for a check of this channel.
func (s *Subscription) concerned(e *event) bool {
	r := e.reauthorization
	return s.topic.Private && s.checked.before(e.at) &&
		(r.topic == nil || *r.topic == s.topic.Name) &&
		(r.subject == nil || *r.subject == s.identity.Load().Subject)
}
