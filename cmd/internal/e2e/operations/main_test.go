// Package operations_test installs, examines, adopts and uninstalls through the binary.
package operations_test

import (
	"net/url"
	"os"
	"strings"
	"testing"

	"pgrealtime/cmd/internal/e2e"
	"pgrealtime/sql/localdb/testdb"
)

const private = `{"config": {"private": true}}`

func TestMain(m *testing.M) { os.Exit(e2e.Main(m)) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// run runs pgrealtime, checks its exit code and returns all that it printed.
func run(t *testing.T, code int, args ...string) string {
	t.Helper()
	result := e2e.Run(t, args...)
	if result.ExitCode != code {
		t.Fatalf("pgrealtime %s exited with %d, want %d:\n%s%s", args[0], result.ExitCode, code, result.Stdout, result.Stderr)
	}
	return result.Stdout + result.Stderr
}

func wantText(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Fatalf("%q is missing from:\n%s", part, text)
		}
	}
}

func parseURL(t *testing.T, text string) *url.URL {
	t.Helper()
	u, err := url.Parse(text)
	must(t, err)
	return u
}

func countSlots(t *testing.T, db *testdb.DB) int {
	t.Helper()
	return testdb.Value[int](t, db, "SELECT count(*) FROM pg_replication_slots WHERE database = current_database()")
}

// joinAs joins as a user on a connection of its own. The join may be refused.
func joinAs(t *testing.T, server *e2e.Server, user, topic, payload string) *e2e.Channel {
	t.Helper()
	return server.Connect(t, e2e.Options{Key: e2e.User(user)}).TryJoin(topic, payload)
}
