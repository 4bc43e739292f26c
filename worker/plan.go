package worker

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"pgrealtime/policies"
	"pgrealtime/worker/internal/filter"
)

type planKey struct {
	binding int
	table   uint32
}

// plan is a binding applied to one table, for as long as the table's rules and
// the subscriber's identity stay the same.
type plan struct {
	binding  *binding
	rules    *policies.Rules
	identity *policies.Identity
	unfit    bool // it has a scope, but the table does not log whole old rows

	// problem, if set, is why the binding delivers nothing. told is the last one
	// that the subscriber heard.
	problem, told string
	// prepared is false while Postgres has yet to look at the filter.
	prepared bool
	// warned is set once the subscriber has heard of a row that could not be judged.
	warned bool
	// fault is why the last try to prepare it has to be repeated.
	fault error

	exact []exactTerm
	// The other terms, as a condition for Postgres on some columns.
	condition string
	args      []string
	columns   []int
	// keyFilter is set if the filter reads only the key.
	keyFilter bool
	selection string // equal for equal Select lists

	// selected has the identity's value for each of the rules' selectors, if
	// selective is set.
	selected         []policies.Value
	selective, asked bool
}

// plan returns the subscription's plan, which is new if anything has changed.
// full says whether the table logs whole old rows.
func (s *Subscription) plan(b *binding, rules *policies.Rules, id *policies.Identity, full bool) *plan {
	unfit := b.needsFull() && !full
	key := planKey{b.index, rules.OID}
	old := s.plans[key]
	if old != nil && old.rules == rules && old.identity.Digest() == id.Digest() && old.unfit == unfit {
		return old
	}
	p := &plan{binding: b, rules: rules, identity: id, unfit: unfit, prepared: true, keyFilter: true, selection: fmt.Sprintf("%q", b.Select)}
	if old != nil {
		p.told = old.told
	}
	if p.problem = p.check(); p.problem == "" {
		p.split()
	}
	if s.plans == nil || len(s.plans) >= maxTargets {
		s.plans = map[planKey]*plan{}
	}
	s.plans[key] = p
	return p
}

func (p *plan) check() string {
	rules := p.rules
	if rules.Denial != nil {
		return rules.Denial.Advice
	}
	if p.unfit {
		return fmt.Sprintf("scope needs whole old rows; run, also for each partition: ALTER TABLE %s REPLICA IDENTITY FULL;", rules.SQL())
	}
	names := slices.Clone(p.binding.Select)
	for _, term := range p.binding.terms {
		names = append(names, term.Column)
	}
	for _, name := range names {
		quoted := pgx.Identifier{name}.Sanitize()
		if i := rules.Column(name); i < 0 {
			return fmt.Sprintf("the table %s has no column %s; check the name and its letter case", rules.SQL(), quoted)
		} else if !rules.Columns[i].Granted {
			role := pgx.Identifier{rules.Role}.Sanitize()
			return fmt.Sprintf("the role %[1]s may not read the column %[2]s; run: GRANT SELECT (%[2]s) ON %[3]s TO %[1]s;", role, quoted, rules.SQL())
		}
	}
	return ""
}

// split sorts the terms into those for Go and those for Postgres.
func (p *plan) split() {
	for _, term := range p.binding.terms {
		i := p.rules.Column(term.Column)
		p.keyFilter = p.keyFilter && slices.Contains(p.rules.Key, i)
		column := &p.rules.Columns[i]
		if !exactInGo(&term, column) {
			if p.prepared = false; !slices.Contains(p.columns, i) {
				p.columns = append(p.columns, i)
			}
			continue
		}
		exact := exactTerm{Term: term, column: i}
		if term.Operator == "is" || !slices.ContainsFunc(term.Values, func(v string) bool { return !canonical(v, column.TypeOID) }) {
			exact.setValues(term.Values)
		} else {
			p.prepared = false
		}
		p.exact = append(p.exact, exact)
	}
}

// errand is a question that a plan needs answered before it can be used.
type errand struct {
	*policies.Question
	plan *plan
	term *filter.Term
	done func()
}

