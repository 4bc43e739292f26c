package worker

import (
	"context"
	"slices"

	"pgrealtime/policies"
)

// The WAL names a row's columns as they were when it was written, while grants
// and policies are read from the catalog as it is now. A name that has moved to
// another column since must not lend the old values that column's grant.

// columnsNow is the relation's own table as the catalog has it.
type columnsNow struct {
	// slots are the columns in order, with a nameless one for each that was
	// dropped. Generated ones that the WAL omits are left out.
	slots []walColumn
	// listed is set if a publication lists columns, so that any may be missing.
	listed bool
}

// currentNames returns today's name for each of the relation's columns, or ""
// where that is not certain.
func (r *relation) currentNames(ctx context.Context, session *policies.Session, table *policies.Table) ([]string, error) {
	var names []string
	for _, c := range table.Columns {
		if c.Generator == "" || r.column(c.Name) >= 0 {
			names = append(names, c.Name)
		}
	}
	if n := len(r.columns); n <= len(names) && slices.EqualFunc(r.columns, names[:n], func(c walColumn, name string) bool { return c.name == name }) {
		return names[:n], nil
	}

	var now columnsNow
	var c walColumn
	var generated bool
	err := session.Catalog(ctx, `SELECT CASE WHEN attisdropped THEN '' ELSE attname::text END, atttypid, attgenerated <> '',
			EXISTS (SELECT FROM pg_catalog.pg_publication_rel WHERE prrelid = attrelid AND prattrs IS NOT NULL)
		FROM pg_catalog.pg_attribute WHERE attrelid = $1::oid AND attnum > 0 ORDER BY attnum`,
		[]any{r.oid}, []any{&c.name, &c.typeOID, &generated, &now.listed}, func() error {
			if !generated || r.column(c.name) >= 0 {
				now.slots = append(now.slots, c)
			}
			return nil
		})
	return now.relate(r.columns), err
}

func named(name string) func(walColumn) bool { return func(c walColumn) bool { return c.name == name } }

func (now *columnsNow) relate(then []walColumn) []string {
	live := slices.DeleteFunc(slices.Clone(now.slots), named(""))
	names, places := make([]string, len(then)), make([]int, len(then))
	for i, c := range then {
		places[i] = slices.IndexFunc(live, named(c.name))
	}
	intact := !slices.Contains(places, -1) && slices.IsSorted(places)
	for i, c := range then {
		switch slot, certain := now.slot(i, len(then)); {
		case now.listed && intact, !certain && places[i] == i:
			names[i] = c.name
		case !certain:
		case slot.name == c.name, places[i] < 0 && slot.typeOID == c.typeOID && !slices.ContainsFunc(then, named(slot.name)):
			names[i] = slot.name
		}
	}
	return names
}

// slot returns what has become of column i of count, if only one slot can be
// it. Columns keep their order, and new ones come last, but the catalog does not
// say whether a column was dropped before the write or after.
func (now *columnsNow) slot(i, count int) (slot walColumn, certain bool) {
	candidates, liveBefore := 0, 0
	for j, c := range now.slots {
		if liveBefore <= i && i <= j && count-i <= len(now.slots)-j {
			slot, candidates = c, candidates+1
		}
		if c.name != "" {
			liveBefore++
		}
	}
	return slot, candidates == 1 && !now.listed
}
