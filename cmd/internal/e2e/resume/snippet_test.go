package resume

import (
	"bufio"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"testing"
	"time"

	"pgrealtime/cmd/internal/e2e"
	"pgrealtime/cmd/internal/e2e/feed"
	"pgrealtime/cmd/internal/e2e/proxy"
)

func TestTheSnippetOfTheDocsResumesStockSupabaseJS(t *testing.T) {
	db, server := start(t)
	page, err := os.ReadFile(filepath.Join(e2e.Root(), "docs", "resume.md"))
	if err != nil {
		t.Fatal(err)
	}
	snippet := ""
	for _, block := range regexp.MustCompile("(?s)```js\n(.*?)```").FindAllSubmatch(page, -1) {
		snippet += string(block[1])
	}
	network := proxy.Start(t, server.Addr)
	cmd := e2e.NodeCommand(t, "resume/snippet.js", map[string]string{
		"SNIPPET": snippet, "SERVER_URL": network.URL(server.URL("")), "TOKEN": e2e.User(e2e.UserA),
	})
	cmd.Stderr = t.Output()
	stdout, err := cmd.StdoutPipe()
	if err != nil {
		t.Fatal(err)
	}
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	stop := func() { _ = cmd.Process.Kill() }
	defer func() { stop(); _ = cmd.Wait() }()
	defer time.AfterFunc(4*e2e.Timeout, stop).Stop()
	lines := bufio.NewScanner(stdout)
	expect := func(want string) {
		t.Helper()
		if lines.Scan(); lines.Text() != want {
			t.Fatalf("the app saw %q, want %q", lines.Text(), want)
		}
	}
	expectCommits := func(first, last int) {
		t.Helper()
		for n := first; n <= last; n++ {
			expect(fmt.Sprint("row ", n))
			expect(fmt.Sprint("message ", n))
		}
	}
	expect("reload")

	// Before any event, the cursor is the join reply's.
	network.Cut()
	feed.Commit(t, db, 1, 100)
	network.Mend()
	expectCommits(1, 100)

	// After a row change it is that of the cursor event, which has come once a later frame has.
	db.Exec(t, `insert into t (id, owner) values (0, $1)`, e2e.UserA)
	expect("row 0")
	server.Post(t, "/api/broadcast/feed/events/tick", e2e.User(e2e.UserA), `{"n": "passing"}`)
	expect("message passing")
	server.Kill()
	feed.Commit(t, db, 101, 200)
	server.Start(t)
	expectCommits(101, 200)

	server.Kill()
	feed.Commit(t, db, 201, 201)
	e2e.Eventually(t, "the slots to be gone", func() bool {
		_, err := db.Pool.Exec(t.Context(), `select pg_drop_replication_slot(slot_name) from pg_replication_slots where database = current_database()`)
		return err == nil
	})
	network.Cut()
	server.Restart(t)
	network.Mend()
	expect("reload")
	feed.Commit(t, db, 202, 202)
	expectCommits(202, 202)
}
