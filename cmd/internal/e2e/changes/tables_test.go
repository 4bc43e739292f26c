package changes

import (
	"fmt"
	"strings"
	"testing"

	"pgrealtime/cmd/internal/e2e"
)

// toasted is 100 kB of text that does not compress, so Postgres stores it out of line.
const toasted = `(select string_agg(md5(n::text), '') from generate_series(1, 3125) n)`

func TestTables(t *testing.T) {
	t.Parallel()
	s := start(t)

	t.Run("an unchanged TOAST value under FULL", func(t *testing.T) {
		s.reset(t, e2e.Table, e2e.Full, `insert into t values (1, '$A', 1, 'open', `+toasted+`)`)
		sub := s.subscribe(t, e2e.UserA, filtered("body=not.is.null"))
		s.exec(t, `update t set status = 'closed'`)
		frame := sub.expect(t, `{"record.status": "closed"}`)[0]
		if len(frame.Text("data.record.body")) != 100_000 || len(frame.Text("data.old_record.body")) != 100_000 {
			t.Errorf("the body is not whole in %s", frame)
		}
	})

	t.Run("an unchanged TOAST value otherwise", func(t *testing.T) {
		s.reset(t, e2e.Table, `insert into t values (1, '$A', 1, 'open', `+toasted+`)`,
			`alter table t enable row level security; create policy p on t using (owner = auth.uid() or body is null)`)
		a, b := s.subscribe(t, e2e.UserA, everything), s.subscribe(t, e2e.UserB, everything)
		null := s.subscribe(t, e2e.UserA, filtered("body=is.null"))
		s.exec(t, `update t set status = 'closed'`)
		a.expect(t, `{"record": {"id": 1, "owner": "$A", "room": 1, "status": "closed"}}`)
		b.expect(t)
		null.expect(t)

		// The stored row would admit B by now, but it is a later version.
		s.exec(t, `update t set status = 'secret'`, `update t set status = 'open', body = null`)
		never(t, "secret", b.expect(t, `{"record.status": "open"}`))
	})

	t.Run("a whole-row policy and an unchanged TOAST value", func(t *testing.T) {
		s.reset(t, e2e.Table, `insert into t values (1, '$A', 1, 'open', `+toasted+`)`,
			`create function blank(r t) returns boolean language sql as 'select r.body is null'`,
			`alter table t enable row level security; create policy p on t using (blank(t))`)
		b := s.subscribe(t, e2e.UserB, everything)
		s.exec(t, `update t set status = 'closed'`, `insert into t values (2)`)
		b.expect(t, `{"record.id": 2}`)
	})

	t.Run("a generated column", func(t *testing.T) {
		s.reset(t, e2e.Table, `alter table t add reader uuid generated always as (body::uuid) stored`,
			`alter table t enable row level security; create policy p on t using (reader is null or reader = auth.uid())`)
		a, b := s.subscribe(t, e2e.UserA, everything), s.subscribe(t, e2e.UserB, everything)
		s.exec(t, `insert into t (id, body) values (1, '$A')`)
		a.expect(t, `{"record.body": "$A", "record.reader": "$A"}`)
		b.expect(t)
	})

	t.Run("no primary key", func(t *testing.T) {
		s.reset(t, `create table t (owner uuid, body text)`, publish("t"), e2e.OwnerRLS, e2e.Full)
		a, b := s.subscribe(t, e2e.UserA, everything), s.subscribe(t, e2e.UserB, everything)
		s.exec(t, `insert into t values ('$A', 'first')`, `update t set owner = '$B', body = 'second'`, `delete from t`)
		a.expect(t, `{"record": {"owner": "$A", "body": "first"}}`)
		b.expect(t, `{"record.body": "second", "old_record": {}}`, `{"old_record": {"owner": "$B", "body": "second"}}`)
	})

	t.Run("a key of two columns", func(t *testing.T) {
		s.reset(t, `create table t (body text, b int, a int, primary key (a, b) include (body))`, publish("t"))
		sub := s.subscribe(t, e2e.UserA, everything)
		s.exec(t, `insert into t values ('text', 2, 1)`, `update t set body = 'more'`, `delete from t`)
		sub.expect(t, `{}`, `{"old_record": {"a": 1, "b": 2}}`, `{"old_record": {"a": 1, "b": 2}}`)
	})

	t.Run("a publication's column list and row filter", func(t *testing.T) {
		s.reset(t, e2e.Table, `alter publication supabase_realtime set table t (id, room) where (id > 0)`)
		sub := s.subscribe(t, e2e.UserA, everything)
		s.exec(t, `insert into t values (-1, '$A', 1), (1, '$A', 1)`)
		sub.expect(t, `{"record": {"id": 1, "room": 1}}`)
	})

	for _, viaRoot := range []bool{false, true} {
		for _, identity := range []string{"default", "full"} {
			t.Run(fmt.Sprintf("partitions via root %t with identity %s", viaRoot, identity), func(t *testing.T) {
				s.reset(t, fmt.Sprintf(`alter publication supabase_realtime set (publish_via_partition_root = %t)`, viaRoot),
					`create table t (id int, room int, owner uuid, primary key (id, room)) partition by list (room)`,
					`create table t1 partition of t for values in (1)`, publish("t"), e2e.OwnerRLS,
					`alter table t replica identity `+identity, `alter table t1 replica identity `+identity)
				a, b := s.subscribe(t, e2e.UserA, everything), s.subscribe(t, e2e.UserB, `{"event": "*"}`)
				s.exec(t, `insert into t values (1, 1, '$A')`)
				a.expect(t, `{"table": "t", "record": {"id": 1, "room": 1, "owner": "$A"}}`)

				// An attached partition may order its columns differently.
				s.exec(t, `create table t2 (owner uuid, room int not null, id int not null)`,
					`alter table t attach partition t2 for values in (2)`, `alter table t2 replica identity `+identity)
				s.exec(t, `update t set room = 2`, `insert into t2 values ('$B', 2, 7)`)
				moved := `{"table": "t", "type": "DELETE", "old_record.id": 1, "old_record.room": 1}`
				a.expect(t, moved, `{"table": "t", "type": "INSERT", "record": {"id": 1, "room": 2, "owner": "$A"}}`)
				own := `{"table": "t", "record": {"id": 7, "room": 2, "owner": "$B"}}`
				if identity == "full" {
					b.expect(t, own)
				} else {
					never(t, e2e.UserA, b.expect(t, moved, own))
				}
			})
		}
	}

	t.Run("columns change under a subscriber", func(t *testing.T) {
		s.reset(t, `create table t (id int primary key, owner uuid, a text)`, publish("t"), e2e.OwnerRLS)
		sub, onA := s.subscribe(t, e2e.UserA, everything), s.subscribe(t, e2e.UserA, filtered("a=eq.7"))
		for _, step := range []struct{ change, values, want string }{
			{`add b int`, `1, '$A', '7', 2`, `{"record": {"id": 1, "owner": "$A", "a": "7", "b": 2}}`},
			{`alter a type int using a::int`, `2, '$A', 7, 2`, `{"record.a": 7, "columns.2": {"name": "a", "type": "int4"}}`},
			{`rename owner to author`, `3, '$A', 7, 2`, `{"record": {"id": 3, "author": "$A", "a": 7, "b": 2}}`},
		} {
			s.exec(t, `alter table t `+step.change)
			s.exec(t, `insert into t values (`+step.values+`)`)
			sub.expect(t, step.want)
			onA.expect(t, step.want)
		}
		s.exec(t, `alter table t drop a`)
		s.exec(t, `insert into t values (4, '$A', 7), (5, '$B', 7)`)
		sub.expect(t, `{"record": {"id": 4, "author": "$A", "b": 7}}`)
		mentions(t, onA.failure(), "column")
		onA.expect(t)
	})

	t.Run("a type changes under a subscriber", func(t *testing.T) {
		s.reset(t, `create type mood as enum ('calm'); create type pair as (a int); create table t (id int primary key, mood mood, pair pair)`, publish("t"))
		sub := s.subscribe(t, e2e.UserA, everything)
		s.exec(t, `insert into t values (1, 'calm', row(1))`)
		sub.expect(t, `{"record": {"id": 1, "mood": "calm", "pair": {"a": 1}}}`)
		s.exec(t, `alter type mood add value 'glad'; alter type pair add attribute b text`)
		s.exec(t, `insert into t values (2, 'glad', row(1, 'x'))`)
		sub.expect(t, `{"record": {"id": 2, "mood": "glad", "pair": {"a": 1, "b": "x"}}}`)
	})

	t.Run("columns swap names right after a write", func(t *testing.T) {
		s.reset(t, `create table t (id int primary key, shown text, hidden text)`,
			`grant select (id, shown) on t to authenticated; alter publication supabase_realtime add table t`)
		sub := s.subscribe(t, e2e.UserA, everything)
		s.exec(t, `insert into t values (1, 'open', 'secret')`, `alter table t rename hidden to gone; alter table t rename shown to hidden`)
		never(t, "secret", sub.changes(t))
	})

	t.Run("a table is dropped and made again", func(t *testing.T) {
		s.reset(t, e2e.Table, e2e.OwnerRLS)
		sub := s.subscribe(t, e2e.UserA, everything)
		s.exec(t, `insert into t (id, owner, body) values (1, '$B', 'secret')`, `drop table t`, e2e.Table)
		s.exec(t, `insert into t values (2)`)
		sub.expect(t, `{"record.id": 2}`)
	})
}

