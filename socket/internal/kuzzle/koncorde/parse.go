package koncorde

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
)

// The limits of one filter. They bound its memory and the time to parse it.
const (
	maxBytes        = 64 << 10
	maxDepth        = 32
	maxConditions   = 100
	maxPatternBytes = 2048
	maxInstructions = 10_000
)

// place is where in a filter something stands, such as body.and[1].range.
type place string

func (at place) key(name string) place { return place(fmt.Sprintf("%s.%.60s", at, name)) }

func (at place) errorf(format string, args ...any) error {
	return fmt.Errorf("%q: %s", at, fmt.Sprintf(format, args...))
}

// parser counts what a filter has used of the limits.
type parser struct{ depth, conditions, patternBytes, instructions int }

// Parse reads a filter. Its errors name the place of the fault, starting from
// "body", and are fit for clients.
func Parse(text []byte) (*Filter, error) {
	const top = place("body")
	if len(text) > maxBytes {
		return nil, top.errorf("a filter may have %d bytes", maxBytes)
	}
	value, err := decode(text)
	if err != nil || !json.Valid(text) {
		return nil, top.errorf("must be JSON")
	}
	if object, ok := value.(map[string]any); ok && len(object) == 0 {
		return &Filter{form: "everything"}, nil
	}
	return new(parser).filter(top, value)
}

// only returns the one member of an object. what says what its key stands for.
func only(at place, value any, what string) (key string, member any, err error) {
	object, _ := value.(map[string]any)
	if len(object) > 1 {
		return "", nil, at.errorf(`must have exactly one %s, but has %d; combine conditions with "and"`, what, len(object))
	}
	for key, member := range object {
		if key != "" {
			return key, member, nil
		}
	}
	return "", nil, at.errorf("must be an object with one %s", what)
}

// members returns an object that is not empty and has no keys but those allowed.
func members(at place, value any, allowed ...string) (map[string]any, error) {
	object, _ := value.(map[string]any)
	if len(object) == 0 {
		return nil, at.errorf("must be an object with keys among %q", allowed)
	}
	for _, key := range slices.Sorted(maps.Keys(object)) {
		if !slices.Contains(allowed, key) {
			return nil, at.key(key).errorf("unknown key; use one of %q", allowed)
		}
	}
	return object, nil
}

func (p *parser) filter(at place, value any) (*Filter, error) {
	keyword, operand, err := only(at, value, "keyword")
	if err != nil {
		return nil, err
	}
	at = at.key(keyword)
	p.depth++
	defer func() { p.depth-- }()
	if p.depth > maxDepth {
		return nil, at.errorf("filters may be nested %d deep", maxDepth)
	}
	switch keyword {
	case "and":
		return p.list(at, operand, and)
	case "or":
		return p.list(at, operand, or)
	case "not":
		return negate(p.filter(at, operand))
	case "bool":
		return p.boolean(at, operand)
	case "select":
		return p.element(at, operand)
	case "in":
		return p.in(at, operand)
	case "ids":
		return p.ids(at, operand)
	}
	if err := p.count(at, 1); err != nil {
		return nil, err
	}
	switch keyword {
	case "equals":
		return parseEquals(at, operand)
	case "exists":
		return parseExists(at, operand)
	case "missing":
		return negate(parseExists(at, operand))
	case "range":
		return parseRange(at, operand)
	case "regexp":
		return p.regexp(at, operand)
	case "match":
		return parseMatch(at, operand)
	case "nothing":
		return &Filter{form: "nothing", test: func(*Document, *Budget) Verdict { return No }}, nil
	case "geoBoundingBox", "geoDistance", "geoDistanceRange", "geoPolygon":
		return nil, at.errorf("the geo keyword %s is not supported; use range on columns for latitude and longitude", keyword)
	}
	return nil, at.errorf("unknown keyword; use equals, in, ids, exists, missing, range, regexp, match, select, nothing, and, or, not or bool")
}

func negate(f *Filter, err error) (*Filter, error) {
	if err != nil {
		return nil, err
	}
	return not(f), nil
}

func (p *parser) count(at place, conditions int) error {
	if p.conditions += conditions; p.conditions > maxConditions {
		return at.errorf("a filter may have %d conditions, and each value of in and ids is one", maxConditions)
	}
	return nil
}

func (p *parser) list(at place, value any, join func([]*Filter) *Filter) (*Filter, error) {
	items, _ := value.([]any)
	if len(items) == 0 {
		return nil, at.errorf("must be an array of one or more filters")
	}
	var operands []*Filter
	for i, item := range items {
		f, err := p.filter(place(fmt.Sprintf("%s[%d]", at, i)), item)
		if err != nil {
			return nil, err
		}
		operands = append(operands, f)
	}
	return join(operands), nil
}

func (p *parser) boolean(at place, value any) (*Filter, error) {
	joins := map[string]func([]*Filter) *Filter{
		"must": and, "must_not": func(fs []*Filter) *Filter { return not(or(fs)) },
		"should": or, "should_not": func(fs []*Filter) *Filter { return not(and(fs)) },
	}
	object, err := members(at, value, slices.Sorted(maps.Keys(joins))...)
	if err != nil {
		return nil, err
	}
	var clauses []*Filter
	for _, key := range slices.Sorted(maps.Keys(object)) {
		f, err := p.list(at.key(key), object[key], joins[key])
		if err != nil {
			return nil, err
		}
		clauses = append(clauses, f)
	}
	return and(clauses), nil
}
