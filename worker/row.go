package worker

import (
	"context"
	"fmt"
	"slices"

	"pgrealtime/policies"
	"pgrealtime/worker/internal/pgjson"
)

// source is the changes of one relation within a batch.
type source struct {
	relation *relation
	lineage  *lineage
	rows     []*row
	// columns are the relation's, and then the generated ones that the WAL omits.
	columns []sourceColumn
	loaded  bool
}

type sourceColumn struct {
	name    string
	now     string // its name in the catalog, or empty if it has none
	typeOID uint32
	json    *pgjson.Type
}

// row is a change with its tuples decoded.
type row struct {
	index int32
	event *event
	// after and before follow the source's columns; either may be nil.
	after, before []value
	// whole is set if before is the old row rather than its replica identity.
	whole bool
}

// load decodes the rows and has Postgres add what the WAL does not say.
func (s *source) load(ctx context.Context, w *Worker, session *policies.Session, table *policies.Table) error {
	if s.loaded {
		return nil
	}
	names, err := s.relation.currentNames(ctx, session, table)
	if err != nil {
		return err
	}
	s.columns = nil
	for i, c := range s.relation.columns {
		s.columns = append(s.columns, sourceColumn{name: c.name, now: names[i], typeOID: c.typeOID})
	}
	// A publication with a column list leaves out generated columns on purpose.
	listed := slices.ContainsFunc(table.Columns, func(c policies.Column) bool { return c.Generator == "" && s.column(c.Name) < 0 })
	var generated []int
	for i, c := range table.Columns {
		if c.Generator != "" && !listed && s.column(c.Name) < 0 {
			s.columns, generated = append(s.columns, sourceColumn{name: c.Name, now: c.Name, typeOID: c.TypeOID}), append(generated, i)
		}
	}
	for i := range s.columns {
		if s.columns[i].json, err = w.types.get(ctx, session, s.columns[i].typeOID); err != nil {
			return err
		}
	}
	if err := s.decode(ctx, session); err != nil {
		return err
	}

	for _, i := range generated {
		c := &table.Columns[i]
		sql := fmt.Sprintf("CASE WHEN pg_catalog.num_nonnulls(%[1]s) = 1 THEN pg_catalog.format('%%s', (%[1]s)::%[2]s) END", c.Generator, c.Type)
		if err := s.compute(ctx, w, session, table, c, c.Inputs, sql, func(v *value, result policies.Value) {
			if *v = (value{text: result.Text, state: present}); result.Null {
				v.state = null
			}
		}); err != nil {
			return err
		}
	}
	for _, c := range s.columns {
		if i := table.Column(c.now); c.json.Opaque && i >= 0 && table.Columns[i].TypeOID == c.typeOID {
			column := &table.Columns[i]
			if err := s.compute(ctx, w, session, table, column, []int{i}, "pg_catalog.to_jsonb("+column.SQL()+")",
				func(v *value, result policies.Value) { v.json = result.Text }); err != nil {
				return err
			}
		}
	}
	s.loaded = true
	return nil
}

func (s *source) column(name string) int {
	return slices.IndexFunc(s.columns, func(c sourceColumn) bool { return c.now == name })
}

// places returns the index among the source's columns of each of the table's,
// or -1.
func (s *source) places(table *policies.Table) []int {
	places := make([]int, len(table.Columns))
	for i, c := range table.Columns {
		places[i] = s.column(c.Name)
	}
	return places
}

func (s *source) decode(ctx context.Context, session *policies.Session) error {
	// pgoutput marks an old tuple by the root's replica identity but fills it by
	// the partition's.
	partitionsFull := false
	if s.lineage.partitioned {
		if err := session.Catalog(ctx, "SELECT "+fullSQL, []any{s.relation.oid}, []any{&partitionsFull}, nil); err != nil {
			return err
		}
	}
	width := len(s.columns)
	var slab []value
	tuple := func(data string) (values []value, rest string, err error) {
		if len(slab) < width {
			slab = make([]value, width*min(2*len(s.rows), 256))
		}
		values, rest, err = parseTuple(slab[:0:width], data)
		if slab = slab[width:]; err != nil || len(values) != len(s.relation.columns) {
			return nil, "", errTruncated
		}
		return values[:width], rest, nil
	}
	for _, r := range s.rows {
		data := r.event.tuples
		var err error
		if data != "" && data[0] != 'N' {
			r.whole = data[0] == 'O' && !s.lineage.partitioned || partitionsFull
			if r.before, data, err = tuple(data); err != nil {
				return err
			}
			for i := range r.before {
				if !r.whole && r.before[i].state == null { // outside the replica identity
					r.before[i].state = absent
				}
			}
		}
		if r.event.op == 'D' {
			continue
		}
		if r.after, _, err = tuple(data); err != nil {
			return err
		}
		for i := range min(len(r.before), len(s.relation.columns)) {
			if r.after[i].state == absent && r.before[i].state == present { // unchanged, and so not NULL
				r.after[i] = r.before[i]
			}
		}
	}
	return nil
}

// compute evaluates an expression over the inputs of each version that has them
// all, and gives set the results for the column.
func (s *source) compute(ctx context.Context, w *Worker, session *policies.Session, table *policies.Table,
	column *policies.Column, inputs []int, sql string, set func(*value, policies.Value),
) error {
	places, target := s.places(table), s.column(column.Name)
	images := policies.NewImages(len(inputs))
	var versions [][]value
	var image []policies.Value
	for _, r := range s.rows {
		for _, values := range [...][]value{r.after, r.before} {
			var known bool
			if image, known = project(image[:0], values, places, inputs); known && values != nil {
				images.Add(image)
				versions = append(versions, values)
			}
		}
	}
	if len(versions) == 0 {
		return nil
	}
	q := &policies.Question{
		SQL:    "SELECT " + sql + " FROM " + table.From(inputs, len(versions)) + " ORDER BY " + policies.Ordinal,
		Images: images, Unhurried: true,
	}
	if err := session.Ask(ctx, q); err != nil {
		return err
	} else if policies.Passing(q.Err) {
		return q.Err
	} else if q.Err != nil {
		w.warn("cannot compute the column "+column.SQL()+" of changed rows; it is left out or sent as text", table.SQL(), q.Err)
		return nil
	}
	for i, values := range versions {
		set(&values[target], q.Answer[min(i, len(q.Answer)-1)]) // without inputs there is one answer for all
	}
	return nil
}

// project appends a version's values of some of the table's columns, and
// reports whether it has them all.
func project(image []policies.Value, values []value, places, columns []int) (_ []policies.Value, known bool) {
	for _, column := range columns {
		place := places[column]
		if place < 0 || values == nil || values[place].state == absent {
			return image, false
		}
		image = append(image, policies.Value{Text: values[place].text, Null: values[place].state == null})
	}
	return image, true
}
