package changes

import (
	"fmt"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"

	"pgrealtime/cmd/internal/e2e"
)

// membership shows the rows of t to the members of their room.
const membership = `
	create table members (room int, member uuid, primary key (room, member));
	grant select on members to authenticated;
	alter table t enable row level security;
	create policy member on t for select using (exists (select from members m where m.room = t.room and m.member = auth.uid()))`

func TestWhoSeesWhat(t *testing.T) {
	t.Parallel()
	s := start(t)
	both := func(t *testing.T) (a, b subscription) {
		return s.subscribe(t, e2e.UserA, everything), s.subscribe(t, e2e.UserB, everything)
	}

	t.Run("a row that changes hands", func(t *testing.T) {
		for _, identity := range []string{"", e2e.Full} {
			s.reset(t, e2e.Table, e2e.OwnerRLS, identity)
			a, b := both(t)
			s.exec(t, `insert into t values (1, '$B', 1, 'open', 'first')`, `update t set owner = '$A', body = 'second'`)
			never(t, "first", a.expect(t, `{"type": "UPDATE", "record.body": "second", "old_record": {"id": 1}}`))
			never(t, "second", b.expect(t, `{"type": "INSERT", "record.body": "first"}`))
		}
	})

	t.Run("the whole old version under FULL", func(t *testing.T) {
		s.reset(t, e2e.Table, e2e.OwnerRLS, e2e.Full)
		a, b := both(t)
		s.exec(t, `insert into t values (1, '$A', 1, 'open', null)`, `update t set status = 'closed'`, `delete from t`)
		a.expect(t, `{"type": "INSERT"}`,
			`{"type": "UPDATE", "old_record": {"id": 1, "owner": "$A", "room": 1, "status": "open", "body": null}}`,
			`{"type": "DELETE", "old_record": {"id": 1, "owner": "$A", "room": 1, "status": "closed", "body": null}}`)
		b.expect(t)
	})

	t.Run("column grants", func(t *testing.T) {
		s.reset(t, e2e.Table, e2e.OwnerRLS, e2e.Full, `revoke select on t from authenticated; grant select (id, room) on t to authenticated`)
		a := s.subscribe(t, e2e.UserA, everything)
		var refused []subscription
		for _, binding := range []string{filtered("body=eq.secret"), `{"event": "*", "table": "t", "select": ["body"]}`} {
			sub := s.join(t, e2e.Options{Key: e2e.User(e2e.UserA)}, binding)
			mentions(t, sub.failure(), subscribingFailed, "body", "grant select")
			refused = append(refused, sub)
		}
		wildcard := s.join(t, e2e.Options{Key: e2e.User(e2e.UserA)}, `{"event": "*", "filter": "body=eq.secret"}`)
		s.exec(t, `insert into t values (1, '$A', 1, 'open', 'secret')`, `update t set room = 2`, `delete from t`)
		never(t, "body", a.expect(t,
			`{"record": {"id": 1, "room": 1}, "columns": [{"name": "id", "type": "int8"}, {"name": "room", "type": "int4"}]}`,
			`{"record": {"id": 1, "room": 2}, "old_record": {"id": 1, "room": 1}}`, `{"old_record": {"id": 1, "room": 2}}`))
		for _, sub := range append(refused, wildcard) {
			sub.expect(t)
		}
	})

	t.Run("a key that is not granted", func(t *testing.T) {
		s.reset(t, e2e.Table, `revoke select on t from authenticated; grant select (room) on t to authenticated`)
		a := s.subscribe(t, e2e.UserA, everything)
		s.exec(t, `insert into t (id, room) values (987654321, 1)`, `update t set room = 2`)
		a.expect(t, `{"record": {"room": 1}}`, `{"record": {"room": 2}, "old_record": {}}`)
		s.exec(t, `delete from t`)
		never(t, "987654321", a.changes(t))
	})

	t.Run("a schema without USAGE", func(t *testing.T) {
		s.reset(t, e2e.Table, `revoke usage on schema public from public`)
		a := s.join(t, e2e.Options{Key: e2e.User(e2e.UserA)}, everything)
		mentions(t, a.failure(), subscribingFailed, "grant usage")
		s.exec(t, `insert into t values (1)`)
		a.expect(t)
	})

	t.Run("service_role bypasses policies", func(t *testing.T) {
		s.reset(t, e2e.Table, e2e.OwnerRLS, `grant select on t to service_role`)
		service := s.subscribeWith(t, e2e.Token("service_role", ""), everything)
		s.exec(t, `insert into t values (1, '$A')`)
		service.expect(t, `{"record.id": 1}`)
	})

	t.Run("a new token changes the view", func(t *testing.T) {
		s.reset(t, e2e.Table, e2e.OwnerRLS)
		sub := s.subscribe(t, e2e.UserA, everything)
		sub.Push("access_token", e2e.JSON{"access_token": e2e.User(e2e.UserB)})
		// A channel handles its pushes in order, so this reply shows that the token is in use.
		sub.Track(`{}`).OK(t)
		s.exec(t, `insert into t values (1, '$A'), (2, '$B')`)
		sub.expect(t, `{"record.id": 2}`)
	})

	t.Run("policies and grants change under a subscriber", func(t *testing.T) {
		s.reset(t, e2e.Table)
		a := s.subscribe(t, e2e.UserA, everything)
		for n, step := range []struct {
			change string
			want   []string
		}{
			{``, []string{`{"record.owner": "$A"}`, `{"record.owner": "$B"}`}},
			{`alter table t enable row level security`, nil},
			{`create policy p on t for select using (owner = auth.uid())`, []string{`{"record.owner": "$A"}`}},
			{`alter policy p on t using (owner <> auth.uid())`, []string{`{"record.owner": "$B"}`}},
			{`alter policy p on t to anon`, nil},
			{`alter policy p on t to authenticated; revoke select on t from authenticated; grant select (room) on t to authenticated`, []string{`{"record": {"room": 1}}`}},
			{`revoke select on t from authenticated`, nil},
			{`grant select on t to authenticated`, []string{`{"record.owner": "$B"}`}},
		} {
			t.Log(step.change)
			s.exec(t, step.change)
			s.exec(t, fmt.Sprintf(`insert into t values (%d, '$A', 1), (%d, '$B', 1)`, 2*n, 2*n+1))
			a.expect(t, step.want...)
		}
	})

	t.Run("a member added in the same transaction under 8 writers", func(t *testing.T) {
		const writers, each = 8, 100
		s.reset(t, e2e.Table, membership)
		a, b := both(t)
		var group sync.WaitGroup
		for writer := range writers {
			conn := must(pgx.Connect(t.Context(), s.db.URL))
			group.Go(func() {
				defer func() { _ = conn.Close(background) }()
				for n := writer * each; n < (writer+1)*each; n++ {
					_, err := conn.Exec(t.Context(), `with m as (insert into members values ($1::int, $2)) insert into t (id, room) values ($1::int, $1::int)`, n, e2e.UserA)
					if err != nil {
						t.Error(err)
					}
				}
			})
		}
		group.Wait()
		frames, seen := a.changes(t), map[string]bool{}
		for _, frame := range frames {
			seen[frame.Text("data.record.id")] = true
		}
		if len(seen) != writers*each || len(frames) != len(seen) {
			t.Errorf("got %d changes of %d rows, want %d", len(frames), len(seen), writers*each)
		}
		b.expect(t)
	})

	// Postgres resolves a policy's names when it is created, so its user needs no USAGE on their schema.
	const hidden = `
		drop schema if exists hidden cascade; create schema hidden;
		create function hidden.is_me(who uuid) returns boolean stable language sql as 'select who = auth.uid()';
		create table hidden.rooms (room int, member uuid);
		create table rooms (room int, member uuid);
		insert into rooms values (1, '$A'), (2, '$B');
		insert into hidden.rooms table rooms;
		grant select on rooms, hidden.rooms to authenticated;
		alter table rooms enable row level security;
		alter table hidden.rooms enable row level security;
		create policy own on rooms using (member = auth.uid());
		create policy own on hidden.rooms using (member = auth.uid());
		alter table t enable row level security`
	for name, policy := range map[string]string{
		"a function in a schema without USAGE":           `hidden.is_me(owner)`,
		"such a function beside a subquery under RLS":    `hidden.is_me(auth.uid()) and room in (select room from rooms)`,
		"such a function inside a subquery under RLS":    `exists (select from rooms r where r.room = t.room and (hidden.is_me(r.member) or r.room > 0))`,
		"a subquery under RLS in a schema without USAGE": `room in (select room from hidden.rooms)`,
	} {
		t.Run(name, func(t *testing.T) {
			s.reset(t, e2e.Table, hidden, `create policy p on t for select using (`+policy+`)`)
			a, b := both(t)
			s.exec(t, `insert into t values (1, '$A', 1), (2, '$B', 2), (3, null, 3)`)
			a.expect(t, `{"record.id": 1}`)
			b.expect(t, `{"record.id": 2}`)
		})
	}

	for language, body := range map[string]string{"sql": `select auth.uid()`, "plpgsql": `begin return auth.uid(); end`} {
		t.Run("a claims function wrongly marked IMMUTABLE in "+language, func(t *testing.T) {
			s.reset(t, e2e.Table, `create function me() returns uuid immutable language `+language+` as '`+body+`'`,
				`alter table t enable row level security; create policy p on t for select using (owner = me())`)
			a, b := both(t)
			// Postgres moves to a cached plan after five runs of a statement.
			for n := range 20 {
				s.exec(t, fmt.Sprintf(`insert into t values (%d, '$A'), (%d, '$B')`, 2*n, 2*n+1))
				a.expect(t, `{"record.owner": "$A"}`)
				b.expect(t, `{"record.owner": "$B"}`)
			}
		})
	}
}

