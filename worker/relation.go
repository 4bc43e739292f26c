package worker

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/jackc/pglogrepl"

	"pgrealtime/policies"
	"pgrealtime/worker/internal/pgjson"
)

type tableName struct{ schema, table string }

// relation is a table as the WAL describes it at some point.
type relation struct {
	oid     uint32
	name    tableName
	columns []walColumn
	// lineage is read from the catalog when a subscriber first needs it.
	lineage atomic.Pointer[lineage]
}

type walColumn struct {
	name    string
	typeOID uint32
}

// lineage is a table and the partitioned tables above it, the root last.
type lineage struct {
	tables      []lineageTable
	partitioned bool // the table itself is, so its rows come from its partitions
	dropped     bool // it is gone, so nothing is known of the tables above it
}

type lineageTable struct {
	oid  uint32
	name tableName
	root bool
}

func newRelation(m *pglogrepl.RelationMessage) *relation {
	rel := &relation{oid: m.RelationID, name: tableName{m.Namespace, m.RelationName}}
	for _, c := range m.Columns {
		rel.columns = append(rel.columns, walColumn{c.Name, c.DataType})
	}
	return rel
}

// ours reports whether the table belongs to our publication, and so is never a
// source of row changes.
func (n tableName) ours() bool {
	return n.schema == "realtime" && (n.table == "messages" || n.table == "signals")
}

func (r *relation) ours() bool { return r.name.ours() }

func (r *relation) column(name string) int {
	return slices.IndexFunc(r.columns, func(c walColumn) bool { return c.name == name })
}

func (r *relation) readLineage(ctx context.Context, s *policies.Session) (*lineage, error) {
	l := &lineage{tables: []lineageTable{{oid: r.oid, name: r.name}}, dropped: true}
	var t lineageTable
	var partitioned bool
	err := s.Catalog(ctx, `SELECT c.oid, n.nspname, c.relname, c.relkind = 'p'
		FROM (SELECT $1::oid AS relid, 1::int8 AS ordinality
			UNION SELECT relid::oid, ordinality FROM pg_catalog.pg_partition_ancestors($1::oid) WITH ORDINALITY) a
		JOIN pg_catalog.pg_class c ON c.oid = a.relid JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace
		ORDER BY a.ordinality`, []any{r.oid}, []any{&t.oid, &t.name.schema, &t.name.table, &partitioned}, func() error {
		if t.oid == r.oid {
			l.partitioned, l.dropped = partitioned, false
		} else {
			l.tables = append(l.tables, t)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	root := &l.tables[len(l.tables)-1]
	if root.root = true; root.name.ours() {
		l.tables = nil
	}
	r.lineage.Store(l)
	return l, nil
}

// fullSQL tells whether table $1, or else each of its partitions, logs whole
// old rows. Partitions do not inherit the setting, and theirs is what counts.
// It avoids pg_partition_tree, which locks the partitions.
const fullSQL = `(WITH RECURSIVE tree AS (
		SELECT oid, relkind, relreplident FROM pg_catalog.pg_class WHERE oid = $1::oid
		UNION ALL
		SELECT c.oid, c.relkind, c.relreplident FROM tree
		JOIN pg_catalog.pg_inherits i ON i.inhparent = tree.oid AND tree.relkind = 'p'
		JOIN pg_catalog.pg_class c ON c.oid = i.inhrelid)
	SELECT coalesce(bool_and(relreplident = 'f'), true) FROM tree WHERE relkind <> 'p')`

// publishedTables are the tables that subscribers can hear from.
type publishedTables map[tableName]bool

// publishedOIDs lists the published tables, and their partitions and parents.
const publishedOIDs = `WITH RECURSIVE named AS (
		SELECT r.prrelid AS oid FROM pg_catalog.pg_publication p JOIN pg_catalog.pg_publication_rel r ON r.prpubid = p.oid
		WHERE p.pubname = '` + userPublication + `'
		UNION
		SELECT c.oid FROM pg_catalog.pg_publication p, LATERAL (
			SELECT oid FROM pg_catalog.pg_class WHERE p.puballtables AND relkind IN ('r', 'p') AND relpersistence = 'p' AND oid >= 16384
			UNION ALL
			SELECT c.oid FROM pg_catalog.pg_publication_namespace n, LATERAL (
				SELECT oid FROM pg_catalog.pg_class WHERE relnamespace = n.pnnspid AND relkind IN ('r', 'p') AND relpersistence = 'p' OFFSET 0) c
			WHERE n.pnpubid = p.oid) c
		WHERE p.pubname = '` + userPublication + `'
		UNION
		SELECT i.inhrelid FROM named JOIN pg_catalog.pg_inherits i ON i.inhparent = named.oid
		JOIN pg_catalog.pg_class c ON c.oid = i.inhrelid AND c.relispartition)
	SELECT oid FROM named UNION SELECT pg_catalog.pg_partition_ancestors(oid)::oid FROM named`

const publishedSQL = `SELECT coalesce(array_agg(ARRAY[n.nspname::text, c.relname::text]), '{}')
	FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace WHERE c.oid IN (` + publishedOIDs + `)`

// typeCache knows how to print the types of columns. The zero value is ready.
type typeCache struct {
	mu    sync.Mutex
	types map[uint32]*pgjson.Type
}

// forget is called when a table's definition may have changed.
func (c *typeCache) forget() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.types = nil
}

func (c *typeCache) get(ctx context.Context, s *policies.Session, oid uint32) (*pgjson.Type, error) {
	c.mu.Lock()
	t := c.types[oid]
	c.mu.Unlock()
	if t != nil {
		return t, nil
	}
	// Each step goes from a domain to its base, or from an array to its element.
	t = &pgjson.Type{Name: "unknown"}
	var name, delimiter string
	var array bool
	first := true
	err := s.Catalog(ctx, `WITH RECURSIVE step AS (
			SELECT t.*, 1 AS n FROM pg_catalog.pg_type t WHERE oid = $1::oid
			UNION ALL
			SELECT t.*, n + 1 FROM step JOIN pg_catalog.pg_type t ON t.oid = CASE WHEN step.typtype = 'd' THEN step.typbasetype
				WHEN step.typsubscript = 'pg_catalog.array_subscript_handler'::regproc THEN step.typelem END)
		SELECT oid, typname::text, typdelim::text, typtype <> 'd' AND typsubscript = 'pg_catalog.array_subscript_handler'::regproc,
			typtype = 'c' OR oid >= 16384 AND EXISTS (SELECT FROM pg_catalog.pg_cast WHERE castsource = step.oid AND casttarget = 'pg_catalog.json'::regtype)
		FROM step ORDER BY n`, []any{oid}, []any{&t.Base, &name, &delimiter, &array, &t.Opaque}, func() error {
		if first {
			t.Name, first = name, false
		}
		if array {
			t.Depth++
			t.Vector = t.Vector || name == "int2vector" || name == "oidvector"
		}
		t.Delimiter = delimiter[0]
		return nil
	})
	if err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.types == nil {
		c.types = map[uint32]*pgjson.Type{}
	}
	c.types[oid] = t
	return t, nil
}
