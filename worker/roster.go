package worker

import "pgrealtime/policies"

// maxTargets bounds the tables for which a lane keeps an index.
const maxTargets = 4096

// member is a subscription while it is in one lane with one identity.
type member struct {
	*Subscription
	identity *policies.Identity
	slot     int // its index in the roster's list for its topic
	gone     bool
	views    []*view   // those that hold a watch of its, once per watch
	dropped  *relation // the last dropped table that it was told of

	// The rest describes the batch in progress.
	listed  bool
	watches []*watch
	held    bool
	group   any // members with equal groups are held back by the same thing
	fault   error
}

// patient reports whether the member's checks need a patient session.
func (m *member) patient() bool {
	return len(m.bindings) > 0 && (m.trouble.filterSlow || m.worker.judge.Slow(m.identity))
}

// slow reports whether the member would hold up the live lane.
func (m *member) slow() bool { return m.trouble.manyFilters || m.patient() }

func (m *member) watchesPartitions() bool {
	for _, p := range m.plans {
		if p.rules.Partitioned {
			return true
		}
	}
	return false
}

// roster indexes the members of a lane by topic and by table.
type roster struct {
	members map[*Subscription]*member
	topics  map[Topic][]*member
	// targets has the tables that have changed so far, with a view for each role
	// that listens.
	targets map[lineageTable]map[string]*view
}

func newRoster() roster {
	return roster{members: map[*Subscription]*member{}, topics: map[Topic][]*member{}, targets: map[lineageTable]map[string]*view{}}
}

func (r *roster) add(s *Subscription) {
	m := &member{Subscription: s, identity: s.identity.Load(), slot: len(r.topics[s.topic])}
	r.members[s] = m
	r.topics[s.topic] = append(r.topics[s.topic], m)
	if len(s.bindings) > 0 {
		for table, views := range r.targets {
			enlist(m, table, views)
		}
	}
}

func (r *roster) remove(s *Subscription) {
	m := r.members[s]
	if m == nil {
		return
	}
	delete(r.members, s)
	list := r.topics[s.topic]
	last := len(list) - 1
	list[last].slot = m.slot
	list[m.slot] = list[last]
	list[last] = nil
	if r.topics[s.topic] = list[:last]; last == 0 {
		delete(r.topics, s.topic)
	}
	m.gone = true
	for _, v := range m.views {
		if v.forgetOne() {
			delete(r.targets[v.table], v.role)
		}
	}
}

// views returns, by role, the watches of a table.
func (r *roster) views(table lineageTable) map[string]*view {
	views, known := r.targets[table]
	if known {
		return views
	}
	if len(r.targets) >= maxTargets {
		clear(r.targets)
		for _, m := range r.members {
			m.views = nil
		}
	}
	views = map[string]*view{}
	r.targets[table] = views
	for _, m := range r.members {
		enlist(m, table, views)
	}
	return views
}

func enlist(m *member, table lineageTable, views map[string]*view) {
	for i := range m.bindings {
		if !m.bindings[i].covers(table) {
			continue
		}
		v := views[m.identity.Role]
		if v == nil {
			v = &view{table: table, role: m.identity.Role}
			views[v.role] = v
		}
		v.fresh = append(v.fresh, &watch{member: m, binding: &m.bindings[i], view: v})
		m.views = append(m.views, v)
	}
}
