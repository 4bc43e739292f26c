package changes

import (
	"fmt"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"testing"

	"pgrealtime/cmd/internal/e2e"
)

type filterColumn struct {
	name, kind string
	// values holds different spellings of equal values, and ones whose text sorts unlike they do.
	values []string
	// strays are for filters only, since the column would change or refuse them.
	strays []string
	isText bool
}

var words = []string{"", "a", "A", "b", "B", "ab", "a b", "a ", "a,b", `q"t`, `s\l`, "(p)", "é", "É", "null", "10", "9", "a.b", "it's", "50%"}

var filterColumns = []filterColumn{
	{name: "small", kind: "int2", values: []string{"-1", "0", "9", "10", "+9", "010"}},
	{name: "big", kind: "int8", values: []string{"9007199254740992", "9007199254740993", "-9223372036854775808", "-0", "0"}},
	{name: "exact", kind: "numeric", values: []string{"1", "1.0", "1.00", "1e1", "9.5", "-0.1", "NaN"}},
	{name: "price", kind: "numeric(4,1)", values: []string{"1", "1.1", "10"}, strays: []string{"1.14", "99999"}},
	{name: "real", kind: "float8", values: []string{"0", "-0", "0.3", "0.30000000000000004", "NaN", "Infinity", "1e2"}},
	{name: "yes", kind: "bool", values: []string{"true", "t", "on", "false", "0"}},
	{name: "who", kind: "uuid", values: []string{e2e.UserA, strings.ToUpper(e2e.UserA), strings.ReplaceAll(e2e.UserB, "-", ""), e2e.UserB}},
	{name: "plain", kind: "text", values: words, isText: true},
	{name: "Sorted", kind: `text collate "und-x-icu"`, values: words, isText: true},
	{name: "caseless", kind: "text collate types.caseless", values: words},
	{name: "short", kind: "varchar(2)", values: []string{"a", "ab", "a ", "B"}, strays: []string{"abc"}, isText: true},
	{name: "padded", kind: "char(3)", values: []string{"a", "a ", "ab", "B"}, strays: []string{"ab  ", "abcd"}, isText: true},
	{name: "day", kind: "date", values: []string{"2024-02-03", "2024-03-02", "2024-2-3", "infinity"}},
	{name: "at", kind: "timestamptz", values: []string{"2024-02-03T04:00:00Z", "2024-02-03 13:00:00+09", "2024-02-03 05:00:00+09", "2024-03-02T00:00:00.5Z"}},
	{name: "lasts", kind: "interval", values: []string{"1 day", "24 hours", "PT90M", "1 mon", "P-1DT2H"}},
	{name: "mood", kind: "types.mood", values: []string{"sad", `so, "so"`, "12"}},
	{name: "amount", kind: "types.positive", values: []string{"1", "1.0", "2"}, strays: []string{"-1"}},
	{name: "doc", kind: "jsonb", values: []string{`{"a":1,"b":2}`, `{"b": 2.0, "a": 1}`, `[]`, `"a"`}},
	{name: "list", kind: "int4[]", values: []string{"{}", "{1,2}", "{ 1, 2 }", "{10}", "{9}"}},
	{name: "raw", kind: "bytea", values: []string{`\x61`, "a", `\x00FF`, `\x00ff`}},
}

var bare = regexp.MustCompile(`^[\pL\d.:+%_-]+$`)

// spell writes a value as a filter has it: quoted where it has to be, and at random otherwise.
func spell(random *rand.Rand, value string) string {
	if bare.MatchString(value) && value != "null" && random.IntN(3) > 0 {
		return value
	}
	return `"` + strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(value) + `"`
}

