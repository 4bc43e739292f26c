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
			w.member.trouble = trouble{filterSlow: w.member.trouble.filterSlow, manyFilters: w.member.trouble.manyFilters}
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
