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

// awaitPublication waits for the stream to take up a publication that is back.
func (w *Worker) awaitPublication(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 8*time.Second)
	defer cancel()
	var exists bool
	if err := w.queryRow(ctx, publicationSQL, &exists); err != nil {
		return err
	} else if !exists {
		return ErrNoPublication
	}
	return w.await(ctx, func(s *historyState) bool { return !s.partial })
}

// Validate returns, in words fit for the client, why some bindings cannot work
// now. They stay subscribed, and start once the cause is gone. It must be
// called before Start, if at all.
func (s *Subscription) Validate(ctx context.Context) (problems []string, err error) {
	if len(s.bindings) == 0 {
		return nil, nil
	}
	for attempt := 1; ; attempt++ {
		problems, err = s.validate(ctx)
		if err == nil || errors.Is(err, ErrNoPublication) || attempt == 5 || pause(ctx, time.Duration(attempt)*minRetry) != nil {
			return problems, err
		}
	}
}

// tableStatus is what a join learns of a table that a binding names.
type tableStatus struct {
	rules           *policies.Rules // nil if there is no such table
	published, full bool
}

func (s *Subscription) validate(ctx context.Context) (problems []string, err error) {
	w, id := s.worker, s.identity.Load()
	session, err := w.judge.Open(ctx, policies.Routine, id.User())
	if err != nil {
		return nil, err
	}
	defer session.Close()
	var exists bool
	if err := sessionQuery(session)(ctx, publicationSQL, &exists); err != nil {
		return nil, err
	} else if !exists {
		return nil, ErrNoPublication
	}

	tables := map[tableName]*tableStatus{}
	var plans []*plan
	for i := range s.bindings {
		b := &s.bindings[i]
		name := b.name
		if b.wildcard() { // any table shows whether the role will do
			name = tableName{"pg_catalog", "pg_am"}
		}
		if tables[name] == nil {
			if tables[name], err = readTableStatus(ctx, session, name, id.Role); err != nil {
				return nil, err
			}
		}
		switch t := tables[name]; {
		case b.wildcard():
			if denial := t.rules.Denial; denial != nil && denial.Cause == policies.BadRole {
				problems = append(problems, denial.Advice)
			}
		case name.ours():
			problems = append(problems, name.sql()+" is never a source of row changes; listen for broadcasts instead")
		case t.rules == nil:
			problems = append(problems, fmt.Sprintf("there is no table %[1]s; check the name and its letter case, or create it and run: ALTER PUBLICATION %[2]s ADD TABLE %[1]s;", name.sql(), userPublication))
		default:
			p := s.plan(b, t.rules, id, t.full)
			plans = append(plans, p)
			if !t.published {
				problems = append(problems, unpublished(name))
			}
			w.advise(p, t)
		}
	}
	if err := w.preparePlans(ctx, session, plans, false); err != nil {
		return nil, err
	}
	for _, p := range plans {
		if p.problem != "" {
			p.told, problems = p.problem, append(problems, p.problem)
		}
	}
	return problems, nil
}

func readTableStatus(ctx context.Context, session *policies.Session, name tableName, role string) (*tableStatus, error) {
	t := &tableStatus{}
	oid, err := session.FindTable(ctx, name.schema, name.table)
	if err == nil {
		t.rules, err = session.Describe(ctx, oid, role)
	}
	if errors.Is(err, policies.ErrNoTable) {
		return t, nil
	} else if err != nil {
		return nil, err
	}
	return t, session.Catalog(ctx, "SELECT $1::oid IN ("+publishedOIDs+"), "+fullSQL, []any{oid}, []any{&t.published, &t.full}, nil)
}

// advise logs what makes a valid binding quieter than its author may expect.
func (w *Worker) advise(p *plan, t *tableStatus) {
	table, b := t.rules.SQL(), p.binding
	if !t.full && !p.keyFilter && p.problem == "" && (b.Event == All || b.Event == "DELETE") {
		w.warn("deletes cannot match a filter on a column outside the key; run: ALTER TABLE "+table+" REPLICA IDENTITY FULL;", table, nil)
	}
	if t.rules.Enforced && !t.rules.Read.Exists {
		w.warn("row-level security is on but no SELECT policy applies to the role "+t.rules.Role+", so it receives no changes; create one", table, nil)
	}
}

func sessionQuery(session *policies.Session) rowQuery {
	return func(ctx context.Context, sql string, dest ...any) error {
		return session.Catalog(ctx, sql, nil, dest, nil)
	}
}
