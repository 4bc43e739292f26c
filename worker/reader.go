package worker

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"pgrealtime/policies"
)

// maxBisections bounds the search for the rows on which a policy raises.
const maxBisections = 64

// reader is one distinct identity in a hearing.
type reader struct {
	identity     *policies.Identity
	watches      []*watch
	unrestricted bool // row-level security does not apply
	everything   bool // some watch may want any row

	passed []int             // the images that the policy admits, in order
	stored map[*version]bool // the versions that it admits as stored rows
	rows   []*viewRow
}

func (r *reader) sees(v *version) bool {
	if r.unrestricted {
		return v.values != nil
	}
	if v.image < 0 {
		return r.stored[v]
	}
	_, found := slices.BinarySearch(r.passed, v.image)
	return found
}

// wanted returns the images that the reader's watches need a verdict on.
func (r *reader) wanted() []int {
	var images []int
	for _, w := range r.watches {
		for _, row := range w.rows {
			for _, image := range [...]int{row.new.image, row.old.image} {
				if image >= 0 {
					images = append(images, image)
				}
			}
		}
	}
	slices.Sort(images)
	return slices.Compact(images)
}

func (h *hearing) encode(indexes []int) *policies.Images {
	images := policies.NewImages(len(h.rules.Read.Columns))
	for _, i := range indexes {
		images.Add(h.images[i].values)
	}
	return images
}

// askPolicies asks once for each reader about the images that it needs.
func (h *hearing) askPolicies(ctx context.Context) error {
	if !h.rules.Enforced || len(h.readers) == 0 {
		return nil
	}
	all := make([]int, len(h.images))
	for i := range all {
		all[i] = i
	}
	var allImages *policies.Images

	var readers []*reader
	var questions []*policies.Question
	var asked [][]int
	for _, r := range h.readers {
		indexes := all
		if !r.everything {
			indexes = r.wanted()
		}
		var images *policies.Images
		switch {
		case len(indexes) == 0:
			continue
		case len(indexes) <= len(all)/2:
			images = h.encode(indexes)
		default:
			if allImages == nil {
				allImages = h.encode(all)
			}
			indexes, images = all, allImages
		}
		readers, questions, asked = append(readers, r), append(questions, h.rules.Sees(r.identity, images)), append(asked, indexes)
	}
	if err := h.session.Ask(ctx, questions...); err != nil {
		return err
	}
	for i, q := range questions {
		if err := h.applyVerdict(ctx, readers[i], q, asked[i]); err != nil {
			return err
		}
		slices.Sort(readers[i].passed)
	}
	return h.askStored(ctx)
}

func (r *reader) admit(q *policies.Question, asked []int) {
	for _, i := range q.Passed() {
		r.passed = append(r.passed, asked[i])
	}
}

func (h *hearing) applyVerdict(ctx context.Context, r *reader, q *policies.Question, asked []int) error {
	switch {
	case q.Err == nil:
		r.admit(q, asked)
		for _, w := range r.watches {
			w.member.trouble = trouble{filterSlow: w.member.trouble.filterSlow}
		}
	case policies.Passing(q.Err):
		h.postpone(r, q.Err)
	case h.lane.live: // the search for the failing rows must not delay the others
		for _, w := range r.watches {
			w.member.trouble.policyFails = true
			h.hold(w.member, h.lane.at, r, nil)
		}
	default:
		h.tellFailure(r, q.Err)
		return h.bisect(ctx, r, asked)
	}
	return nil
}

// postpone holds a reader's members back, to be asked again from where they are.
func (h *hearing) postpone(r *reader, err error) {
	for _, w := range r.watches {
		m := w.member
		switch {
		case errors.Is(err, policies.ErrSlow):
			h.hold(m, h.lane.at, r, nil)
		case errors.Is(err, policies.ErrTimeout):
			if h.hold(m, h.lane.at, r, err); !m.trouble.toldSlow {
				m.trouble.toldSlow = true
				h.worker.warn("a policy ran longer than --check-timeout for a subscriber, whose changes wait", h.rules.SQL(), nil)
				m.sink.Problem(fmt.Sprintf("a policy on %s ran longer than --check-timeout for this token; its changes wait until the policy answers in time", h.rules.SQL()))
			}
		default:
			h.hold(m, h.lane.at, h.view, err)
		}
	}
}

func (h *hearing) tellFailure(r *reader, err error) {
	h.worker.warn("a policy raised an error for a subscriber, who does not get those rows", h.rules.SQL(), err)
	for _, w := range r.watches {
		if m := w.member; !m.trouble.toldFailing {
			m.trouble.toldFailing, m.trouble.policyFails = true, true
			m.sink.Problem(fmt.Sprintf("a policy on %s raised an error for this token, so changes are withheld; see the server's log, or run pgrealtime check", h.rules.SQL()))
		}
	}
}

// bisect admits what it can of images on some of which the policy raises.
func (h *hearing) bisect(ctx context.Context, r *reader, failed []int) error {
	for queue, budget := [][]int{failed}, maxBisections; len(queue) > 0 && budget > 0; queue = queue[1:] {
		indexes := queue[0]
		if len(indexes) == 1 {
			continue
		}
		for _, half := range [...][]int{indexes[:len(indexes)/2], indexes[len(indexes)/2:]} {
			budget--
			q := h.rules.Sees(r.identity, h.encode(half))
			switch err := h.session.Ask(ctx, q); {
			case err != nil:
				return err
			case q.Err == nil:
				r.admit(q, half)
			case policies.Passing(q.Err):
				h.postpone(r, q.Err)
				return nil
			default:
				queue = append(queue, half)
			}
		}
	}
	return nil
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
	groups, unjudged := h.storedGroups()
	if unjudged == 0 {
		return nil
	}
	seen := map[*version]bool{}
	for _, g := range groups {
		questions := make([]*policies.Question, len(h.readers))
		template := h.rules.SeesStored(g.columns, g.images, g.xids)
		for i, r := range h.readers {
			questions[i] = new(*template)
			questions[i].Identity = r.identity
		}
		if err := h.session.Ask(ctx, questions...); err != nil {
			return err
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
				r.stored[g.versions[passed]], seen[g.versions[passed]] = true, true
			}
		}
	}
	if unjudged > len(seen) {
		h.worker.metrics.unknown.Add(float64(unjudged - len(seen)))
		h.worker.warn("changes are withheld: the WAL lacks a column that a policy reads (a large unchanged value, a system column or a new column), "+
			"and the stored row has changed since or admits no subscriber; for large values run: ALTER TABLE "+h.rules.SQL()+" REPLICA IDENTITY FULL;", h.rules.SQL(), nil)
	}
	return nil
}

func (h *hearing) storedGroups() (groups []*storedGroup, unjudged int) {
	for _, r := range h.open {
		if r.new.values == nil {
			continue
		}
		unjudged++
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
	return groups, unjudged
}
