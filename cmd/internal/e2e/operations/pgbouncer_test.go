//go:build pgbouncer

// This test needs pgbouncer on PATH, which nothing else does, hence its tag. .ci/run sets it.

package operations_test

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/jackc/pgx/v5"

	"pgrealtime/cmd/internal/e2e"
	"pgrealtime/sql/localdb/testdb"
)

// startPgBouncer pools db in transaction mode and returns the pooled URL.
func startPgBouncer(t *testing.T, db *testdb.DB) string {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	must(t, listener.Close())
	direct, pooled := parseURL(t, db.URL), parseURL(t, db.URL)
	pooled.Host = listener.Addr().String()
	password, _ := direct.User.Password()

	config := filepath.Join(t.TempDir(), "pgbouncer.ini")
	must(t, os.WriteFile(config, fmt.Appendf(nil, `[databases]
%s = host=127.0.0.1 port=%s user=%s password=%s
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = %s
unix_socket_dir =
auth_type = any
pool_mode = transaction
`, db.Name, direct.Port(), direct.User.Username(), password, pooled.Port()), 0o600))

	args := []string{"--quiet", config}
	if os.Geteuid() == 0 {
		args = append(args, "--user=nobody")
	}
	cmd := exec.CommandContext(t.Context(), "pgbouncer", args...) //nolint:gosec // The arguments are the test's own.
	must(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() })
	e2e.Eventually(t, "PgBouncer to accept a connection", func() bool {
		conn, err := pgx.Connect(t.Context(), pooled.String())
		return err == nil && conn.Close(t.Context()) == nil
	})
	return pooled.String()
}

func TestATransactionPoolerIsNamed(t *testing.T) {
	t.Parallel()
	db := testdb.Empty(t)
	pooled := startPgBouncer(t, db)

	run(t, 0, "migrate", "up", "--database-url", pooled)
	wantText(t, run(t, 1, "doctor", "--database-url", pooled), "needs a direct connection")
	wantText(t, run(t, 1, "serve", "--listen", "127.0.0.1:0", "--database-url", pooled), "needs a direct connection")

	// Nothing may stay on the connections that the pooler hands to the application next.
	if locks := testdb.Value[int](t, db, `SELECT count(*) FROM pg_locks JOIN pg_database d ON d.oid = database
		WHERE locktype = 'advisory' AND datname = current_database()`); locks != 0 {
		t.Errorf("%d advisory locks stay in the pool", locks)
	}
}
