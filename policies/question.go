package policies

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

const (
	// questionsPerTrip bounds what is sent again after one question fails.
	questionsPerTrip = 128
	bytesPerTrip     = 8 << 20
	// maxStatements bounds the prepared statements of one connection.
	maxStatements = 256
	imageBudget   = 20 * time.Microsecond
)

// Question is one read-only statement and, after Session.Ask, its answer.
type Question struct {
	Identity *Identity // nil runs it as the login role
	SQL      string
	Images   *Images  // its first parameters; may be nil
	Args     []string // the parameters after those, typed as literals would be
	// Unhurried gives the statement the full time-out in any session, and has
	// it print values as the stream does. It is for SQL that no client controls.
	Unhurried bool

	Answer []Value // the result's values, row after row
	Err    error
	// Slow is set if a Patient session answered, but a shared one would not have.
	Slow bool

	topic string
	rules *Rules // set if the SQL holds their policies
}

// Passed returns the indexes of the images that a Table.Select query selected.
func (q *Question) Passed() []int {
	if len(q.Answer) == 0 || q.Answer[0].Null {
		return nil
	}
	var passed []int
	for ordinal := range strings.SplitSeq(q.Answer[0].Text, ",") {
		if n, err := strconv.Atoi(ordinal); err == nil {
			passed = append(passed, n-1)
		}
	}
	return passed
}

func (q *Question) parameters() (values [][]byte, formats []int16) {
	if q.Images != nil {
		values = slices.Clip(q.Images.arrays)
		formats = slices.Repeat([]int16{1}, len(values))
	}
	for _, arg := range q.Args {
		values, formats = append(values, append([]byte{}, arg...)), append(formats, 0)
	}
	return values, formats
}

func (q *Question) sealed() bool { return q.rules != nil && q.rules.sealed.Load() }

const assumeSQL = `SELECT pg_catalog.set_config('role', $1, true),
	pg_catalog.set_config('request.jwt.claims', $2, true),
	pg_catalog.set_config('request.jwt.claim.sub', $3, true),
	pg_catalog.set_config('request.jwt.claim.role', $1, true),
	pg_catalog.set_config('request.headers', $4, true),
	pg_catalog.set_config('realtime.topic', $5, true),
	pg_catalog.set_config('statement_timeout', $6, true)`

const pinSQL = `SELECT pg_catalog.set_config('TimeZone', 'UTC', true), pg_catalog.set_config('DateStyle', 'ISO, MDY', true),
	pg_catalog.set_config('IntervalStyle', 'postgres', true), pg_catalog.set_config('bytea_output', 'hex', true),
	pg_catalog.set_config('extra_float_digits', '1', true)`

var loginIdentity = &Identity{Role: "none"}

func assumeArgs(id *Identity, topic string, timeout time.Duration) [][]byte {
	if id == nil {
		id = loginIdentity
	}
	args := make([][]byte, 6)
	for i, text := range [...]string{id.Role, id.Claims, id.Subject, id.headers, topic, milliseconds(timeout)} {
		args[i] = append([]byte{}, text...) // a nil slice would be NULL
	}
	return args
}

// Ask answers the questions in few round trips. One question's error or
// slowness is its own: it goes to its Err, and the others are still answered.
// The returned error is a passing fault of the whole session.
func (s *Session) Ask(ctx context.Context, questions ...*Question) error {
	if len(questions) == 0 {
		return nil
	}
	start := time.Now()
	defer func() { s.judge.seconds.Observe(time.Since(start).Seconds()) }()

	for open := slices.Clone(questions); len(open) > 0; {
		var trip []*Question
		if trip, open = s.nextTrip(open); len(trip) == 0 {
			continue
		}
		answered, err := s.trip(ctx, trip)
		if err == nil {
			continue
		}
		if state := sqlState(err); state == "" || s.conn.Conn().IsClosed() {
			return fmt.Errorf("the database did not answer a check: %s", err.Error())
		}
		open = s.fail(trip[answered], err, append(trip[answered+1:], open...))
	}
	return s.checkStale(ctx, questions)
}

