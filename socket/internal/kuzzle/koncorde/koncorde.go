// Package koncorde is Kuzzle's filter language, without the geo keywords.
//
// A document may have fields whose values are not known, such as the columns of
// a deleted row that the WAL omits. So a filter has three answers, which
// combine as SQL's true, false and NULL do.
package koncorde

import (
	"bytes"
	"encoding/json"
	"slices"
	"strconv"
	"strings"
)

// Verdict is what a filter says of a document. The order is that of the logic:
// and takes the least, or the greatest.
type Verdict int8

// The verdicts.
const (
	No Verdict = iota
	Maybe
	Yes
)

func verdict(truth bool) Verdict {
	if truth {
		return Yes
	}
	return No
}

// Filter is a parsed filter. It is immutable.
type Filter struct {
	// form is equal for filters that differ only in how they are written.
	form string
	test func(*Document, *Budget) Verdict // nil for the filter {}
	// negated is the operand of a not.
	negated *Filter
}

// String returns the filter's normal form. Filters with the same one match the
// same documents.
func (f *Filter) String() string { return f.form }

// Everything reports whether the filter is {}, which needs no document.
func (f *Filter) Everything() bool { return f.test == nil }

// Match tests a document. The verdict means nothing if the budget is then spent.
func (f *Filter) Match(d *Document, budget *Budget) Verdict {
	if f.Everything() {
		return Yes
	}
	return f.test(d, budget)
}

// Budget is the work that Match may still do, in steps. A step is about one
// instruction of a regular expression on one byte.
type Budget int64

// Spent reports that a Match stopped short.
func (b *Budget) Spent() bool { return *b < 0 }

// afford takes the steps, and reports whether there were enough.
func (b *Budget) afford(steps int64) bool {
	*b -= Budget(steps)
	return !b.Spent()
}

// affordText is afford for comparing or hashing a text.
func (b *Budget) affordText(text string) bool { return b.afford(1 + int64(len(text))/64) }

// Document is what filters test. It is immutable.
type Document struct {
	fields  map[string]any
	unknown []string
	opaque  bool // no field is known
}

// NewDocument decodes a JSON source. id is its _id, or nil. unknown names the
// top-level fields that it has, but whose values the source omits.
func NewDocument(source []byte, id *string, unknown []string) *Document {
	value, err := decode(source)
	fields, ok := value.(map[string]any)
	if !ok {
		fields = map[string]any{}
	}
	if id != nil {
		fields["_id"] = *id
	}
	return &Document{fields: fields, unknown: unknown, opaque: err != nil}
}

// decode reads JSON as JavaScript does: a number too large for a double is infinite.
func decode(text []byte) (value any, err error) {
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.UseNumber()
	err = decoder.Decode(&value)
	return doubles(value), err
}

func doubles(value any) any {
	switch v := value.(type) {
	case json.Number:
		n, _ := strconv.ParseFloat(string(v), 64) // out of range, it returns the infinity
		if n == 0 {
			return 0.0 // not -0, which would have a normal form of its own
		}
		return n
	case []any:
		for i := range v {
			v[i] = doubles(v[i])
		}
	case map[string]any:
		for key := range v {
			v[key] = doubles(v[key])
		}
	}
	return value
}

// field applies a test to the value at a path, which fails where there is none.
func (d *Document) field(path string, b *Budget, test func(any, *Budget) Verdict) Verdict {
	if value, found := lookup(d.fields, path, b); found {
		return test(value, b)
	}
	b.afford(int64(len(d.unknown)))
	if d.opaque || slices.ContainsFunc(d.unknown, func(name string) bool {
		rest, ok := strings.CutPrefix(path, name)
		return ok && (rest == "" || rest[0] == '.')
	}) {
		return Maybe
	}
	return No
}

// lookup follows a path whose dots either enter an object or are part of a key.
func lookup(object map[string]any, path string, b *Budget) (any, bool) {
	if value, found := object[path]; !b.affordText(path) || found {
		return value, found
	}
	for i := range len(path) {
		if path[i] != '.' || !b.affordText(path) {
			continue
		}
		if inner, ok := object[path[:i]].(map[string]any); ok {
			if value, found := lookup(inner, path[i+1:], b); found {
				return value, true
			}
		}
	}
	return nil, false
}
