package policies

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

const (
	// quickBudget is how long one identity may keep others waiting.
	quickBudget = 100 * time.Millisecond
	// networkGrace is how long past its own time-out Postgres gets to answer.
	networkGrace = 5 * time.Second
	// maxWait bounds the wait for a connection.
	maxWait = 20 * time.Second
	// MinPoolSize leaves each Class at least one connection.
	MinPoolSize = 4
)

// JudgeConfig configures a Judge.
type JudgeConfig struct {
	DatabaseURL string
	PoolSize    int
	Timeout     time.Duration         // for one check
	Metrics     prometheus.Registerer // may be nil
}

// Judge runs checks on a bounded pool that no one user can fill. It is safe
// for concurrent use.
type Judge struct {
	pool    *pgxpool.Pool
	timeout time.Duration
	routine *gate
	patient *gate
	slow    slowUsers
	topics  topicQueue
	seconds prometheus.Histogram
	// messages is the OID that realtime.messages last had.
	messages atomic.Uint32

	mu    sync.Mutex
	rules map[rulesKey]*Rules
}

// ApplicationName is how the server's connections show in pg_stat_activity.
const ApplicationName = "pgrealtime"

// PoolConfig returns the configuration that each of the server's pools starts from.
func PoolConfig(databaseURL string) (*pgxpool.Config, error) {
	config, err := pgxpool.ParseConfig(databaseURL)
	if err != nil {
		return nil, fmt.Errorf("--database-url: %w", err)
	}
	config.PingTimeout = time.Second
	config.ConnConfig.RuntimeParams["application_name"] = ApplicationName
	// pgx drains a broken connection for 15 s, in which a silent one would keep its place in the pool.
	config.BeforeClose = func(conn *pgx.Conn) {
		if conn.IsClosed() {
			_ = conn.PgConn().Conn().Close()
		}
	}
	return config, nil
}

// NewJudge returns a judge that connects on first use.
func NewJudge(ctx context.Context, config JudgeConfig) (*Judge, error) {
	poolConfig, err := PoolConfig(config.DatabaseURL)
	if err != nil {
		return nil, err
	}
	size := max(config.PoolSize, MinPoolSize)
	poolConfig.MaxConns = int32(min(size, 1000))
	poolConfig.ConnConfig.ConnectTimeout = networkGrace
	// Time zone and date style stay the database's, as in the application's own queries.
	for name, value := range map[string]string{
		"client_encoding":               "UTF8",
		"default_transaction_isolation": "read committed",
		"jit":                           "off",
		"lock_timeout":                  milliseconds(quickBudget / 2),
		"plan_cache_mode":               "force_generic_plan",
		"row_security":                  "on",
		"statement_timeout":             milliseconds(max(config.Timeout, networkGrace)),
	} {
		poolConfig.ConnConfig.RuntimeParams[name] = value
	}
	pool, err := pgxpool.NewWithConfig(ctx, poolConfig)
	if err != nil {
		return nil, err
	}
	return &Judge{
		pool:    pool,
		timeout: config.Timeout,
		routine: newGate(size*2/5, 2),
		patient: newGate(size*3/10, 1),
		rules:   map[rulesKey]*Rules{},
		seconds: promauto.With(config.Metrics).NewHistogram(prometheus.HistogramOpts{
			Name:    "pgrealtime_policy_seconds",
			Help:    "Time that Postgres took over one batch of policy checks.",
			Buckets: prometheus.ExponentialBuckets(0.0001, 4, 9),
		}),
	}, nil
}

func milliseconds(d time.Duration) string { return fmt.Sprint(max(d.Milliseconds(), 1)) }

// Close waits for running checks and closes the pool.
func (j *Judge) Close() {
	j.pool.Close()
	j.topics.runners.Wait()
}

// Slow reports whether the user's checks currently need a Patient session.
func (j *Judge) Slow(id *Identity) bool { return j.slow.has(id) }

// Class says on whose behalf a Session works, and so how much of the pool and
// how much time it may take.
type Class int

const (
	// Shared is for the few goroutines that batch everybody's checks.
	Shared Class = iota
	// Routine is for one user's quick checks.
	Routine
	// Patient is for one user's checks that gave ErrSlow.
	Patient
)

// Session is one pooled connection. No role or claim outlives the question
// that set it. A session is not safe for concurrent use.
type Session struct {
	judge   *Judge
	conn    *pgxpool.Conn
	class   Class
	release func()
}

// Open waits for a connection in the user's turn. A Shared session has no user.
func (j *Judge) Open(ctx context.Context, class Class, user string) (*Session, error) {
	ctx, cancel := context.WithTimeout(ctx, maxWait)
	defer cancel()
	s := &Session{judge: j, class: class, release: func() {}}
	var err error
	switch class {
	case Routine:
		s.release, err = j.routine.enter(ctx, user)
	case Patient:
		s.release, err = j.patient.enter(ctx, user)
	}
	if err != nil {
		return nil, fmt.Errorf("waiting for one of the --pool-size connections: %w", err)
	}
	if s.conn, err = j.pool.Acquire(ctx); err != nil {
		s.release()
		return nil, err
	}
	return s, nil
}

// Close returns the connection to the pool.
func (s *Session) Close() {
	s.conn.Release()
	s.release()
}

// Catalog runs a query as the login role and scans each row into dest before
// it calls each, if that is not nil.
func (s *Session) Catalog(ctx context.Context, sql string, args, dest []any, each func() error) error {
	ctx, cancel := context.WithTimeout(ctx, 2*networkGrace)
	defer cancel()
	if each == nil {
		each = func() error { return nil }
	}
	rows, _ := s.conn.Query(ctx, sql, args...) // ForEachRow reports the error
	_, err := pgx.ForEachRow(rows, dest, each)
	return err
}

// Run executes one statement as the identity, in a transaction of its own,
// with realtime.topic() set. It commits if write is set, and is read-only
// otherwise. scan is called for each row.
func (j *Judge) Run(ctx context.Context, id *Identity, topic string, write bool, sql string, args []any, scan func(pgx.Rows) error) error {
	class := Routine
	if j.slow.has(id) {
		class = Patient
	}
	s, err := j.Open(ctx, class, id.User())
	if err != nil {
		return err
	}
	defer s.Close()
	// Cancelling a query costs its connection, which a client that leaves must not.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), j.timeout+networkGrace)
	defer cancel()
	start := time.Now()
	defer func() { j.slow.set(id, time.Since(start) > 5*quickBudget) }()

	mode := "READ ONLY"
	if write {
		mode = "READ WRITE"
	}
	tx, err := s.conn.BeginTx(ctx, pgx.TxOptions{BeginQuery: "BEGIN " + mode + "; SET LOCAL lock_timeout = '1s'"})
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback(ctx) }() // the pool drops a connection that is left in a transaction
	if _, err := tx.Conn().PgConn().ExecParams(ctx, assumeSQL, assumeArgs(id, topic, j.timeout), nil, nil, nil).Close(); err != nil {
		return err
	}
	// Unprepared, so that no plan is shared between identities.
	rows, _ := tx.Query(ctx, sql, append([]any{pgx.QueryExecModeCacheDescribe}, args...)...) // rows.Err reports the error
	defer rows.Close()
	for rows.Next() {
		if err := scan(rows); err != nil {
			return err
		}
	}
	if SQLState(rows.Err()) == stateCanceled {
		return ErrTimeout
	} else if rows.Err() != nil || !write {
		return rows.Err()
	}
	return tx.Commit(ctx)
}
