package koncorde

import (
	"fmt"
	"math"
	"strings"
	"testing"
)

const sample = `{"n": 5, "zero": -0, "huge": 1e999, "s": "Hello\nworld", "null": null, "yes": true, "empty": [], "a.b": 1, "x[0]": 1,
	"tags": ["x", 3, null], "deep": {"k": {"v": "w"}, "dot.ted": 2}, "items": [{"a": 1, "b": 2}, {"a": 1}]}`

var verdicts = map[Verdict][]string{
	Yes: {
		`{}`, `{"equals": {"n": 5.0}}`, `{"equals": {"zero": 0}}`, `{"equals": {"null": null}}`, `{"equals": {"yes": true}}`,
		`{"equals": {"a.b": 1}}`, `{"equals": {"deep.k.v": "w"}}`, `{"equals": {"deep.dot.ted": 2}}`, `{"equals": {"_id": "7"}}`,
		`{"in": {"deep.k.v": ["v", "w"]}}`, `{"ids": {"values": ["6", "7"]}}`,
		`{"exists": "null"}`, `{"exists": {"field": "empty"}}`, `{"exists": "deep.k"}`, `{"exists": "x\\[0\\]"}`,
		`{"exists": "tags[\"x\"]"}`, `{"exists": "tags[3]"}`, `{"exists": "tags[null]"}`, `{"missing": "other"}`, `{"missing": "n[5]"}`,
		`{"range": {"n": {"gte": 5, "lt": 6}}}`, `{"range": {"n": {"lte": 5}}}`, `{"range": {"huge": {"gt": 1e308}}}`,
		`{"regexp": {"s": "ell"}}`, `{"regexp": {"s": {"value": "^WORLD", "flags": "gim"}}}`, `{"regexp": {"s": {"value": "o.w", "flags": "s"}}}`,
		`{"match": {"n": 5, "deep": {"k": {}}}}`, `{"match": {"deep.k": {"v": "w"}}}`, `{"match": {"tags": [3, "x"]}}`,
		`{"match": {"items": [{"a": 1}, {"b": 2}]}}`,
		`{"select": {"field": "tags", "index": -2, "query": {"equals": {"value": 3}}}}`,
		`{"select": {"field": "items", "index": 0, "query": {"exists": "value.b"}}}`,
		`{"not": {"nothing": 0}}`, `{"not": {"range": {"s": {"gt": 0}}}}`, `{"not": {"regexp": {"n": "5"}}}`, `{"not": {"equals": {"other": 1}}}`,
		`{"and": [{"exists": "tags"}, {"missing": "tags[2]"}]}`, `{"or": [{"exists": "hidden"}, {"exists": "n"}]}`,
		`{"bool": {"should_not": [{"exists": "n"}, {"exists": "other"}], "must_not": [{"exists": "other"}]}}`,
	},
	No: {
		`{"equals": {"n": "5"}}`, `{"equals": {"other": null}}`, `{"equals": {"tags": "x"}}`, `{"equals": {"tags.0": "x"}}`, `{"equals": {"deep": 1}}`,
		`{"in": {"n": ["5", "6"]}}`, `{"ids": {"values": ["8"]}}`, `{"exists": "tags[\"3\"]"}`, `{"missing": "null"}`, `{"exists": "hiddenness"}`,
		`{"range": {"n": {"gt": 5}}}`, `{"range": {"n": {"lt": 5}}}`, `{"range": {"null": {"lt": 1}}}`,
		`{"regexp": {"s": "hello"}}`, `{"regexp": {"s": "^world"}}`, `{"regexp": {"n": "5"}}`,
		`{"match": {"tags": ["x", "x"]}}`, `{"match": {"items": [{"b": 2}, {"b": 2}]}}`, `{"match": {"deep": {"k.v": "w"}}}`, `{"match": {"tags": "x"}}`,
		`{"select": {"field": "tags", "index": 3, "query": {"missing": "other"}}}`, `{"select": {"field": "n", "index": -1e300, "query": {"missing": "other"}}}`,
		`{"nothing": null}`, `{"and": [{"exists": "hidden"}, {"exists": "other"}]}`,
		`{"bool": {"must": [{"exists": "n"}], "should": [{"exists": "other"}]}}`, `{"bool": {"must_not": [{"exists": "n"}, {"exists": "other"}]}}`,
	},
	Maybe: {
		`{"equals": {"hidden": 1}}`, `{"not": {"equals": {"hidden.inner": 1}}}`,
		`{"and": [{"exists": "hidden"}, {"exists": "n"}]}`, `{"or": [{"exists": "hidden"}, {"exists": "other"}]}`,
	},
}

