package doctor_test

import (
	"net/url"
	"os"
	"slices"
	"strings"
	"testing"

	"pgrealtime/cmd/internal/doctor"
	"pgrealtime/sql/localdb/testdb"
)

const healthy = `
	CREATE TABLE t (id int PRIMARY KEY, owner uuid);
	ALTER TABLE t REPLICA IDENTITY FULL, ENABLE ROW LEVEL SECURITY;
	GRANT SELECT ON t TO authenticated;
	CREATE POLICY own ON t USING (owner = auth.uid());
	ALTER PUBLICATION supabase_realtime ADD TABLE t;
	CREATE POLICY everyone ON realtime.messages FOR SELECT USING (true);`

func TestMain(m *testing.M) { os.Exit(testdb.Main(m)) }

func text(report doctor.Report) string {
	var out strings.Builder
	report.Print(&out)
	return out.String()
}

// find returns the finding of that level whose message has part.
func find(t *testing.T, report doctor.Report, level doctor.Level, part string) doctor.Finding {
	t.Helper()
	i := slices.IndexFunc(report, func(f doctor.Finding) bool { return f.Level == level && strings.Contains(f.Message, part) })
	if i < 0 || (report[i].Fix == "") != (level == doctor.OK) {
		t.Fatalf("no %s with %q and its fix in:\n%s", level, part, text(report))
	}
	return report[i]
}

func wantHealthy(t *testing.T, url string) {
	t.Helper()
	report := doctor.Examine(t.Context(), url)
	find(t, report, doctor.OK, "came through the stream")
	if out := text(report); report.Failed() || !strings.HasSuffix(out, "\n0 errors, 0 warnings\n") {
		t.Fatalf("not healthy:\n%s", out)
	}
}

func wantNothingLeft(t *testing.T, db *testdb.DB) {
	t.Helper()
	if n := testdb.Value[int](t, db, `SELECT (SELECT count(*) FROM pg_replication_slots WHERE database = current_database())
		+ (SELECT count(*) FROM realtime.messages) + (SELECT count(*) FROM realtime.signals)`); n != 0 {
		t.Errorf("%d slots and rows are left behind", n)
	}
}

func as(t *testing.T, db *testdb.DB, user, password string) string {
	t.Helper()
	u, err := url.Parse(db.URL)
	if err != nil {
		t.Fatal(err)
	}
	u.User = url.UserPassword(user, password)
	return u.String()
}

func TestAHealthyDatabaseIsLeftAsItWas(t *testing.T) {
	t.Parallel()
	db := testdb.New(t)
	db.Exec(t, healthy)
	wantHealthy(t, db.URL)
	wantNothingLeft(t, db)

	var advice strings.Builder
	if doctor.Advise(t.Context(), db.URL, &advice); advice.Len() > 0 {
		t.Errorf("advice for a healthy database:\n%s", &advice)
	}
}

