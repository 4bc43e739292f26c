package changes

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"pgrealtime/cmd/internal/e2e"
)

// policyWorld is what generated policies read besides t. It does not change during a round, since
// a policy sees other tables as they are at delivery. Roles are cluster-wide, so $R is a prefix.
const policyWorld = `
	create role $R_heir in role authenticated;
	create role $R_aloof noinherit in role authenticated;
	create role $R_owner;
	grant usage on schema auth to $R_aloof, $R_owner;
	create schema world;
	grant usage on schema world to public;
	create table world.members (room int, member uuid);
	insert into world.members values (1, '$A'), (2, '$A'), (2, '$B'), (3, '$B');
	create table world.guarded as table world.members;
	alter table world.guarded enable row level security;
	create policy own on world.guarded using (member = auth.uid());
	grant select on all tables in schema world to public;
	create schema hidden;
	create function hidden.is_me(who uuid) returns boolean stable language sql as 'select who = auth.uid()';
	create function hidden.in_room(wanted int) returns boolean stable security definer language sql as
		'select exists (select from world.members where room = wanted and member = auth.uid())';
	create function world.me() returns uuid immutable language plpgsql as 'begin return auth.uid(); end'`

var (
	// rowTerms read only the row and the claims.
	rowTerms = []string{
		`true`, `false`, `owner = auth.uid()`, `owner = (select auth.uid())`, `owner <> auth.uid()`, `owner is null`,
		`status = 'open'`, `public.t.room < 3`, `id % 2 = 0`, `room = (auth.jwt() ->> 'room')::int`,
		`auth.role() = 'authenticated'`, `current_user = 'anon'`, `to_jsonb(t.*) ->> 'status' = 'closed'`,
	}
	// otherTerms read tables, or call functions that might.
	otherTerms = []string{
		`exists (select from world.members m where m.room = t.room and m.member = auth.uid())`,
		`room in (select room from world.guarded)`, `hidden.is_me(owner)`, `hidden.in_room(room)`, `owner = world.me()`,
	}
)

func randomExpression(random *rand.Rand, terms []string, depth int) string {
	if depth == 0 || random.IntN(2) == 0 {
		return pick(random, terms...)
	}
	left, right := randomExpression(random, terms, depth-1), randomExpression(random, terms, depth-1)
	return "(" + left + pick(random, " and ", " or ", " or ", " and not ") + right + ")"
}

func randomPolicies(random *rand.Rand, terms []string) []string {
	statements := []string{`alter table t owner to $R_owner; grant select on t to public; alter table t enable row level security`}
	if random.IntN(2) == 0 {
		statements = append(statements, `alter table t force row level security`)
	}
	for n := range 1 + random.IntN(4) {
		statements = append(statements, fmt.Sprintf(`create policy p%d on t as %s for %s to %s using (%s)`, n,
			pick(random, "permissive", "permissive", "permissive", "restrictive"),
			pick(random, "select", "select", "select", "all", "update"),
			pick(random, "public", "public", "authenticated", "authenticated", "anon, $R_aloof", "$R_heir"),
			randomExpression(random, terms, 2)))
	}
	return statements
}

// change is what a reader gets of one write, as canonical JSON; a side that is absent is empty.
type change struct{ Type, Record, OldRecord string }

// reader is a subscriber, with what Postgres says that it should get.
type reader struct {
	claims e2e.JSON
	sub    subscription
	// seen holds the current version of each row that the reader's SELECT returns.
	seen map[int]string
	want []change
}

// look selects a row as the reader, inside the writer's transaction, and notes the change that is due.
func (r *reader) look(t *testing.T, writer *pgx.Conn, event string, id int) {
	t.Helper()
	must(writer.Exec(t.Context(), `select set_config('role', $1, true), set_config('request.jwt.claims', $2, true)`,
		r.claims["role"], string(must(json.Marshal(r.claims)))))
	version := canonical([]byte(strings.Join(ask(t, writer, fmt.Sprintf(`select to_jsonb(t.*)::text from t where id = %d`, id)), "")))
	must(writer.Exec(t.Context(), `reset role`))

	old := r.seen[id]
	r.seen[id] = version
	switch {
	case event == "DELETE" && old != "", event != "DELETE" && version != "" && (event == "INSERT" || old != ""):
		r.want = append(r.want, change{event, version, old})
	case event == "UPDATE" && version != "":
		r.want = append(r.want, change{event, version, fmt.Sprintf(`{"id":%d}`, id)})
	}
}

