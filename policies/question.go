package policies

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"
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
	// Share, if above one, is among how many questions the quick time-out is divided.
	Share int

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
		if state := SQLState(err); state == "" || s.conn.Conn().IsClosed() {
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
	switch state := SQLState(err); {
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
	case state == stateNoPrivilege && q.rules != nil && !q.sealed() && inText(err):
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
	budget := quickBudget / time.Duration(max(q.Share, 1))
	if q.Images != nil {
		budget += time.Duration(q.Images.count) * imageBudget
	}
	return min(budget, s.judge.timeout)
}
