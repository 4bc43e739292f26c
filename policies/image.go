package policies

import (
	"encoding/binary"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"
)

// Value is one column of a row image, as Postgres prints it.
type Value struct {
	Text string
	Null bool
}

// Images are row versions cut down to some columns, in the form that a
// Question binds them: one text[] per column.
type Images struct {
	count  int
	arrays [][]byte
}

const arrayHeaderBytes = 20

// NewImages returns an empty set of images with the given number of columns.
func NewImages(columns int) *Images {
	im := &Images{arrays: make([][]byte, columns)}
	for i := range im.arrays {
		array := make([]byte, arrayHeaderBytes, 64)
		binary.BigEndian.PutUint32(array[0:], 1) // dimensions
		binary.BigEndian.PutUint32(array[4:], 1) // may hold NULL
		binary.BigEndian.PutUint32(array[8:], pgtype.TextOID)
		binary.BigEndian.PutUint32(array[16:], 1) // lower bound
		im.arrays[i] = array
	}
	return im
}

// Add appends an image, which has a value for each column.
func (im *Images) Add(image []Value) {
	im.count++
	for i, v := range image {
		array := im.arrays[i]
		binary.BigEndian.PutUint32(array[12:], uint32(im.count)) //nolint:gosec // a batch holds thousands
		if v.Null {
			array = append(array, 0xff, 0xff, 0xff, 0xff)
		} else {
			array = binary.BigEndian.AppendUint32(array, uint32(len(v.Text))) //nolint:gosec // a datum is under 1 GB
			array = append(array, v.Text...)
		}
		im.arrays[i] = array
	}
}

// Size returns the bytes that the images take.
func (im *Images) Size() (size int) {
	for _, array := range im.arrays {
		size += len(array)
	}
	return size
}

// Ordinal is, in a query over Table.From, the number of the image, from 1.
const Ordinal = `"pgrealtime image"."pgrealtime n"`

// manyImages is the count from which a plan that hashes beats one that probes.
const manyImages = 32

// From returns a FROM list in which the table's bare name stands for each of
// count images of the given columns. It uses a parameter per column, from $1.
func (t *Table) From(columns []int, count int) string {
	alias := pgx.Identifier{t.Name}.Sanitize()
	if len(columns) == 0 {
		return `(SELECT 1 AS "pgrealtime n") AS "pgrealtime image", (SELECT) AS ` + alias
	}
	var arrays, names, fields []string
	for i, index := range columns {
		c := t.Columns[index]
		name := fmt.Sprintf(`"pgrealtime %d"`, i+1)
		arrays = append(arrays, fmt.Sprintf("pg_catalog.unnest($%d::pg_catalog.text[])", i+1))
		names = append(names, name)
		fields = append(fields, c.typed(name)+" AS "+c.SQL())
	}
	// The plan is generic, so the planner cannot count the images. It expects
	// ten rows of unnest and a thousand of generate_series.
	source := "ROWS FROM (" + strings.Join(arrays, ", ") + ") WITH ORDINALITY"
	if count >= manyImages {
		source = "(SELECT " + strings.Join(arrays, ", ") + ", pg_catalog.generate_series(1, pg_catalog.cardinality($1::pg_catalog.text[])))"
	}
	return fmt.Sprintf(`%s AS "pgrealtime image" (%s, "pgrealtime n"), LATERAL (SELECT %s) AS %s`,
		source, strings.Join(names, ", "), strings.Join(fields, ", "), alias)
}

// Select returns a query for Question.Passed: which of count images of the
// given columns satisfy the condition?
func (t *Table) Select(columns []int, count int, condition string) string {
	return "SELECT pg_catalog.string_agg(" + Ordinal + "::pg_catalog.text, ',') FROM " + t.From(columns, count) + " WHERE " + condition
}
