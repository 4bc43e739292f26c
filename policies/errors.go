package policies

import (
	"errors"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
)

// Cause says why an identity was denied. Its values appear in logs.
type Cause string

// The causes of a Denial.
const (
	BadRole     Cause = "bad_role"
	NoGrant     Cause = "no_grant"
	NoPolicy    Cause = "no_policy"
	PolicyFalse Cause = "policy_false"
	PolicyError Cause = "policy_error"
)

// Denial is a final no: asking again gives the same answer until the database
// or the token changes.
type Denial struct {
	Cause Cause
	// Advice names the cause and its fix. It holds no policy text and no row
	// data, so clients may read it.
	Advice string
	// Err is what Postgres raised, if anything. It is for the log alone.
	Err error
}

func (d *Denial) Error() string { return d.Advice }
func (d *Denial) Unwrap() error { return d.Err }

var (
	// ErrSlow means that a question took longer than a shared session allows,
	// or that its user's questions lately did. Ask again in a Patient session.
	ErrSlow = errors.New("the check is too slow to share a session")
	// ErrTimeout means that a question used up a Patient session's time.
	ErrTimeout = errors.New("the check ran longer than --check-timeout")
	// ErrNoTable means that the table does not exist, or no longer does.
	ErrNoTable = errors.New("the table does not exist")
	// errStale means that the catalog changed under a question.
	errStale = errors.New("the table's definition changed during the check")
)

const (
	stateLockTimeout = "55P03"
	stateCanceled    = "57014"
	stateNoPrivilege = "42501"
)

// SQLState returns the code of an error that Postgres raised, or "" for any other.
func SQLState(err error) string {
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok {
		return pgErr.Code
	}
	return ""
}

// inText reports whether Postgres points at a place in the statement's own text.
func inText(err error) bool {
	pgErr, ok := errors.AsType[*pgconn.PgError](err)
	return ok && pgErr.Position > 0
}

// Passing reports whether err may go away by itself: a lock, a time-out, a
// lost connection. The other errors are answers.
func Passing(err error) bool {
	if _, denied := errors.AsType[*Denial](err); err == nil || denied || errors.Is(err, ErrNoTable) {
		return false
	}
	if _, ok := errors.AsType[*pgconn.ConnectError](err); ok {
		return true
	}
	state := SQLState(err)
	for _, class := range []string{"08", "40", "53", "57", "58", stateLockTimeout} {
		if strings.HasPrefix(state, class) {
			return true
		}
	}
	return state == ""
}
