package localdb

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
)

const parentVariable = "LOCALDB_TEST_PARENT"

// TestMain doubles as the parent that TestAKilledParentLeavesNothing kills.
func TestMain(m *testing.M) {
	if os.Getenv(parentVariable) == "" {
		os.Exit(m.Run())
	}
	server, err := Start(context.Background(), Options{})
	if err != nil {
		panic(err)
	}
	fmt.Println(server.cluster.dir, server.URL("postgres"))
	_, _ = io.Copy(io.Discard, os.Stdin)
	_ = server.Stop()
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, part string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), part) {
		t.Fatalf("got the error %v, want one with %q", err, part)
	}
}

func start(t *testing.T, opts Options) *Server {
	t.Helper()
	server, err := Start(t.Context(), opts)
	must(t, err)
	t.Cleanup(func() { must(t, server.Stop()) })
	return server
}

// query returns the first value of the last statement's result.
func query(ctx context.Context, url, sql string) (string, error) {
	conn, err := pgx.Connect(ctx, url)
	if err != nil {
		return "", err
	}
	defer func() { _ = conn.Close(ctx) }()
	results, err := conn.PgConn().Exec(ctx, sql).ReadAll()
	if err != nil {
		return "", err
	}
	return string(results[len(results)-1].Rows[0][0]), nil
}

func wantValue(t *testing.T, server *Server, sql, want string) {
	t.Helper()
	if got, err := query(t.Context(), server.URL("postgres"), sql); err != nil || got != want {
		t.Fatalf("%s: got %q, %v; want %q", sql, got, err, want)
	}
}

func TestAThrowawayServer(t *testing.T) {
	t.Parallel()
	server := start(t, Options{Settings: map[string]string{"cluster_name": `it's \ here`}})
	wantValue(t, server, `SELECT concat_ws('|', current_setting('wal_level'), current_setting('max_slot_wal_keep_size'),
		current_setting('listen_addresses'), current_setting('unix_socket_directories'), current_setting('cluster_name'))`,
		`logical|1GB|127.0.0.1||it's \ here`)

	guess, err := url.Parse(server.URL("postgres"))
	must(t, err)
	guess.User = url.UserPassword(superuser, "wrong")
	_, err = query(t.Context(), guess.String(), "SELECT 1")
	wantError(t, err, "28P01")

	wantValue(t, server, "CREATE TABLE t AS SELECT 7; TABLE t", "7")
	for _, immediate := range []bool{false, true} {
		must(t, server.Restart(t.Context(), immediate))
		wantValue(t, server, "TABLE t", "7")
	}

	must(t, server.Stop())
	if _, err := os.Stat(server.cluster.dir); !os.IsNotExist(err) {
		t.Errorf("the data directory is still there: %v", err)
	}
	wantError(t, server.Restart(t.Context(), false), "stopped")
}

func TestADataDirectoryIsKept(t *testing.T) {
	t.Parallel()
	closed := filepath.Join(t.TempDir(), "only the owner enters")
	must(t, os.Mkdir(closed, 0o700))
	opts := Options{DataDir: filepath.Join(closed, "data")}
	first := start(t, opts)
	wantValue(t, first, "CREATE TABLE t AS SELECT 7; TABLE t", "7")

	_, err := Start(t.Context(), opts)
	wantError(t, err, "postmaster.pid")
	wantValue(t, first, "TABLE t", "7")

	must(t, first.Stop())
	wantValue(t, start(t, opts), "TABLE t", "7")
}

func TestBadOptionsAreExplained(t *testing.T) {
	t.Parallel()
	occupied := t.TempDir()
	must(t, os.WriteFile(filepath.Join(occupied, "notes.txt"), nil, 0o600))
	for part, opts := range map[string]Options{
		"is not empty":    {DataDir: occupied},
		"--postgres-bin":  {BinDir: occupied},
		"no_such_setting": {Settings: map[string]string{"no_such_setting": "1"}},
	} {
		_, err := Start(t.Context(), opts)
		wantError(t, err, part)
	}
	if entries, err := os.ReadDir(occupied); err != nil || len(entries) != 1 {
		t.Errorf("the occupied folder now holds %v, %v", entries, err)
	}
}

func TestAKilledParentLeavesNothing(t *testing.T) {
	t.Parallel()
	parent := exec.CommandContext(t.Context(), os.Args[0]) //nolint:gosec // This test binary.
	parent.Env = append(os.Environ(), parentVariable+"=1")
	parent.Stderr = os.Stderr
	_, err := parent.StdinPipe()
	must(t, err)
	out, err := parent.StdoutPipe()
	must(t, err)
	must(t, parent.Start())
	line, err := bufio.NewReader(out).ReadString('\n')
	must(t, err)
	dir, url, _ := strings.Cut(strings.TrimSpace(line), " ")
	conn, err := pgx.Connect(t.Context(), url)
	must(t, err)
	defer func() { _ = conn.Close(t.Context()) }()

	must(t, parent.Process.Kill())
	wantError(t, parent.Wait(), "killed")
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	if _, err := conn.WaitForNotification(ctx); ctx.Err() != nil {
		t.Fatalf("the server still runs: %v", err)
	}
	for poll := time.Tick(10 * time.Millisecond); ; <-poll {
		if _, err := os.Stat(dir); os.IsNotExist(err) {
			return
		}
		must(t, ctx.Err())
	}
}

func TestLinksOfTheNpmPackageAreRestored(t *testing.T) {
	t.Parallel()
	for target, allowed := range map[string]bool{"native/lib/libpq.so.5": true, "../outside": false} {
		dir := filepath.Join(t.TempDir(), "package")
		must(t, os.MkdirAll(filepath.Join(dir, "native", "lib"), 0o700))
		must(t, os.WriteFile(filepath.Join(dir, "native", "pg-symlinks.json"),
			[]byte(`[{"source": "native/lib/libpq.so.5.18", "target": "`+target+`"}]`), 0o600))
		err := restoreLinks(dir)
		link, _ := os.Readlink(filepath.Join(dir, target))
		if (err == nil) != allowed || (link == "libpq.so.5.18") != allowed {
			t.Errorf("%s: the link is %q, the error %v", target, link, err)
		}
	}
}
