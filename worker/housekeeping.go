package worker

import (
	"context"
	"errors"
	"sync"
	"time"

	"pgrealtime/worker/internal/retention"
)

const (
	surveyInterval    = time.Second
	maxAdvanceDelay   = 10 * time.Second
	partitionInterval = 5 * time.Minute
)

// milestones remember where the stream stood when, by the database's clock, so
// that the anchor can follow it one resume window behind.
type milestones struct {
	mu   sync.Mutex
	list []milestone
}

type milestone struct {
	at   position
	time time.Time
}

// note records that everything before a position had committed by then.
func (m *milestones) note(at position, t time.Time) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if n := len(m.list); n > 0 && m.list[n-1].at.epoch != at.epoch {
		m.list = nil
	}
	// A commit that is streamed again is older than the survey that came before it.
	for n := len(m.list); n > 0 && m.list[n-1].time.After(t.Add(surveyInterval)) && m.list[n-1].at.before(at); n-- {
		m.list = m.list[:n-1]
	}
	if n := len(m.list); n == 0 || m.list[n-1].at.before(at) && t.Sub(m.list[n-1].time) >= surveyInterval/2 {
		m.list = append(m.list, milestone{at, t})
	}
}

// before returns the last LSN that was reached before the time, or zero.
func (m *milestones) before(t time.Time) uint64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	for len(m.list) > 1 && m.list[1].time.Before(t) {
		m.list = m.list[1:]
	}
	if len(m.list) == 0 || !m.list[0].time.Before(t) {
		return 0
	}
	return m.list[0].at.lsn
}

// housekeeper watches the database beside the stream.
type housekeeper struct {
	*Worker
	advanced  time.Time
	published string
	// company counts the surveys in a row that found another node.
	company int
}

func (w *Worker) keepHouse(ctx context.Context) {
	h, logged := housekeeper{Worker: w}, ""
	for {
		w.expire()
		// While the stream is down, its own log says why.
		if err := h.pass(ctx); err != nil && ctx.Err() == nil && w.Ready() == nil && err.Error() != logged {
			logged = err.Error()
			w.log.Warn("housekeeping failed and will be tried again", "error", err)
		}
		if pause(ctx, surveyInterval) != nil {
			return
		}
	}
}

// expire evicts what is older than the resume window and needed by no lane.
func (w *Worker) expire() {
	w.mu.Lock()
	defer w.mu.Unlock()
	keep := w.deliveredLocked()
	for l := range w.behind {
		if l.at.before(keep) {
			keep = l.at
		}
	}
	w.history.expire(time.Now().Add(-w.config.ResumeWindow), keep)
}

func (h *housekeeper) pass(ctx context.Context) error {
	slot, state := h.stream.slotName(), h.history.current()
	db, err := h.survey(ctx)
	if err != nil || db.Standby || db.Database != state.origin.database {
		return err
	}
	h.stream.milestones.note(state.head, db.Now)
	lag := int64(db.Flushed - min(db.Flushed, state.head.lsn)) //nolint:gosec // an LSN is far below 2^63
	h.metrics.retained.Set(float64(db.Retained))
	if !state.opened { // even a stream that cannot start must not hold WAL for good
		return h.followStream(ctx, db, &state)
	}
	h.metrics.lag.Set(float64(lag))
	h.noteCompany(db, slot)

	switch {
	case slot == "":
	case db.unfit() != nil:
		h.stream.restart(db.unfit())
	case !db.Ours:
		h.stream.restart(errOursMissing)
	case h.stream.oursChanged(db):
		h.stream.restart(errOursChanged)
	case lag > h.config.MaxWALLag:
		const cause = "the stream fell behind by more than --max-wal-lag"
		h.stream.skip(db.Flushed, cause)
		h.stream.restart(errors.New(cause))
	case state.partial && !db.Users:
		h.stream.partialUntil.Store(0)
	case state.partial && h.stream.partialUntil.Load() == 0:
		h.stream.partialUntil.Store(db.Flushed)
	case state.partial && state.head.lsn >= h.stream.partialUntil.Load():
		h.stream.restart(errPublicationBack)
	}
	return errors.Join(h.keepAnchor(ctx, db, slot), h.followStream(ctx, db, &state), h.notePublished(ctx, db))
}

// followStream moves the anchor to the start of the resume window, or further
// where the window's WAL would come near a limit.
func (h *housekeeper) followStream(ctx context.Context, db *survey, state *historyState) error {
	target := h.stream.milestones.before(db.Now.Add(-h.config.ResumeWindow))
	if db.Anchor == nil || db.Anchor.Lost {
		return nil
	}
	if h.Ready() != nil { // the milestones may be those of WAL that has been rewritten
		target = 0
	}
	limit := h.config.MaxWALLag
	if db.WALCap >= 0 {
		limit = min(limit, db.WALCap)
	}
	behind := func(bytes int64) uint64 { return db.Flushed - min(db.Flushed, uint64(bytes)) } //nolint:gosec // limits are positive
	pressed := max(min(state.head.lsn, behind(limit/2)), behind(h.config.MaxWALLag), h.stream.skipTo.Load())
	if !state.partial { // a node that starts before an impassable point loses all row changes up to its own start
		pressed = max(pressed, state.changesFloor.lsn)
	}
	due := time.Since(h.advanced) >= min(h.config.ResumeWindow/10, maxAdvanceDelay)
	const segment = 16 << 20
	if pressed > db.Anchor.Confirmed || due && (target > db.Anchor.Confirmed || db.Anchor.Restart+segment < db.Anchor.Confirmed) {
		h.advanced = time.Now()
		return h.advanceAnchor(ctx, db, max(target, pressed, db.Anchor.Confirmed))
	}
	return nil
}

// noteCompany warns of another node that this one cannot talk to. A slot that
// a broken connection left behind goes away within the stream's time-out.
func (h *housekeeper) noteCompany(db *survey, slot string) {
	if h.config.Clustered || slot == "" || db.otherNodes(slot) == 0 {
		h.company = 0
	} else if h.company++; h.company == 2 {
		h.log.Warn("another node streams from this database, but client broadcasts and presence will not cross between nodes; give every node the same --nats-url")
	}
}

// notePublished has subscribers told when their table leaves the publication.
func (h *housekeeper) notePublished(ctx context.Context, db *survey) error {
	if db.Published == h.published {
		return nil
	}
	var names [][]string
	if err := h.queryRow(ctx, publishedSQL, &names); err != nil {
		return err
	}
	tables := publishedTables{}
	for _, name := range names {
		tables[tableName{name[0], name[1]}] = true
	}
	h.published = db.Published
	h.Worker.published.Store(&tables)
	h.changes.nudge()
	return nil
}

func (w *Worker) keepPartitions(ctx context.Context) {
	for {
		delay := min(partitionInterval, max(w.config.Retention/2, time.Second))
		passCtx, cancel := context.WithTimeout(ctx, partitionInterval)
		if err := retention.Maintain(passCtx, w.pool, w.config.Retention, w.log); err != nil && ctx.Err() == nil {
			w.log.Warn("cannot keep the partitions of realtime.messages; trying again soon", "error", err)
			delay = min(delay, 30*time.Second)
		}
		cancel()
		if pause(ctx, delay) != nil {
			return
		}
	}
}
