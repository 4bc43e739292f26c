package worker

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"slices"

	"pgrealtime/policies"
)

// hearing decides the rows of one view in one batch.
type hearing struct {
	*court
	view  *view
	rules *policies.Rules
	rows  []*viewRow
	// open are the rows that may reach readers whom the policy does not admit.
	open []*viewRow
	// images are the distinct values of the columns that the policy reads.
	images []image

	watches []*watch // those that may have rows
	readers []*reader
	byToken map[[sha256.Size]byte]*reader
}

type image struct {
	values []policies.Value
	rows   []*viewRow
}

// viewRow is a row as one view sees it.
type viewRow struct {
	*row
	event    int32
	layout   *layout
	new, old version // values is nil where there is none
	// keyToAll is set on a delete whose key goes to readers whom the policy does
	// not admit, because it cannot be tested or may have been undone with the row.
	keyToAll bool
	shapes   []shape
}

// version is the old or new state of a row.
type version struct {
	values []value
	layout *layout
	image  int // index into hearing.images, or -1 if the policy cannot be tested on it
}

// get returns the value of one of the table's columns.
func (v *version) get(column int) *value {
	if place := v.layout.places[column]; place >= 0 && v.values != nil {
		return &v.values[place]
	}
	return &value{}
}

func newHearing(c *court, v *view, sources []*source) *hearing {
	h := &hearing{court: c, view: v, rules: v.rules, byToken: map[[sha256.Size]byte]*reader{}}
	for _, s := range sources {
		l := newLayout(s, v)
		slab := make([]viewRow, len(s.rows))
		for i, r := range s.rows {
			slab[i] = viewRow{row: r, event: r.index, layout: l, new: version{r.after, l, -1}, old: version{r.before, l, -1}}
			h.rows = append(h.rows, &slab[i])
		}
	}
	if len(sources) > 1 {
		sortRows(h.rows)
	}
	if h.rules.Enforced {
		h.findImages()
	}
	return h
}

func sortRows(rows []*viewRow) {
	slices.SortFunc(rows, func(a, b *viewRow) int { return cmp.Compare(a.event, b.event) })
}

func (h *hearing) findImages() {
	read := &h.rules.Read
	known := map[string]int{}
	var values []policies.Value
	var key []byte
	find := func(r *viewRow, v *version) {
		var ok bool
		if values, ok = project(values[:0], v.values, r.layout.places, read.Columns); !ok || read.System {
			return
		}
		key = key[:0]
		for _, value := range values {
			if key = append(binary.AppendUvarint(key, uint64(len(value.Text))), value.Text...); value.Null {
				key = append(key, 0xff)
			}
			key = append(key, 0)
		}
		if v.image, ok = known[string(key)]; !ok {
			v.image, known[string(key)] = len(h.images), len(h.images)
			h.images = append(h.images, image{values: slices.Clone(values)})
		}
		h.images[v.image].rows = append(h.images[v.image].rows, r)
	}
	for _, r := range h.rows {
		deleted := r.new.values == nil
		if !deleted {
			find(r, &r.new)
		}
		if deleted || r.whole {
			find(r, &r.old)
		}
		r.keyToAll = deleted && !h.worker.config.StrictDeletes && (r.old.image < 0 || read.Tables)
		if r.keyToAll || !deleted && r.new.image < 0 {
			h.open = append(h.open, r)
		}
	}
}

// enlist makes a watch part of the batch.
func (h *hearing) enlist(w *watch) {
	m := w.member
	h.list(m)
	m.watches, h.watches = append(m.watches, w), append(h.watches, w)
	if w.reader = h.byToken[m.identity.Digest()]; w.reader == nil {
		w.reader = &reader{identity: m.identity, unrestricted: !h.rules.Enforced}
		h.byToken[m.identity.Digest()], h.readers = w.reader, append(h.readers, w.reader)
	}
	w.reader.watches = append(w.reader.watches, w)
}

// match gives the indexed watches their rows. The others may want any row.
func (h *hearing) match() {
	offer := func(watches []*watch, r *viewRow) {
		for _, w := range watches {
			if n := len(w.rows); n > 0 && w.rows[n-1] == r || !w.active() {
				continue
			}
			if w.reader == nil {
				h.enlist(w)
			}
			w.rows = append(w.rows, r)
		}
	}
	open := h.open
	for _, r := range h.rows {
		for _, index := range [...]valueIndex{h.view.byFilter, h.view.bySelector} {
			for column, byText := range index {
				for _, v := range [...]*value{r.new.get(column), r.old.get(column)} {
					if v.state == present {
						offer(byText[v.text], r)
					}
				}
			}
		}
		if len(open) > 0 && open[0] == r {
			offer(h.view.selective, r)
			open = open[1:]
		}
	}
	for _, w := range h.view.unindexed {
		if w.active() {
			h.enlist(w)
			w.reader.everything = true
		}
	}
}

// matchUnindexed gives the other watches the rows that their readers may see.
func (h *hearing) matchUnindexed() {
	for _, w := range h.view.unindexed {
		r := w.reader
		switch {
		case r == nil:
		case r.unrestricted || len(r.passed) > len(h.images)/2:
			w.rows = h.rows
		default:
			if r.rows == nil {
				r.rows = slices.Clone(h.open)
				for _, i := range r.passed {
					r.rows = append(r.rows, h.images[i].rows...)
				}
				sortRows(r.rows)
				r.rows = slices.Compact(r.rows)
			}
			w.rows = r.rows
		}
	}
}