// preparePlans has Postgres check the filters' values and spell them its own
// way and, if selectors is set, say what each identity's policy compares with.
func (w *Worker) preparePlans(ctx context.Context, session *policies.Session, plans []*plan, selectors bool) error {
	var errands []errand
	for _, p := range plans {
		if p.fault = nil; p.problem == "" && !p.prepared {
			more, err := w.filterErrands(ctx, session, p)
			if err != nil {
				return err
			}
			errands = append(errands, more...)
		}
		if selectors && p.problem == "" && !p.asked && p.rules.Enforced && len(p.rules.Selectors) > 0 && p.indexTerm() == nil {
			q := p.rules.Selects(p.identity)
			errands = append(errands, errand{Question: q, plan: p, done: func() { p.selected, p.selective = q.Answer, true }})
		}
	}
	questions := make([]*policies.Question, len(errands))
	for i, e := range errands {
		questions[i] = e.Question
	}
	if err := session.Ask(ctx, questions...); err != nil {
		return err
	}
	for _, e := range errands {
		switch {
		case e.Err == nil:
			e.done()
		case e.term == nil: // it goes unindexed, and the check of a row reports the error
		case policies.Passing(e.Err) && !errors.Is(e.Err, policies.ErrTimeout):
			e.plan.fault = e.Err
		case e.plan.problem == "":
			w.log.Info("Postgres rejects a filter", "table", e.plan.rules.SQL(), "error", e.Err)
			e.plan.problem = filterProblem(e.term, e.plan.rules, e.Err)
		}
	}
	for _, p := range plans {
		p.prepared, p.asked = p.fault == nil, p.asked || selectors && p.fault == nil
	}
	return nil
}

func (w *Worker) filterErrands(ctx context.Context, session *policies.Session, p *plan) (errands []errand, err error) {
	for i := range p.exact {
		term := &p.exact[i]
		if term.values != nil {
			continue
		}
		// No length: a value that is too long matches nothing rather than being cut.
		typeName, _, _ := strings.Cut(p.rules.Columns[term.column].Type, "(")
		values := policies.NewImages(1)
		for _, text := range term.Values {
			values.Add([]policies.Value{{Text: text}})
		}
		q := &policies.Question{Images: values, Unhurried: true, SQL: "SELECT pg_catalog.format('%s', v::" + typeName + ") FROM pg_catalog.unnest($1::pg_catalog.text[]) v"}
		errands = append(errands, errand{q, p, &term.Term, func() {
			texts := make([]string, len(q.Answer))
			for i, v := range q.Answer {
				texts[i] = v.Text
			}
			term.setValues(texts)
		}})
	}

	var conditions []string
	p.args = nil
	for i := range p.binding.terms {
		term := &p.binding.terms[i]
		index := p.rules.Column(term.Column)
		column := &p.rules.Columns[index]
		if exactInGo(term, column) {
			continue
		}
		t, err := w.types.get(ctx, session, column.TypeOID)
		if err != nil {
			return nil, err
		}
		parameter := func(args *[]string, offset int) func(string) string {
			return func(value string) string {
				*args = append(*args, value)
				if t.Opaque && !strings.Contains(term.Operator, "like") && !strings.Contains(term.Operator, "match") {
					return fmt.Sprintf("$%d::%s", offset+len(*args), column.Type) // a composite literal needs its type
				}
				return fmt.Sprintf("$%d", offset+len(*args))
			}
		}
		conditions = append(conditions, term.SQL(column.SQL(), parameter(&p.args, len(p.columns))))

		// A trial of this term alone. A pattern is only parsed when it meets a value.
		q := &policies.Question{Images: policies.NewImages(1)}
		if column.Exact && (column.TypeOID == pgtype.TextOID || column.TypeOID == pgtype.VarcharOID) {
			q.Images.Add([]policies.Value{{}})
		}
		q.SQL = p.rules.Select([]int{index}, 1, term.SQL(column.SQL(), parameter(&q.Args, 1)))
		errands = append(errands, errand{q, p, term, func() {}})
	}
	p.condition = strings.Join(conditions, " AND ")
	return errands, nil
}

func filterProblem(term *filter.Term, rules *policies.Rules, err error) string {
	column := rules.Columns[rules.Column(term.Column)]
	if errors.Is(err, policies.ErrTimeout) {
		return fmt.Sprintf("the filter on the column %s of %s ran longer than --check-timeout; simplify it", column.SQL(), rules.SQL())
	} else if strings.HasPrefix(policies.SQLState(err), "42") {
		return fmt.Sprintf("the operator %s does not apply to the column %s of %s, whose type is %s", term.Operator, column.SQL(), rules.SQL(), column.Type)
	}
	return fmt.Sprintf("the filter's value is not valid for %s on the column %s of %s, whose type is %s", term.Operator, column.SQL(), rules.SQL(), column.Type)
}

// indexTerm returns a term that lists the values which a matching row can have.
func (p *plan) indexTerm() *exactTerm {
	for i := range p.exact {
		if t := &p.exact[i]; !t.Not && (t.Operator == "eq" || t.Operator == "in") {
			return t
		}
	}
	return nil
}
