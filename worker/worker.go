// Package worker turns WAL into events. It streams realtime.messages and the
// user's published tables by logical replication into a bounded history, and
// delivers from there to subscriptions, in commit order, what each may see.
package worker

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/prometheus/client_golang/prometheus"

	"pgrealtime/policies"
)

const (
	ourPublication  = "pgrealtime_messages"
	userPublication = "supabase_realtime"
)

// SlotMode says whether a durable slot keeps the WAL of the resume window.
type SlotMode string

// SlotAuto keeps a durable slot only if max_slot_wal_keep_size bounds it.
const (
	SlotAuto      SlotMode = "auto"
	SlotDurable   SlotMode = "durable"
	SlotTemporary SlotMode = "temporary"
)

// Config configures a Worker. Every size and duration but ResumeWindow must be
// positive.
type Config struct {
	DatabaseURL string
	// Repair, if set, puts back our schema and publication when they are missing.
	Repair func(context.Context) error

	Slot          SlotMode
	ResumeWindow  time.Duration
	Retention     time.Duration
	StreamTimeout time.Duration
	MaxWALLag     int64
	HistoryBytes  int
	MaxRowBytes   int
	MaxInValues   int
	StrictDeletes bool
	// Clustered is set if other nodes on the same database are expected.
	Clustered bool

	Log     *slog.Logger
	Metrics prometheus.Registerer // may be nil
}

// Worker is the stream and its subscriptions. It is safe for concurrent use.
type Worker struct {
	config  Config
	log     *slog.Logger
	judge   *policies.Judge
	pool    *pgxpool.Pool // for the stream and housekeeping, apart from the judge's
	metrics metrics

	history   history
	stream    stream
	snapshot  atomic.Pointer[snapshot]
	types     typeCache
	statuses  rounds[statusKey, *tableStatus]
	warnings  warnings
	published atomic.Pointer[publishedTables]

	// life ends the lanes, which goroutines waits for.
	life       context.Context
	stop       context.CancelFunc
	goroutines sync.WaitGroup

	// mu guards what follows, and which lane has which subscription.
	mu         sync.Mutex
	broadcasts *lane           // live, for subscriptions without bindings
	changes    *lane           // live, for those with
	late       *lane           // for those with bindings that are a little behind
	latecomers []*Subscription // those who wait for its next pass
	behind     map[*lane]struct{}
	audience   map[Topic]int
}

// New checks that the database can be streamed from, and notes the position
// before which no fresh subscription starts. Call Run next.
func New(ctx context.Context, config Config, judge *policies.Judge) (*Worker, error) {
	poolConfig, err := policies.PoolConfig(config.DatabaseURL)
	if err != nil {
		return nil, err
	}
	poolConfig.MaxConns, poolConfig.ConnConfig.ConnectTimeout = 3, min(config.StreamTimeout, 10*time.Second)
	w := &Worker{
		config: config, log: config.Log, judge: judge,
		history: history{maxBytes: config.HistoryBytes},
		behind:  map[*lane]struct{}{}, audience: map[Topic]int{},
	}
	w.stream.init(w, poolConfig.ConnConfig.Config.Copy())
	if w.pool, err = pgxpool.NewWithConfig(context.WithoutCancel(ctx), poolConfig); err != nil {
		return nil, err
	}
	conn, _, err := w.stream.connect(ctx)
	if err != nil {
		w.pool.Close()
		return nil, err
	}
	closeConn(conn)
	w.metrics = newMetrics(w)
	w.life, w.stop = context.WithCancel(context.WithoutCancel(ctx))
	w.broadcasts, w.changes = newLane(w, position{}, false), newLane(w, position{}, true)
	w.late = newLane(w, position{}, true)
	w.broadcasts.live, w.changes.live, w.late.live = true, true, true
	return w, nil
}

// Run streams and delivers until ctx ends, and then releases the slot. It
// outlasts every fault of the database.
func (w *Worker) Run(ctx context.Context) {
	defer w.pool.Close()
	var own sync.WaitGroup
	own.Go(func() { w.stream.run(ctx) })
	own.Go(func() { w.keepHouse(ctx) })
	own.Go(func() { w.keepPartitions(ctx) })
	own.Go(w.broadcasts.run)
	own.Go(w.changes.run)
	own.Go(w.late.gather)
	<-ctx.Done()
	w.mu.Lock() // no lane starts after this
	w.stop()
	w.mu.Unlock()
	own.Wait()
	w.goroutines.Wait()
}

// Ready returns nil while the worker streams and has caught up, and else the
// reason why not.
func (w *Worker) Ready() error { return w.stream.ready() }

// AwaitStream waits until the stream has a slot, so that cursors can resume.
func (w *Worker) AwaitStream(ctx context.Context) error {
	return w.await(ctx, func(s *historyState) bool { return s.opened })
}

func (w *Worker) await(ctx context.Context, done func(*historyState) bool) error {
	for {
		state, changed := w.history.watch()
		if done(&state) {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// Drain waits until what has committed so far is handed to the sinks that keep
// up.
func (w *Worker) Drain(ctx context.Context) {
	if w.Ready() != nil {
		return
	}
	end, err := w.walEnd(ctx)
	for err == nil && w.delivered().lsn < end {
		err = pause(ctx, 5*time.Millisecond)
	}
}

// Deployment returns a name that the nodes of one database share, and no others.
func (w *Worker) Deployment() string {
	o := w.history.current().origin
	return fmt.Sprintf("%x-%x", o.system, o.database)
}

// CheckAudience is told of each broadcast. It points out one that nobody hears
// only because sender and subscribers disagree on whether the topic is private.
func (w *Worker) CheckAudience(topic Topic, messages int) {
	w.mu.Lock()
	mismatch := w.audience[topic] == 0 && w.audience[Topic{topic.Name, !topic.Private}] > 0
	w.mu.Unlock()
	if mismatch {
		w.metrics.mismatches.Add(float64(messages))
		w.log.Debug("privacy mismatch: a message and the channels of its topic disagree on private, so nobody receives it; set the same value on both sides",
			"topic", topic.Name, "message_private", topic.Private)
	}
}

// delivered returns the position that the live lanes have passed.
func (w *Worker) delivered() position {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.deliveredLocked()
}

func (w *Worker) deliveredLocked() position {
	if w.changes.at.before(w.broadcasts.at) {
		return w.changes.at
	}
	return w.broadcasts.at
}

func (w *Worker) walEnd(ctx context.Context) (lsn uint64, err error) {
	ctx, cancel := context.WithTimeout(ctx, w.config.StreamTimeout)
	defer cancel()
	err = w.pool.QueryRow(ctx, "SELECT (pg_catalog.pg_current_wal_flush_lsn() - '0/0')::int8").Scan(&lsn)
	return lsn, err
}

func pause(ctx context.Context, d time.Duration) error {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func closeConn(conn *pgconn.PgConn) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_ = conn.Close(ctx) // the socket is closed whatever the server says
}
