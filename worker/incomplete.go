package worker

import (
	"context"
	"slices"

	"pgrealtime/policies"
)

// unjudged explains why a change is withheld; what is "a policy" or "the filter".
func unjudged(what string, rules *policies.Rules) string {
	return "changes are withheld because the WAL lacks a column that " + what + " reads (a large unchanged value, a system column, or a column that is new or renamed); " +
		"for large values run: ALTER TABLE " + rules.SQL() + " REPLICA IDENTITY FULL;"
}

// storedGroup is versions that lack the same columns.
type storedGroup struct {
	columns  []int
	versions []*version
	images   *policies.Images
	xids     []uint32
}

// askStored judges the new versions that lack a column which the policy reads.
// Taking that column for NULL could admit the wrong reader, so the stored row
// stands in where it is provably the same version.
func (h *hearing) askStored(ctx context.Context) error {
	incomplete := slices.DeleteFunc(slices.Clone(h.open), func(r *viewRow) bool { return r.new.values == nil })
	proven := map[*version]bool{}
	for _, g := range h.storedGroups(incomplete) {
		// The login's answer tells a row that is hidden from one that has changed.
		login := h.rules.SeesStored(g.columns, g.images, g.xids)
		questions := make([]*policies.Question, len(h.readers))
		for i, r := range h.readers {
			questions[i] = new(*login)
			questions[i].Identity = r.identity
		}
		if err := h.session.Ask(ctx, append(questions, login)...); err != nil {
			return err
		}
		for _, passed := range login.Passed() {
			proven[g.versions[passed]] = true
		}
		for i, q := range questions {
			r := h.readers[i]
			if policies.Passing(q.Err) {
				h.postpone(r, q.Err)
			} else if q.Err != nil {
				h.tellFailure(r, q.Err)
			}
			for _, passed := range q.Passed() {
				if r.stored == nil {
					r.stored = map[*version]bool{}
				}
				r.stored[g.versions[passed]], proven[g.versions[passed]] = true, true
			}
		}
	}
	if lost := slices.DeleteFunc(incomplete, func(r *viewRow) bool { return proven[&r.new] }); len(lost) > 0 {
		text, last := unjudged("a policy", h.rules), lost[len(lost)-1].row.event
		h.worker.metrics.unknown.Add(float64(len(lost)))
		h.worker.warn(text, h.rules.SQL(), nil)
		for _, w := range h.watches {
			if w.member.at.before(last.at) {
				w.warn(text)
			}
		}
	}
	return nil
}

func (h *hearing) storedGroups(rows []*viewRow) (groups []*storedGroup) {
	for _, r := range rows {
		var columns []int
		for i := range h.rules.Columns {
			if r.new.get(i).state != absent {
				columns = append(columns, i)
			}
		}
		// The proof needs the key, and xmin, which only a grant on the table covers.
		if len(h.rules.Key) == 0 || !h.rules.WholeTable || slices.ContainsFunc(h.rules.Key, func(i int) bool { return !slices.Contains(columns, i) }) {
			continue
		}
		i := slices.IndexFunc(groups, func(g *storedGroup) bool { return slices.Equal(g.columns, columns) })
		if i < 0 {
			i, groups = len(groups), append(groups, &storedGroup{columns: columns, images: policies.NewImages(len(columns))})
		}
		g := groups[i]
		image, _ := project(nil, r.new.values, r.layout.places, columns)
		g.images.Add(image)
		g.versions, g.xids = append(g.versions, &r.new), append(g.xids, r.row.event.txn.xid)
	}
	return groups
}
