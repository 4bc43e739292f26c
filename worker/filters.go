package worker

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"pgrealtime/policies"
)

// liveFilters is how many distinct filters of one user Postgres runs for a table
// in the live lane. They share one quick time-out.
const liveFilters = 8

// filterUser is who waits for a slow filter: not the same user's policies.
func filterUser(id *policies.Identity) string { return "filter " + id.User() }

// filterKey is equal for watches whose filters get the same answer.
type filterKey struct {
	identity [32]byte
	filter   string
}

func (w *watch) filterKey() filterKey { return filterKey{w.member.identity.Digest(), w.binding.Filter} }

// ration moves users with too many filters for Postgres out of the live lane,
// for good, and returns how many each user has.
func (c *court) ration(watches []*watch) map[string]int {
	if !c.lane.live || len(watches) == 0 {
		return nil
	}
	counts, seen := map[string]int{}, map[filterKey]bool{}
	for _, w := range watches {
		if key := w.filterKey(); !seen[key] {
			seen[key] = true
			counts[w.member.identity.User()]++
		}
	}
	for _, w := range watches {
		if user := w.member.identity.User(); counts[user] > liveFilters {
			w.member.trouble.manyFilters = true
			c.hold(w.member, c.lane.at, user, nil)
		}
	}
	return counts
}

// holdFilter has a watch's member asked again after a passing fault of its filter.
func (c *court) holdFilter(w *watch, err error) {
	if m := w.member; errors.Is(err, policies.ErrSlow) {
		m.trouble.filterSlow = true
		c.hold(m, c.lane.at, m, nil)
	} else {
		c.hold(m, c.lane.at, w.view, err)
	}
}

// filterTrial is one filter on the versions that its reader may see.
type filterTrial struct {
	question *policies.Question
	versions []*version
	watches  []*watch
}

// askFilters has Postgres run what Go cannot decide of each filter.
func (h *hearing) askFilters(ctx context.Context) error {
	watches := slices.DeleteFunc(slices.Clone(h.watches), func(w *watch) bool { return w.plan.condition == "" || !w.active() })
	counts := h.ration(watches)
	alike := map[filterKey][]*watch{}
	for _, w := range watches {
		if w.active() {
			alike[w.filterKey()] = append(alike[w.filterKey()], w)
		}
	}

	var trials []filterTrial
	var questions []*policies.Question
	size, left := 0, len(alike)
	for _, watches := range alike {
		if t := h.filterTrial(watches); t.question != nil {
			t.question.Share = counts[watches[0].member.identity.User()]
			trials, questions, size = append(trials, t), append(questions, t.question), size+t.question.Images.Size()
		}
		if left--; left > 0 && size < maxBatchBytes {
			continue
		}
		if err := h.session.Ask(ctx, questions...); err != nil {
			return err
		}
		for _, t := range trials {
			h.applyFilter(t)
		}
		trials, questions, size = nil, nil, 0
	}
	return nil
}

func (h *hearing) filterTrial(watches []*watch) filterTrial {
	t, w := filterTrial{watches: watches}, watches[0]
	p := w.plan
	images := policies.NewImages(len(p.columns))
	var image []policies.Value
	for _, r := range w.rows {
		for _, v := range [...]*version{&r.new, &r.old} {
			if v.values == nil || !w.reader.sees(v) && (!r.keyToAll || !p.keyFilter) || !p.matchesExact(v) {
				continue
			}
			var known bool
			if image, known = project(image[:0], v.values, r.layout.places, p.columns); known {
				images.Add(image)
				t.versions = append(t.versions, v)
			}
		}
	}
	if len(t.versions) > 0 {
		t.question = &policies.Question{SQL: h.rules.Select(p.columns, len(t.versions), p.condition), Images: images, Args: p.args}
	}
	return t
}

func (h *hearing) applyFilter(t filterTrial) {
	q, passed := t.question, map[*version]bool{}
	for _, i := range q.Passed() {
		passed[t.versions[i]] = true
	}
	for _, w := range t.watches {
		switch m := w.member; {
		case q.Err == nil:
			w.filtered, m.trouble.filterSlow = passed, m.trouble.filterSlow && q.Slow
		case policies.Passing(q.Err) && !errors.Is(q.Err, policies.ErrTimeout):
			h.holdFilter(w, q.Err)
		default:
			h.worker.warn("a subscriber's filter failed, and its binding is stopped", h.rules.SQL(), q.Err)
			m.trouble.filterSlow = false
			w.plan.problem = fmt.Sprintf("the filter on %s failed or ran longer than --check-timeout, so this binding is stopped; simplify it and join again", h.rules.SQL())
			w.tell()
		}
	}
}

func (p *plan) matchesExact(v *version) bool {
	for i := range p.exact {
		if value := v.get(p.exact[i].column); value.state == absent || !p.exact[i].holds(value) {
			return false
		}
	}
	return true
}

// lacks reports whether the version is without a column that the filter reads.
func (p *plan) lacks(v *version) bool {
	return slices.ContainsFunc(p.columns, func(column int) bool { return v.get(column).state == absent }) ||
		slices.ContainsFunc(p.exact, func(t exactTerm) bool { return v.get(t.column).state == absent })
}

func (w *watch) matches(v *version) bool {
	return w.plan.matchesExact(v) && (w.plan.condition == "" || w.filtered[v])
}