func parse(t *testing.T, text string) *Filter {
	t.Helper()
	f, err := Parse([]byte(text))
	if err != nil {
		t.Fatalf("%s: %v", text, err)
	}
	return f
}

func match(f *Filter, d *Document) Verdict { return f.Match(d, new(Budget(math.MaxInt64))) }

func TestVerdicts(t *testing.T) {
	d := NewDocument([]byte(sample), new("7"), []string{"hidden"})
	for want, filters := range verdicts {
		for _, text := range filters {
			if got := match(parse(t, text), d); got != want {
				t.Errorf("%s: got %d, want %d", text, got, want)
			}
		}
	}
}

func TestSourcesThatAreNoObject(t *testing.T) {
	for source, want := range map[string]Verdict{`null`: No, `[1]`: No, strings.Repeat(`{"a":`, 20_000) + "1" + strings.Repeat("}", 20_000): Maybe} {
		if got := match(parse(t, `{"exists": "a"}`), NewDocument([]byte(source), nil, nil)); got != want {
			t.Errorf("%.20s: got %d, want %d", source, got, want)
		}
	}
}

func TestNormalForms(t *testing.T) {
	const a, b = `{"equals": {"a": "1"}}`, `{"exists": "b"}`
	seen := map[string]bool{}
	for _, same := range [][]string{
		{a, `{"and": [` + a + `]}`, `{"in": {"a": ["1", "1"]}}`, `{"not": {"not": ` + a + `}}`},
		{b, `{"exists": {"field": "b"}}`, `{"not": {"missing": "b"}}`},
		{`{"and": [` + a + `,` + b + `]}`, `{"bool": {"must": [` + b + `,` + a + `]}}`},
		{`{"or": [` + a + `,` + b + `]}`},
		{`{"equals": {"a": 1}}`, `{"equals": {"a": 1.0}}`},
		{`{"range": {"a": {"gt": 1, "lt": 2}}}`, `{"range": {"a": {"lt": 2, "gt": 1}}}`},
		{`{"range": {"a": {"gte": 1, "lt": 2}}}`},
		{`{"ids": {"values": ["1", "2"]}}`, `{"in": {"_id": ["2", "1"]}}`},
		{`{"regexp": {"a": "1"}}`, `{"regexp": {"a": {"value": "1"}}}`},
		{`{"regexp": {"a": {"value": "1", "flags": "i"}}}`},
		{`{"exists": "b[1]"}`},
		{`{"exists": "b\\[1\\]"}`},
	} {
		form := parse(t, same[0]).String()
		if seen[form] {
			t.Errorf("%s has the form of an earlier filter", same[0])
		}
		seen[form] = true
		for _, text := range same[1:] {
			if got := parse(t, text).String(); got != form {
				t.Errorf("%s has the form %s, want %s", text, got, form)
			}
		}
	}
}

var faults = [][2]string{
	{`[]`, `"body": must be an object`},
	{`{} x`, `"body": must be JSON`},
	{`{"term": {"a": 1}}`, `"body.term": unknown keyword`},
	{`{"exists": "a", "missing": "b"}`, `"body": must have exactly one keyword`},
	{`{"or": [{"exists": "a"}, {}]}`, `"body.or[1]": must be an object`},
	{`{"and": []}`, `"body.and": must be an array`},
	{`{"not": {"geoPolygon": {}}}`, `"body.not.geoPolygon": the geo keyword geoPolygon`},
	{`{"equals": {"a": []}}`, `"body.equals.a": must be a string, number`},
	{`{"equals": {"a": 1, "b": 2}}`, `"body.equals": must have exactly one field`},
	{`{"in": {"a": ["x", 1]}}`, `"body.in.a[1]": must be a string`},
	{`{"ids": {"values": []}}`, `"body.ids.values": must be an array`},
	{`{"exists": "a[x]"}`, `"body.exists": the brackets`},
	{`{"missing": {"name": "a"}}`, `"body.missing": must be the name`},
	{`{"range": {"a": {"gt": "1"}}}`, `"body.range.a.gt": must be a number`},
	{`{"range": {"a": {"from": 1}}}`, `"body.range.a.from": unknown key`},
	{`{"range": {"a": {"lt": 1, "lte": 2}}}`, `both lt and lte`},
	{`{"range": {"a": {"gte": 1, "lte": 1}}}`, `lower bound`},
	{`{"regexp": {"a": "(?=x)"}}`, `"body.regexp.a": not an RE2 pattern`},
	{`{"regexp": {"a": {"value": "x", "flags": "ixi"}}}`, `"body.regexp.a.flags"`},
	{`{"match": {}}`, `"body.match": must be an object`},
	{`{"select": {"field": "a", "index": 0.5, "query": {"exists": "value"}}}`, `"body.select.index": must be an integer`},
	{`{"select": {"field": "a", "index": 0}}`, `"body.select.query"`},
	{`{"bool": {"filter": []}}`, `"body.bool.filter": unknown key`},
	{`{"bool": {"should": [{"x": 1}]}}`, `"body.bool.should[0].x"`},
}

