package migrations_test

import (
	"os"
	"testing"

	"pgrealtime/migrations"
	"pgrealtime/sql/localdb/testdb"
)

const fileNodes = `SELECT string_agg(relfilenode::text, ' ' ORDER BY oid) FROM pg_class WHERE relname ~ '^messages_[0-9_]{10}$'`

func supabase(t *testing.T) *testdb.DB {
	t.Helper()
	fixture, err := os.ReadFile("../testdata/supabase_realtime.sql")
	must(t, err)
	db := testdb.Empty(t)
	db.Exec(t, string(fixture))
	return db
}

func TestSupabasesSchemaIsAdoptedAndHandedBack(t *testing.T) {
	t.Parallel()
	db := supabase(t)
	before, files := inventory(t, db), testdb.Value[string](t, db, fileNodes)

	must(t, migrations.Up(t.Context(), db.URL))
	want(t, db, fileNodes, files)
	want(t, db, "SELECT string_agg(policyname, ' ') FROM pg_policies", "own_topic")
	db.Exec(t, `SET LOCAL realtime.strict = on;
		INSERT INTO orders VALUES (2, gen_random_uuid());
		SELECT realtime.send_binary('\x01', 'bytes', 'room')`)
	want(t, db, `SELECT string_agg(concat(payload #>> '{record,id}', binary_payload, ':', seq), ' ' ORDER BY seq NULLS FIRST)
		FROM realtime.messages`, `1: 2:1 \x01:2`)

	uninstall(t, db.URL)
	wantInventory(t, db, before)
	db.Exec(t, "INSERT INTO orders VALUES (3, gen_random_uuid())")
	want(t, db, "SELECT count(*) FROM realtime.messages", "4")
}

func TestAdoptionNamesTheHandover(t *testing.T) {
	t.Parallel()
	for name, setup := range map[string]struct{ sql, statement string }{
		"heir_of_role":      {"", "GRANT supabase_realtime_admin TO heir_of_role;"},
		"heir_of_superuser": {"REASSIGN OWNED BY supabase_realtime_admin TO postgres", "ALTER TABLE realtime.messages OWNER TO heir_of_superuser;"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			db := supabase(t)
			url := login(t, db, name, "REPLICATION IN ROLE anon, authenticated, service_role")
			db.Exec(t, "ALTER DATABASE "+db.Name+" OWNER TO "+name+";"+setup.sql)

			err := migrations.Up(t.Context(), url)
			wantError(t, err, setup.statement)
			followAdvice(t, db, err)
			must(t, migrations.Up(t.Context(), url))
			wantWorkingRoles(t, url)
			uninstall(t, url)
			want(t, db, "SELECT count(*) FROM realtime.messages", "2")
		})
	}
}

func TestAdoptionGivesWayToAnOpenTransaction(t *testing.T) {
	t.Parallel()
	db := supabase(t)
	open := connect(t, db.URL)
	must(t, open.try(t, "BEGIN; INSERT INTO orders VALUES (2, gen_random_uuid())"))
	done := make(chan error, 1)
	go func() { done <- migrations.Up(t.Context(), db.URL) }()

	for !testdb.Value[bool](t, db, `SELECT EXISTS (SELECT FROM pg_locks, pg_database d
		WHERE NOT granted AND relation = 'realtime.messages'::regclass AND database = d.oid AND datname = current_database())`) {
		select {
		case err := <-done:
			t.Fatalf("Up did not wait for the table: %v", err)
		default:
		}
	}
	// This queues behind the migration, and would wait for as long as that did.
	db.Exec(t, "INSERT INTO orders VALUES (3, gen_random_uuid())")
	must(t, open.try(t, "COMMIT"))
	must(t, <-done)
	want(t, db, "SELECT count(*) FROM realtime.messages", "3")
}

func TestATableOfAnotherShapeIsRefused(t *testing.T) {
	t.Parallel()
	db := testdb.Empty(t)
	db.Exec(t, "CREATE SCHEMA realtime; CREATE TABLE realtime.messages (id bigserial PRIMARY KEY, topic text, extension text)")
	wantError(t, migrations.Up(t.Context(), db.URL), "id uuid", "RENAME TO old_messages")
	db.Exec(t, "ALTER TABLE realtime.messages RENAME TO old_messages")
	must(t, migrations.Up(t.Context(), db.URL))
}
