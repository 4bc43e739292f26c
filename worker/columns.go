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
	names []string // in order, but for generated ones that the WAL omits
	types []uint32
	// sparse is set if a column's place in the WAL says nothing about its place
	// here: one was dropped at some time, or a publication lists columns.
	sparse bool
}

// currentNames returns today's name for each of the relation's columns, or ""
// where that is not certain.
func (r *relation) currentNames(ctx context.Context, session *policies.Session, table *policies.Table) ([]string, error) {
	var now columnsNow
	for _, c := range table.Columns {
		if c.Generator == "" || r.column(c.Name) >= 0 {
			now.names = append(now.names, c.Name)
		}
	}
	if n := len(r.columns); n <= len(now.names) && slices.EqualFunc(r.columns, now.names[:n], func(c walColumn, name string) bool { return c.name == name }) {
		return now.names[:n], nil
	}

	now = columnsNow{}
	var name string
	var typeOID uint32
	var generated, dropped, listed bool
	err := session.Catalog(ctx, `SELECT attname::text, atttypid, attgenerated <> '', attisdropped,
			EXISTS (SELECT FROM pg_catalog.pg_publication_rel WHERE prrelid = attrelid AND prattrs IS NOT NULL)
		FROM pg_catalog.pg_attribute WHERE attrelid = $1::oid AND attnum > 0 ORDER BY attnum`,
		[]any{r.oid}, []any{&name, &typeOID, &generated, &dropped, &listed}, func() error {
			if now.sparse = now.sparse || dropped || listed; !dropped && (!generated || r.column(name) >= 0) {
				now.names, now.types = append(now.names, name), append(now.types, typeOID)
			}
			return nil
		})
	return now.relate(r.columns), err
}

func (now *columnsNow) relate(then []walColumn) []string {
	names := make([]string, len(then))
	if !now.sparse {
		for i, c := range then[:min(len(then), len(now.names))] {
			taken := slices.ContainsFunc(then, func(c walColumn) bool { return c.name == now.names[i] })
			renamed := !taken && !slices.Contains(now.names, c.name) && now.types[i] == c.typeOID
			if renamed || now.names[i] == c.name {
				names[i] = now.names[i]
			}
		}
		return names
	}
	// Columns never change their order, so names that have are on other columns.
	places := make([]int, len(then))
	for i, c := range then {
		places[i] = slices.Index(now.names, c.name)
	}
	for i, place := range places {
		if place >= 0 && !slices.ContainsFunc(places[:i], func(p int) bool { return p > place }) &&
			!slices.ContainsFunc(places[i+1:], func(p int) bool { return p >= 0 && p < place }) {
			names[i] = then[i].name
		}
	}
	return names
}