// nextTrip splits off the questions for one round trip. A sealed question
// travels only with others of the same text.
func (s *Session) nextTrip(open []*Question) (trip, rest []*Question) {
	size := 0
	for len(open) > 0 && len(trip) < questionsPerTrip && size < bytesPerTrip {
		q := open[0]
		if len(trip) > 0 && (q.sealed() || trip[0].sealed()) && (q.rules != trip[0].rules || q.SQL != trip[0].SQL) {
			break
		}
		open = open[1:]
		if s.class != Patient && s.judge.slow.has(q.Identity) {
			q.Err = ErrSlow
			continue
		}
		trip = append(trip, q)
		if q.Images != nil {
			size += q.Images.Size()
		}
	}
	return trip, open
}

// fail records a question's error and returns the questions still to ask.
func (s *Session) fail(q *Question, err error, open []*Question) []*Question {
	q.Answer, q.Err = nil, err
	switch state := sqlState(err); {
	case state == stateCanceled && (s.class == Patient || q.Unhurried):
		q.Err = ErrTimeout
	case state == stateCanceled:
		q.Err = ErrSlow
		s.judge.slow.set(q.Identity, true)
	case state == stateLockTimeout: // the same text would wait for the same lock
		return slices.DeleteFunc(open, func(other *Question) bool {
			if other.SQL == q.SQL {
				other.Err = err
			}
			return other.SQL == q.SQL
		})
	case state == stateNoPrivilege && q.rules != nil && len(q.rules.unusable) > 0 && !q.sealed():
		q.rules.sealed.Store(true)
		q.Err = nil
		return append([]*Question{q}, open...)
	}
	return open
}

// checkStale turns errors into passing ones where the policy was redefined
// between reading and running it.
func (s *Session) checkStale(ctx context.Context, questions []*Question) error {
	stale := map[*Rules]bool{}
	for _, q := range questions {
		if q.rules == nil || q.Err == nil || Passing(q.Err) {
			continue
		}
		if _, known := stale[q.rules]; !known {
			now, err := s.Describe(ctx, q.rules.OID, q.rules.Role)
			if Passing(err) {
				return err
			}
			stale[q.rules] = now == nil || now.source != q.rules.source
		}
		if stale[q.rules] {
			q.Err = errStale
		}
	}
	return nil
}

func (s *Session) budget(q *Question) time.Duration {
	if s.class == Patient || q.Unhurried {
		return s.judge.timeout
	}
	budget := quickBudget
	if q.Images != nil {
		budget += time.Duration(q.Images.count) * imageBudget
	}
	return min(budget, s.judge.timeout)
}

// script is one round trip. readers has, for each statement, the question
// that its rows answer, or nil.
type script struct {
	batch   pgconn.Batch
	readers []*Question
}

func (sc *script) exec(sql string) {
	sc.batch.ExecParams(sql, nil, nil, nil, nil)
	sc.readers = append(sc.readers, nil)
}

func (sc *script) execPrepared(name string, values [][]byte, formats []int16, reader *Question) {
	sc.batch.ExecPrepared(name, values, formats, nil)
	sc.readers = append(sc.readers, reader)
}

// trip asks questions until one fails, and returns how many came before it.
func (s *Session) trip(ctx context.Context, questions []*Question) (answered int, err error) {
	limit := networkGrace
	for _, q := range questions {
		limit += s.budget(q)
	}
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()

	sc, err := s.write(ctx, questions)
	if err != nil {
		return 0, err
	}
	start := time.Now()
	conn := s.conn.Conn().PgConn()
	results := conn.ExecBatch(ctx, &sc.batch)
	for i := 0; i < len(sc.readers) && results.NextResult(); i++ {
		reader, q := results.ResultReader(), sc.readers[i]
		for q != nil && reader.NextRow() {
			for _, value := range reader.Values() {
				q.Answer = append(q.Answer, Value{Text: string(value), Null: value == nil})
			}
		}
		if _, err := reader.Close(); err == nil && q != nil {
			answered++
		}
	}
	if err := results.Close(); err != nil {
		if !conn.IsClosed() {
			if rollbackErr := conn.Exec(ctx, "ROLLBACK").Close(); rollbackErr != nil {
				return 0, rollbackErr
			}
		}
		return min(answered, len(questions)-1), err
	}
	if s.class == Patient {
		slow := time.Since(start) > quickBudget
		for _, q := range questions {
			if q.Slow = slow; q.rules == nil || q.SQL != q.rules.selectorSQL {
				s.judge.slow.set(q.Identity, slow)
			}
		}
	}
	return answered, nil
}