func TestErrorsNameThePlace(t *testing.T) {
	limits := [][2]string{
		{`{"exists": "` + strings.Repeat("a", maxBytes) + `"}`, "65536 bytes"},
		{strings.Repeat(`{"not":`, 40) + `{"exists": "a"}` + strings.Repeat("}", 40), "nested 32 deep"},
		{`{"match": {"a":` + strings.Repeat("[", 40) + strings.Repeat("]", 40) + `}}`, "nested 32 deep"},
		{`{"or": [{"exists": "a"}, {"in": {"a": [` + strings.Repeat(`"a",`, 99) + `"a"]}}]}`, "100 conditions"},
		{`{"regexp": {"a": "` + strings.Repeat("a", 3000) + `"}}`, "2048 bytes"},
		{`{"regexp": {"a": "` + strings.Repeat("a{1000}", 20) + `"}}`, "too complex"},
	}
	for _, c := range append(limits, faults...) {
		if _, err := Parse([]byte(c[0])); err == nil || !strings.Contains(err.Error(), c[1]) {
			t.Errorf("%.80s: got %v, want %s", c[0], err, c[1])
		}
	}
}

func TestCostlyFiltersSpendTheBudget(t *testing.T) {
	d := NewDocument(fmt.Appendf(nil, `{"text": %q, "list": [%s 0]}`, strings.Repeat("a", 5000), strings.Repeat("1,", 5000)), nil, nil)
	for text, costly := range map[string]bool{
		`{"regexp": {"text": "b"}}`: true, `{"exists": "list[0]"}`: true, `{"match": {"list": [0]}}`: true,
		`{"exists": "` + strings.Repeat("a.", 1000) + `"}`: true, `{"equals": {"text": "b"}}`: false,
	} {
		budget := Budget(1000)
		if parse(t, text).Match(d, &budget); budget.Spent() != costly {
			t.Errorf("%.40s left a budget of %d", text, budget)
		}
	}
}

// FuzzFilter checks the laws that callers rely on, for any filter and document.
func FuzzFilter(f *testing.F) {
	for _, filters := range verdicts {
		for _, text := range filters {
			f.Add(text, sample)
		}
	}
	for _, c := range faults {
		f.Add(c[0], `{"a": [1]}`)
	}
	f.Fuzz(func(t *testing.T, text, source string) {
		filter, err := Parse([]byte(text))
		if err != nil {
			if !strings.HasPrefix(err.Error(), `"body`) {
				t.Fatalf("the error names no place: %v", err)
			}
			return
		}
		d, ample := NewDocument([]byte(source), nil, nil), Budget(1<<22)
		want := filter.Match(d, &ample)
		if ample.Spent() {
			return
		}
		small := Budget(8)
		if got := filter.Match(d, &small); !small.Spent() && got != want {
			t.Errorf("a budget that is not spent changes the verdict from %d to %d", want, got)
		}
		if got := match(filter, NewDocument([]byte("{"), nil, nil)); got != Maybe && got != want && !filter.Everything() {
			t.Errorf("the verdict is %d, but %d was certain with no field known", want, got)
		}
		if again := parse(t, text); again.String() != filter.String() {
			t.Errorf("the forms %s and %s differ", again, filter)
		}
		if negation, err := Parse([]byte(`{"not":` + text + `}`)); err == nil && match(negation, d) != Yes-want {
			t.Errorf("the verdict is %d, and that of the negation %d", want, match(negation, d))
		}
	})
}
