package worker

import (
	"context"
	"slices"

	"pgrealtime/policies"
)

// watch is one binding of one member on one table.
type watch struct {
	member  *member
	binding *binding
	view    *view
	plan    *plan

	// The rest describes the batch in progress.
	rows     []*viewRow // those that may be for it, in order
	reader   *reader
	filtered map[*version]bool // those that passed the filter's part in Postgres
}

// view indexes the watches of one role on one table, so that a row leads to
// those who may want it without a look at the others.
type view struct {
	table lineageTable
	role  string
	rules *policies.Rules
	// full says whether the table logs whole old rows. It is only read if scoped
	// is set, because some watch needs it.
	full, scoped bool

	fresh   []*watch // not planned yet
	planned []*watch
	// gone counts the watches whose members have left. They are swept in bulk.
	gone int

	// A planned watch without a problem is in one of the next three.
	byFilter   valueIndex
	bySelector valueIndex
	unindexed  []*watch
	// selective lists those in bySelector, which is no help for a row that may
	// reach readers whom the policy does not admit.
	selective []*watch
}

// valueIndex finds watches by column, and then by the column's text.
type valueIndex map[int]map[string][]*watch

func (x valueIndex) add(column int, text string, w *watch) {
	if x[column] == nil {
		x[column] = map[string][]*watch{}
	}
	x[column][text] = append(x[column][text], w)
}

// forgetOne notes that a watch's member has left, and reports whether it was
// the last.
func (v *view) forgetOne() (empty bool) {
	v.gone++
	total := len(v.fresh) + len(v.planned)
	if v.gone == total {
		return true
	}
	if v.gone > total/2 {
		isGone := func(w *watch) bool { return w.member.gone }
		// The member that is leaving may have more watches here, which stay counted.
		v.fresh, v.planned = slices.DeleteFunc(v.fresh, isGone), slices.DeleteFunc(v.planned, isGone)
		v.gone -= total - len(v.fresh) - len(v.planned)
		v.reindex()
	}
	return false
}

func (v *view) reindex() {
	v.byFilter, v.bySelector, v.unindexed, v.selective = valueIndex{}, valueIndex{}, nil, nil
	for _, w := range v.planned {
		v.index(w)
	}
}

func (v *view) index(w *watch) {
	p := w.plan
	switch term := p.indexTerm(); {
	case p.problem != "":
	case term != nil:
		for text := range term.values {
			v.byFilter.add(term.column, text, w)
		}
	case p.selective:
		v.selective = append(v.selective, w)
		for i, value := range p.selected {
			if !value.Null {
				v.bySelector.add(v.rules.Selectors[i].Column, value.Text, w)
			}
		}
	default:
		v.unindexed = append(v.unindexed, w)
	}
}

// refresh reads the table's rules as they are now, and plans the watches that
// need it.
func (v *view) refresh(ctx context.Context, c *court) error {
	session := c.session
	rules, err := session.Describe(ctx, v.table.oid, v.role)
	if err != nil {
		return err
	}
	full := v.full
	if v.scoped = v.scoped || slices.ContainsFunc(v.fresh, func(w *watch) bool { return w.binding.needsFull() }); v.scoped {
		if err := session.Catalog(ctx, "SELECT "+fullSQL, []any{v.table.oid}, []any{&full}, nil); err != nil {
			return err
		}
	}
	if rules != v.rules || full != v.full {
		v.rules, v.full, v.fresh, v.planned = rules, full, append(v.fresh, v.planned...), nil
		v.reindex()
	}
	var plans []*plan
	var unprepared []*watch
	for _, w := range v.fresh {
		if m := w.member; !m.gone {
			if w.plan = m.plan(w.binding, rules, m.identity, full); !w.plan.prepared {
				unprepared = append(unprepared, w)
			}
		}
	}
	c.ration(unprepared)
	for _, w := range v.fresh {
		if !w.member.gone && !w.member.held {
			plans = append(plans, w.plan)
		}
	}
	if err := c.worker.preparePlans(ctx, session, plans, true); err != nil {
		return err
	}
	fresh := v.fresh
	v.fresh = nil
	for _, w := range fresh {
		switch m := w.member; {
		case m.gone:
			v.gone--
		case m.held || w.plan.fault != nil:
			c.holdFilter(w, w.plan.fault)
			v.fresh = append(v.fresh, w)
		default:
			w.tell()
			v.planned = append(v.planned, w)
			v.index(w)
		}
	}
	return nil
}

// tell reports a problem that the subscriber has not heard of. A wildcard is
// not told of tables that its role cannot read.
func (w *watch) tell() {
	p := w.plan
	if p.problem != p.told && p.problem != "" && (p.rules.Denial == nil || !w.binding.wildcard()) {
		w.member.sink.Problem(p.problem)
	}
	p.told = p.problem
}

// warn tells the subscriber, once, that a change was withheld for want of facts.
func (w *watch) warn(text string) {
	if !w.plan.warned {
		w.plan.warned = true
		w.member.sink.Problem(text)
	}
}

func (w *watch) active() bool { return !w.member.gone && !w.member.held && w.plan.problem == "" }
