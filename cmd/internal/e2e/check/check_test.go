package check_test

import (
	"encoding/json"
	"os"
	"strings"
	"testing"

	"pgrealtime/cmd/internal/e2e"
	"pgrealtime/sql/localdb/testdb"
)

func TestMain(m *testing.M) { os.Exit(e2e.Main(m)) }

type report struct {
	Allowed bool
	Checks  []struct {
		Cause    string
		Fix      []string
		Policies []struct{ Name, Verdict string }
	}
}

func run(t *testing.T, db *testdb.DB, code int, args ...string) string {
	t.Helper()
	result := e2e.Run(t, append([]string{"check", "--database-url", db.URL}, args...)...)
	if result.ExitCode != code {
		t.Fatalf("check %q: exit code %d, want %d\n%s%s", args[2:], result.ExitCode, code, result.Stdout, result.Stderr)
	}
	return result.Stdout + result.Stderr
}

func mentions(t *testing.T, text string, words ...string) {
	t.Helper()
	for _, word := range words {
		if !strings.Contains(text, word) {
			t.Errorf("%q is not in:\n%s", word, text)
		}
	}
}

func TestTheFixTurnsADenialIntoAccess(t *testing.T) {
	t.Parallel()
	topic, row := []string{"--topic", `it's\a room`}, []string{"--table", "t", "--key", "1"}
	const rows = e2e.Table + `insert into t values (1, '` + e2e.UserA + `'); alter table t enable row level security;`
	for name, c := range map[string]struct {
		setup, cause string
		args         []string
	}{
		"no policy":      {`select`, "no_policy", topic},
		"a false policy": {e2e.Members, "policy_false", topic},
		"a restrictive policy": {
			`create policy yes on realtime.messages using (true); create policy no on realtime.messages as restrictive using (false)`, "policy_false", topic,
		},
		"a policy that raises":   {`create policy p on realtime.messages using (auth.role()::int = 1)`, "policy_error", topic},
		"no grant and no policy": {`revoke all on realtime.messages from authenticated; revoke usage on schema realtime from authenticated`, "no_grant", topic},
		"a row with no policy":   {rows, "no_policy", row},
		"a row with no grant":    {rows + e2e.OwnerRLS + `revoke all on t from authenticated`, "no_grant", row},
		"a row with a composite key": {
			`create schema "My"; create table "My"."T" (a int, b text, primary key (b, a)); insert into "My"."T" values (1, 'x,y');
			alter table "My"."T" enable row level security`, "no_grant", []string{"--table", "My.T", "--key", `["x,y", 1]`},
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			db := testdb.New(t)
			db.Exec(t, c.setup)
			args := append([]string{"--token", e2e.User(e2e.UserA)}, c.args...)
			var denied report
			if err := json.Unmarshal([]byte(run(t, db, 1, append(args, "--json")...)), &denied); err != nil {
				t.Fatal(err)
			}
			if denied.Allowed || denied.Checks[0].Cause != c.cause {
				t.Fatalf("want the cause %s, got %+v", c.cause, denied)
			}
			db.Exec(t, strings.Join(denied.Checks[0].Fix, "\n"))
			mentions(t, run(t, db, 0, args...), "ALLOWED")
			if c.cause != "no_grant" { // the fix admits this user, and not everyone
				run(t, db, 1, append([]string{"--token", e2e.User(e2e.UserB)}, c.args...)...)
			}
		})
	}
}

func TestEachPolicyIsNamedWithItsVerdict(t *testing.T) {
	t.Parallel()
	db := testdb.New(t)
	db.Exec(t, e2e.Members+`insert into members values ('room', '`+e2e.UserA+`');
		create policy guests on realtime.messages for select to anon using (true);
		create policy never on realtime.messages for select using (false);
		select realtime.send('{}', 'e', 'room', false)`)
	mentions(t, run(t, db, 0, "--token", e2e.User(e2e.UserA), "--topic", "realtime:room"),
		"authenticated", e2e.UserA, "Receive broadcasts: ALLOWED", "SELECT on", `"members_read": pass`, `"never": fail`, `"guests": is for other roles`,
		"1 stored messages of this topic were sent as public")
	mentions(t, run(t, db, 1, "--token", e2e.User("no uuid"), "--topic", "room"), `"members_read": ERROR: invalid input syntax for type uuid`)
}

func TestWhatKeepsCheckFromThePolicies(t *testing.T) {
	t.Parallel()
	db, token := testdb.New(t), e2e.User(e2e.UserA)
	db.Exec(t, `create table u (id int primary key); insert into u values (1); grant select on u to authenticated; create table keyless ()`)
	mentions(t, run(t, db, 1, "--token", e2e.Sign(e2e.JSON{"role": "anon", "exp": 1}), "--topic", "room"), "expired")
	mentions(t, run(t, db, 1, "--token", e2e.Token("nobody", ""), "--topic", "room"), "does not exist")
	mentions(t, run(t, db, 0, "--token", token, "--table", "u", "--key", "1"), "ALTER PUBLICATION supabase_realtime ADD TABLE")
	mentions(t, run(t, db, 2, "--token", token, "--table", "u", "--key", "2"), "no row")
	mentions(t, run(t, db, 2, "--token", token, "--table", "keyless", "--key", "2"), "no primary key")
	mentions(t, run(t, db, 2, "--token", token, "--table", "nope", "--key", "2"), "no table")
	mentions(t, run(t, db, 2, "--token", token), "--topic")
}