// Where no cure is given, the fix itself is run.
func TestEachFaultIsFoundAndItsFixCuresIt(t *testing.T) {
	t.Parallel()
	const partitioned = `CREATE TABLE p (id int PRIMARY KEY) PARTITION BY RANGE (id); CREATE TABLE p1 PARTITION OF p DEFAULT;
		ALTER TABLE p REPLICA IDENTITY FULL, ENABLE ROW LEVEL SECURITY; CREATE POLICY everyone ON p USING (true);
		GRANT SELECT ON p TO anon; ALTER PUBLICATION supabase_realtime ADD TABLE p;`
	for _, c := range []struct {
		fault      string
		level      doctor.Level
		part, cure string
	}{
		{fault: "ALTER TABLE t REPLICA IDENTITY DEFAULT, DROP CONSTRAINT t_pkey", level: doctor.Error, part: "public.t is published without a replica identity"},
		{fault: "ALTER TABLE t REPLICA IDENTITY NOTHING", level: doctor.Error, part: "without a replica identity"},
		{fault: `ALTER TABLE t REPLICA IDENTITY DEFAULT; ALTER TABLE t RENAME TO "It's (odd"`, level: doctor.Warning, part: "filters on other columns cannot match"},
		{fault: partitioned, level: doctor.Warning, part: "public.p1, a partition of public.p"},
		{fault: partitioned + "ALTER PUBLICATION supabase_realtime SET (publish_via_partition_root)", level: doctor.Warning, part: "public.p1, a partition"},
		{fault: "ALTER TABLE t DISABLE ROW LEVEL SECURITY", level: doctor.Warning, part: "off on public.t"},
		{fault: "ALTER TABLE realtime.messages DISABLE ROW LEVEL SECURITY", level: doctor.Warning, part: "every private channel"},
		{fault: "DROP POLICY own ON t; CREATE POLICY only_less ON t AS RESTRICTIVE USING (true)", level: doctor.Warning, part: "public.t has no permissive"},
		{fault: "DROP POLICY everyone ON realtime.messages", level: doctor.Warning, part: "no user can join"},
		{fault: "REVOKE SELECT ON t FROM authenticated", level: doctor.Warning, part: "may read public.t"},
		{fault: "ALTER PUBLICATION supabase_realtime SET (publish = 'insert')", level: doctor.Warning, part: "UPDATE or DELETE"},
		{fault: "ALTER PUBLICATION supabase_realtime SET TABLE t WHERE (id > 1)", level: doctor.Warning, part: "only some rows"},
		{"DROP PUBLICATION supabase_realtime", doctor.Warning, "does not exist", "CREATE PUBLICATION supabase_realtime FOR TABLE t"},
		{"ALTER PUBLICATION supabase_realtime DROP TABLE t", doctor.Warning, "has no table", "ALTER PUBLICATION supabase_realtime ADD TABLE t"},
		{"DROP PUBLICATION pgrealtime_messages", doctor.Error, "pgrealtime_messages", "CALL pgrealtime_meta.mend_publication()"},
		{
			"CREATE POLICY again ON t USING (EXISTS (SELECT FROM t other WHERE other.id = t.id))",
			doctor.Warning, "again on public.t reads that table", "DROP POLICY again ON t",
		},
		{
			`CREATE FUNCTION mine(int) RETURNS bool LANGUAGE sql AS 'SELECT true FROM public.t WHERE id = $1'; CREATE POLICY again ON t USING (mine(id))`,
			doctor.Warning, "reads that table", `CREATE TABLE teams (id int);
			CREATE OR REPLACE FUNCTION mine(int) RETURNS bool LANGUAGE sql AS 'SELECT true FROM teams t WHERE id = $1'`,
		},
		{"CREATE VIEW v AS TABLE t; CREATE POLICY again ON t USING (id IN (SELECT id FROM v))", doctor.Warning, "reads that table", "DROP VIEW v CASCADE"},
		{fault: "CREATE FUNCTION me() RETURNS uuid IMMUTABLE RETURN auth.uid()", level: doctor.Warning, part: "public.me() reads the claims"},
		{fault: "ALTER FUNCTION auth.jwt IMMUTABLE", level: doctor.Warning, part: "IMMUTABLE"},
		{fault: `CREATE FUNCTION announce() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN PERFORM realtime.send('{}', 'e', 'room'); RETURN NULL; END $$;
			CREATE TRIGGER announce AFTER INSERT ON t EXECUTE FUNCTION announce(); GRANT INSERT ON t TO authenticated`, level: doctor.Warning, part: "public.announce()"},
		{"ALTER TABLE realtime.messages ADD CONSTRAINT never CHECK (false)", doctor.Error, "could not be sent", "ALTER TABLE realtime.messages DROP CONSTRAINT never"},
		{"INSERT INTO pgrealtime_meta.versions (version_id) VALUES (9e15)", doctor.Error, "newer", "DELETE FROM pgrealtime_meta.versions WHERE version_id = 9e15"},
	} {
		t.Run(c.part, func(t *testing.T) {
			t.Parallel()
			db := testdb.New(t)
			db.Exec(t, healthy+c.fault)
			report := doctor.Examine(t.Context(), db.URL)
			finding := find(t, report, c.level, c.part)
			if report.Failed() != (c.level == doctor.Error) {
				t.Errorf("Failed() = %v for:\n%s", report.Failed(), text(report))
			}
			if c.cure == "" {
				c.cure = finding.Fix
			}
			db.Exec(t, c.cure)
			wantHealthy(t, db.URL)
		})
	}
}

