// Package feed is a numbered series of database events and a channel that follows it, for the
// suites about resume and faults. The database needs e2e.Table.
package feed

import (
	"cmp"
	"fmt"
	"strings"
	"testing"

	"pgrealtime/cmd/internal/e2e"
	"pgrealtime/sql/localdb/testdb"
)

// Topic is where the series is broadcast.
const Topic = "feed"

// Commit commits one transaction for each number. Each inserts a row of e2e.UserA into t, and
// then sends a public message.
func Commit(t testing.TB, db *testdb.DB, first, last int) {
	t.Helper()
	db.Exec(t, fmt.Sprintf(`do $$ begin for n in %d..%d loop
		insert into t (id, owner, room) values (n, '%s', n);
		perform realtime.send(jsonb_build_object('n', n), 'tick', '%s', false);
		commit;
	end loop; end $$`, first, last, e2e.UserA, Topic))
}

// Options shape a channel. The zero value hears the messages, as e2e.UserA, from now on.
type Options struct {
	From    string // A cursor.
	Rows    bool   // Also binds t.
	Private bool
	User    string
}

// Payload returns the payload of the join.
func (o Options) Payload() e2e.JSON {
	config := e2e.JSON{"private": o.Private, "broadcast": e2e.JSON{"ack": true}}
	if o.Rows {
		config["postgres_changes"] = []e2e.JSON{{"event": "*", "schema": "public", "table": "t"}}
	}
	payload := e2e.JSON{"config": config, "access_token": e2e.User(cmp.Or(o.User, e2e.UserA)), "resume_from": nil}
	if o.From != "" {
		payload["resume_from"] = o.From
	}
	return payload
}

// Reader is a channel on Topic that keeps its cursor.
type Reader struct {
	*e2e.Channel
	// Options are those of its join, with From at the last cursor that it has read.
	Options Options
	Resumed bool
	t       testing.TB
}

// Join joins on a new connection.
func Join(t testing.TB, server *e2e.Server, options Options) *Reader {
	t.Helper()
	r := &Reader{Channel: &e2e.Channel{Client: server.Connect(t, e2e.Options{})}, Options: options, t: t}
	r.Rejoin()
	return r
}

// Rejoin joins again on the same connection, and like a stock client tries again while the
// database is unavailable.
func (r *Reader) Rejoin() {
	r.t.Helper()
	e2e.Eventually(r.t, "the database to be available to a join", func() bool {
		r.Channel = r.Client.TryJoin(Topic, r.Options.Payload())
		return r.Joined.Text("response.reason") != "database_unavailable"
	})
	r.Joined.OK(r.t)
	r.Options.From, r.Resumed = r.Joined.Text("response.cursor"), r.Joined.Text("response.resumed") == "true"
}

// Resume joins on a new connection, and fails the test unless that resumes from the cursor.
func (r *Reader) Resume(server *e2e.Server) *Reader {
	r.t.Helper()
	next := Join(r.t, server, r.Options)
	next.Joined.Expect(r.t, "response.resumed", `true`).Expect(r.t, "response.cursor", `"`+r.Options.From+`"`)
	return next
}

// Read returns the next event, as "row 1" or "message 1", or "error: " and the text of one.
func (r *Reader) Read() string {
	r.t.Helper()
	for {
		switch f := r.Next(); {
		case f.Event == "cursor":
			r.Options.From = f.Text("cursor")
		case f.Event == "broadcast":
			r.Options.From = cmp.Or(f.Text("meta.cursor"), r.Options.From)
			return "message " + f.Text("payload.n")
		case f.Event == "postgres_changes":
			r.Options.From = cmp.Or(f.Text("cursor"), r.Options.From)
			return "row " + f.Text("data.record.id")
		case f.Event == "system" && f.Text("status") == "error":
			return "error: " + f.Text("message")
		case f.Event != "system":
			return f.Event
		}
	}
}

// Expect fails the test unless these events come next.
func (r *Reader) Expect(events ...string) {
	r.t.Helper()
	for _, want := range events {
		if got := r.Read(); got != want {
			r.t.Fatalf("got %q, want %q", got, want)
		}
	}
}

// ExpectCommits fails the test unless what Commit wrote for these numbers comes next.
func (r *Reader) ExpectCommits(first, last int) {
	r.t.Helper()
	for n := first; n <= last; n++ {
		if r.Options.Rows {
			r.Expect(fmt.Sprint("row ", n))
		}
		r.Expect(fmt.Sprint("message ", n))
	}
}

// ExpectError fails the test unless an error with all these words comes next.
func (r *Reader) ExpectError(words ...string) {
	r.t.Helper()
	got := r.Read()
	for _, word := range append(words, "error: ") {
		if !strings.Contains(got, word) {
			r.t.Fatalf("got %q, want an error with %q", got, words)
		}
	}
}

// ExpectGap fails the test unless a gap notice with the cause comes next.
func (r *Reader) ExpectGap(cause string) {
	r.t.Helper()
	r.ExpectError("gap", cause)
	r.Expect("phx_error")
}
