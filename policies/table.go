package policies

import (
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"
)

// Table is a table as the catalog has it now.
type Table struct {
	OID         uint32
	Schema      string
	Name        string
	Columns     []Column
	Key         []int // the primary key, as indexes into Columns
	Partitioned bool
}

// Column is a column of a Table.
type Column struct {
	Name    string
	TypeOID uint32
	Type    string // as SQL spells it, with its modifier
	Granted bool   // the role of the Rules may select it
	// Exact is set where two values are equal exactly if their texts are.
	Exact bool
	// Generator computes a generated column from the columns Inputs.
	Generator string
	Inputs    []int

	collation  string
	insertable bool
}

// SQL returns the table's quoted, qualified name.
func (t *Table) SQL() string { return pgx.Identifier{t.Schema, t.Name}.Sanitize() }

// Column returns the index of the named column, or -1.
func (t *Table) Column(name string) int {
	return slices.IndexFunc(t.Columns, func(c Column) bool { return c.Name == name })
}

func (t *Table) allColumns() []int {
	all := make([]int, len(t.Columns))
	for i := range all {
		all[i] = i
	}
	return all
}

// SQL returns the column's quoted name.
func (c *Column) SQL() string { return pgx.Identifier{c.Name}.Sanitize() }

// typed casts a text expression to the column's type and collation.
func (c *Column) typed(text string) string {
	if c.collation != "" {
		return text + "::" + c.Type + " COLLATE " + c.collation
	}
	return text + "::" + c.Type
}

func exactType(oid uint32) bool {
	switch oid {
	case pgtype.BoolOID, pgtype.Int2OID, pgtype.Int4OID, pgtype.Int8OID, pgtype.UUIDOID, pgtype.TextOID, pgtype.VarcharOID:
		return true
	}
	return false
}
