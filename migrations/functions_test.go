package migrations_test

import (
	"strings"
	"testing"

	"pgrealtime/sql/localdb/testdb"
)

func TestSendStoresThePayload(t *testing.T) {
	t.Parallel()
	db := testdb.New(t)
	db.Exec(t, `SET LOCAL timezone = 'Asia/Tokyo';
		SELECT realtime.send(payload => p::jsonb, event => 'e', topic => 'it''s')
		FROM unnest(ARRAY['{"a": 1}', '{"id": 7}', '{"id": null}', '[1]', '"id"', 'null', NULL]) AS p`)
	want(t, db, `SELECT string_agg(coalesce(replace(payload::text, id::text, 'ID'), '-'), ' ' ORDER BY seq) FROM realtime.messages`,
		`{"a": 1, "id": "ID"} {"id": 7} {"id": null} [1] "id" null -`)
	want(t, db, `SELECT DISTINCT (topic, extension, event, private, tableoid::regclass,
		inserted_at BETWEEN timezone('UTC', now()) - interval '1h' AND timezone('UTC', now())) FROM realtime.messages`,
		"(it's,broadcast,e,t,realtime.messages_default,t)")
}

func TestMessagesArePrivateUnlessToldOtherwise(t *testing.T) {
	t.Parallel()
	db := testdb.New(t)
	for _, call := range []string{"realtime.send('{}'", `realtime.send_binary('\x00ff'`} {
		db.Exec(t, strings.ReplaceAll(`TRUNCATE realtime.messages;
			SELECT CALL, 'e', 't'); SELECT CALL, 'e', 't', NULL); SELECT CALL, 'e', 't', false);
			SET LOCAL realtime.default_private = off;   SELECT CALL, 'e', 't'); SELECT CALL, 'e', 't', true);
			SET LOCAL realtime.default_private = false; SELECT CALL, 'e', 't');
			SET LOCAL realtime.default_private = '';    SELECT CALL, 'e', 't')`, "CALL", call))
		want(t, db, "SELECT array_agg(private ORDER BY seq) FROM realtime.messages", "{t,t,f,f,t,f,t}")
	}
	want(t, db, "SELECT DISTINCT concat(binary_payload, payload) FROM realtime.messages", `\x00ff`)
}

func TestAFailedSendWarnsUnlessStrict(t *testing.T) {
	t.Parallel()
	db := testdb.New(t)
	for sql, advice := range map[string]string{
		"SET LOCAL ROLE authenticated; SELECT realtime.send('{}', 'e', 'room')":      "SECURITY DEFINER",
		"SET LOCAL ROLE authenticated; SELECT realtime.send_binary('', 'e', 'room')": "SECURITY DEFINER",
		"SET LOCAL ROLE pg_monitor; SELECT realtime.send('{}', 'e', 'room')":         "give pg_monitor the INSERT grant",
		"SET TRANSACTION READ ONLY; SELECT realtime.send('{}', 'e', 'room')":         "read-only",
		"SELECT realtime.send('{}', 'e', NULL)":                                      "1 to 255 bytes",
		"SELECT realtime.send('{}', 'e', '')":                                        "1 to 255 bytes",
		"SELECT realtime.send('{}', 'e', repeat('é', 128))":                          "1 to 255 bytes",
		"SELECT realtime.send_binary('', repeat('e', 256), 'room')":                  "at most 255",
		"SELECT realtime.set_volatile(to_jsonb(repeat('x', 70000)))":                 "64 KiB",
	} {
		s := connect(t, db.URL)
		must(t, s.try(t, sql))
		if len(s.warnings) != 1 || !strings.Contains(s.warnings[0], advice) {
			t.Errorf("%s\nwarned %q, want one warning with %q", sql, s.warnings, advice)
		}
		wantError(t, s.try(t, "SET realtime.strict = on;"+sql), "failed")
	}
	want(t, db, "SELECT count(*) FROM realtime.messages", "0")
}

func TestPoliciesSeeTheTopicOnlyDuringTheSend(t *testing.T) {
	t.Parallel()
	db := testdb.New(t)
	db.Exec(t, `CREATE POLICY own ON realtime.messages FOR INSERT TO authenticated WITH CHECK (realtime.topic() = auth.jwt() ->> 'room')`)
	db.Exec(t, `SET LOCAL ROLE authenticated; SET LOCAL request.jwt.claims = '{"room": "mine"}';
		DO $$ BEGIN
			PERFORM realtime.send('{}', 'json', 'mine'), realtime.send('{}', 'json', 'theirs');
			ASSERT realtime.topic() IS NULL;
			SET LOCAL realtime.topic = 'outer';
			PERFORM realtime.send_binary('', 'bytes', 'mine'), realtime.send_binary('', 'bytes', 'theirs');
			ASSERT realtime.topic() = 'outer';
		END $$`)
	want(t, db, "SELECT string_agg(event || ':' || topic, ' ' ORDER BY seq) FROM realtime.messages", "json:mine bytes:mine")
}

