package koncorde

import (
	"encoding/json"
	"fmt"
	"maps"
	"math"
	"regexp"
	"slices"
	"strings"
)

// condition is a filter on one field. operand, in normal form, tells it from
// the others of its keyword.
func condition(keyword, field, operand string, holds func(any, *Budget) bool) *Filter {
	test := func(value any, b *Budget) Verdict { return verdict(holds(value, b)) }
	return &Filter{
		form: fmt.Sprintf("%s(%q,%s)", keyword, field, operand),
		test: func(d *Document, b *Budget) Verdict { return d.field(field, b, test) },
	}
}

// spell returns the normal form of a decoded value.
func spell(value any) string {
	var parts []string
	switch v := value.(type) {
	case string:
		return fmt.Sprintf("%q", v)
	case []any:
		for _, item := range v {
			parts = append(parts, spell(item))
		}
		return "[" + strings.Join(parts, ",") + "]"
	case map[string]any:
		for _, key := range slices.Sorted(maps.Keys(v)) {
			parts = append(parts, spell(key)+":"+spell(v[key]))
		}
		return "{" + strings.Join(parts, ",") + "}"
	}
	return fmt.Sprint(value)
}

// nesting returns how many levels of objects and arrays a value has.
func nesting(value any) (levels int) {
	switch v := value.(type) {
	case []any:
		for _, item := range v {
			levels = max(levels, nesting(item))
		}
	case map[string]any:
		for _, member := range v {
			levels = max(levels, nesting(member))
		}
	default:
		return 0
	}
	return levels + 1
}

func equals(field string, scalar any) *Filter {
	return condition("equals", field, spell(scalar), func(value any, b *Budget) bool { return contains(value, scalar, b) })
}

func parseEquals(at place, operand any) (*Filter, error) {
	field, value, err := only(at, operand, "field")
	if err != nil {
		return nil, err
	}
	if nesting(value) > 0 {
		return nil, at.key(field).errorf("must be a string, number, boolean or null; for objects and arrays use match")
	}
	return equals(field, value), nil
}

func (p *parser) in(at place, operand any) (*Filter, error) {
	field, values, err := only(at, operand, "field")
	if err != nil {
		return nil, err
	}
	return p.oneOf(at.key(field), field, values)
}

func (p *parser) ids(at place, operand any) (*Filter, error) {
	object, err := members(at, operand, "values")
	if err != nil {
		return nil, err
	}
	return p.oneOf(at.key("values"), "_id", object["values"])
}

func (p *parser) oneOf(at place, field string, values any) (*Filter, error) {
	items, _ := values.([]any)
	if len(items) == 0 {
		return nil, at.errorf("must be an array of one or more strings")
	}
	if err := p.count(at, len(items)); err != nil {
		return nil, err
	}
	set := map[string]bool{}
	for i, item := range items {
		text, ok := item.(string)
		if !ok {
			return nil, place(fmt.Sprintf("%s[%d]", at, i)).errorf(`must be a string; for other values, put an equals for each in an "or"`)
		}
		set[text] = true
	}
	if len(set) == 1 {
		return equals(field, items[0]), nil
	}
	return condition("in", field, fmt.Sprintf("%q", slices.Sorted(maps.Keys(set))), func(value any, b *Budget) bool {
		text, ok := value.(string)
		return ok && b.affordText(text) && set[text]
	}), nil
}

var (
	// itemSyntax splits field[value] at the first bracket with no backslash before it.
	itemSyntax       = regexp.MustCompile(`(?s)^(.*?[^\\])\[(.*)\]$`)
	unescapeBrackets = strings.NewReplacer(`\[`, "[", `\]`, "]")
)

func parseExists(at place, operand any) (*Filter, error) {
	if object, ok := operand.(map[string]any); ok && len(object) == 1 {
		operand = object["field"]
	}
	field, _ := operand.(string)
	if field == "" {
		return nil, at.errorf(`must be the name of a field, or {"field": name}`)
	}
	parts := itemSyntax.FindStringSubmatch(field)
	if parts == nil || strings.HasSuffix(field, `\]`) {
		return condition("exists", unescapeBrackets.Replace(field), "", func(any, *Budget) bool { return true }), nil
	}
	item, err := decode([]byte(parts[2]))
	if err != nil || !json.Valid([]byte(parts[2])) || nesting(item) > 0 {
		return nil, at.errorf(`the brackets must hold a JSON string, number, boolean or null, as in tags["a"]`)
	}
	return condition("exists", unescapeBrackets.Replace(parts[1]), spell(item), func(value any, b *Budget) bool {
		items, _ := value.([]any)
		return slices.ContainsFunc(items, func(v any) bool { return contains(v, item, b) || b.Spent() })
	}), nil
}

func parseRange(at place, operand any) (*Filter, error) {
	field, value, err := only(at, operand, "field")
	if err != nil {
		return nil, err
	}
	at = at.key(field)
	bounds, err := members(at, value, "gt", "gte", "lt", "lte")
	if err != nil {
		return nil, err
	}
	low, high := math.Inf(-1), math.Inf(1)
	for _, key := range slices.Sorted(maps.Keys(bounds)) {
		n, ok := bounds[key].(float64)
		_, twice := bounds[key+"e"]
		switch {
		case !ok:
			return nil, at.key(key).errorf("must be a number")
		case twice:
			return nil, at.errorf("must not have both %s and %[1]se", key)
		case key[0] == 'g':
			low = n
		default:
			high = n
		}
	}
	if low >= high {
		return nil, at.errorf("the lower bound must be below the upper; for one value use equals")
	}
	_, aboveLow := bounds["gt"]
	_, belowHigh := bounds["lt"]
	return condition("range", field, spell(bounds), func(value any, _ *Budget) bool {
		n, ok := value.(float64)
		return ok && (n > low || n == low && !aboveLow) && (n < high || n == high && !belowHigh)
	}), nil
}

func parseMatch(at place, operand any) (*Filter, error) {
	object, _ := operand.(map[string]any)
	if len(object) == 0 {
		return nil, at.errorf("must be an object with one or more fields")
	}
	if nesting(object) > maxDepth {
		return nil, at.errorf("values may be nested %d deep", maxDepth)
	}
	var fields []*Filter
	for field, pattern := range object {
		fields = append(fields, condition("match", field, spell(pattern), func(value any, b *Budget) bool { return contains(value, pattern, b) }))
	}
	return and(fields), nil
}

// element parses select.
func (p *parser) element(at place, operand any) (*Filter, error) {
	object, err := members(at, operand, "field", "index", "query")
	if err != nil {
		return nil, err
	}
	field, _ := object["field"].(string)
	if field == "" {
		return nil, at.key("field").errorf("must be the name of a field")
	}
	index, ok := object["index"].(float64)
	if !ok || index != math.Trunc(index) {
		return nil, at.key("index").errorf("must be an integer")
	}
	query, err := p.filter(at.key("query"), object["query"])
	if err != nil {
		return nil, err
	}
	test := func(value any, b *Budget) Verdict {
		items, _ := value.([]any)
		i, length := index, float64(len(items))
		if i < 0 {
			i += length
		}
		if i < 0 || i >= length || !b.afford(16) {
			return No
		}
		return query.test(&Document{fields: map[string]any{"value": items[int(i)]}}, b)
	}
	return &Filter{
		form: fmt.Sprintf("select(%q,%v,%s)", field, index, query.form),
		test: func(d *Document, b *Budget) Verdict { return d.field(field, b, test) },
	}, nil
}
