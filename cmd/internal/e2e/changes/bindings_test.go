package changes

import (
	"encoding/json"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"pgrealtime/cmd/internal/e2e"
)

const subscribingFailed = "Subscribing to PostgreSQL failed"

func waiting(bindings ...string) string {
	return `{"config": {"postgres_changes_options": {"wait": true}, "postgres_changes": [` + strings.Join(bindings, ",") + `]}}`
}

// matched returns the indexes of the bindings that a change lists.
func (sub subscription) matched(t *testing.T, frame e2e.Frame) []int {
	t.Helper()
	var ids []json.RawMessage
	var bindings []struct{ ID json.RawMessage }
	if json.Unmarshal(frame.Get("ids"), &ids) != nil || json.Unmarshal(sub.Joined.Get("response.postgres_changes"), &bindings) != nil {
		t.Fatalf("no ids in %s or %s", frame, sub.Joined)
	}
	indexes := []int{}
	for i, binding := range bindings {
		if slices.ContainsFunc(ids, func(id json.RawMessage) bool { return string(id) == string(binding.ID) }) {
			indexes = append(indexes, i)
		}
	}
	if len(indexes) < len(ids) {
		t.Fatalf("unknown or repeated ids in %s", frame)
	}
	return indexes
}

func TestBindings(t *testing.T) {
	t.Parallel()
	s := start(t)

	t.Run("the reply echoes them", func(t *testing.T) {
		s.reset(t, e2e.Table, e2e.Full)
		bindings := []string{
			everything, `{"event": "INSERT"}`, `{"event": "*", "schema": "*", "table": "*"}`,
			`{"event": "UPDATE", "table": "t", "filter": "body=eq.\"a,b\"", "select": ["room"], "scope": "all"}`,
			`{"event": "DELETE", "table": "t", "filter": null, "future": [1]}`,
			`{"event": "DELETE", "table": "t", "filter": ""}`,
		}
		sub := subscription{s.Connect(t, e2e.Options{Key: e2e.User(e2e.UserA)}).StartJoin(topic, joinPayload(bindings...)), s.db}
		sub.Joined = sub.Next().OK(t)
		seen := map[int32]bool{0: true}
		for i, binding := range bindings {
			var id int32
			if err := json.Unmarshal(sub.id(i), &id); err != nil || seen[id] {
				t.Fatalf("binding %d has no id of its own in %s", i, sub.Joined)
			}
			seen[id] = true
			sub.Joined.Expect(t, "response.postgres_changes."+strconv.Itoa(i), `{"id": `+string(sub.id(i))+`,`+binding[1:])
		}
		status := sub.Next().OK(t).Expect(t, "extension", `"postgres_changes"`).Expect(t, "message", `"Subscribed to PostgreSQL"`)
		mentions(t, status.Text("channel"), "rows")
	})

	for _, version := range []string{e2e.V1, e2e.V2} {
		t.Run("the frame on "+version, func(t *testing.T) {
			s.reset(t, e2e.Table)
			sub := s.join(t, e2e.Options{Version: version, Key: e2e.User(e2e.UserA)}, everything)
			before := time.Now().Truncate(time.Millisecond)
			s.exec(t, `insert into t values (1, '$A', 2, 'open', null)`, `update t set id = 5`, `update t set room = 3`, `delete from t`)
			after := time.Now()
			frames := sub.expect(t,
				`{"type": "INSERT", "record": {"id": 1, "owner": "$A", "room": 2, "status": "open", "body": null}, "old_record": {}}`,
				`{"type": "UPDATE", "record.id": 5, "old_record": {"id": 1}}`,
				`{"type": "UPDATE", "record": {"id": 5, "owner": "$A", "room": 3, "status": "open", "body": null}, "old_record": {"id": 5}}`,
				`{"type": "DELETE", "record": {}, "old_record": {"id": 5}}`)
			frames[0].Expect(t, "data.columns", `[{"name": "id", "type": "int8"}, {"name": "owner", "type": "uuid"},
				{"name": "room", "type": "int4"}, {"name": "status", "type": "text"}, {"name": "body", "type": "text"}]`)
			for _, frame := range frames {
				frame.Expect(t, "ids", []any{sub.id(0)}).Expect(t, "data.schema", `"public"`).Expect(t, "data.table", `"t"`).Expect(t, "data.errors", `null`)
				text := frame.Text("data.commit_timestamp")
				at, err := time.Parse(time.RFC3339, text)
				if err != nil || !regexp.MustCompile(`\.\d{3}Z$`).MatchString(text) || at.Before(before) || at.After(after.Add(time.Millisecond)) {
					t.Errorf("committed between %s and %s, got %q", before, after, text)
				}
				if version == e2e.V2 {
					continue
				}
				frame.Expect(t, "data.eventType", frame.Get("data.type"))
				for alias, field := range map[string]string{"data.new": "data.record", "data.old": "data.old_record"} {
					want := frame.Get(field)
					if empty(want) {
						want = json.RawMessage(`{}`)
					}
					frame.Expect(t, alias, want)
				}
			}
		})
	}

	t.Run("events and wildcards", func(t *testing.T) {
		s.reset(t, e2e.Table, `create table u (id int primary key)`, publish("u"),
			`create schema other; grant usage on schema other to authenticated; create table other.t (id int primary key)`, publish("other.t"),
			`create table ungranted (id int primary key); alter publication supabase_realtime add table ungranted`)
		t.Cleanup(func() { must(s.db.Pool.Exec(background, `drop schema other cascade`)) })
		sub := s.subscribe(t, e2e.UserA,
			`{"event": "INSERT", "table": "t"}`, `{"event": "UPDATE", "table": "t"}`, `{"event": "DELETE", "table": "t"}`,
			`{"event": "*"}`, `{"event": "*", "schema": "*", "table": "t"}`, `{"event": "*", "schema": "other", "table": "*"}`)
		s.exec(t, `insert into t values (1)`, `update t set room = 1`, `delete from t`, `insert into u values (1)`,
			`insert into ungranted values (1)`, `insert into other.t values (1)`, `truncate u`)
		var got [][]int
		for _, frame := range sub.changes(t) {
			got = append(got, sub.matched(t, frame))
		}
		e2e.Equal(t, got, `[[0, 3, 4], [1, 3, 4], [2, 3, 4], [3], [4, 5]]`)
	})

	t.Run("one frame per shape", func(t *testing.T) {
		s.reset(t, e2e.Table)
		const narrow = `{"event": "*", "table": "t", "select": ["status"]}`
		sub := s.subscribe(t, e2e.UserA, everything, narrow, filtered("room=eq.1"), filtered("room=eq.2"),
			`{"event": "INSERT", "table": "t", "select": ["status"]}`)
		s.exec(t, `insert into t values (1, null, 1, 'open', 'text')`)
		frames := sub.expect(t, `{}`, `{}`)
		if frames[0].Get("data.record.body") == nil {
			slices.Reverse(frames)
		}
		e2e.Equal(t, [][]int{sub.matched(t, frames[0]), sub.matched(t, frames[1])}, `[[0, 2], [1, 4]]`)
		frames[1].Expect(t, "data.record", `{"id": 1, "status": "open"}`).
			Expect(t, "data.columns", `[{"name": "id", "type": "int8"}, {"name": "status", "type": "text"}]`)
	})

	t.Run("a filter on a column that is not selected", func(t *testing.T) {
		s.reset(t, e2e.Table, e2e.Full)
		sub := s.subscribe(t, e2e.UserA, `{"event": "*", "table": "t", "select": ["status"], "filter": "body=like.a%"}`)
		s.exec(t, `insert into t values (1, null, 1, 'open', 'abc'), (2, null, 1, 'open', 'xyz')`, `delete from t`)
		sub.expect(t, `{"record": {"id": 1, "status": "open"}}`, `{"old_record": {"id": 1, "status": "open"}}`)
	})

	t.Run("filters that do not parse", func(t *testing.T) {
		s.reset(t, e2e.Table)
		c := s.Connect(t, e2e.Options{Key: e2e.User(e2e.UserA)})
		for _, filter := range []string{
			"room", "room=", "room=1", "=eq.1", "room=equals.1", "room=not.1", "room=in.1", "room=in.(1,2", "room=is.maybe", `body=eq."open`, `body=eq."a"b`,
		} {
			t.Log(filter)
			reply := c.TryJoin(topic, joinPayload(filtered(filter))).Joined.Expect(t, "response.reason", `"pg_filter_invalid"`)
			if reply.Text("response.message") == "" {
				t.Errorf("no message in %s", reply)
			}
		}
		for _, binding := range []string{`{"event": "UPSERT"}`, `{"event": "*", "scope": "sideways"}`, `{"event": "*", "select": 1}`} {
			c.TryJoin(topic, joinPayload(binding)).Joined.Expect(t, "response.reason", `"invalid_join_payload"`)
		}
	})

	t.Run("values stay text", func(t *testing.T) {
		s.reset(t, e2e.Table)
		sub := s.subscribe(t, e2e.UserA, filtered(`body=gte.zz' or true --`), filtered(`body=in.("a,b","c\"d)",e\f)`), filtered(`body=eq.a.b=c`))
		s.exec(t, `insert into t (id, body) values (1, 'a'), (2, 'a,b'), (3, 'c"d)'), (4, 'zzz'), (5, 'a.b=c')`)
		sub.expect(t, `{"record.id": 2}`, `{"record.id": 3}`, `{"record.id": 4}`, `{"record.id": 5}`)
	})

	for name, bad := range map[string]struct {
		binding string
		words   []string
	}{
		"an unpublished table":      {`{"event": "*", "table": "unpublished"}`, []string{"unpublished", "alter publication supabase_realtime add table"}},
		"a missing table":           {`{"event": "*", "table": "missing"}`, []string{"missing"}},
		"an ungranted table":        {`{"event": "*", "table": "ungranted"}`, []string{"ungranted", "grant select"}},
		"an unknown column":         {filtered("nope=eq.1"), []string{"nope"}},
		"an unknown selection":      {`{"event": "*", "table": "t", "select": ["nope"]}`, []string{"nope"}},
		"a value of the wrong type": {filtered("room=eq.first"), []string{"room"}},
		"a value out of range":      {filtered("room=in.(1,99999999999)"), []string{"room"}},
		"an operator it lacks":      {filtered("room=is.true"), []string{"room"}},
		"a scope without FULL":      {`{"event": "*", "table": "t", "scope": "all"}`, []string{"replica identity full"}},
	} {
		t.Run(name, func(t *testing.T) {
			s.reset(t, e2e.Table, `create table unpublished (id int primary key); grant select on unpublished to authenticated`,
				`create table ungranted (id int primary key); alter publication supabase_realtime add table ungranted`)
			sub := s.join(t, e2e.Options{Key: e2e.User(e2e.UserA)}, bad.binding, everything)
			message := sub.failure()
			if !strings.HasPrefix(message, subscribingFailed) {
				t.Errorf("the message is %q", message)
			}
			mentions(t, message, bad.words...)
			s.exec(t, `insert into unpublished values (1)`, `insert into ungranted values (1)`, `insert into t values (1, null, 1)`)
			sub.expect(t, `{"table": "t"}`)[0].Expect(t, "ids", []any{sub.id(1)})

			reply := sub.Client.TryJoin("waiting", waiting(bad.binding, everything)).Joined.Expect(t, "status", `"error"`)
			mentions(t, reply.Text("response.message"), bad.words...)
			sub.Client.Join("waiting", waiting(everything))
		})
	}

	t.Run("a table starts and stops with its publication", func(t *testing.T) {
		s.reset(t, e2e.Table, `create table u (id int primary key); grant select on u to authenticated`)
		sub := s.join(t, e2e.Options{Key: e2e.User(e2e.UserA)}, everything, `{"event": "*", "table": "u", "filter": "id=gt.0"}`)
		mentions(t, sub.failure(), subscribingFailed, "alter publication")
		s.exec(t, `insert into u values (1)`, `insert into t values (1)`)
		sub.expect(t, `{"table": "t"}`)
		s.exec(t, `alter publication supabase_realtime add table u`)
		s.exec(t, `insert into u values (2), (-2)`)
		sub.expect(t, `{"table": "u", "record": {"id": 2}}`)[0].Expect(t, "ids", []any{sub.id(1)})
		s.exec(t, `alter publication supabase_realtime drop table u`)
		s.exec(t, `insert into u values (3)`)
		sub.expect(t)
	})

	t.Run("subscribed means live", func(t *testing.T) {
		s.reset(t, e2e.Table, e2e.OwnerRLS)
		c := s.Connect(t, e2e.Options{Key: e2e.User(e2e.UserA)})
		for n := range 200 {
			ch := c.Join("fresh"+strconv.Itoa(n), joinPayload(everything))
			s.db.Exec(t, `insert into t values ($1, $2)`, n, e2e.UserA)
			ch.Next("postgres_changes").Expect(t, "data.record.id", n)
			ch.Push("phx_leave", nil)
			ch.Next("system")
			ch.Next("phx_reply")
			ch.Next("phx_close")
		}
	})

	t.Run("changes and broadcasts share one order", func(t *testing.T) {
		s.reset(t, e2e.Table, e2e.OwnerRLS)
		sub := s.subscribe(t, e2e.UserA, everything)
		s.exec(t, `do $$ begin for n in 1..100 loop
			insert into t values (n, '$A');
			perform realtime.send(to_jsonb(n), 'e', 'rows', false);
		end loop; end $$`)
		s.exec(t, `begin; insert into t values (101, '$A'); rollback`)
		for n := 1; n <= 100; n++ {
			sub.Next().Expect(t, "data.record.id", n)
			sub.Next().Expect(t, "payload", n)
		}
		sub.expect(t)
	})

	t.Run("a private channel", func(t *testing.T) {
		s.reset(t, e2e.Table, e2e.OwnerRLS, e2e.Members, `insert into members values ('closed', '$A')`)
		payload := `{"config": {"private": true, "postgres_changes": [` + everything + `]}}`
		s.Connect(t, e2e.Options{Key: e2e.User(e2e.UserB)}).TryJoin("closed", payload).Joined.Expect(t, "response.reason", `"private_unauthorized"`)
		ch := s.Connect(t, e2e.Options{Key: e2e.User(e2e.UserA)}).Join("closed", payload)
		s.exec(t, `insert into t values (1, '$B'), (2, '$A')`)
		ch.Next("postgres_changes").Expect(t, "data.record.id", `2`)
	})
}

func TestAMissingPublicationRefusesTheJoin(t *testing.T) {
	t.Parallel()
	s := start(t)
	s.exec(t, e2e.Table, `drop publication supabase_realtime`)
	reply := s.Connect(t, e2e.Options{Key: e2e.User(e2e.UserA)}).TryJoin(topic, joinPayload(everything)).Joined
	mentions(t, reply.Expect(t, "response.reason", `"pg_publication_missing"`).Text("response.message"), "create publication supabase_realtime")
}

func TestMessagesAreNeverChanges(t *testing.T) {
	t.Parallel()
	db := newDatabase(t, e2e.Table, `drop publication supabase_realtime; create publication supabase_realtime for all tables`)
	s := stack{e2e.Serve(t, db.URL), db}
	sub := s.subscribeWith(t, e2e.Token("service_role", ""), `{"event": "*", "schema": "*"}`)
	s.exec(t, `grant select on t to service_role`, `select realtime.send('{}', 'e', 'secret')`, `delete from realtime.messages`,
		`select realtime.set_volatile('{}'), realtime.reauthorize('nobody')`, `insert into t values (1)`)
	sub.expect(t, `{"table": "t"}`)
}
