package worker

import "time"

// The late lane takes, all together, the subscriptions with bindings that are
// only a little behind. In lanes of their own they would each queue for a
// connection, and after a storm of joins that wait is so long that the live
// lane has always moved on again.

// attachLate has the late lane take a subscription on its next pass, if it is
// near enough to cost the others little. The caller holds w.mu.
func (w *Worker) attachLate(s *Subscription) bool {
	if len(s.bindings) == 0 || w.history.countAfter(s.at) > liveBatch {
		return false
	}
	w.park(s)
	w.latecomers = append(w.latecomers, s)
	w.late.nudge()
	return true
}

// gather runs the late lane. Each pass goes back for the latecomers, runs to
// the head, and offers everybody to the live lane.
func (l *lane) gather() {
	ctx := l.worker.life
	ticker := time.NewTicker(l.cursorInterval())
	defer ticker.Stop()
	for ctx.Err() == nil {
		l.rewind()
		state, changed := l.worker.history.watch()
		for len(l.roster.members) > 0 && l.at.before(state.head) && ctx.Err() == nil {
			l.step(ctx)
		}
		l.sendCursors()
		l.tellUnpublished()
		tick := ticker.C
		if l.rejoin() {
			changed, tick = nil, nil
		}
		select {
		case <-changed:
		case <-tick:
		case <-l.wake:
		case <-ctx.Done():
		}
	}
}

// rewind takes in the latecomers, and moves the lane back to the earliest. Its
// members have their own positions, which rejoin has brought up to date.
func (l *lane) rewind() {
	w := l.worker
	w.mu.Lock()
	for i, s := range w.latecomers {
		if i == 0 && len(l.roster.members) == 0 || s.at.before(l.at) {
			l.at = s.at
		}
		delete(w.behind, s.lane)
		s.lane, l.pending = l, append(l.pending, s)
		w.behind[l] = struct{}{}
	}
	w.latecomers = nil
	w.mu.Unlock()
	l.admit(l.at)
}