func TestAFailingCheckCostsOnlyItsSubscriber(t *testing.T) {
	t.Parallel()
	s := start(t, "--check-timeout", "2s")
	for name, failing := range map[string]struct{ policy, binding string }{
		"a claim that is no uuid":  {`owner = (auth.jwt() ->> 'team')::uuid`, everything},
		"an error quoting the row": {`case when auth.uid() = '$A' then body::int > 0 else true end`, everything},
		"a policy that sleeps":     {`case when auth.uid() = '$A' then pg_sleep(600) is null else true end`, everything},
		"a pattern that is broken": {`true`, filtered("body=match.(")},
		"a pattern ending in \\":   {`true`, filtered(`body=like."top%\\"`)},
	} {
		t.Run(name, func(t *testing.T) {
			s.reset(t, e2e.Table, `alter table t enable row level security; create policy p on t for select using (`+failing.policy+`)`)
			token := func(user, team string) string {
				return e2e.Sign(e2e.JSON{"role": "authenticated", "sub": user, "team": team})
			}
			a := s.join(t, e2e.Options{Key: token(e2e.UserA, "not a uuid")}, failing.binding)
			b := s.subscribeWith(t, token(e2e.UserB, e2e.UserB), everything)
			for n := range 2 {
				s.exec(t, fmt.Sprintf(`insert into t (id, owner, body) values (%d, '$B', 'top secret')`, n))
				b.expect(t, `{"record.body": "top secret"}`)
			}
			message := a.failure()
			a.Client.Heartbeat()
			never(t, "secret", append(a.Client.Pending(), e2e.Frame{Payload: []byte(message)}))
		})
	}
}

func TestOtherChannelsDoNotWaitForARowPolicy(t *testing.T) {
	t.Parallel()
	s := start(t, "--check-timeout", "10m")
	s.exec(t, e2e.Table, `alter table t enable row level security`,
		`create function gate() returns boolean language plpgsql as $$ begin
			while not exists (select from public.opened) loop perform pg_sleep(0.02); end loop;
			return true;
		end $$`,
		`create table opened (); grant select on opened to authenticated; create policy p on t for select using (id = 1 and gate())`)
	sub, plain := s.subscribe(t, e2e.UserA, everything), s.Connect(t, e2e.Options{}).Join(topic, nil)
	s.exec(t, `insert into t values (1)`, `select realtime.send('{}', 'after', 'rows', false)`)
	plain.Next("broadcast")
	sub.Client.Heartbeat()
	s.exec(t, `insert into opened default values`)
	sub.Next("postgres_changes", "broadcast").Expect(t, "data.record.id", `1`)
	sub.Next("broadcast")
}
