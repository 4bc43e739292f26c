package changes

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"pgrealtime/cmd/internal/e2e"
)

const customTypes = `
	create schema types;
	grant usage on schema types to authenticated;
	create type types.mood as enum ('sad', 'so, "so"', 'NULL', '12');
	create domain types.positive as numeric check (value > 0);
	create domain types.moments as timestamptz[];
	create domain types.document as jsonb;
	create type types.pair as (n int, dropped int, "the ""text""" text, at timestamptz);
	alter type types.pair drop attribute dropped;
	create type types.nest as (pair types.pair, list text[], doc jsonb, yes bool);
	create type types.span as range (subtype = float8)`

// samples holds awkward values of each type, in its input syntax.
var samples = []struct {
	name   string
	values []string
}{
	{"bool", []string{"t", "f"}},
	{"int2", []string{"0", "-32768"}},
	{"int4", []string{"7", "-2147483648"}},
	{"int8", []string{"9223372036854775807", "-9007199254740993"}},
	{"oid", []string{"4294967295"}},
	{"numeric", []string{"0.10", "-123456789012345678901234567890.000000000000000000001", "1e-30", "NaN", "Infinity", "-Infinity"}},
	{"numeric(6,2)", []string{"1", "-0.005"}},
	{"float4", []string{"0.1", "3.4028235e38", "1e-45", "-0", "NaN", "-Infinity"}},
	{"float8", []string{"0.30000000000000004", "1e300", "5e-324", "1e15", "Infinity"}},
	{"money", []string{"-1234.56"}},
	{"text", []string{"", "null", "NULL", `a "b" \c 'd'`, "line\nfeed\ttab\x01\x7f", "雪 🙂 \u2028", "{1,2}", "12", "</script>"}},
	{"varchar(5)", []string{"ab ", "true"}},
	{"char(4)", []string{"a", ""}},
	{`"char"`, []string{"x", ""}},
	{"name", []string{"a name"}},
	{"bytea", []string{`\x`, `\x00ff5c27`}},
	{"uuid", []string{"A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11"}},
	{"date", []string{"2024-02-03", "0044-03-15 BC", "12345-06-07", "infinity", "-infinity"}},
	{"time", []string{"24:00:00", "01:02:03.000456"}},
	{"timetz", []string{"01:02:03+05:45", "23:59:59.9-08"}},
	{"timestamp", []string{"2024-02-03 04:05:06", "1999-12-31 23:59:59.999999", "0001-01-01 00:00:00 BC", "20000-01-02 03:04:05", "infinity"}},
	{"timestamptz", []string{"2024-02-03 04:05:06.12+09", "1880-01-01 00:00:00-03:30", "0044-03-15 12:00:00+00 BC", "-infinity"}},
	{"interval", []string{"P1Y2M3DT4H5M6.7S", "P-1DT2H", "PT0S"}},
	{"json", []string{`{"b": 1, "a": [1.0, 1e2], "b": 2}`, " \n\"text\" ", `null`, `"\ud83d\ude42"`}},
	{"jsonb", []string{`{"n": 12345678901234567890.10, "s": "\"\n"}`, `[]`, `null`, `"{}"`, `false`}},
	{"jsonpath", []string{`$.a[*] ? (@ > 1)`}},
	{"inet", []string{"192.0.2.1", "2001:db8::1/64"}},
	{"cidr", []string{"192.0.2.0/24"}},
	{"macaddr", []string{"08-00-2B-01-02-03"}},
	{"bit(3)", []string{"101"}},
	{"varbit", []string{"", "0010"}},
	{"point", []string{"(0.1,-2)"}},
	{"box", []string{"(1,1),(0,0)"}},
	{"polygon", []string{"((0,0),(1,1),(2,0))"}},
	{"tsvector", []string{"a:1 'b c':2A"}},
	{"pg_lsn", []string{"16/B374D848"}},
	{"int2vector", []string{"1 2 3"}},
	{"int4range", []string{"[1,5]", "empty", "(,)"}},
	{"daterange", []string{"[2024-02-03,2024-03-02)"}},
	{"tstzrange", []string{`["2024-02-03 04:05:06+09",infinity)`}},
	{"int4multirange", []string{"{[1,2),[5,7)}", "{}"}},
	{"int4[]", []string{"{}", "{{1,2},{3,NULL}}", "[-1:0]={7,8}", "[0:0][2:3]={{1,2}}"}},
	{"text[]", []string{`{NULL,"NULL",""," a ","{","\"","\\",","}`, `{{a},{b}}`}},
	{"types.mood", []string{"sad", `so, "so"`, "NULL", "12"}},
	{"types.positive", []string{"1.50"}},
	{"types.document", []string{`{"a": [1]}`}},
	{"types.moments", []string{`{"2024-02-03 04:05:06+09",NULL}`, "{}"}},
	{"types.pair", []string{`(1,"a ""b"" \\ (c),","2024-02-03 04:05:06+09")`, "(,,)", `(,"",)`}},
	{"types.nest", []string{`("(1,""x y"",infinity)","{a,""b c"",NULL}","{""k"": [1]}",t)`, `("(,,)",{},null,)`, "(,,,)"}},
	{"types.span", []string{"[0.1,0.30000000000000004)"}},
}

var oddNames = []string{"plain", "Mixed Case", `quo"te`, "it's", "a.b", "select", "列 🙂", `back\slash`, "$1", "a,b=c", "%s", "r", "new\nline"}

