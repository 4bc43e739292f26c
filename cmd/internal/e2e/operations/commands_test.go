package operations_test

import (
	"encoding/json"
	"path/filepath"
	"strings"
	"testing"

	"pgrealtime/cmd/internal/e2e"
	"pgrealtime/sql/localdb/testdb"
)

func TestMigrate(t *testing.T) {
	t.Parallel()
	db, dir := testdb.Empty(t), t.TempDir()
	migrate := func(verb string) string { return run(t, 0, "migrate", verb, "--database-url", db.URL) }
	run(t, 0, "migrate", "export", dir)
	files, err := filepath.Glob(filepath.Join(dir, "*.sql"))
	must(t, err)

	for _, step := range []struct {
		verb    string
		pending int
	}{{"status", len(files)}, {"up", 0}, {"up", 0}, {"down", 1}, {"up", 0}} {
		migrate(step.verb)
		status := migrate("status")
		if strings.Count(status, "pending") != step.pending || strings.Count(status, "applied") != len(files)-step.pending {
			t.Fatalf("after %s, want %d of %d pending:\n%s", step.verb, step.pending, len(files), status)
		}
	}
}

func TestMisuseIsExplained(t *testing.T) {
	t.Parallel()
	for command, part := range map[string]string{
		"migrate":          "up, down, status",
		"migrate sideways": "up, down, status",
		"migrate up":       "DATABASE_URL",
		"migrate down 3":   "only flags",
		"migrate export":   "one folder",
		"doctor":           "DATABASE_URL",
		"uninstall --yes":  "DATABASE_URL",
	} {
		wantText(t, run(t, 1, strings.Fields(command)...), part)
	}
}

func TestServeRefusesASchemaOfAnotherAge(t *testing.T) {
	t.Parallel()
	serve := func(db *testdb.DB, flag string) string {
		return run(t, 1, "serve", "--listen", "127.0.0.1:0", "--database-url", db.URL, flag)
	}
	wantText(t, serve(testdb.Empty(t), "--migrate=false"), "migrate up")

	newer := testdb.New(t)
	newer.Exec(t, "INSERT INTO pgrealtime_meta.versions (version_id) VALUES (29990101000000)")
	wantText(t, serve(newer, "--migrate=true"), "newer")
	wantText(t, serve(newer, "--migrate=false"), "newer")
}

func TestServeGivesTheDoctorsAdvice(t *testing.T) {
	t.Parallel()
	db := testdb.Pristine(t, map[string]string{"wal_level": "replica"})
	const fix = "ALTER SYSTEM SET wal_level = logical"
	wantText(t, run(t, 1, "doctor", "--database-url", db.URL), fix, "migrate up")
	wantText(t, run(t, 1, "serve", "--listen", "127.0.0.1:0", "--database-url", db.URL), fix)
}

func TestDoctorBesideARunningServer(t *testing.T) {
	t.Parallel()
	db := testdb.New(t)
	db.Exec(t, e2e.Table)
	room := e2e.Serve(t, db.URL).Connect(t, e2e.Options{}).Join("room", nil)
	slots := countSlots(t, db)

	wantText(t, run(t, 0, "doctor", "--database-url", db.URL),
		"ALTER TABLE public.t REPLICA IDENTITY FULL;", "ALTER TABLE public.t ENABLE ROW LEVEL SECURITY;", "came through the stream")
	if left := countSlots(t, db); left != slots {
		t.Errorf("there are %d slots after doctor, and were %d before", left, slots)
	}
	db.Exec(t, "SELECT realtime.send('{}', 'marker', 'room', false)")
	room.Next("broadcast").Expect(t, "event", `"marker"`)

	db.Exec(t, "ALTER TABLE t DROP CONSTRAINT t_pkey")
	result := e2e.Run(t, "doctor", "--json", "--database-url", db.URL)
	var findings []struct{ Check, Level, Fix string }
	must(t, json.Unmarshal([]byte(result.Stdout), &findings))
	var errors []string
	for _, finding := range findings {
		if finding.Level == "error" {
			errors = append(errors, finding.Check+": "+finding.Fix)
		}
	}
	e2e.Equal(t, errors, []string{"replica identity: ALTER TABLE public.t REPLICA IDENTITY FULL;"})
	if result.ExitCode != 1 {
		t.Errorf("doctor exited with %d after an error", result.ExitCode)
	}
}

func TestUninstall(t *testing.T) {
	t.Parallel()
	db := testdb.Empty(t)
	db.Exec(t, "CREATE TABLE theirs (id int PRIMARY KEY); CREATE PUBLICATION supabase_realtime FOR TABLE theirs")
	server := e2e.Serve(t, db.URL)
	wantText(t, run(t, 1, "uninstall", "--yes", "--database-url", db.URL), "stop it first")
	server.Stop(t)
	wantText(t, run(t, 1, "uninstall", "--database-url", db.URL), "--yes")

	wantText(t, run(t, 0, "uninstall", "--yes", "--database-url", db.URL), "dropped the replication slot")
	if slots := countSlots(t, db); slots != 0 {
		t.Errorf("%d slots are left", slots)
	}
	e2e.Equal(t, testdb.Value[[]string](t, db, `SELECT ARRAY(
		SELECT nspname::text FROM pg_namespace WHERE nspname !~ '^(pg_|information_schema)'
		UNION SELECT concat_ws(' ', pubname, tablename) FROM pg_publication LEFT JOIN pg_publication_tables USING (pubname) ORDER BY 1)`),
		[]string{"public", "supabase_realtime theirs"})

	server.Restart(t)
	room := server.Connect(t, e2e.Options{}).Join("room", nil)
	db.Exec(t, "SELECT realtime.send('{}', 'back', 'room', false)")
	room.Next("broadcast").Expect(t, "event", `"back"`)
}
