package operations_test

import (
	"crypto/x509"
	"encoding/pem"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"pgrealtime/cmd/internal/e2e"
	"pgrealtime/sql/localdb/testdb"
)

// requireTLS lets all but the superuser connect over TLS only, and returns the
// path of the certificate. The server writes its own files, so that it owns them.
func requireTLS(t *testing.T, db *testdb.DB) string {
	t.Helper()
	donor := httptest.NewTLSServer(nil) // Its certificate is for 127.0.0.1.
	donor.Close()
	key, err := x509.MarshalPKCS8PrivateKey(donor.TLS.Certificates[0].PrivateKey)
	must(t, err)
	certificate := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: donor.Certificate().Raw})

	dir := testdb.Value[string](t, db, "SHOW data_directory")
	for name, text := range map[string][]byte{
		"server.crt":  certificate,
		"server.key":  pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}),
		"pg_hba.conf": []byte("host all postgres 127.0.0.1/32 scram-sha-256\nhostssl all all 127.0.0.1/32 scram-sha-256\n"),
	} {
		path := filepath.Join(dir, name)
		object := testdb.Value[uint32](t, db, "SELECT lo_from_bytea(0, $1)", text)
		db.Exec(t, "SELECT lo_export($1, $2)", object, path)
		must(t, os.Chmod(path, 0o600))
	}
	db.Exec(t, "ALTER SYSTEM SET ssl = on")
	must(t, db.Server.Restart(t.Context(), false))
	db.Pool.Reset()
	return filepath.Join(dir, "server.crt")
}

func TestAnOwnerWithoutSuperuserOverTLSOnly(t *testing.T) {
	t.Parallel()
	db := testdb.Pristine(t, nil)
	certificate := requireTLS(t, db)
	page, err := os.ReadFile(filepath.Join(e2e.Root(), "docs", "managed-postgres.md"))
	must(t, err)
	for statement := range strings.Lines(string(regexp.MustCompile("(?s)```sql\n(.*?)```").FindSubmatch(page)[1])) {
		db.Exec(t, statement)
	}
	app := parseURL(t, db.Server.URL("app"))
	app.User = url.UserPassword("app", "change-me")
	wantText(t, run(t, 1, "doctor", "--database-url", app.String()), "sslmode=require")

	app.RawQuery = url.Values{"sslmode": {"verify-full"}, "sslrootcert": {certificate}}.Encode()
	server := e2e.Serve(t, app.String())
	owner, err := pgx.Connect(t.Context(), app.String())
	must(t, err)
	defer func() { _ = owner.Close(t.Context()) }()
	exec := func(sql string) {
		t.Helper()
		_, err := owner.Exec(t.Context(), sql)
		must(t, err)
	}
	exec(e2e.Members + e2e.Table + e2e.OwnerRLS + e2e.Full + "INSERT INTO members VALUES ('room', '" + e2e.UserA + "')")

	joinAs(t, server, e2e.UserB, "room", private).Joined.Expect(t, "response.reason", `"private_unauthorized"`)
	service := server.Connect(t, e2e.Options{Key: e2e.Token("service_role", "")}).Join("room", private)
	member := joinAs(t, server, e2e.UserA, "room", `{"config": {"private": true, "postgres_changes": [{"event": "*", "table": "t"}]}}`)
	member.Joined.OK(t)
	exec(`SELECT realtime.send('{"n": 1}', 'tick', 'room');
		INSERT INTO t (id, owner) VALUES (1, '` + e2e.UserB + `'), (2, '` + e2e.UserA + `')`)
	service.Next("broadcast").Expect(t, "payload.n", `1`)
	member.Next("broadcast").Expect(t, "payload.n", `1`)
	member.Next("postgres_changes").Expect(t, "data.record.id", `2`)
	e2e.Eventually(t, "the partitions of the coming days", func() bool {
		var partitions int
		must(t, owner.QueryRow(t.Context(), "SELECT count(*) FROM pg_partition_tree('realtime.messages') WHERE isleaf").Scan(&partitions))
		return partitions >= 4
	})
	wantText(t, run(t, 0, "doctor", "--database-url", app.String()), "came through the stream")

	server.Stop(t)
	wantText(t, run(t, 0, "uninstall", "--yes", "--database-url", app.String()), "dropped the replication slot")
}

func TestServeNamesTheStatementForAnAdministrator(t *testing.T) {
	t.Parallel()
	db := testdb.Empty(t)
	db.Exec(t, "CREATE ROLE tenant LOGIN REPLICATION PASSWORD 'secret'; ALTER DATABASE "+db.Name+" OWNER TO tenant")
	tenant := parseURL(t, db.URL)
	tenant.User = url.UserPassword("tenant", "secret")

	output := run(t, 1, "serve", "--listen", "127.0.0.1:0", "--database-url", tenant.String())
	advice := regexp.MustCompile(`Have an administrator run: (.*;)`).FindStringSubmatch(output)
	if advice == nil {
		t.Fatalf("no statement is named in:\n%s", output)
	}
	db.Exec(t, advice[1])
	e2e.Serve(t, tenant.String()).Connect(t, e2e.Options{Key: e2e.Token("service_role", "")}).Join("room", private)
}

func TestAPooledConnectionKeepsNoIdentity(t *testing.T) {
	t.Parallel()
	db := testdb.New(t)
	db.Exec(t, e2e.Members+"INSERT INTO members VALUES ('room', '"+e2e.UserA+"')")
	server := e2e.Serve(t, db.URL, "--pool-size", "4")
	for range 10 {
		joinAs(t, server, e2e.UserA, "room", private).Joined.OK(t)
		for _, stranger := range []string{e2e.User(""), e2e.Token("anon", e2e.UserA), e2e.User(e2e.UserB)} {
			server.Connect(t, e2e.Options{Key: stranger}).TryJoin("room", private).Joined.Expect(t, "response.reason", `"private_unauthorized"`)
		}
	}
}