func canonical(record []byte) string {
	var row e2e.JSON
	if json.Unmarshal(record, &row) != nil || len(row) == 0 {
		return ""
	}
	return string(must(json.Marshal(row)))
}

// writeAtRandom makes several writes in each transaction, so most versions are gone by the commit.
func writeAtRandom(t *testing.T, random *rand.Rand, writer *pgx.Conn, readers []*reader) {
	t.Helper()
	exists := map[int]bool{}
	ask(t, writer, `begin`)
	for version := range 25 {
		id := random.IntN(4)
		values := fmt.Sprintf(`%s::uuid, %s::int, %s, 'version %d'`, literalOrNull(random, []string{e2e.UserA, e2e.UserB}),
			literalOrNull(random, []string{"1", "2", "3"}), literalOrNull(random, []string{"open", "closed"}), version)
		event, sql := "UPDATE", fmt.Sprintf(`update t set (owner, room, status, body) = (%s) where id = %d`, values, id)
		if !exists[id] {
			event, sql = "INSERT", fmt.Sprintf(`insert into t values (%d, %s)`, id, values)
		} else if random.IntN(3) == 0 {
			event, sql = "DELETE", fmt.Sprintf(`delete from t where id = %d`, id)
		}
		exists[id] = event != "DELETE"
		ask(t, writer, sql)
		for _, r := range readers {
			r.look(t, writer, event, id)
		}
		if random.IntN(5) == 0 {
			ask(t, writer, `commit and chain`)
		}
	}
	ask(t, writer, `commit`)
}

func TestDeliveredVersionsEqualSelect(t *testing.T) {
	t.Parallel()
	s := start(t)
	roles := strings.NewReplacer("$R", s.db.Name)
	s.exec(t, roles.Replace(policyWorld))

	rounds(t, 25, func(t *testing.T, random *rand.Rand) {
		terms, rowOnly := rowTerms, random.IntN(3) == 0
		if !rowOnly {
			terms = slices.Concat(rowTerms, otherTerms, otherTerms)
		}
		policies := roles.Replace(strings.Join(randomPolicies(random, terms), ";\n"))
		t.Log(policies)
		s.reset(t, e2e.Table, e2e.Full, policies)

		var readers []*reader
		for _, role := range []string{"authenticated", "authenticated", "authenticated", "anon", "service_role", "$R_heir", "$R_aloof", "$R_owner"} {
			claims := e2e.JSON{"role": roles.Replace(role), "room": 1 + random.IntN(3)}
			if random.IntN(6) > 0 {
				claims["sub"] = pick(random, e2e.UserA, e2e.UserB)
			}
			readers = append(readers, &reader{claims: claims, seen: map[int]string{}, sub: s.join(t, e2e.Options{Key: e2e.Sign(claims)}, everything)})
		}
		writer := must(pgx.Connect(t.Context(), s.db.URL))
		defer func() { _ = writer.Close(background) }()
		writeAtRandom(t, random, writer, readers)

		for _, r := range readers {
			var got []change
			for _, frame := range r.sub.changes(t) {
				next := change{frame.Text("data.type"), canonical(frame.Get("data.record")), canonical(frame.Get("data.old_record"))}
				// Where a policy may read tables, the key of a deleted row goes to others too.
				if rowOnly || next.Type != "DELETE" || next.OldRecord != `{"id":`+frame.Text("data.old_record.id")+`}` {
					got = append(got, next)
				}
			}
			if !slices.Equal(got, r.want) {
				t.Fatalf("as %v\n got %v\nwant %v\nbeside %v", r.claims, got, r.want, r.sub.Client.Pending())
			}
		}
	})
}
