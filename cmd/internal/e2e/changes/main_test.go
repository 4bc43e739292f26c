// Package changes tests postgres_changes from the outside. The subtests of a test share its server
// and run in turn, each on a fresh schema public.
package changes

import (
	"context"
	"encoding/json"
	"os"
	"strings"
	"testing"

	"pgrealtime/cmd/internal/e2e"
	"pgrealtime/sql/localdb/testdb"
)

func TestMain(m *testing.M) { os.Exit(e2e.Main(m)) }

const (
	// everything binds every event of t.
	everything = `{"event": "*", "schema": "public", "table": "t"}`
	// topic is that of every subscription, so that one marker reaches them all.
	topic = "realtime:rows"
)

// users lets SQL and expected JSON call the two users $A and $B.
var users = strings.NewReplacer("$A", e2e.UserA, "$B", e2e.UserB)

type stack struct {
	*e2e.Server
	db *testdb.DB
}

func start(t *testing.T, flags ...string) stack {
	t.Helper()
	db := testdb.New(t)
	return stack{e2e.Serve(t, db.URL, flags...), db}
}

// exec runs statements in one transaction.
func (s stack) exec(t *testing.T, statements ...string) {
	t.Helper()
	s.db.Exec(t, users.Replace(strings.Join(statements, ";\n")))
}

// reset empties the schema public and runs the statements.
func (s stack) reset(t *testing.T, statements ...string) {
	t.Helper()
	s.exec(t, `drop schema public cascade; create schema public; grant usage on schema public to public`)
	s.exec(t, statements...)
}

// publish is the SQL that makes a table available to authenticated.
func publish(table string) string {
	return `grant select on ` + table + ` to authenticated; alter publication supabase_realtime add table ` + table
}

// filtered binds every event of t under a filter.
func filtered(filter string) string {
	return string(must(json.Marshal(e2e.JSON{"event": "*", "table": "t", "filter": filter})))
}

func joinPayload(bindings ...string) string {
	return `{"config": {"postgres_changes": [` + strings.Join(bindings, ",") + `]}}`
}

// subscription is a channel with bindings.
type subscription struct {
	*e2e.Channel
	db *testdb.DB
}

// join joins once the server has seen all earlier writes, so that none of those is delivered.
func (s stack) join(t *testing.T, options e2e.Options, bindings ...string) subscription {
	t.Helper()
	c := s.Connect(t, options)
	settled := c.Join("settled", nil)
	s.exec(t, `select realtime.send('{}', 'settled', 'settled', false)`)
	settled.Next("broadcast")
	settled.Call("phx_leave", nil)
	return subscription{c.Join(topic, joinPayload(bindings...)), s.db}
}

// subscribe joins as a user, with bindings that all have to work.
func (s stack) subscribe(t *testing.T, user string, bindings ...string) subscription {
	t.Helper()
	return s.subscribeWith(t, e2e.User(user), bindings...)
}

func (s stack) subscribeWith(t *testing.T, token string, bindings ...string) subscription {
	t.Helper()
	sub := s.join(t, e2e.Options{Key: token}, bindings...)
	sub.Next("system").OK(t)
	return sub
}

// id returns the id of a binding, as JSON.
func (sub subscription) id(index int) json.RawMessage {
	var bindings []struct{ ID json.RawMessage }
	if err := json.Unmarshal(sub.Joined.Get("response.postgres_changes"), &bindings); err != nil || index >= len(bindings) {
		return nil
	}
	return bindings[index].ID
}

// changes returns all the changes that have committed since the last call. It sends a marker after
// them, which a channel with bindings gets in the same order.
func (sub subscription) changes(t *testing.T) []e2e.Frame {
	t.Helper()
	marker := testdb.Value[string](t, sub.db, `select gen_random_uuid()::text`)
	sub.db.Exec(t, `select realtime.send('{}', $1, 'rows', false)`, marker)
	var frames []e2e.Frame
	for {
		switch frame := sub.Next("postgres_changes", "broadcast", "phx_close", "phx_error"); {
		case frame.Event == "postgres_changes":
			frames = append(frames, frame)
		case frame.Event != "broadcast":
			t.Fatalf("the channel ended: %s after %v", frame, sub.Client.Pending())
		case frame.Text("event") == marker:
			return frames
		}
	}
}

// expect checks all the changes since the last call. Each is given as the JSON of its data; fields
// left out are not compared.
func (sub subscription) expect(t *testing.T, wanted ...string) []e2e.Frame {
	t.Helper()
	frames := sub.changes(t)
	if len(frames) != len(wanted) {
		t.Fatalf("want the changes %v, got %v beside %v", wanted, frames, sub.Client.Pending())
	}
	for i, want := range wanted {
		var fields map[string]json.RawMessage
		if err := json.Unmarshal([]byte(users.Replace(want)), &fields); err != nil {
			t.Fatal(err)
		}
		for path, value := range fields {
			if string(value) != "{}" || !empty(frames[i].Get("data."+path)) {
				frames[i].Expect(t, "data."+path, value)
			}
		}
	}
	return frames
}

// empty reports whether a record has no columns, which the contract lets be {}, null or absent.
func empty(record json.RawMessage) bool {
	return record == nil || e2e.Same(record, `null`) || e2e.Same(record, `{}`)
}

// failure waits for a system error and returns its message.
func (sub subscription) failure() string {
	return sub.Client.Wait("a system error", func(f e2e.Frame) bool {
		return f.Event == "system" && f.Text("status") == "error"
	}).Text("message")
}

// mentions checks that a text has all the words, in any letter case.
func mentions(t *testing.T, text string, words ...string) {
	t.Helper()
	for _, word := range words {
		if !strings.Contains(strings.ToLower(text), strings.ToLower(word)) {
			t.Fatalf("%q does not mention %q", text, word)
		}
	}
}

// never checks that a text is nowhere in the frames.
func never(t *testing.T, text string, frames []e2e.Frame) {
	t.Helper()
	for _, frame := range frames {
		if strings.Contains(string(frame.Payload), text) {
			t.Fatalf("%q is in %s", text, frame)
		}
	}
}

// must is for calls that fail only if the test itself is wrong.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// background is for clean-ups, which run after the test's context has ended.
var background = context.Background()

// newDatabase prepares a database before any server runs on it.
func newDatabase(t *testing.T, statements ...string) *testdb.DB {
	t.Helper()
	db := testdb.New(t)
	stack{db: db}.exec(t, statements...)
	return db
}
