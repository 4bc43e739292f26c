package migrations_test

import (
	"context"
	"net/url"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"pgrealtime/migrations"
	"pgrealtime/sql/localdb/testdb"
)

func TestMain(m *testing.M) { os.Exit(testdb.Main(m)) }

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Fatalf("got the error %v, want one with %q", err, part)
		}
	}
}

// want compares the text of the one value that sql selects.
func want(t *testing.T, db *testdb.DB, sql, expected string) {
	t.Helper()
	if got := testdb.Value[string](t, db, "SELECT coalesce(("+sql+")::text, 'NULL')"); got != expected {
		t.Errorf("%s\n got %s\nwant %s", sql, got, expected)
	}
}

func wantPending(t *testing.T, url string, expected int) {
	t.Helper()
	if got, err := migrations.Pending(t.Context(), url); err != nil || got != expected {
		t.Fatalf("Pending = %d, %v; want %d", got, err, expected)
	}
}

func uninstall(t *testing.T, url string) string {
	t.Helper()
	var lines []string
	must(t, migrations.Uninstall(t.Context(), url, func(line string) { lines = append(lines, line) }))
	return strings.Join(lines, "\n")
}

// login creates a role and returns a URL that connects as it.
func login(t *testing.T, db *testdb.DB, name, attributes string) string {
	t.Helper()
	db.Exec(t, "CREATE ROLE "+pgx.Identifier{name}.Sanitize()+" LOGIN PASSWORD 'secret' "+attributes)
	u, err := url.Parse(db.URL)
	must(t, err)
	u.User = url.UserPassword(name, "secret")
	return u.String()
}

// session is a connection that collects the warnings it gets.
type session struct {
	*pgx.Conn
	warnings []string
}

func connect(t testing.TB, url string) *session {
	t.Helper()
	config, err := pgx.ParseConfig(url)
	must(t, err)
	s := &session{}
	config.OnNotice = func(_ *pgconn.PgConn, n *pgconn.Notice) { s.warnings = append(s.warnings, n.Message+" "+n.Hint) }
	s.Conn, err = pgx.ConnectConfig(t.Context(), config)
	must(t, err)
	t.Cleanup(func() { must(t, s.Close(context.Background())) })
	return s
}

func (s *session) try(t testing.TB, sql string) error {
	_, err := s.Exec(t.Context(), sql)
	return err
}

// inventory describes every object of a database that a migration could touch.
func inventory(t *testing.T, db *testdb.DB) []string {
	t.Helper()
	return testdb.Value[[]string](t, db, `SELECT ARRAY(
		SELECT concat_ws(' ', 'schema', nspname, nspowner::regrole, nspacl) FROM pg_namespace WHERE nspname !~ '^pg_'
		UNION SELECT concat_ws(' ', 'relation', oid::regclass, relowner::regrole, coalesce(relacl, acldefault('r', relowner)), relrowsecurity, relfilenode)
			FROM pg_class WHERE oid >= 16384 AND relkind IN ('r', 'p', 'i', 'I', 'S') AND relnamespace <> 'pg_toast'::regnamespace
		UNION SELECT concat_ws(' ', 'column', attrelid::regclass, attname, pg_get_expr(adbin, adrelid))
			FROM pg_attribute JOIN pg_class c ON c.oid = attrelid LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
			WHERE attrelid >= 16384 AND relkind IN ('r', 'p') AND attnum > 0 AND NOT attisdropped
		UNION SELECT concat_ws(' ', proowner::regrole, coalesce(proacl, acldefault('f', proowner)), pg_get_functiondef(oid)) FROM pg_proc WHERE oid >= 16384
		UNION SELECT concat_ws(' ', 'policy', p) FROM pg_policies p
		UNION SELECT concat_ws(' ', 'publication', p) FROM pg_publication p
		UNION SELECT concat_ws(' ', 'published', pubname, schemaname, tablename) FROM pg_publication_tables
		ORDER BY 1)`)
}

func wantInventory(t *testing.T, db *testdb.DB, expected []string) {
	t.Helper()
	got := inventory(t, db)
	for _, line := range got {
		if !slices.Contains(expected, line) {
			t.Errorf("unexpected: %s", line)
		}
	}
	for _, line := range expected {
		if !slices.Contains(got, line) {
			t.Errorf("missing: %s", line)
		}
	}
}
