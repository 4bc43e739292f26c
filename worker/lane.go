package worker

import (
	"context"
	"time"
)

const (
	// Batches grow under load, up to this, which spreads the cost of asking
	// once per identity.
	liveBatch   = 8192
	behindBatch = 2048
	emptyRest   = 5 * time.Millisecond
	// reauthorizeGrace is how long a channel whose client lags may take to reach a
	// reauthorization before it is checked out of turn. One that waits for the
	// database is not to blame, and gets checkGrace.
	reauthorizeGrace = time.Second
	checkGrace       = 10 * time.Second
)

// lane is a goroutine that reads the history for some subscriptions, which all
// stand at its position. The two live lanes follow the head and never wait for
// any one subscriber. A subscription that cannot go along, because it resumes,
// is busy, waits for a check or has a failing policy, gets a lane of its own
// and returns when it has caught up, or by way of the late lane.
type lane struct {
	worker  *Worker
	live    bool
	changes bool // its subscriptions have bindings
	wake    chan struct{}

	// Guarded by worker.mu. Only the lane writes at and claimed.
	at      position
	claimed position // the end of the batch in progress
	pending []*Subscription

	roster    roster
	ahead     map[*Subscription]struct{} // members whose cursors the history has yet to confirm
	settled   bool                       // it has got past what its members left the live lane for
	limit     int
	retry     time.Duration
	cursorDue time.Time
	published *publishedTables
}

func newLane(w *Worker, at position, changes bool) *lane {
	return &lane{
		worker: w, changes: changes, at: at, claimed: at, wake: make(chan struct{}, 1),
		roster: newRoster(), ahead: map[*Subscription]struct{}{}, limit: liveBatch,
	}
}

// attach hands a subscription to its live lane, unless that has passed it. The
// caller holds w.mu.
func (w *Worker) attach(s *Subscription) bool {
	live := w.broadcasts
	if len(s.bindings) > 0 {
		live = w.changes
	}
	if s.at.before(live.claimed) {
		return false
	}
	s.lane = live
	live.reconsider(s)
	return true
}

// startLane gives subscriptions a lane of their own. The caller holds w.mu.
func (w *Worker) startLane(at position, subscriptions []*Subscription) {
	l := newLane(w, at, len(subscriptions[0].bindings) > 0)
	l.limit, l.pending = behindBatch, subscriptions
	for _, s := range subscriptions {
		s.lane = l
	}
	if w.life.Err() == nil {
		w.behind[l] = struct{}{}
		w.goroutines.Go(l.run)
	}
}

// reconsider has the lane add, update or drop the subscription before its next
// batch. The caller holds worker.mu.
func (l *lane) reconsider(s *Subscription) {
	l.pending = append(l.pending, s)
	l.nudge()
}

