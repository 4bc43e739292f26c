// Package channels tests connecting, channels, broadcast, presence, REST and the limits from the
// outside. The subtests of a test share its server and keep apart by using their names as topics.
package channels

import (
	"context"
	"fmt"
	"os"
	"strings"
	"testing"

	"pgrealtime/cmd/internal/e2e"
	"pgrealtime/sql/localdb/testdb"
)

func TestMain(m *testing.M) { os.Exit(e2e.Main(m)) }

// Join payloads.
const (
	public         = `{"config": {"broadcast": {"ack": true}}}`
	publicSelf     = `{"config": {"broadcast": {"ack": true, "self": true}}}`
	private        = `{"config": {"private": true, "broadcast": {"ack": true}}}`
	privateSelf    = `{"config": {"private": true, "broadcast": {"ack": true, "self": true}}}`
	privatePresent = `{"config": {"private": true, "broadcast": {"ack": true}, "presence": {"enabled": true}}}`
)

// The rights that stack.allow can give.
const (
	readBroadcast  = "read broadcast"
	writeBroadcast = "write broadcast"
	readPresence   = "read presence"
	writePresence  = "write presence"
)

const rightsSchema = `
	create table rights (topic text, member uuid, action text);
	grant select on rights to authenticated;
	create policy reading on realtime.messages for select to authenticated using (exists (
		select from rights r where r.topic = realtime.topic() and r.member = auth.uid() and r.action = 'read ' || extension));
	create policy writing on realtime.messages for insert to authenticated with check (exists (
		select from rights r where r.topic = realtime.topic() and r.member = auth.uid() and r.action = 'write ' || extension));`

var versions = []string{e2e.V1, e2e.V2}

// stack is a server and its database, whose policies follow the table rights.
type stack struct {
	*e2e.Server
	db *testdb.DB
}

func start(t *testing.T, flags ...string) stack {
	t.Helper()
	db := testdb.New(t)
	db.Exec(t, rightsSchema)
	return stack{e2e.Serve(t, db.URL, flags...), db}
}

// allow gives a user rights on the test's topic; with none listed, all four.
func (s stack) allow(t *testing.T, user string, rights ...string) {
	t.Helper()
	if len(rights) == 0 {
		rights = []string{readBroadcast, writeBroadcast, readPresence, writePresence}
	}
	s.db.Exec(t, `insert into rights select $1, $2, unnest($3::text[])`, t.Name(), user, rights)
}

func (s stack) anon(t *testing.T) *e2e.Client {
	t.Helper()
	return s.Connect(t, e2e.Options{})
}

func (s stack) user(t *testing.T, user string) *e2e.Client {
	t.Helper()
	return s.Connect(t, e2e.Options{Key: e2e.User(user)})
}

// send broadcasts an event from the database to the test's topic.
func (s stack) send(t *testing.T, event string, private bool) {
	t.Helper()
	s.db.Exec(t, `select realtime.send('{}', $1, $2, $3)`, event, t.Name(), private)
}

// stored counts the messages that the database holds for the test's topic.
func (s stack) stored(t *testing.T) int {
	t.Helper()
	return testdb.Value[int](t, s.db, `select count(*) from realtime.messages where topic = $1`, t.Name())
}

// hears checks that the channel's next broadcasts have these events, and returns the last.
func hears(t *testing.T, ch *e2e.Channel, events ...string) e2e.Frame {
	t.Helper()
	var frame e2e.Frame
	for _, event := range events {
		if frame = ch.Next("broadcast"); frame.Text("event") != event {
			t.Fatalf("want the broadcast %q, got %s", event, frame)
		}
	}
	return frame
}

// say broadcasts on a channel that has ack, and returns the reply.
func say(ch *e2e.Channel, event string) e2e.Frame { return ch.Client.Reply(ch.Broadcast(event, `{}`)) }

// refused checks the shape of a refusal and returns its message. An empty reason accepts any.
func refused(t *testing.T, reply e2e.Frame, reason string) string {
	t.Helper()
	reply.Expect(t, "status", `"error"`)
	got, message := reply.Text("response.reason"), reply.Text("response.message")
	if reason != "" && got != reason {
		t.Fatalf("want the reason %q, got %s", reason, reply)
	}
	if got == "" || strings.Trim(got, "abcdefghijklmnopqrstuvwxyz_") != "" || message == "" {
		t.Fatalf("want a reason in snake case and a message, got %s", reply)
	}
	return message
}

// ended checks that the server ends the channel for good, and returns the cause that it gave.
func ended(t *testing.T, ch *e2e.Channel) string {
	t.Helper()
	cause := ch.Next("system", "phx_close", "phx_error").Expect(t, "status", `"error"`).Expect(t, "extension", `"system"`)
	if closing := ch.Next("phx_close", "phx_error"); closing.Event != "phx_close" || closing.JoinRef != fmt.Sprintf("%q", ch.JoinRef) {
		t.Fatalf("want phx_close with the join_ref %s, got %s", ch.JoinRef, closing)
	}
	return cause.Text("message")
}

// complaint returns the cause that the server gives for bad input, by an error frame or by closing.
func complaint(t *testing.T, c *e2e.Client) string {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), e2e.Timeout)
	defer cancel()
	frame, err := c.Receive(ctx, func(f e2e.Frame) bool { return f.Text("status") == "error" })
	if ctx.Err() != nil {
		t.Fatalf("the server neither complained nor closed; it sent %v", c.Pending())
	}
	cause := frame.Text("response.message") + frame.Text("message")
	if err != nil {
		_, cause = c.WaitClosed()
	}
	if cause == "" {
		t.Fatalf("the server named no cause: %v %v", frame, err)
	}
	return cause
}

// failed checks an HTTP error's status and shape, and returns its text.
func failed(t *testing.T, response e2e.Response, status int) string {
	t.Helper()
	cause := e2e.Frame{Payload: []byte(response.Body)}.Text("error")
	if response.Status != status || cause == "" {
		t.Fatalf("want %d with an error, got %d %.300s", status, response.Status, response.Body)
	}
	return cause
}

// mentions checks that a text has one of the words, in any letter case.
func mentions(t *testing.T, text string, words ...string) {
	t.Helper()
	for _, word := range words {
		if strings.Contains(strings.ToLower(text), strings.ToLower(word)) {
			return
		}
	}
	t.Fatalf("%q mentions none of %q", text, words)
}

// unheard checks that none of the events is among the frames that have arrived. The caller has
// already seen a later marker.
func unheard(t *testing.T, c *e2e.Client, events ...string) {
	t.Helper()
	for _, frame := range c.Pending() {
		for _, event := range events {
			if frame.Event == event {
				t.Fatalf("unexpected %s", frame)
			}
		}
	}
}

// filler is an object of about the given size.
func filler(size int) string { return `{"fill":"` + strings.Repeat("x", size) + `"}` }

// nested is an object of the given depth.
func nested(depth int) string {
	return strings.Repeat(`{"a":`, depth) + "1" + strings.Repeat("}", depth)
}