// randomCondition returns one condition, as a filter and as SQL.
func randomCondition(random *rand.Rand) (filter, sql string) {
	column := pick(random, filterColumns...)
	values := slices.Concat(column.values, column.strays)
	binary := func(operators map[string]string, operator, value string) {
		filter, sql = operator+"."+spell(random, value), operators[operator]+" "+literal(value)
	}
	switch kind := random.IntN(10); {
	case kind == 0:
		test := "null"
		if column.kind == "bool" {
			test = pick(random, "null", "true", "false", "unknown")
		}
		filter, sql = "is."+test, "is "+test
	case kind < 3:
		var spelled, literals []string
		for range 1 + random.IntN(3) {
			value := pick(random, values...)
			spelled, literals = append(spelled, spell(random, value)), append(literals, literal(value))
		}
		filter, sql = "in.("+strings.Join(spelled, ",")+")", "in ("+strings.Join(literals, ", ")+")"
	case kind < 5 && column.isText:
		binary(map[string]string{"like": "like", "ilike": "ilike"}, pick(random, "like", "ilike"), pick(random, "a%", "%b", "_", "%", `%\%`, "é", "a_b", "a"))
	case kind < 7 && column.isText:
		binary(map[string]string{"match": "~", "imatch": "~*"}, pick(random, "match", "imatch"), pick(random, "^a", "b$", `^\d+$`, "(a|é)", "^.{1,2}$", `\mb`))
	default:
		binary(map[string]string{"eq": "=", "neq": "<>", "lt": "<", "lte": "<=", "gt": ">", "gte": ">=", "isdistinct": "is distinct from"},
			pick(random, "eq", "eq", "neq", "lt", "lte", "gt", "gte", "isdistinct"), pick(random, values...))
	}
	sql = fmt.Sprintf("(%q %s)", column.name, sql)
	if random.IntN(4) == 0 {
		filter, sql = "not."+filter, "not "+sql
	}
	return column.name + "=" + filter, sql
}

func TestFiltersEqualWhere(t *testing.T) {
	t.Parallel()
	s, oracle := startForeign(t)
	s.exec(t, `create collation types.caseless (provider = icu, locale = 'und-u-ks-level2', deterministic = false)`)
	var declarations []string
	for _, column := range filterColumns {
		declarations = append(declarations, fmt.Sprintf("%q %s", column.name, column.kind))
	}

	rounds(t, 6, func(t *testing.T, random *rand.Rand) {
		s.reset(t, `create table t (id int primary key, `+strings.Join(declarations, ", ")+`)`, publish("t"), e2e.Full)
		var filters, bindings, clauses []string
		for range 100 {
			filter, sql := randomCondition(random)
			for random.IntN(4) == 0 {
				nextFilter, nextSQL := randomCondition(random)
				filter, sql = filter+","+nextFilter, sql+" and "+nextSQL
			}
			filters, bindings, clauses = append(filters, filter), append(bindings, filtered(filter)), append(clauses, sql)
		}
		sub := s.subscribe(t, e2e.UserA, bindings...)

		var rows []string
		for id := range 30 {
			values := []string{fmt.Sprint(id)}
			for _, column := range filterColumns {
				values = append(values, literalOrNull(random, column.values))
			}
			rows = append(rows, "("+strings.Join(values, ", ")+")")
		}
		ask(t, oracle, `insert into t values `+strings.Join(rows, ", "))
		want := make([][]string, len(clauses))
		for i, clause := range clauses {
			want[i] = ask(t, oracle, `select id::text from t where `+clause+` order by t.id`)
		}
		ask(t, oracle, `delete from t`)

		got := map[string][][]string{"INSERT": make([][]string, len(clauses)), "DELETE": make([][]string, len(clauses))}
		for _, frame := range sub.changes(t) {
			ids, id := got[frame.Text("data.type")], frame.Text("data.record.id")+frame.Text("data.old_record.id")
			for _, i := range sub.matched(t, frame) {
				ids[i] = append(ids[i], id)
			}
		}
		for event, ids := range got {
			for i, filter := range filters {
				if !slices.Equal(ids[i], want[i]) {
					t.Errorf("%s: %s matched %v, but WHERE %s gives %v", event, filter, ids[i], clauses[i], want[i])
				}
			}
		}
		for _, frame := range sub.Client.Pending() {
			if frame.Text("status") == "error" {
				t.Errorf("unexpected %s", frame)
			}
		}
	})
}
