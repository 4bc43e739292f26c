package worker

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"pgrealtime/policies"
)

// Validate returns, in words fit for the client, why some bindings cannot work
// now: at most one text for each. They stay subscribed, and start once the
// cause is gone. It must be called before Start, if at all.
func (s *Subscription) Validate(ctx context.Context) (problems []string, err error) {
	for attempt, slow := 1, false; ; attempt++ {
		problems, err = s.validate(ctx, slow)
		slow = slow || errors.Is(err, policies.ErrSlow)
		if err == nil || errors.Is(err, ErrNoPublication) || attempt == 5 || pause(ctx, time.Duration(attempt)*minRetry) != nil {
			return problems, err
		}
	}
}

type statusKey struct {
	name tableName
	role string
}

// tableStatus is what a join learns of a table that a binding names.
type tableStatus struct {
	rules           *policies.Rules // nil if there is no such table
	published, full bool
}

func (s *Subscription) validate(ctx context.Context, slow bool) (problems []string, err error) {
	w, id := s.worker, s.identity.Load()
	tables := map[tableName]*tableStatus{}
	var plans []*plan
	for i := range s.bindings {
		b := &s.bindings[i]
		name := b.name
		if b.wildcard() { // any table shows whether the role will do
			name = tableName{"pg_catalog", "pg_am"}
		}
		if tables[name] == nil {
			// After a restart, thousands of clients ask about the same few tables.
			if tables[name], err = w.statuses.do(ctx, statusKey{name, id.Role}, func(ctx context.Context) (*tableStatus, error) {
				return w.readTableStatus(ctx, name, id)
			}); err != nil {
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
			plans = append(plans, s.plan(b, t.rules, id, t.full))
		}
	}
	if slices.ContainsFunc(plans, func(p *plan) bool { return !p.prepared }) {
		class, user := policies.Routine, id.User()
		if slow {
			class, user = policies.Patient, filterUser(id)
		}
		session, err := w.judge.Open(ctx, class, user)
		if err != nil {
			return nil, err
		}
		defer session.Close()
		// Cancelling a query costs its connection, which a client that leaves must not.
		if err := w.preparePlans(context.WithoutCancel(ctx), session, plans, false); err != nil {
			return nil, err
		}
	}
	for _, p := range plans {
		if p.fault != nil {
			return nil, p.fault
		}
	}
	for _, p := range plans {
		p.told = p.problem
		switch t := tables[p.binding.name]; {
		case !t.published && p.problem != "":
			problems = append(problems, unpublished(p.binding.name)+" Also, "+p.problem)
		case !t.published:
			problems = append(problems, unpublished(p.binding.name))
		case p.problem != "":
			problems = append(problems, p.problem)
		default:
			w.advise(p, t)
		}
	}
	return problems, nil
}

func (w *Worker) readTableStatus(ctx context.Context, name tableName, id *policies.Identity) (*tableStatus, error) {
	session, err := w.judge.Open(ctx, policies.Routine, id.User())
	if err != nil {
		return nil, err
	}
	defer session.Close()
	if err := requirePublication(ctx, sessionQuery(session)); err != nil {
		return nil, err
	}
	t := &tableStatus{}
	oid, err := session.FindTable(ctx, name.schema, name.table)
	if err == nil {
		t.rules, err = session.Describe(ctx, oid, id.Role)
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
	if b := p.binding; !t.full && !p.keyFilter && (b.Event == All || b.Event == "DELETE") {
		table := t.rules.SQL()
		w.warn("deletes cannot match a filter on a column outside the key; run: ALTER TABLE "+table+" REPLICA IDENTITY FULL;", table, nil)
	}
	if t.rules.Enforced && !t.rules.Read.Exists {
		w.warn("row-level security is on but no SELECT policy applies to the role "+t.rules.Role+", so it receives no changes; create one", t.rules.SQL(), nil)
	}
}