// foreignSettings change how Postgres prints values.
const foreignSettings = `
	alter database %[1]s set timezone = 'Asia/Kathmandu';
	alter database %[1]s set datestyle = 'SQL, DMY';
	alter database %[1]s set intervalstyle = 'sql_standard';
	alter database %[1]s set bytea_output = 'escape';
	alter database %[1]s set extra_float_digits = -3`

// startForeign starts a server on a database with foreignSettings, and returns a connection that
// has the usual ones and UTC.
func startForeign(t *testing.T) (stack, *pgx.Conn) {
	t.Helper()
	db := newDatabase(t, customTypes)
	db.Exec(t, fmt.Sprintf(foreignSettings, db.Name))
	oracle := must(pgx.Connect(t.Context(), db.URL))
	t.Cleanup(func() { _ = oracle.Close(background) })
	must(oracle.Exec(t.Context(), `set timezone = 'UTC'; set datestyle = 'ISO, MDY'; set intervalstyle = 'postgres';
		set bytea_output = 'hex'; set extra_float_digits = 1`))
	return stack{e2e.Serve(t, db.URL), db}, oracle
}

// ask returns the first column of a statement's rows, as text.
func ask(t *testing.T, oracle *pgx.Conn, sql string) []string {
	t.Helper()
	rows, _ := oracle.Query(t.Context(), sql, pgx.QueryExecModeExec)
	texts, err := pgx.CollectRows(rows, pgx.RowTo[string])
	if err != nil {
		t.Fatalf("%v in %s", err, sql)
	}
	return texts
}

func TestValuesEqualToJSONB(t *testing.T) {
	t.Parallel()
	s, oracle := startForeign(t)
	rounds(t, 4, func(t *testing.T, random *rand.Rand) {
		schema, name := "s "+pick(random, oddNames...), pick(random, oddNames...)
		table := pgx.Identifier{schema, name}.Sanitize()
		columns, makers := randomColumns(random)
		s.db.Exec(t, fmt.Sprintf(`create schema %[1]s; grant usage on schema %[1]s to authenticated;
			create table %[2]s (id int primary key, %[3]s); alter table %[2]s replica identity full; %[4]s`,
			pgx.Identifier{schema}.Sanitize(), table, strings.Join(columns, ", "), publish(table)))
		defer s.db.Exec(t, `drop schema `+pgx.Identifier{schema}.Sanitize()+` cascade`)
		// A policy on the whole row makes every value travel back to Postgres too.
		if random.IntN(2) == 0 {
			s.db.Exec(t, fmt.Sprintf(`alter table %s enable row level security; create policy p on %[1]s using (to_jsonb(%s.*) ? 'id')`, table, pgx.Identifier{name}.Sanitize()))
		}
		sub := s.subscribe(t, e2e.UserA, string(must(json.Marshal(e2e.JSON{"event": "*", "schema": schema, "table": name}))))

		var rows []string
		for id := range 12 {
			values := []string{fmt.Sprint(id)}
			for _, value := range makers {
				values = append(values, value())
			}
			rows = append(rows, "("+strings.Join(values, ", ")+")")
		}
		inserted := ask(t, oracle, `insert into `+table+` as x values `+strings.Join(rows, ", ")+` returning to_jsonb(x.*)::text`)
		deleted := ask(t, oracle, `delete from `+table+` as x returning to_jsonb(x.*)::text`)
		described := ask(t, oracle, `select jsonb_agg(jsonb_build_object('name', attname, 'type', typname) order by attnum)::text
			from pg_attribute join pg_type on pg_type.oid = atttypid where attnum > 0 and attrelid = `+literal(table)+`::regclass`)[0]

		frames := sub.changes(t)
		if len(frames) != len(inserted)+len(deleted) {
			t.Fatalf("got %d changes beside %v", len(frames), sub.Client.Pending())
		}
		e2e.Equal(t, []string{frames[0].Text("data.schema"), frames[0].Text("data.table")}, []string{schema, name})
		frames[0].Expect(t, "data.columns", described)
		for i := range inserted {
			sameRow(t, frames[i].Get("data.record"), inserted[i])
			sameRow(t, frames[len(inserted)+i].Get("data.old_record"), deleted[i])
		}
	})
}

// randomColumns declares a column of each sample type and of an array of it, in a random order,
// each with a function that makes a value.
func randomColumns(random *rand.Rand) (columns []string, makers []func() string) {
	add := func(kind string, maker func() string) {
		name := fmt.Sprint(pick(random, oddNames...), " ", len(columns), " ", kind)
		columns, makers = append(columns, pgx.Identifier{name}.Sanitize()+" "+kind), append(makers, maker)
	}
	for _, i := range random.Perm(len(samples)) {
		kind := samples[i].name
		scalar := func() string { return literalOrNull(random, samples[i].values) + "::" + kind }
		add(kind, scalar)
		if !strings.HasSuffix(kind, "[]") && kind != "int2vector" {
			add(kind+"[]", func() string { return "array[" + scalar() + ", " + scalar() + "]::" + kind + "[]" })
		}
	}
	return columns, makers
}

// sameRow compares column by column, so that a failure names the type.
func sameRow(t *testing.T, got json.RawMessage, want string) {
	t.Helper()
	var gotRow, wantRow map[string]json.RawMessage
	if json.Unmarshal(got, &gotRow) != nil || json.Unmarshal([]byte(want), &wantRow) != nil || len(gotRow) != len(wantRow) {
		t.Fatalf("got the row %s, want %s", got, want)
	}
	for column, value := range wantRow {
		if !e2e.Same(gotRow[column], value) {
			t.Errorf("%q is %s, want %s", column, gotRow[column], value)
		}
	}
}