// write builds the round trip for the questions.
func (s *Session) write(ctx context.Context, questions []*Question) (*script, error) {
	if len(s.statements()) > maxStatements {
		clear(s.statements())
		if err := s.conn.Conn().DeallocateAll(ctx); err != nil {
			return nil, err
		}
	}
	var names [2]string
	for i, sql := range [...]string{assumeSQL, "ROLLBACK TO SAVEPOINT question"} {
		var err error
		if names[i], err = s.prepare(ctx, sql); err != nil {
			return nil, err
		}
	}
	assume, reset := names[0], names[1]

	sc := &script{}
	sealedCall := ""
	if first := questions[0]; first.sealed() {
		sealedCall = sc.seal(first)
	} else {
		sc.exec("BEGIN READ ONLY")
	}
	sc.exec("SAVEPOINT question")
	for _, q := range questions {
		values, formats := q.parameters()
		if q.rules != nil && q.rules.replan {
			sc.exec("DISCARD PLANS")
		}
		sc.execPrepared(assume, assumeArgs(q.Identity, q.topic, s.budget(q)), nil, nil)
		if q.Unhurried {
			sc.exec(pinSQL)
		}
		// A statement that fails to prepare is sent unprepared, to fail in its turn.
		sql, name := q.SQL, ""
		if sealedCall != "" {
			sql = sealedCall
		} else if q.rules != nil {
			name, _ = s.prepare(ctx, sql)
		}
		if name != "" {
			sc.execPrepared(name, values, formats, q)
		} else {
			sc.batch.ExecParams(sql, values, nil, formats, nil)
			sc.readers = append(sc.readers, q)
		}
		if q.rules == nil || !q.rules.pure {
			// A function may keep a user's data in a setting for the rest of the transaction.
			sc.execPrepared(reset, nil, nil, nil)
		}
	}
	sc.exec("ROLLBACK")
	return sc, nil
}

// seal opens the transaction of a policy that names a schema on which the role
// has no USAGE, and returns the statement to run in place of the question's.
// Postgres stores a policy with its names resolved, so it needs no USAGE. The
// body of a function that lives until the rollback is stored the same way.
func (sc *script) seal(q *Question) string {
	var types, args []string
	values, _ := q.parameters()
	for i := range values {
		types = append(types, "pg_catalog.text[]")
		args = append(args, fmt.Sprintf("$%d", i+1))
	}
	signature := "pg_temp.pgrealtime_check(" + strings.Join(types, ", ") + ")"
	sc.exec("BEGIN READ WRITE")
	sc.exec("CREATE FUNCTION " + signature + " RETURNS SETOF pg_catalog.text LANGUAGE sql BEGIN ATOMIC " + q.SQL + "; END")
	sc.exec("GRANT EXECUTE ON FUNCTION " + signature + " TO PUBLIC")
	sc.exec("SET TRANSACTION READ ONLY")
	return "SELECT pg_temp.pgrealtime_check(" + strings.Join(args, ", ") + ")"
}

// statements maps the SQL that this connection has prepared to its name.
func (s *Session) statements() map[string]string {
	data := s.conn.Conn().PgConn().CustomData()
	statements, ok := data["statements"].(map[string]string)
	if !ok {
		statements = map[string]string{}
		data["statements"] = statements
	}
	return statements
}

func (s *Session) prepare(ctx context.Context, sql string) (string, error) {
	statements := s.statements()
	if name, ok := statements[sql]; ok {
		return name, nil
	}
	name := "question_" + strconv.Itoa(len(statements))
	if _, err := s.conn.Conn().PgConn().Prepare(ctx, name, sql, nil); err != nil {
		return "", err
	}
	statements[sql] = name
	return name, nil
}
