package migrations_test

import (
	"errors"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"

	"pgrealtime/migrations"
	"pgrealtime/sql/localdb/testdb"
)

func TestUpThenDownLeavesNothing(t *testing.T) {
	t.Parallel()
	db := testdb.Pristine(t, nil)
	before := inventory(t, db)
	list, err := migrations.Status(t.Context(), db.URL)
	must(t, err)
	wantPending(t, db.URL, len(list))
	wantInventory(t, db, before)

	for range 2 {
		must(t, migrations.Up(t.Context(), db.URL))
		want(t, db, "SELECT rolbypassrls FROM pg_roles WHERE rolname = 'service_role'", "true")
		for reverted := range len(list) {
			wantPending(t, db.URL, reverted)
			name, err := migrations.Down(t.Context(), db.URL, func(notice string) { t.Error(notice) })
			if latest := list[len(list)-1-reverted].Name; err != nil || name != latest {
				t.Fatalf("Down = %q, %v; want %q", name, err, latest)
			}
		}
		if name, err := migrations.Down(t.Context(), db.URL, nil); name != "" || err != nil {
			t.Fatalf("Down with nothing applied = %q, %v", name, err)
		}
		wantInventory(t, db, before)
		want(t, db, "SELECT count(*) FROM pg_roles WHERE rolname IN ('anon', 'authenticated', 'service_role')", "0")
	}
}

// Two databases race for the roles as well, which no advisory lock covers.
func TestConcurrentStarts(t *testing.T) {
	t.Parallel()
	db := testdb.Pristine(t, nil)
	urls := []string{db.URL, db.Server.URL("postgres")}
	var group errgroup.Group
	for i := range 8 {
		group.Go(func() error { return migrations.Up(t.Context(), urls[i%2]) })
	}
	must(t, group.Wait())
	for _, url := range urls {
		wantPending(t, url, 0)
	}
}

func TestANewerDatabaseIsRefused(t *testing.T) {
	t.Parallel()
	db := testdb.New(t)
	db.Exec(t, "INSERT INTO pgrealtime_meta.versions (version_id) VALUES (29990101000000)")
	_, pendingErr := migrations.Pending(t.Context(), db.URL)
	_, downErr := migrations.Down(t.Context(), db.URL, nil)
	for _, err := range []error{
		pendingErr, downErr, migrations.Up(t.Context(), db.URL), migrations.Uninstall(t.Context(), db.URL, func(string) {}),
	} {
		if !errors.Is(err, migrations.ErrNewerDatabase) {
			t.Errorf("got %v, want ErrNewerDatabase", err)
		}
	}
}

func TestUpMendsOurPublication(t *testing.T) {
	t.Parallel()
	db := testdb.New(t)
	db.Exec(t, "CREATE TABLE other (id int)")
	for _, damage := range []string{
		"DROP PUBLICATION pgrealtime_messages",
		"DROP PUBLICATION pgrealtime_messages; CREATE PUBLICATION pgrealtime_messages FOR ALL TABLES",
		"ALTER PUBLICATION pgrealtime_messages DROP TABLE realtime.signals",
		"ALTER PUBLICATION pgrealtime_messages DROP TABLE realtime.signals, realtime.messages",
		"ALTER PUBLICATION pgrealtime_messages ADD TABLE other",
		"ALTER PUBLICATION pgrealtime_messages SET TABLE realtime.signals, realtime.messages WHERE (private)",
		"ALTER PUBLICATION pgrealtime_messages SET (publish = 'delete', publish_via_partition_root = false)",
	} {
		db.Exec(t, damage)
		must(t, migrations.Up(t.Context(), db.URL))
		want(t, db, `SELECT string_agg(concat(tablename, rowfilter), ' ' ORDER BY tablename) FROM pg_publication_tables
			WHERE pubname = 'pgrealtime_messages'`, "messages signals")
		want(t, db, "SELECT (pubinsert, pubupdate, pubdelete, pubviaroot) FROM pg_publication WHERE pubname = 'pgrealtime_messages'", "(t,f,f,t)")
	}
}

func TestWhatWasFoundIsLeftAlone(t *testing.T) {
	t.Parallel()
	db := testdb.Empty(t)
	db.Exec(t, `CREATE SCHEMA auth;
		CREATE FUNCTION auth.uid() RETURNS text LANGUAGE sql AS $$ SELECT 'theirs' $$;
		CREATE PUBLICATION supabase_realtime FOR ALL TABLES`)
	before := inventory(t, db)
	must(t, migrations.Up(t.Context(), db.URL))
	want(t, db, "SELECT (auth.uid(), auth.role(), auth.jwt())", "(theirs,,)")
	db.Exec(t, "SELECT realtime.reauthorize(), realtime.set_volatile('{}')")
	uninstall(t, db.URL)
	wantInventory(t, db, before)
}

func TestUninstallDropsTheSlotAndKeepsWhatIsInUse(t *testing.T) {
	t.Parallel()
	db := testdb.Isolated(t, nil)
	db.Exec(t, `CREATE TABLE notes (owner uuid);
		GRANT SELECT ON notes TO authenticated;
		CREATE POLICY own ON notes USING (owner = auth.uid());
		CREATE POLICY all_topics ON realtime.messages USING (realtime.topic() IS NOT NULL);
		CREATE FUNCTION announce() RETURNS void LANGUAGE plpgsql AS $$ BEGIN PERFORM realtime.send('{}', 'e', auth.uid()::text); END $$`)
	db.Exec(t, `SELECT pg_create_logical_replication_slot(name, 'pgoutput')
		FROM pg_database, unnest(ARRAY['pgrealtime_' || oid, 'theirs']) AS name WHERE datname = current_database()`)

	server := connect(t, db.URL)
	must(t, server.try(t, "SELECT pg_create_logical_replication_slot('pgrealtime_1_node', 'pgoutput', true)"))
	if err := migrations.Uninstall(t.Context(), db.URL, func(line string) { t.Error(line) }); !errors.Is(err, migrations.ErrServerRunning) {
		t.Fatalf("with a server running: %v", err)
	}
	wantPending(t, db.URL, 0)
	must(t, server.try(t, "SELECT pg_drop_replication_slot('pgrealtime_1_node')"))

	report := uninstall(t, db.URL)
	for _, part := range []string{"kept function auth.uid()", "kept role authenticated", "announce() calls realtime.send"} {
		if !strings.Contains(report, part) {
			t.Errorf("the report lacks %q:\n%s", part, report)
		}
	}
	want(t, db, "SELECT string_agg(slot_name, ' ') FROM pg_replication_slots", "theirs")
	want(t, db, "SELECT string_agg(policyname, ' ') FROM pg_policies", "own")
	want(t, db, "SELECT (to_regnamespace('realtime'), to_regnamespace('pgrealtime_meta'), to_regrole('anon'))", "(,,)")
	want(t, db, "SELECT count(*) FROM pg_publication", "0")

	uninstall(t, db.URL)
	must(t, migrations.Up(t.Context(), db.URL))
}
