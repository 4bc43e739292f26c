package operations_test

import (
	"os"
	"path/filepath"
	"testing"

	"pgrealtime/cmd/internal/e2e"
	"pgrealtime/sql/localdb/testdb"
)

func TestServeAdoptsSupabasesSchema(t *testing.T) {
	t.Parallel()
	const (
		customer = "00000000-0000-4000-8000-00000000000a"
		topic    = "user:" + customer
		replay   = `{"config": {"private": true, "broadcast": {"replay": {"since": 1}}}}`
	)
	fixture, err := os.ReadFile(filepath.Join(e2e.Root(), "testdata", "supabase_realtime.sql"))
	must(t, err)
	db := testdb.Empty(t)
	db.Exec(t, string(fixture))
	server := e2e.Serve(t, db.URL)

	joinAs(t, server, e2e.UserB, topic, private).Joined.Expect(t, "response.reason", `"private_unauthorized"`)
	orders := joinAs(t, server, customer, topic, replay)
	orders.Joined.OK(t)
	orders.Next("broadcast").Expect(t, "payload.record.id", `1`).Expect(t, "meta.replayed", `true`)
	db.Exec(t, "INSERT INTO orders VALUES (2, $1)", customer)
	orders.Next("broadcast").Expect(t, "payload.record.id", `2`)
	wantText(t, run(t, 0, "doctor", "--database-url", db.URL), "came through the stream")

	server.Stop(t)
	run(t, 0, "uninstall", "--yes", "--database-url", db.URL)
	db.Exec(t, "INSERT INTO orders VALUES (3, $1)", customer)
	e2e.Equal(t, testdb.Value[[]int](t, db, "SELECT ARRAY[(SELECT count(*) FROM realtime.messages), (SELECT count(*) FROM pg_policies)]"), `[3, 1]`)
}
