package policies

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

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
		if names[i], err = s.prepare(ctx, "", sql); err != nil {
			return nil, err
		}
	}
	assume, reset := names[0], names[1]

	sc := &script{}
	sealedCall, unprepared := "", map[string]bool{}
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
		} else if q.rules != nil && !unprepared[sql] {
			name, _ = s.prepare(ctx, q.rules.Role, sql)
			unprepared[sql] = name == ""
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

// statement is prepared once for each role, because a plan that has inlined a
// function no longer checks the right to execute it.
type statement struct{ role, sql string }

// statements has the names of what this connection has prepared.
func (s *Session) statements() map[statement]string {
	data := s.conn.Conn().PgConn().CustomData()
	statements, ok := data["statements"].(map[statement]string)
	if !ok {
		statements = map[statement]string{}
		data["statements"] = statements
	}
	return statements
}

func (s *Session) prepare(ctx context.Context, role, sql string) (string, error) {
	statements, key := s.statements(), statement{role, sql}
	if name, ok := statements[key]; ok {
		return name, nil
	}
	name := "question_" + strconv.Itoa(len(statements))
	if _, err := s.conn.Conn().PgConn().Prepare(ctx, name, sql, nil); err != nil {
		return "", err
	}
	statements[key] = name
	return name, nil
}
