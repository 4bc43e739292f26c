package worker

import (
	"context"
	"errors"
	"slices"

	"pgrealtime/policies"
)

// judge finds, for each watch, the rows that it may want and which of their
// versions its reader may see. Whoever cannot be judged now is held back.
func (b *batch) judge(ctx context.Context) {
	var sources []*source
	byRelation := map[*relation]*source{}
	slab := make([]row, len(b.events))
	for i, e := range b.events {
		if e.relation == nil {
			continue
		}
		s := byRelation[e.relation]
		if s == nil {
			s = &source{relation: e.relation}
			byRelation[e.relation], sources = s, append(sources, s)
		}
		slab[i] = row{index: int32(i), event: e}
		s.rows = append(s.rows, &slab[i])
	}

	c := &court{batch: b, worker: b.lane.worker}
	defer c.close()
	if err := c.judge(ctx, sources); err != nil {
		if ctx.Err() == nil {
			c.worker.warn("row changes wait for the database", "", err)
		}
		for _, m := range b.lane.roster.members {
			b.hold(m, b.lane.at, b, err)
		}
	}
}

// court is the database's part in a batch. It takes a connection only if
// somebody listens to a table that changed.
type court struct {
	*batch
	worker  *Worker
	session *policies.Session
}

func (c *court) open(ctx context.Context) (err error) {
	if c.session != nil {
		return nil
	}
	class, user := policies.Shared, ""
	if !c.lane.live {
		patient := true
		for _, m := range c.lane.roster.members {
			if user = m.identity.User(); m.trouble.filterSlow {
				user = filterUser(m.identity)
			}
			patient = patient && m.patient()
		}
		if class = policies.Routine; patient {
			class = policies.Patient
		}
	}
	if c.session, err = c.worker.judge.Open(ctx, class, user); err != nil {
		return err
	}
	return c.worker.awaitVisible(ctx, sessionQuery(c.session), c.events)
}

func (c *court) close() {
	if c.session != nil {
		c.session.Close()
	}
}

func (c *court) judge(ctx context.Context, sources []*source) error {
	var views []*view
	byView := map[*view][]*source{}
	for _, s := range sources {
		if s.lineage = s.relation.lineage.Load(); s.lineage == nil {
			err := c.open(ctx)
			if err == nil {
				s.lineage, err = s.relation.readLineage(ctx, c.session)
			}
			if err != nil {
				return err
			}
		}
		if s.lineage.dropped && s.relation.name.schema != "realtime" { // it may have been a partition of anything
			for _, m := range c.lane.roster.members {
				if m.watchesPartitions() {
					c.tellDropped(m, s)
				}
			}
		}
		for _, table := range s.lineage.tables {
			for _, v := range c.lane.roster.views(table) {
				if byView[v] == nil {
					views = append(views, v)
				}
				byView[v] = append(byView[v], s)
			}
		}
	}
	for _, v := range views {
		if err := c.open(ctx); err != nil {
			return err
		}
		switch err := c.judgeView(ctx, v, byView[v]); {
		case errors.Is(err, policies.ErrNoTable):
			for _, w := range slices.Concat(v.fresh, v.planned) {
				c.tellDropped(w.member, byView[v][0])
			}
		case err != nil:
			if ctx.Err() == nil {
				c.worker.warn("row changes wait for the database", v.table.name.sql(), err)
			}
			for _, w := range slices.Concat(v.fresh, v.planned) {
				if !w.member.gone {
					c.hold(w.member, c.lane.at, v, err)
				}
			}
		}
	}
	return nil
}

func (c *court) judgeView(ctx context.Context, v *view, sources []*source) error {
	if err := v.refresh(ctx, c); err != nil {
		return err
	}
	if v.rules.Denial != nil || v.rules.Enforced && !v.rules.Read.Exists {
		return nil
	}
	for _, s := range sources {
		if err := s.load(ctx, c.worker, c.session, &v.rules.Table); err != nil {
			return err
		}
	}
	h := newHearing(c, v, sources)
	h.match()
	if err := h.askPolicies(ctx); err != nil {
		return err
	}
	h.matchUnindexed()
	return h.askFilters(ctx)
}

// tellDropped reports changes whose table, and with it its policies, is gone.
// It does not name the table, which the member may never have been able to read.
func (c *court) tellDropped(m *member, s *source) {
	c.worker.warn("changes are withheld because their table, and with it its policies, has been dropped", s.relation.name.sql(), nil)
	if last := s.rows[len(s.rows)-1].event; !m.gone && m.at.before(last.at) && m.dropped != s.relation {
		m.dropped = s.relation
		m.sink.Problem("a table or partition was dropped before its last changes were delivered, so they are withheld; read the current state from the database")
	}
}