func (l *lane) nudge() {
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

func (l *lane) run() {
	ctx := l.worker.life
	ticker := time.NewTicker(min(reauthorizeGrace, l.cursorInterval()))
	defer ticker.Stop()
	l.cursorDue = time.Now().Add(l.cursorInterval())
	for ctx.Err() == nil {
		if !l.live {
			if l.rejoin() {
				return
			}
			if !l.prepare(ctx) {
				continue
			}
		}
		state, changed := l.worker.history.watch()
		if l.at.before(state.head) {
			l.step(ctx)
			l.rest(ctx)
		} else {
			select {
			case <-changed:
			case <-ticker.C:
			case <-ctx.Done():
			case <-l.wake:
				l.admit(l.at)
			}
		}
		l.sendCursors()
		l.tellUnpublished()
	}
}

// rest keeps a live lane that has nobody to serve from waking for every commit.
func (l *lane) rest(ctx context.Context) {
	if l.live && len(l.roster.members) == 0 {
		select {
		case <-time.After(emptyRest):
		case <-ctx.Done():
		case <-l.wake:
			l.admit(l.at)
		}
	}
}

// admit claims the history up to a position, and brings the roster up to date.
func (l *lane) admit(upto position) {
	w := l.worker
	w.mu.Lock()
	pending := l.pending
	l.pending, l.claimed = nil, upto
	mine := pending[:0]
	for _, s := range pending {
		if s.lane == l {
			mine = append(mine, s)
		}
	}
	w.mu.Unlock()
	for _, s := range mine {
		if l.roster.remove(s); !s.closed.Load() {
			if l.roster.add(s); !s.clock.IsZero() {
				l.ahead[s] = struct{}{}
			}
		}
	}
}

func (l *lane) advance(to position) {
	l.worker.mu.Lock()
	defer l.worker.mu.Unlock()
	l.at = to
}

// step delivers the next batch.
func (l *lane) step(ctx context.Context) {
	w := l.worker
	events, upto, state := w.history.read(l.at, l.limit)
	if floor := state.floorFor(l.changes); l.at.before(floor) {
		l.admit(floor)
		for s := range l.roster.members {
			if s.at.before(floor) {
				s.gap(state.floorCause)
			}
		}
		l.advance(floor)
		return
	}
	l.admit(upto)
	l.confirmCursors(upto)
	b := &batch{lane: l, events: events, state: &state}
	b.deliver(ctx)

	if !l.live && len(b.held) == len(l.roster.members) && len(b.held) > 0 && b.heldTogether() {
		l.stay(b)
		return
	}
	l.retry, l.settled = 0, true
	if !l.live {
		l.limit = min(2*l.limit, behindBatch)
	}
	if n := len(events); n > 0 && events[n-1].reauthorization != nil {
		l.reauthorize(b, events[n-1])
	}
	l.release(b)
	l.advance(upto)
}

// confirmCursors ends the subscriptions that wait for a position of other WAL.
func (l *lane) confirmCursors(upto position) {
	for s := range l.ahead {
		switch {
		case l.roster.members[s] == nil:
			delete(l.ahead, s)
		case l.worker.history.contradicts(s.at, s.clock):
			s.gap(causeReplaced)
			l.roster.remove(s)
		case !upto.before(s.at):
			s.clock = time.Time{}
			delete(l.ahead, s)
		}
	}
}

// stay makes a lane whose subscriptions were all held back try again from there.
func (l *lane) stay(b *batch) {
	m := b.held[0]
	if l.settled = false; m.fault != nil {
		l.retry = min(2*l.retry+minRetry/2, maxRetry)
		l.limit = max(l.limit/2, 1) // a smaller batch may fit the time-out
	}
	for _, m := range b.held {
		m.held, m.fault = false, nil
	}
	if len(b.held) == 1 {
		l.advance(later(l.at, m.at))
	}
}

// reauthorize holds back, at the signal, every channel that it concerns.
func (l *lane) reauthorize(b *batch, signal *event) {
	hold := func(m *member) {
		if !m.held && m.concerned(signal) {
			m.recheck = true
			b.hold(m, signal.at, m, nil)
		}
	}
	if topic := signal.reauthorization.topic; topic != nil {
		for _, m := range l.roster.topics[Topic{*topic, true}] {
			hold(m)
		}
		return
	}
	for _, m := range l.roster.members {
		hold(m)
	}
}

// release moves the held subscriptions to new lanes, one for each cause.
func (l *lane) release(b *batch) {
	if len(b.held) == 0 {
		return
	}
	groups := map[any][]*Subscription{}
	for _, m := range b.held {
		l.roster.remove(m.Subscription)
		groups[m.group] = append(groups[m.group], m.Subscription)
	}
	w := l.worker
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, group := range groups {
		at := group[0].at
		for _, s := range group {
			if s.at.before(at) {
				at = s.at
			}
		}
		w.startLane(at, group)
	}
}

// rejoin hands to the live lane whoever can go, and reports that nobody is left.
func (l *lane) rejoin() bool {
	l.admit(l.at)
	w := l.worker
	w.mu.Lock()
	defer w.mu.Unlock()
	for s, m := range l.roster.members {
		s.at = later(s.at, l.at)
		fit := !s.recheck && !s.trouble.policyFails && !m.slow() && !s.sink.Busy()
		if s.closed.Load() || fit && (w.attach(s) || l.settled && !l.live && w.attachLate(s)) {
			l.roster.remove(s)
		}
	}
	if len(l.roster.members) > 0 {
		return false
	}
	delete(w.behind, l)
	return true
}

// prepare waits, for a bounded time, for whatever holds this lane back. It
// reports whether the lane can take a step.
func (l *lane) prepare(ctx context.Context) bool {
	w := l.worker
	if l.retry > 0 && pause(ctx, l.retry) != nil {
		return false
	}
	head, signals := w.history.current().head, w.history.signalsAfter(l.at)
	for s := range l.roster.members {
		// Falling behind must not put off the loss of access.
		grace := checkGrace
		if s.sink.Busy() {
			grace = reauthorizeGrace
		}
		for _, signal := range signals {
			s.recheck = s.recheck || s.concerned(signal) && time.Since(signal.txn.arrived) > grace
		}
		if s.recheck {
			if err := s.sink.Reauthorize(ctx); err != nil {
				l.retry = min(2*l.retry+minRetry, maxRetry)
			} else {
				s.recheck, s.checked, l.retry, l.settled = false, later(s.checked, head), 0, true
			}
			return false
		}
		if len(l.roster.members) == 1 && s.sink.Busy() {
			waitCtx, cancel := context.WithTimeout(ctx, reauthorizeGrace)
			s.sink.Drained(waitCtx)
			cancel()
			return false
		}
	}
	return true
}

func (l *lane) cursorInterval() time.Duration {
	const longest = 10 * time.Second // a channel that changes lanes may miss a turn or two
	if window := l.worker.config.ResumeWindow; window > 0 {
		return max(min(longest, window/4), 100*time.Millisecond)
	}
	return longest
}

// sendCursors keeps quiet channels resumable.
func (l *lane) sendCursors() {
	now := time.Now()
	if now.Before(l.cursorDue) {
		return
	}
	l.cursorDue = now.Add(l.cursorInterval())
	state := l.worker.history.current()
	for s := range l.roster.members {
		if s.cursors && state.opened && !s.sink.Busy() {
			s.sink.Cursor(state.cursorAt(later(s.at, l.at), latest(state.clock, s.clock)))
		}
	}
}

// tellUnpublished tells subscribers of tables that have left the publication.
func (l *lane) tellUnpublished() {
	before, now := l.published, l.worker.published.Load()
	if l.published = now; before == now || before == nil || !l.changes {
		return
	}
	for s := range l.roster.members {
		for _, b := range s.bindings {
			if (*before)[b.name] && !(*now)[b.name] {
				s.sink.Problem(unpublished(b.name))
			}
		}
	}
}
