package quickstart

import (
	"encoding/json"
	"net/http"
	"slices"
	"strings"
	"syscall"
	"testing"

	"pgrealtime/cmd/internal/e2e"
	"pgrealtime/sql/localdb/testdb"
)

type event struct {
	Type, Event, Cursor string
	Payload             json.RawMessage
}

// events parses standard output, which must hold nothing else.
func events(t *testing.T, term *Terminal) []event {
	t.Helper()
	var all []event
	for line := range strings.Lines(term.Stdout.String()) {
		var e event
		if err := json.Unmarshal([]byte(line), &e); err != nil {
			t.Fatalf("%q: %v", line, err)
		}
		all = append(all, e)
	}
	return all
}

func expectEvents(t *testing.T, term *Terminal, want ...string) {
	t.Helper()
	term.Expect(t, `"event":"`+want[len(want)-1]+`"`)
	var got []string
	for _, e := range events(t, term) {
		got = append(got, e.Event)
	}
	if !slices.Equal(got, want) {
		t.Errorf("listen printed %q, want %q", got, want)
	}
}

func listen(t *testing.T, server *e2e.Server, args ...string) *Terminal {
	t.Helper()
	return Open(t, e2e.Command(t, append([]string{"listen", "--url", server.Addr}, args...)...))
}

func mint(t *testing.T, args ...string) string {
	t.Helper()
	return strings.TrimSuffix(succeed(t, e2e.Command(t, append([]string{"token", "--jwt-secret", e2e.Secret}, args...)...)), "\n")
}

func TestListenResumesAcrossACrashAndFromALine(t *testing.T) {
	t.Parallel()
	db := testdb.New(t)
	server := e2e.Serve(t, db.URL)
	send := func(name string) { db.Exec(t, `select realtime.send('{}', $1, 'room', false)`, name) }

	first := listen(t, server, "room", "--jwt-secret", e2e.Secret)
	first.Expect(t, "joined")
	send("before")
	expectEvents(t, first, "before")
	server.Kill()
	send("meanwhile")
	server.Restart(t)
	first.Expect(t, "resumed")
	send("after")
	expectEvents(t, first, "before", "meanwhile", "after")
	stop(t, first, syscall.SIGINT)

	second := listen(t, server, "room", "--jwt-secret", e2e.Secret, "--resume-from", events(t, first)[0].Cursor)
	expectEvents(t, second, "meanwhile", "after")
	listen(t, server, "room", "--jwt-secret", e2e.Secret, "--resume-from", "nonsense").Expect(t, "after a gap")
}

func TestListen(t *testing.T) {
	t.Parallel()
	db := testdb.New(t)
	db.Exec(t, e2e.Table+e2e.OwnerRLS)
	server := e2e.Serve(t, db.URL, "--inspector")
	user := mint(t, "--sub", e2e.UserA)

	t.Run("prints the row changes that filter and policy admit", func(t *testing.T) {
		term := listen(t, server, "--table", "t", "--filter", "room=eq.1", "--token", user)
		term.Expect(t, "joined")
		db.Exec(t, `insert into t (id, owner, room) values (1, $1, 2), (2, $2, 1), (9007199254740993, $1, 1)`, e2e.UserA, e2e.UserB)
		expectEvents(t, term, "INSERT")
		e2e.Frame{Payload: events(t, term)[0].Payload}.Expect(t, "record.id", `9007199254740993`)
	})

	t.Run("prints bytes and presence", func(t *testing.T) {
		term := listen(t, server, "room", "--presence", "--token", user)
		expectEvents(t, term, "state")
		db.Exec(t, `select realtime.send_binary('\x00ff', 'bytes', 'room', false)`)
		term.Expect(t, `"payload_base64":"AP8="`)
		server.Connect(t, e2e.Options{}).Join("room", nil).Track(`{"mood": "fine"}`).OK(t)
		expectEvents(t, term, "state", "bytes", "diff")
	})

	t.Run("fails with the cause", func(t *testing.T) {
		for cause, args := range map[string][]string{
			"401":                  {"room", "--token", "not a token"},
			"expired":              {"room", "--token", mint(t, "--ttl", "2s")},
			"private_unauthorized": {"room", "--private", "--token", user},
			"pg_filter_invalid":    {"--table", "t", "--filter", "room", "--token", user},
			"missing_table":        {"--table", "missing_table", "--token", user},
			"with no --token":      {"room"},
		} {
			fail(t, e2e.Command(t, append([]string{"listen", "--url", server.Addr}, args...)...), cause)
		}
	})

	t.Run("serve has no chat example", func(t *testing.T) {
		if got := e2e.Fetch(t, http.MethodPost, server.URL("/inspector/demo/users/alice/messages"), nil, nil); got.Status != http.StatusNotFound {
			t.Errorf("the write route answers %d", got.Status)
		}
		fail(t, e2e.Command(t, "dev", "token", "alice", "--url", server.Addr), "is not `pgrealtime dev`")
	})

	t.Run("says when no server is there", func(t *testing.T) {
		server.Stop(t)
		fail(t, e2e.Command(t, "listen", "room", "--url", server.Addr, "--token", user), "cannot reach")
	})
}
