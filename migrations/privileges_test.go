package migrations_test

import (
	"strings"
	"testing"

	"pgrealtime/migrations"
	"pgrealtime/sql/localdb/testdb"
)

// followAdvice runs the statements that an error asks of an administrator.
func followAdvice(t *testing.T, db *testdb.DB, err error) {
	t.Helper()
	const lead = "Have an administrator run: "
	wantError(t, err, lead)
	_, statements, _ := strings.Cut(err.Error(), lead)
	db.Exec(t, statements)
}

func wantWorkingRoles(t *testing.T, url string) {
	t.Helper()
	must(t, connect(t, url).try(t, `SET realtime.strict = on;
		SET ROLE anon; RESET ROLE; SET ROLE authenticated; RESET ROLE; SET ROLE service_role;
		SELECT realtime.send('{}', 'e', 'room'), realtime.reauthorize();
		DO $$ BEGIN ASSERT EXISTS (SELECT FROM realtime.messages); END $$`))
}

func TestAnOwnerWithoutSuperuserInstallsAndUninstalls(t *testing.T) {
	t.Parallel()
	db := testdb.Pristine(t, nil)
	url := login(t, db, "App Owner", "REPLICATION CREATEROLE")
	db.Exec(t, `ALTER DATABASE test OWNER TO "App Owner"`)
	before := inventory(t, db)

	must(t, migrations.Up(t.Context(), url))
	wantWorkingRoles(t, url)

	uninstall(t, url)
	wantInventory(t, db, before)
	want(t, db, "SELECT to_regrole('anon')", "NULL")
}

func TestAMissingPrivilegeComesWithItsStatement(t *testing.T) {
	t.Parallel()
	db := testdb.Pristine(t, nil)
	url := login(t, db, "plain login", "")
	db.Exec(t, "CREATE ROLE anon; CREATE SCHEMA auth")

	for _, statement := range []string{"GRANT CREATE ON DATABASE", `GRANT anon TO "plain login"`, "ON SCHEMA auth"} {
		err := migrations.Up(t.Context(), url)
		wantError(t, err, statement)
		followAdvice(t, db, err)
	}
	must(t, migrations.Up(t.Context(), url))
	wantWorkingRoles(t, url)
}

func TestAnotherLoginCanStartOnAMigratedDatabase(t *testing.T) {
	t.Parallel()
	db := testdb.New(t)
	url := login(t, db, "server_only", "REPLICATION")
	wantPending(t, url, 0)
	must(t, migrations.Up(t.Context(), url))
}

func TestDefaultPrivilegesOpenNothing(t *testing.T) {
	t.Parallel()
	db := testdb.Empty(t)
	db.Exec(t, `ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO anon, service_role;
		ALTER DEFAULT PRIVILEGES GRANT ALL ON FUNCTIONS TO anon`)
	must(t, migrations.Up(t.Context(), db.URL))
	db.Exec(t, "SELECT realtime.send('{}', 'e', 'room')")
	s := connect(t, db.URL)
	for _, sql := range []string{
		"SET ROLE anon; SELECT realtime.reauthorize()",
		"SET ROLE authenticated; SELECT realtime.reauthorize()",
		"SET ROLE anon; INSERT INTO realtime.signals (kind) VALUES ('reauthorize')",
		"SET ROLE service_role; INSERT INTO realtime.signals (kind) VALUES ('reauthorize')",
		"SET ROLE anon; CALL pgrealtime_meta.remember('roles', 'forged', 'SELECT 1')",
		"SET ROLE service_role; CALL pgrealtime_meta.remember('roles', 'forged', 'SELECT 1')",
	} {
		wantError(t, s.try(t, sql), "42501")
	}
	must(t, s.try(t, "SET ROLE anon; DO $$ BEGIN ASSERT NOT EXISTS (SELECT FROM realtime.messages_default); END $$"))
}
