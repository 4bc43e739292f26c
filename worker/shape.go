package worker

import (
	"slices"

	"pgrealtime/worker/internal/pgjson"
)

const (
	// smallValueBytes is the most that a value of an oversized row may have.
	smallValueBytes = 64
	errorTooLarge   = "Error 413: Payload Too Large"
)

var operations = [...]string{'I': "INSERT", 'U': "UPDATE", 'D': "DELETE"}

// layout relates the columns of a source to those of a view's table.
type layout struct {
	source *source
	view   *view
	places []int // by column of the table, its index in the source or -1
	key    []int // the granted columns of the key, as indexes into the source
	keys   []string
	// selections has, by plan.selection, the columns to send.
	selections map[string]*selection
}

type selection struct {
	columns []int  // indexes into the source
	json    []byte // Change.Columns
}

func newLayout(s *source, v *view) *layout {
	l := &layout{source: s, view: v, places: s.places(&v.rules.Table), selections: map[string]*selection{}}
	for _, i := range v.rules.Key {
		if c := v.rules.Columns[i]; c.Granted && l.places[i] >= 0 {
			l.key, l.keys = append(l.key, l.places[i]), append(l.keys, s.columns[l.places[i]].name)
		}
	}
	return l
}

func (l *layout) selection(p *plan) *selection {
	if s := l.selections[p.selection]; s != nil {
		return s
	}
	s, rules := &selection{json: []byte{'['}}, l.view.rules
	for place, c := range l.source.columns {
		// A column that has been dropped since has no grant of its own.
		i := rules.Column(c.now)
		granted := i >= 0 && rules.Columns[i].Granted || i < 0 && rules.WholeTable
		if !granted || len(p.binding.Select) > 0 && !slices.Contains(p.binding.Select, c.now) && !slices.Contains(l.key, place) {
			continue
		}
		if s.columns = append(s.columns, place); len(s.columns) > 1 {
			s.json = append(s.json, ',')
		}
		s.json = pgjson.AppendString(append(s.json, `{"name":`...), c.name)
		s.json = append(pgjson.AppendString(append(s.json, `,"type":`...), c.json.Name), '}')
	}
	s.json = append(s.json, ']')
	l.selections[p.selection] = s
	return s
}

// form is what a subscriber learns of a row.
type form struct {
	record    bool // the new version
	wholeOld  bool // the old version, rather than its key
	scoped    bool
	selection *selection
}

type shape struct {
	form
	change *Change
}

// shape returns the row as the watch is to receive it, or nil.
func (b *batch) shape(w *watch, r *viewRow) *Change {
	if w.plan.problem != "" {
		return nil
	}
	op, binding := r.row.event.op, w.binding
	wants := func(event string) bool { return binding.Event == All || binding.Event == event }
	seesOld := r.old.values != nil && (r.whole || op == 'D') && w.reader.sees(&r.old)
	f := form{wholeOld: seesOld && r.whole, scoped: binding.Scope != ""}

	switch {
	case op != 'D' && w.reader.sees(&r.new) && w.matches(&r.new):
		if f.record = true; !wants(operations[op]) || binding.Scope == "out" {
			return nil
		}
	case op != 'D' && w.reader.sees(&r.new) && w.plan.lacks(&r.new) && wants(operations[op]):
		w.warn(unjudged("the filter", r.layout.view.rules))
		return nil
	case op == 'I' || binding.Scope == "in":
		return nil
	case op == 'U':
		if !f.scoped || !f.wholeOld || !w.matches(&r.old) || !wants("UPDATE") && !wants("DELETE") {
			return nil
		}
	case !wants("DELETE") || !seesOld && !r.keyToAll || !f.wholeOld && !w.plan.keyFilter || !w.matches(&r.old):
		return nil
	}

	f.selection = r.layout.selection(w.plan)
	for _, s := range r.shapes {
		if s.form == f {
			return s.change
		}
	}
	change := b.encode(r, f)
	r.shapes = append(r.shapes, shape{f, change})
	return change
}

func (b *batch) encode(r *viewRow, f form) *Change {
	e, l := r.row.event, r.layout
	c := &Change{
		Schema: l.view.table.name.schema, Table: l.view.table.name.table,
		Operation: operations[e.op], Type: operations[e.op], Committed: e.txn.committed, Cursor: b.state.cursor(e),
		Columns: f.selection.json, WholeOld: f.wholeOld, Key: l.keys, Volatile: e.volatile,
	}
	if !f.record {
		c.Type = "DELETE"
	}
	if f.scoped {
		if c.Scope = "out"; f.record {
			c.Scope = "in"
		}
	}
	object := func(values []value, columns []int) []byte {
		json, cut := l.object(values, columns, b.lane.worker.config.MaxRowBytes)
		if cut {
			c.Errors = []string{errorTooLarge}
		}
		return json
	}
	if f.record {
		c.Record = object(r.after, f.selection.columns)
	}
	switch {
	case f.wholeOld:
		c.OldRecord = object(r.before, f.selection.columns)
	case e.op == 'D', e.op == 'U' && r.before != nil && !slices.ContainsFunc(l.key, func(i int) bool { return r.before[i].state == absent }):
		c.OldRecord = object(r.before, l.key)
	case e.op == 'U': // the WAL has the old key only if it changed
		c.OldRecord = object(r.after, l.key)
	}
	return c
}

// object returns some columns of a version as JSON. If they exceed the limit,
// it leaves out the large values and says so.
func (l *layout) object(values []value, columns []int, limit int) (json []byte, cut bool) {
	size, overhead := 0, 2
	for _, i := range columns {
		size += len(values[i].text)
		overhead += len(l.source.columns[i].name) + 10
	}
	if cut = size > limit; cut {
		size = 0
	}
	json = append(make([]byte, 0, size+overhead), '{')
	for _, i := range columns {
		v, c := &values[i], &l.source.columns[i]
		if v.state == absent || cut && len(v.text) > smallValueBytes {
			continue
		}
		if len(json) > 1 {
			json = append(json, ',')
		}
		json = append(pgjson.AppendString(json, c.name), ':')
		switch {
		case v.state == null:
			json = append(json, "null"...)
		case v.json != "":
			json = append(json, v.json...)
		default:
			json = c.json.Append(json, v.text)
		}
	}
	return append(json, '}'), cut
}