func TestALoginIsToldWhatItLacks(t *testing.T) {
	t.Parallel()
	db := testdb.New(t)
	db.Exec(t, `CREATE ROLE "the server" LOGIN PASSWORD 'secret'`)
	url := as(t, db, "the server", "secret")
	report := doctor.Examine(t.Context(), url)
	for _, part := range []string{"may not replicate", "role anon", "role authenticated", "role service_role"} {
		db.Exec(t, find(t, report, doctor.Error, part).Fix)
	}
	report = doctor.Examine(t.Context(), url)
	find(t, report, doctor.Warning, "does not own realtime.messages")
	find(t, report, doctor.OK, "came through the stream")
	wantNothingLeft(t, db)
}

func TestAdviceNamesWhatKeepsAServerFromStarting(t *testing.T) {
	t.Parallel()
	db := testdb.Empty(t)
	const password = "hunter2-is-wrong"
	for url, part := range map[string]string{
		db.URL:                          "pgrealtime migrate up",
		db.Server.URL("nowhere"):        "database's name",
		as(t, db, "postgres", password): "user and password",
		strings.Replace(as(t, db, "postgres", password), "=disable", "=maybe", 1): "the form postgres://",
	} {
		var out strings.Builder
		doctor.Advise(t.Context(), url, &out)
		if advice := out.String(); !strings.Contains(advice, part) || strings.Contains(advice, password) || strings.Count(advice, "\n") != 2 {
			t.Errorf("want one finding with %q and no password, got:\n%s", part, advice)
		}
	}
}

func TestSettingsOfTheCluster(t *testing.T) {
	t.Parallel()
	db := testdb.Isolated(t, map[string]string{
		"wal_level": "replica", "max_wal_senders": "0", "max_replication_slots": "0", "max_slot_wal_keep_size": "-1",
		"synchronous_standby_names": `ANY 1 (replica, "*")`, "synchronous_commit": "local",
	})
	db.Exec(t, healthy)
	report := doctor.Examine(t.Context(), db.URL)
	find(t, report, doctor.Error, "synchronous_standby_names")
	find(t, report, doctor.Warning, "no test message")
	db.Exec(t, "ALTER SYSTEM SET synchronous_standby_names = 'pgrealtime_replica'")
	for part, level := range map[string]doctor.Level{
		"wal_level": doctor.Error, "max_wal_senders": doctor.Error, "max_replication_slots": doctor.Error, "unlimited": doctor.Warning,
	} {
		statement, _, _ := strings.Cut(find(t, report, level, part).Fix, ";")
		db.Exec(t, statement)
	}
	if err := db.Server.Restart(t.Context(), false); err != nil {
		t.Fatal(err)
	}
	wantHealthy(t, db.URL)
}

func TestAnAbandonedSlotAndAnOpenWriter(t *testing.T) {
	t.Parallel()
	db := testdb.Isolated(t, map[string]string{"max_slot_wal_keep_size": "32MB"})
	db.Exec(t, "SELECT pg_create_physical_replication_slot('forgotten', true)")
	for range 3 {
		db.Exec(t, "CREATE TEMP TABLE filler () ON COMMIT DROP; SELECT pg_switch_wal()")
	}
	tx, err := db.Pool.Begin(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = tx.Rollback(t.Context()) }()
	var pid string
	if err := tx.QueryRow(t.Context(), "SELECT pg_backend_pid()::text, pg_current_xact_id()::text").Scan(&pid, nil); err != nil {
		t.Fatal(err)
	}

	report := doctor.Examine(t.Context(), db.URL)
	find(t, report, doctor.Warning, "the slot forgotten")
	find(t, report, doctor.Warning, "process "+pid)
	wantNothingLeft(t, db)
}

func TestControlCharactersInANameArePrintedAsText(t *testing.T) {
	t.Parallel()
	out := text(doctor.Report{{Check: "c", Level: doctor.Error, Message: "a\nok \x1b[2J", Fix: "b\r"}})
	if want := "error    c: a\\nok \\x1b[2J\n         fix: b\\r\n\n1 error, 0 warnings\n"; out != want {
		t.Errorf("got %q, want %q", out, want)
	}
}
