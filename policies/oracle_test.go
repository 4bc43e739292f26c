package policies

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"

	"pgrealtime/sql/localdb/testdb"
)

const oracleFixture = `
	create role oracle_base; create role oracle_heir in role oracle_base; create role oracle_aloof noinherit in role oracle_base;
	create role oracle_bypass bypassrls; create role oracle_owner; create role oracle_owner_heir in role oracle_owner;
	grant usage on schema realtime, auth to public;
	grant usage on all sequences in schema realtime to public;
	alter table realtime.messages owner to oracle_owner;

	create table public.members (topic text, member uuid);
	insert into public.members values ('a', '` + userA + `'), ('b', '` + userA + `'), ('b', '` + userB + `');
	create table public.guarded as table public.members;
	alter table public.guarded enable row level security;
	create policy own on public.guarded using (member = auth.uid());
	grant select on public.guarded to public;
	create schema hidden;
	create function hidden.is_member(text) returns boolean stable security definer language sql
		as 'select exists (select from public.members where topic = $1 and member = auth.uid())';
	create function public.mislabelled() returns uuid immutable language plpgsql as 'begin return auth.uid(); end';
	create function public.topic_of(realtime.messages) returns text immutable language sql as 'select $1.topic';
	create function public.my_topics() returns text[] stable language sql
		as 'select array_agg(topic) from public.guarded';`

var (
	oracleRoles = []string{"oracle_base", "oracle_heir", "oracle_aloof", "oracle_bypass", "oracle_owner_heir", "authenticated"}
	// None of these raises for one row but not another, where the order of evaluation would decide.
	oracleAtoms = []string{
		`true`, `false`, `null::boolean`, `topic = 'a'`, `realtime.topic() = 'b'`, `extension = 'presence'`, `private`,
		`event is null`, `payload ->> 'x' = 'y'`, `auth.uid() = '` + userA + `'`, `(select auth.uid()) = '` + userB + `'`,
		`auth.role() = 'oracle_heir'`, `current_user = 'oracle_base'`, `inserted_at > now() at time zone 'UTC' - interval '1 hour'`,
		`exists (select from public.members m where m.topic = messages.topic and m.member = auth.uid())`,
		`topic in (select topic from public.guarded)`, `topic = any (public.my_topics())`, `hidden.is_member(topic)`,
		`public.mislabelled() = '` + userA + `'`, `public.topic_of(messages.*) = 'a'`, `topic <> 'auth.uid() OR ('`,
	}
)

func pick[T any](r *rand.Rand, from ...T) T { return from[r.IntN(len(from))] }

func generateExpression(r *rand.Rand, depth int) string {
	if depth == 0 || r.IntN(2) == 0 {
		return pick(r, oracleAtoms...)
	}
	return fmt.Sprintf("%s((%s) %s (%s))", pick(r, "", "", "not "), generateExpression(r, depth-1), pick(r, "and", "or", "or"), generateExpression(r, depth-1))
}

func generateRules(r *rand.Rand) string {
	everyone := strings.Join(oracleRoles, ", ")
	sql := []string{
		`do $$ declare p name; begin for p in select polname from pg_policy where polrelid = 'realtime.messages'::regclass loop
			execute format('drop policy %I on realtime.messages', p); end loop; end $$`,
		"revoke all on realtime.messages, public.members from " + everyone,
		"alter table realtime.messages " + pick(r, "enable", "enable", "enable", "enable", "enable", "disable") + " row level security",
		"alter table realtime.messages " + pick(r, "force", "no force") + " row level security",
	}
	for _, role := range oracleRoles {
		if grant := pick(r, "select, insert", "select, insert", "select, insert", "select", "insert", ""); grant != "" {
			sql = append(sql, "grant "+grant+" on realtime.messages to "+role)
		}
	}
	// Without this grant a policy that names the table raises, unless it is never
	// planned. So it is withheld only where there is one such policy and no other.
	if r.IntN(8) == 0 {
		return strings.Join(append(sql, "create policy alone on realtime.messages using (topic in (select topic from public.members))"), ";\n")
	}
	sql = append(sql, "grant select on public.members to "+everyone)
	for i := range r.IntN(6) {
		using, check := " using ("+generateExpression(r, 2)+")", " with check ("+generateExpression(r, 2)+")"
		sql = append(sql, fmt.Sprintf("create policy p%d on realtime.messages as %s %s", i, pick(r, "permissive", "permissive", "restrictive"),
			fmt.Sprintf(pick(r, "for select to %[1]s%[2]s", "for insert to %[1]s%[3]s", "for all to %[1]s%[2]s", "for all to %[1]s%[3]s", "for all to %[1]s%[2]s%[3]s", "for update to %[1]s%[2]s"),
				pick(r, "public", "public", "oracle_base", "oracle_heir, authenticated", "oracle_owner"), using, check)))
	}
	return strings.Join(sql, ";\n")
}

