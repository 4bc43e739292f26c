package migrations_test

import (
	"database/sql"
	"os"
	"path/filepath"
	"testing"

	"github.com/pressly/goose/v3"

	"pgrealtime/migrations"
	"pgrealtime/sql/localdb/testdb"
)

func writeMigration(t *testing.T, dir, name, up, down string) {
	t.Helper()
	must(t, os.WriteFile(filepath.Join(dir, name), []byte("-- +goose Up\n"+up+";\n-- +goose Down\n"+down+";\n"), 0o600))
}

// stockGoose has goose's defaults, as an application's own goose would.
func stockGoose(t *testing.T, db *testdb.DB, dir string) *goose.Provider {
	t.Helper()
	conn, err := sql.Open("pgx", db.URL)
	must(t, err)
	provider, err := goose.NewProvider(goose.DialectPostgres, conn, os.DirFS(dir))
	must(t, err)
	t.Cleanup(func() { must(t, provider.Close()) })
	return provider
}

func TestExportedFilesRunBesideTheApplications(t *testing.T) {
	t.Parallel()
	for _, first := range []string{"00001", "20990101000000"} {
		t.Run(first, func(t *testing.T) {
			t.Parallel()
			db, dir := testdb.Empty(t), t.TempDir()
			writeMigration(t, dir, first+"_rooms.sql", "CREATE TABLE rooms (id int)", "DROP TABLE rooms")
			_, err := stockGoose(t, db, dir).Up(t.Context())
			must(t, err)
			before := inventory(t, db)

			written, err := migrations.Export(dir)
			must(t, err)
			wantPending(t, db.URL, len(written))
			writeMigration(t, dir, "20990202000000_greet.sql", "SELECT realtime.send('{}', 'hello', 'room')", "SELECT 1")
			if again, err := migrations.Export(dir); len(again) != 0 || err != nil {
				t.Fatalf("a second export wrote %v, %v", again, err)
			}

			provider := stockGoose(t, db, dir)
			_, err = provider.Up(t.Context())
			must(t, err)
			want(t, db, "SELECT event FROM realtime.messages", "hello")
			wantPending(t, db.URL, 0)
			must(t, migrations.Up(t.Context(), db.URL))

			_, err = provider.DownTo(t.Context(), provider.ListSources()[0].Version)
			must(t, err)
			wantInventory(t, db, before)
		})
	}
}

func TestExportedFilesRunWhereTheServerMigratedFirst(t *testing.T) {
	t.Parallel()
	db, dir := testdb.Empty(t), filepath.Join(t.TempDir(), "new")
	_, err := migrations.Export(dir)
	must(t, err)
	provider := stockGoose(t, db, dir)
	_, err = provider.Status(t.Context())
	must(t, err)
	empty := inventory(t, db)

	must(t, migrations.Up(t.Context(), db.URL))
	migrated := inventory(t, db)
	_, err = provider.Up(t.Context())
	must(t, err)
	wantInventory(t, db, migrated)

	uninstall(t, db.URL)
	wantInventory(t, db, empty)
}
