package kuzzle

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"pgrealtime/socket/internal/hub"
	"pgrealtime/socket/internal/kuzzle/koncorde"
)

// Events arrive on goroutines that serve every client. A filter runs there only
// as long as it is cheap, and otherwise on a goroutine of its own connection.
// The unit of work is the step of koncorde.Budget.
const (
	// freeSteps cost about what it does to offer a room an event at all.
	freeSteps = 64
	// promptSteps is what one event may take on a shared goroutine, and
	// promptStepsPerSecond what a connection may.
	promptSteps          = 1 << 14
	promptStepsPerSecond = 1 << 20
	// promptBytes is the largest event that is decoded there.
	promptBytes = 64 << 10
	// maxSteps is what one event may take at all.
	maxSteps = 1 << 28

	// At busyBytes in the backlog, database events wait in the history. Clients'
	// messages cannot, so the connection closes when backlogMessages of the largest
	// size wait, and at least minBacklogBytes.
	busyBytes        = 1 << 20
	backlogMessages  = 8
	minBacklogBytes  = 4 << 20
	deferralOverhead = 64
	eventOverhead    = 1 << 10
)

// backlog is the events that wait for a connection's costly filters.
type backlog struct {
	allowance *rate.Limiter
	// bytes is the size of the queue. Only holders of mu change it.
	bytes atomic.Int64

	mu      sync.Mutex
	queue   []deferral
	waiting map[*event]int // how often each is in the queue
	done    chan struct{}  // closed when the queue has run empty; nil while it is
}

type deferral struct {
	room  *room
	event *event
}

// weigh accounts for a deferral that is added (1) or taken (-1). An event's
// bytes count once, however many rooms wait for it. The caller holds b.mu.
func (b *backlog) weigh(e *event, change int) {
	size := deferralOverhead
	if b.waiting[e] += change; b.waiting[e] == max(change, 0) { // the first or the last
		size += e.size + eventOverhead
	}
	if b.waiting[e] == 0 {
		delete(b.waiting, e)
	}
	b.bytes.Add(int64(change * size))
}

func newAllowance() *rate.Limiter { return rate.NewLimiter(promptStepsPerSecond, 4*promptSteps) }

// consider notifies the room of an event that its filter admits, now or later,
// but in order. It is under the rules of hub.Client.
func (r *room) consider(e *event) {
	s := r.session
	if r.deferred == 0 {
		if n, ok := r.judgePromptly(e); ok {
			r.notify(e, n)
			return
		}
	}
	b := &s.backlog
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.bytes.Load() > int64(max(minBacklogBytes, backlogMessages*s.hub.MaxMessageBytes)) {
		s.conn.Dismiss("slow_filter", "slow client: its filters cannot keep up with the messages; simplify them")
		return
	}
	if b.done == nil {
		b.waiting, b.done = map[*event]int{}, make(chan struct{})
		s.inbox.Go(s.workOffBacklog)
	}
	r.deferred++
	b.queue = append(b.queue, deferral{r, e})
	b.weigh(e, 1)
}

// judgePromptly applies the filter if that is cheap enough for a shared goroutine.
func (r *room) judgePromptly(e *event) (_ notices, ok bool) {
	if e.size > promptBytes && !r.filter.Everything() {
		return notices{}, false
	}
	budget := koncorde.Budget(freeSteps)
	if n := e.judge(r.filter, &budget); !budget.Spent() {
		return n, true
	}
	allowance, now := r.session.backlog.allowance, time.Now()
	granted := koncorde.Budget(max(0, min(promptSteps, allowance.TokensAt(now))))
	budget = granted
	n := e.judge(r.filter, &budget)
	allowance.ReserveN(now, int(granted-max(budget, 0)))
	return n, !budget.Spent()
}

func (s *session) workOffBacklog() {
	b := &s.backlog
	for s.ctx.Err() == nil {
		b.mu.Lock()
		if len(b.queue) == 0 {
			close(b.done)
			b.queue, b.waiting, b.done = nil, nil, nil
			b.mu.Unlock()
			return
		}
		d := b.queue[0]
		b.queue[0], b.queue = deferral{}, b.queue[1:]
		b.weigh(d.event, -1)
		b.mu.Unlock()
		d.room.catchUp(d.event)
	}
}

func (r *room) catchUp(e *event) {
	if open := r.joined.Do(func() {}); !open {
		return
	}
	budget := koncorde.Budget(maxSteps)
	n := e.judge(r.filter, &budget)
	r.joined.Do(func() {
		if r.deferred--; budget.Spent() {
			r.complain("notifications withheld", hub.Refuse(hub.FilterInvalid,
				"the filter is too costly for a document of %d bytes, which is skipped; simplify its regexp and match conditions", e.size))
		} else {
			r.notify(e, n)
		}
	})
}

func (b *backlog) busy() bool { return b.bytes.Load() >= busyBytes }

// drained waits until the backlog is empty, or ctx ends.
func (b *backlog) drained(ctx context.Context) {
	b.mu.Lock()
	done := b.done
	b.mu.Unlock()
	if done != nil {
		select {
		case <-done:
		case <-ctx.Done():
		}
	}
}