// postgresAllows really inserts or selects the row, as the role.
func postgresAllows(ctx context.Context, t *testing.T, db *testdb.DB, id *Identity, topic string, action Action, extension string) bool {
	tx, err := db.Pool.Begin(ctx)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = tx.Rollback(ctx) }()
	rowID := uuid.NewString()
	insert := fmt.Sprintf(`insert into realtime.messages (id, topic, extension, private) values ('%s', '%s', '%s', true)`, rowID, topic, extension)
	become := fmt.Sprintf(`set local role %s; set local request.jwt.claims = '%s'; set local realtime.topic = '%s'`, id.Role, id.Claims, topic)
	if action == Read {
		become = insert + "; " + become
	}
	if _, err := tx.Exec(ctx, become); err != nil {
		t.Fatal(err)
	}
	if action == Write {
		_, err := tx.Exec(ctx, insert)
		return err == nil
	}
	var found bool
	err = tx.QueryRow(ctx, `select exists (select topic, event, payload from realtime.messages where id = '`+rowID+`')`, pgx.QueryExecModeSimpleProtocol).Scan(&found)
	return err == nil && found
}

func TestTopicAnswersEqualThoseOfPostgres(t *testing.T) {
	t.Parallel()
	ctx, db := t.Context(), testdb.New(t)
	db.Exec(t, oracleFixture)
	judge := newTestJudge(t, db, 30*time.Second)
	outcomes := map[Cause]int{}
	for seed := range uint64(120) {
		r := rand.New(rand.NewPCG(seed, 0)) //nolint:gosec // seeded on purpose
		rules := generateRules(r)
		db.Exec(t, rules)

		// At once, so that they share batches.
		type question struct {
			id               *Identity
			topic, extension string
			action           Action
			answer           chan error
		}
		var questions []question
		for range 12 {
			q := question{identity(pick(r, oracleRoles...), pick(r, userA, userB)), pick(r, "a", "b", "c"), pick(r, Broadcast, Presence), pick(r, Read, Write), make(chan error, 1)}
			go func() { q.answer <- judge.Authorize(ctx, q.id, q.topic, q.action, q.extension) }()
			questions = append(questions, q)
		}
		for _, q := range questions {
			err := <-q.answer
			denial, denied := errors.AsType[*Denial](err)
			if want := postgresAllows(ctx, t, db, q.id, q.topic, q.action, q.extension); Passing(err) || want == denied {
				t.Fatalf("seed %d: %s on %s for %s as %s: Postgres allows it: %t; we say %v (%v)\n%s",
					seed, q.action, q.topic, q.extension, q.id.Claims, want, err, errors.Unwrap(err), rules)
			}
			if !denied {
				denial = &Denial{}
			}
			outcomes[denial.Cause]++
		}
	}
	for _, cause := range []Cause{"", NoGrant, NoPolicy, PolicyFalse, PolicyError} {
		if outcomes[cause] < 10 {
			t.Errorf("the generator seldom reaches %q: %v", cause, outcomes)
		}
	}
}
