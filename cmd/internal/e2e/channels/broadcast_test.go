package channels

import (
	"bytes"
	"fmt"
	"strconv"
	"testing"

	"pgrealtime/cmd/internal/e2e"
)

func TestClientBroadcasts(t *testing.T) {
	t.Parallel()
	s := start(t)
	join := func(t *testing.T, version, payload string) *e2e.Channel {
		return s.Connect(t, e2e.Options{Version: version}).Join(t.Name(), payload)
	}

	for _, version := range versions {
		for _, self := range []bool{false, true} {
			for _, ack := range []bool{false, true} {
				t.Run(fmt.Sprintf("self %t ack %t on %s", self, ack, version), func(t *testing.T) {
					sender := join(t, version, fmt.Sprintf(`{"config": {"broadcast": {"self": %t, "ack": %t}}}`, self, ack))
					peer := join(t, version, public)
					ref := sender.Broadcast("own", `{}`)
					hears(t, peer, "own")
					say(peer, "marker").OK(t)
					if self {
						hears(t, sender, "own")
					}
					hears(t, sender, "marker")
					if ack {
						sender.Client.Reply(ref).OK(t)
					}
					sender.Client.Heartbeat()
					unheard(t, sender.Client, "phx_reply", "broadcast")
				})
			}
		}

		t.Run("text is relayed whole from "+version, func(t *testing.T) {
			receivers := []*e2e.Channel{join(t, e2e.V1, public), join(t, e2e.V2, public)}
			sender := join(t, version, public)
			const kept = `"type": "broadcast", "event": "e", "extra": [1], "payload": {"meta": 1, "ids": 2, "n": 12345678901234567890.5, "s": "\u0000\"é"}`
			sender.Call("broadcast", `{"meta": {"replayed": true}, `+kept+`, "ids": [1], "m\u0065ta": {"id": "forged"}}`).OK(t)
			sender.Call("broadcast", `{"free": "form"}`).OK(t)
			sender.Call("broadcast", `{"meta": {}}`).OK(t)
			for _, ch := range receivers {
				ch.Next("broadcast").Expect(t, "", `{`+kept+`}`)
				ch.Next("broadcast").Expect(t, "", `{"free": "form"}`)
				ch.Next("broadcast").Expect(t, "", `{}`)
			}
		})

		t.Run("a text payload must be an object on "+version, func(t *testing.T) {
			sender := join(t, version, publicSelf)
			for _, payload := range []string{`[]`, `"text"`, `1`} {
				mentions(t, refused(t, sender.Call("broadcast", payload), ""), "object")
			}
			say(sender, "marker").OK(t)
			hears(t, sender, "marker")
		})
	}

	t.Run("binary JSON reaches everyone", func(t *testing.T) {
		receivers := []*e2e.Channel{join(t, e2e.V1, public), join(t, e2e.V2, public)}
		sender := join(t, e2e.V2, public)
		for _, payload := range []string{`{"n": 1}`, `[1, 2]`, `"text"`, `null`} {
			sender.PushBinary(e2e.BinaryPush{Event: `é"\`, JSON: true, Payload: []byte(payload), Metadata: `{"replayed": true, "id": "forged"}`})
			for _, ch := range receivers {
				ch.Next("broadcast").Expect(t, "", `{"type": "broadcast", "event": "é\"\\", "payload": `+payload+`}`)
			}
		}
	})

	t.Run("bytes reach only version 2", func(t *testing.T) {
		old, current, sender := join(t, e2e.V1, public), join(t, e2e.V2, public), join(t, e2e.V2, public)
		for _, payload := range [][]byte{{0, 255, '"', 128}, {}, bytes.Repeat([]byte{7}, 70_000)} {
			sender.Client.Reply(sender.PushBinary(e2e.BinaryPush{Event: "bytes", Payload: payload})).OK(t)
			if got := hears(t, current, "bytes").Bytes; got == nil || !bytes.Equal(got, payload) {
				t.Errorf("sent %d bytes and got %d others", len(payload), len(got))
			}
		}
		say(sender, "marker").OK(t)
		hears(t, old, "marker")
	})

	t.Run("binary JSON must be valid", func(t *testing.T) {
		receiver, sender := join(t, e2e.V1, public), join(t, e2e.V2, public)
		for _, payload := range []string{`{"a":`, ``, `1},"event":"phx_close","x":{"y":1`, `{} {}`, "\"\xff\""} {
			t.Logf("%q", payload)
			reply := sender.Client.Reply(sender.PushBinary(e2e.BinaryPush{Event: "bad", JSON: true, Payload: []byte(payload)}))
			mentions(t, refused(t, reply, ""), "JSON", "UTF-8")
		}
		say(sender, "marker").OK(t)
		hears(t, receiver, "marker")
	})

	t.Run("each sender's order is kept", func(t *testing.T) {
		receivers := []*e2e.Channel{join(t, e2e.V1, public), join(t, e2e.V2, public)}
		sender := join(t, e2e.V2, `{}`)
		for n := range 500 {
			if n%2 == 0 {
				sender.Broadcast(strconv.Itoa(n), `{}`)
			} else {
				sender.PushBinary(e2e.BinaryPush{Event: strconv.Itoa(n), JSON: true, Payload: []byte(`{}`)})
			}
		}
		for _, ch := range receivers {
			for n := range 500 {
				hears(t, ch, strconv.Itoa(n))
			}
		}
	})
}

func TestDatabaseBroadcasts(t *testing.T) {
	t.Parallel()
	s := start(t)

	for _, version := range versions {
		t.Run("send on "+version, func(t *testing.T) {
			s.allow(t, e2e.UserA)
			ch := s.Connect(t, e2e.Options{Version: version, Key: e2e.User(e2e.UserA)}).Join(t.Name(), private)
			s.db.Exec(t, `select realtime.send('{"n": 1.10}', 'e', $1)`, t.Name())
			var id string
			if err := s.db.Pool.QueryRow(t.Context(), `select id::text from realtime.messages where topic = $1`, t.Name()).Scan(&id); err != nil {
				t.Fatal(err)
			}
			frame := hears(t, ch, "e").Expect(t, "type", `"broadcast"`).
				Expect(t, "meta.id", strconv.Quote(id)).Expect(t, "payload", e2e.JSON{"n": 1.1, "id": id})
			if frame.Text("meta.replayed") == "true" {
				t.Errorf("a live message is marked as replayed: %s", frame)
			}
			for _, payload := range []string{`{"id": 7}`, `[1, {"a": null}]`, `"text"`, `3`, `null`} {
				s.db.Exec(t, `select realtime.send($1::text::jsonb, 'e', $2)`, payload, t.Name())
				hears(t, ch, "e").Expect(t, "payload", payload)
			}
		})
	}

	t.Run("send_binary", func(t *testing.T) {
		old, current := s.Connect(t, e2e.Options{Version: e2e.V1}).Join(t.Name(), public), s.anon(t).Join(t.Name(), public)
		s.db.Exec(t, `select realtime.send_binary('\x00ff5c', 'bytes', $1, false)`, t.Name())
		if frame := hears(t, current, "bytes"); !bytes.Equal(frame.Bytes, []byte{0, 255, '\\'}) || frame.Text("meta.id") == "" {
			t.Errorf("got %v in %s", frame.Bytes, frame)
		}
		s.send(t, "marker", false)
		hears(t, old, "marker")
	})

	t.Run("a large payload", func(t *testing.T) {
		ch := s.anon(t).Join(t.Name(), public)
		s.db.Exec(t, `select realtime.send(jsonb_build_object('text', string_agg(md5(n::text), '')), 'large', $1, false) from generate_series(1, 20000) n`, t.Name())
		if size := len(hears(t, ch, "large").Text("payload.text")); size != 32*20000 {
			t.Errorf("got %d bytes", size)
		}
	})

	t.Run("a direct insert", func(t *testing.T) {
		ch := s.anon(t).Join(t.Name(), public)
		s.db.Exec(t, `insert into realtime.messages (topic, extension, event, payload, private)
			values ($1, 'presence', 'ignored', '{}', false), ($1, 'broadcast', 'direct', '{"n": 1}', false)`, t.Name())
		hears(t, ch, "direct").Expect(t, "payload.n", `1`)
	})

	t.Run("a trigger", func(t *testing.T) {
		s.allow(t, e2e.UserA)
		ch := s.user(t, e2e.UserA).Join(t.Name(), private)
		s.db.Exec(t, `
			create table notes (topic text, body text);
			create function announce() returns trigger language plpgsql as $$ begin
				perform realtime.broadcast_changes(coalesce(new.topic, old.topic), tg_op, tg_op, tg_table_name, tg_table_schema, new, old);
				return null;
			end $$;
			create trigger announce after insert or update or delete on notes for each row execute function announce()`)
		s.db.Exec(t, `insert into notes values ($1, 'one')`, t.Name())
		s.db.Exec(t, `update notes set body = 'two'; delete from notes`)
		hears(t, ch, "INSERT").Expect(t, "payload.record.body", `"one"`).Expect(t, "payload.old_record", `null`).
			Expect(t, "payload.operation", `"INSERT"`).Expect(t, "payload.table", `"notes"`).Expect(t, "payload.schema", `"public"`)
		hears(t, ch, "UPDATE").Expect(t, "payload.record.body", `"two"`).Expect(t, "payload.old_record.body", `"one"`)
		hears(t, ch, "DELETE").Expect(t, "payload.record", `null`).Expect(t, "payload.old_record.body", `"two"`)
	})

	t.Run("nothing that rolls back", func(t *testing.T) {
		ch := s.anon(t).Join("undone", public)
		s.db.Exec(t, `begin; select realtime.send('{}', 'transaction', 'undone', false); rollback`)
		s.db.Exec(t, `begin;
			select realtime.send('{}', 'before', 'undone', false);
			savepoint s; select realtime.send('{}', 'savepoint', 'undone', false); rollback to s;
			select realtime.send('{}', 'after', 'undone', false);
			commit`)
		hears(t, ch, "before", "after")
	})

	t.Run("commit order", func(t *testing.T) {
		ch := s.anon(t).Join(t.Name(), public)
		tx := must(s.db.Pool.Begin(t.Context()))
		defer func() { _ = tx.Rollback(t.Context()) }()
		must(tx.Exec(t.Context(), `select realtime.send('{}', 'began first', $1, false)`, t.Name()))
		s.send(t, "committed first", false)
		hears(t, ch, "committed first")
		if err := tx.Commit(t.Context()); err != nil {
			t.Fatal(err)
		}
		hears(t, ch, "began first")
	})

	t.Run("odd rows do not stop the stream", func(t *testing.T) {
		ch := s.anon(t).Join(t.Name(), public)
		s.db.Exec(t, `select realtime.send_binary('\x00', repeat('e', 300), $1, false), realtime.send(null, null, $1, false),
			pg_logical_emit_message(true, 'realtime', '{}')`, t.Name())
		s.send(t, "marker", false)
		ch.Client.Wait("the marker", func(f e2e.Frame) bool { return f.Text("event") == "marker" })
	})
}