func TestALargeRowKeepsItsSmallValues(t *testing.T) {
	t.Parallel()
	for limit, flags := range map[int][]string{1 << 20: nil, 2000: {"--max-row-bytes", "2000"}} {
		t.Run(fmt.Sprint(limit), func(t *testing.T) {
			t.Parallel()
			s := start(t, flags...)
			s.exec(t, e2e.Table, `alter table t add note text`,
				`alter table t enable row level security; create policy p on t using (owner = auth.uid() or body is null)`)
			a, b := s.subscribe(t, e2e.UserA, everything), s.subscribe(t, e2e.UserB, everything)
			s.exec(t, fmt.Sprintf(`insert into t values (1, '$A', 1, repeat('s', 60), repeat('b', %d), repeat('n', 65))`, limit+1),
				fmt.Sprintf(`insert into t values (2, '$A', 1, 'open', repeat('b', %d))`, limit-500))
			frames := a.expect(t,
				`{"record": {"id": 1, "owner": "$A", "room": 1, "status": "`+strings.Repeat("s", 60)+`"}, "errors": ["Error 413: Payload Too Large"]}`,
				`{"errors": null}`)
			if size := len(frames[1].Text("data.record.body")); size != limit-500 {
				t.Errorf("a body under the limit has %d bytes", size)
			}
			b.expect(t)
		})
	}
}
