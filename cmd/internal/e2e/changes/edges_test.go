package changes

import (
	"testing"

	"pgrealtime/cmd/internal/e2e"
)

// A wildcard's filter first meets a table when a row changes, so no join has tried it.
func TestFilterThatIsSlowToCompile(t *testing.T) {
	t.Parallel()
	s := start(t)
	s.reset(t, e2e.Table)
	bystander := s.subscribe(t, e2e.UserB, everything)
	s.join(t, e2e.Options{Key: e2e.User(e2e.UserA)}, `{"event": "*", "table": "*", "filter": "body=match.((a?){40}){40}"}`)
	s.exec(t, `insert into t (id, body) values (1, 'x')`)
	bystander.expect(t, `{"record.id": 1}`)
}

func TestPolicyThatComparesABooleanAsText(t *testing.T) {
	t.Parallel()
	s := start(t)
	s.reset(t, `create table t (id int primary key, beta boolean)`, publish("t"),
		`alter table t enable row level security`,
		`create policy beta on t for select using (beta::text = auth.jwt() ->> 'beta')`)
	sub := s.subscribeWith(t, e2e.Sign(e2e.JSON{"role": "authenticated", "sub": e2e.UserA, "beta": true}), everything)
	s.exec(t, `insert into t values (1, true), (2, false)`)
	sub.expect(t, `{"record.id": 1}`)
}

// Postgres checks EXECUTE on a function that it inlines when it plans, and not again.
func TestPolicyFunctionThatOneRoleMayNotExecute(t *testing.T) {
	t.Parallel()
	s := start(t)
	s.reset(t, e2e.Table, `grant select on t to anon; alter table t enable row level security`,
		`create function listed(status text) returns boolean language sql stable as $$ select status = 'listed' $$`,
		`revoke execute on function listed from public; grant execute on function listed to authenticated`,
		`create policy listed on t for select using (listed(status))`)
	member := s.subscribe(t, e2e.UserA, everything)
	s.exec(t, `insert into t (id, status) values (1, 'listed')`)
	member.expect(t, `{"record.id": 1}`)
	stranger := s.subscribeWith(t, e2e.Token("anon", ""), everything)
	s.exec(t, `insert into t (id, status, body) values (2, 'listed', 'secret')`)
	member.expect(t, `{"record.id": 2}`)
	stranger.expect(t)
}

// deliveredOrTold checks that a committed row arrives, or that the subscriber hears why not.
func deliveredOrTold(t *testing.T, s stack, sub subscription) {
	t.Helper()
	s.exec(t, `select realtime.send('{}', 'marker', 'rows', false)`)
	if frame := sub.Next("postgres_changes", "system", "broadcast"); frame.Event == "broadcast" {
		t.Fatal("a committed row was skipped without a word")
	}
}

func TestNoRowIsSkippedInSilence(t *testing.T) {
	t.Parallel()
	s := start(t)
	const large = `(select string_agg(md5(n::text), '') from generate_series(1, 1000) n)`

	t.Run("its partition is dropped before delivery", func(t *testing.T) {
		s.reset(t, `create table t (id int primary key) partition by range (id)`,
			`create table t1 partition of t for values from (0) to (10)`,
			`create table t2 partition of t for values from (10) to (20)`, publish("t"))
		sub := s.subscribe(t, e2e.UserA, everything)
		s.exec(t, `insert into t values (1)`, `drop table t1`)
		deliveredOrTold(t, s, sub)
	})

	t.Run("its table is replaced before delivery", func(t *testing.T) {
		s.reset(t, e2e.Table)
		sub := s.subscribe(t, e2e.UserA, everything)
		s.exec(t, `insert into t (id) values (1)`, `drop table t`, e2e.Table)
		deliveredOrTold(t, s, sub)
	})

	t.Run("a filter reads an unchanged large value", func(t *testing.T) {
		s.reset(t, e2e.Table, `insert into t (id, body) values (1, `+large+`)`)
		sub := s.subscribe(t, e2e.UserA, filtered("body=not.is.null"))
		s.exec(t, `update t set status = 'open'`)
		deliveredOrTold(t, s, sub)
	})

	t.Run("a policy reads an unchanged large value of a row written in a savepoint", func(t *testing.T) {
		s.reset(t, e2e.Table, `alter table t enable row level security; create policy filled on t for select using (body <> '')`,
			`insert into t (id, body) values (1, `+large+`)`)
		sub := s.subscribe(t, e2e.UserA, everything)
		s.exec(t, `do $$ begin update t set status = 'open'; exception when unique_violation then null; end $$`)
		deliveredOrTold(t, s, sub)
	})
}

// The old tuple of a partition without FULL has NULL for what it lacks, whatever the catalog says later.
func TestPartitionThatBecomesFullAfterAWrite(t *testing.T) {
	t.Parallel()
	s := start(t)
	s.reset(t, `alter publication supabase_realtime set (publish_via_partition_root)`,
		`create table t (id int primary key, acl text, body text) partition by range (id)`,
		`create table t1 partition of t default`, publish("t"), `alter table t enable row level security`,
		`create policy acl on t for select using (acl is null or strpos(acl, auth.uid()::text) > 0)`,
		`insert into t values (1, (select '$B' || string_agg(md5(n::text), '') from generate_series(1, 1000) n), 'secret')`)
	stranger := s.subscribe(t, e2e.UserA, everything)
	s.exec(t, `update t set id = 2`, `alter table t1 replica identity full`)
	never(t, "secret", stranger.changes(t))
}

func TestNameThatMovesInATableWithADroppedColumn(t *testing.T) {
	t.Parallel()
	s := start(t)
	s.reset(t, `create table t (id int primary key, spare int, hidden text, shown text); alter table t drop spare`,
		`grant select (id, shown) on t to authenticated; alter publication supabase_realtime add table t`)
	sub := s.subscribe(t, e2e.UserA, everything)
	s.exec(t, `insert into t values (1, 'secret', 'open')`, `alter table t rename hidden to gone; alter table t rename shown to hidden`)
	never(t, "secret", sub.changes(t))
}
