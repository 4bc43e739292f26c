package worker

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"pgrealtime/policies"
	"pgrealtime/worker/internal/filter"
)

// All stands for every event, schema or table in a Binding.
const All = "*"

// Binding selects row changes.
type Binding struct {
	Event         string // INSERT, UPDATE, DELETE or All
	Schema, Table string
	Filter        string
	Select        []string // nil for all the granted columns
	// Scope is empty, or "all", "in" or "out" to hear of rows that leave.
	Scope string
	// Lenient accepts a Scope on a table that does not log whole old rows.
	Lenient bool
}

var (
	// ErrFilter is wrapped by the error for a filter that does not parse.
	ErrFilter = errors.New("invalid filter")
	// ErrNoPublication means that the user's publication does not exist.
	ErrNoPublication = errors.New("the publication " + userPublication + " does not exist; run: CREATE PUBLICATION " + userPublication + ";") //nolint:staticcheck // it ends in SQL
)

type binding struct {
	Binding
	index int
	name  tableName
	terms []filter.Term
}

func (w *Worker) parseBindings(bindings []Binding) ([]binding, error) {
	var parsed []binding
	for i, b := range bindings {
		terms, err := filter.Parse(b.Filter, w.config.MaxInValues)
		if err != nil {
			return nil, fmt.Errorf("%w %.100q: %s", ErrFilter, b.Filter, err.Error())
		}
		parsed = append(parsed, binding{Binding: b, index: i, name: tableName{b.Schema, b.Table}, terms: terms})
	}
	return parsed, nil
}

func (b *binding) needsFull() bool { return b.Scope != "" && !b.Lenient }

func (b *binding) wildcard() bool { return b.Schema == All || b.Table == All }

// covers reports whether the binding listens to the table. A wildcard hears a
// partition's rows once, under the name of the root.
func (b *binding) covers(t lineageTable) bool {
	return (b.Schema == All || b.Schema == t.name.schema) && (b.Table == All && t.root || b.Table == t.name.table)
}

func (n tableName) sql() string { return pgx.Identifier{n.schema, n.table}.Sanitize() }

func unpublished(name tableName) string {
	return fmt.Sprintf("the table %[1]s is not in the publication; run: ALTER PUBLICATION %[2]s ADD TABLE %[1]s;", name.sql(), userPublication)
}

const publicationSQL = "SELECT EXISTS (SELECT FROM pg_catalog.pg_publication WHERE pubname = '" + userPublication + "')"

// requirePublication returns ErrNoPublication unless the user's publication exists.
func requirePublication(ctx context.Context, query rowQuery) error {
	var exists bool
	if err := query(ctx, publicationSQL, &exists); err != nil {
		return err
	} else if !exists {
		return ErrNoPublication
	}
	return nil
}

// awaitPublication waits for the stream to take up a publication that is back.
func (w *Worker) awaitPublication(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 8*time.Second)
	defer cancel()
	if err := requirePublication(ctx, w.queryRow); err != nil {
		return err
	}
	return w.await(ctx, func(s *historyState) bool { return !s.partial })
}

func sessionQuery(session *policies.Session) rowQuery {
	return func(ctx context.Context, sql string, dest ...any) error {
		return session.Catalog(ctx, sql, nil, dest, nil)
	}
}