func TestBroadcastChanges(t *testing.T) {
	t.Parallel()
	db := testdb.New(t)
	db.Exec(t, `CREATE TABLE a (n int); CREATE TABLE b (s text);
		CREATE FUNCTION announce() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
			PERFORM realtime.broadcast_changes('room', TG_OP, TG_OP, TG_TABLE_NAME, TG_TABLE_SCHEMA, NEW, OLD);
			RETURN NULL;
		END $$;
		CREATE TRIGGER announce AFTER INSERT OR UPDATE OR DELETE ON a FOR EACH ROW EXECUTE FUNCTION announce();
		CREATE TRIGGER announce AFTER INSERT ON b FOR EACH ROW EXECUTE FUNCTION announce();
		INSERT INTO a VALUES (1); UPDATE a SET n = 2; INSERT INTO b VALUES ('x'); DELETE FROM a`)
	want(t, db, `SELECT string_agg((payload - 'id')::text, E'\n' ORDER BY seq) FROM realtime.messages WHERE private AND event = payload ->> 'operation'`,
		`{"table": "a", "record": {"n": 1}, "schema": "public", "operation": "INSERT", "old_record": null}
{"table": "a", "record": {"n": 2}, "schema": "public", "operation": "UPDATE", "old_record": {"n": 1}}
{"table": "b", "record": {"s": "x"}, "schema": "public", "operation": "INSERT", "old_record": null}
{"table": "a", "record": null, "schema": "public", "operation": "DELETE", "old_record": {"n": 2}}`)

	db.Exec(t, `TRUNCATE realtime.messages; SET LOCAL realtime.default_private = off;
		SELECT realtime.broadcast_changes('room', 'e', 'INSERT', 'b', 'public', b, NULL, level)
		FROM b, unnest(ARRAY['topic', 'Private', 'ROW', 'row', NULL, 'public', '']) AS level`)
	want(t, db, "SELECT array_agg(private ORDER BY seq) FROM realtime.messages", "{t,t,t,t,t,f,f}")
	wantError(t, connect(t, db.URL).try(t, "SELECT realtime.broadcast_changes('room', 'e', 'INSERT', 'b', 'public', b, b, 'STATEMENT') FROM b"),
		"statement-level")
}

func TestAuthHelpersReadTheClaims(t *testing.T) {
	t.Parallel()
	db := testdb.New(t)
	must(t, connect(t, db.URL).try(t, `SET ROLE anon; DO $$ BEGIN
		ASSERT (auth.uid(), auth.role(), auth.jwt()) IS NULL;
		SET request.jwt.claims = '{"sub": "00000000-0000-4000-8000-00000000000a", "role": "anon", "team": 4}';
		ASSERT auth.uid() = '00000000-0000-4000-8000-00000000000a' AND auth.role() = 'anon' AND auth.jwt() ->> 'team' = '4';
		RESET request.jwt.claims;
		ASSERT (auth.uid(), auth.role(), auth.jwt()) IS NULL;
	END $$`))
}

func TestSignalsReachTheStreamAndLeaveNoRow(t *testing.T) {
	t.Parallel()
	db := testdb.Isolated(t, nil)
	db.Exec(t, "SELECT pg_create_logical_replication_slot('probe', 'pgoutput')")
	db.Exec(t, `SELECT realtime.reauthorize(sub => 'alice');
		SET LOCAL ROLE anon; SELECT realtime.set_volatile('{"tab": 1}')`)
	want(t, db, `SELECT string_agg(chr(get_byte(data, 0)) || substring(encode(data, 'escape') FROM 'alice|"tab": 1'), ' ')
		FROM pg_logical_slot_get_binary_changes('probe', NULL, NULL, 'proto_version', '1', 'publication_names', 'pgrealtime_messages')`,
		`Ialice I"tab": 1`)
	want(t, db, "SELECT count(*) FROM realtime.signals", "0")
}

func TestSignalsDoNotMakeSerializableTransactionsConflict(t *testing.T) {
	t.Parallel()
	db := testdb.New(t)
	db.Exec(t, "ANALYZE realtime.signals")
	sessions := []*session{connect(t, db.URL), connect(t, db.URL)}
	const signal = "SELECT realtime.set_volatile('{}'), realtime.reauthorize(), realtime.send('{}', 'e', 'room')"
	for _, sql := range []string{"BEGIN ISOLATION LEVEL SERIALIZABLE", signal, signal, "COMMIT"} {
		for _, s := range sessions {
			must(t, s.try(t, sql))
		}
	}
	want(t, db, "SELECT count(*) FROM realtime.messages", "4")
}
