package resume

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"pgrealtime/cmd/internal/e2e"
	"pgrealtime/cmd/internal/e2e/feed"
	"pgrealtime/sql/localdb/testdb"
)

const (
	admitBoth = `insert into members values ('feed', '` + e2e.UserA + `'), ('feed', '` + e2e.UserB + `');`
	removeA   = `delete from members where member = '` + e2e.UserA + `';`
	revokeA   = removeA + `select realtime.reauthorize('feed', '` + e2e.UserA + `');`
)

func send(n int) string { return fmt.Sprintf(`select realtime.send('{"n": %d}', 'tick', 'feed');`, n) }

func begin(t *testing.T, db *testdb.DB, sql string) pgx.Tx {
	t.Helper()
	tx, err := db.Pool.Begin(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = tx.Rollback(context.Background()) })
	if _, err := tx.Exec(t.Context(), sql); err != nil {
		t.Fatal(err)
	}
	return tx
}

func expectRevoked(r *feed.Reader) {
	r.ExpectError("Unauthorized")
	r.Expect("phx_close")
}

func TestReauthorizeTakesEffectInCommitOrder(t *testing.T) {
	db, server := start(t)
	for _, arguments := range []string{``, `'feed'`, `sub => '` + e2e.UserA + `'`, `'feed', '` + e2e.UserA + `'`} {
		db.Exec(t, `delete from members; delete from t;`+admitBoth)
		awaitStreamed(t, db)
		a, withRows := feed.Join(t, server, feed.Options{Private: true}), feed.Join(t, server, feed.Options{Private: true, Rows: true})
		b := feed.Join(t, server, feed.Options{Private: true, User: e2e.UserB})

		early := begin(t, db, send(4)) // It is written first and commits last.
		db.Exec(t, send(1))
		db.Exec(t, send(2)+`insert into t (id, owner) values (1, '`+e2e.UserA+`');`+
			removeA+`select realtime.reauthorize(`+arguments+`);`+
			send(3)+`insert into t (id, owner) values (2, '`+e2e.UserA+`');`)
		if err := early.Commit(t.Context()); err != nil {
			t.Fatal(err)
		}

		a.Expect("message 1", "message 2")
		expectRevoked(a)
		withRows.Expect("message 1", "message 2", "row 1")
		expectRevoked(withRows)
		b.Expect("message 1", "message 2", "message 3", "message 4")
	}
}

func TestReauthorizeConcernsOnlyWhomItNames(t *testing.T) {
	db, server := start(t)
	db.Exec(t, admitBoth)
	a := feed.Join(t, server, feed.Options{Private: true})
	db.Exec(t, removeA+`select realtime.reauthorize('other'), realtime.reauthorize('feed', '`+e2e.UserB+`');`)
	if err := begin(t, db, `select realtime.reauthorize()`).Rollback(t.Context()); err != nil {
		t.Fatal(err)
	}
	db.Exec(t, send(1))
	a.Expect("message 1")
}

func TestARemovedMemberCannotSendAndLeavesPresence(t *testing.T) {
	for name, c := range map[string]struct{ sql, interval string }{
		"with reauthorize": {revokeA, "1h"},
		"without":          {removeA, "500ms"},
	} {
		t.Run(name, func(t *testing.T) {
			db, server := start(t, "--reauthorize-interval", c.interval)
			db.Exec(t, admitBoth)
			a := feed.Join(t, server, feed.Options{Private: true})
			b := server.Connect(t, e2e.Options{Key: e2e.User(e2e.UserB)}).Join(feed.Topic, `{"config": {"private": true, "presence": {"enabled": true}}}`)
			a.Track(`{"name": "a"}`).OK(t)
			a.Client.Reply(a.Broadcast("tick", `{"n": 1}`)).OK(t)
			b.Next("broadcast").Expect(t, "payload.n", `1`)

			db.Exec(t, c.sql)
			expectRevoked(a)
			b.Client.Wait("A to leave", func(f e2e.Frame) bool { return strings.Contains(f.Text("leaves"), `"name"`) })
			a.Client.Reply(a.Broadcast("tick", `{"n": 2}`)).Expect(t, "status", `"error"`)
			db.Exec(t, send(3))
			b.Next("broadcast").Expect(t, "payload.n", `3`)
			a.Client.TryJoin(feed.Topic, a.Options.Payload()).Joined.Expect(t, "response.reason", `"private_unauthorized"`)
		})
	}
}

func TestReauthorizeCoversAJoinInFlight(t *testing.T) {
	db, server := start(t, "--check-timeout", "40s")
	// The policy reads the membership, and then spins until the test lets it answer.
	db.Exec(t, admitBoth+`
		create table gate (open boolean);
		create function admitted() returns boolean language plpgsql security definer as $$
		declare answer boolean := exists (select from members where member = auth.uid());
		begin
			while answer and not exists (select from gate) loop perform pg_sleep(0.01); end loop;
			return answer;
		end $$;
		alter policy members_read on realtime.messages using (admitted())`)
	client := server.Connect(t, e2e.Options{})
	joining := client.StartJoin(feed.Topic, feed.Options{Private: true}.Payload())
	e2e.Eventually(t, "the join to be in its patient check", func() bool {
		return testdb.Value[bool](t, db, `select exists (select from pg_stat_activity
			where datname = current_database() and wait_event = 'PgSleep' and clock_timestamp() - query_start > '1s')`)
	})
	db.Exec(t, send(1)+revokeA+send(2))
	awaitStreamed(t, db)
	db.Exec(t, `insert into gate values (true)`)

	client.Reply(joining.JoinRef).OK(t)
	joining.Next("phx_close")
	for _, f := range client.Pending() {
		if f.Text("payload.n") == "2" {
			t.Errorf("the join got %s, which was sent after the revocation", f)
		}
	}
}

func TestALaggingClientCannotPutOffItsRevocation(t *testing.T) {
	db, server := start(t, "--stall-timeout", "1m")
	db.Exec(t, admitBoth)
	a, b := feed.Join(t, server, feed.Options{Private: true}), feed.Join(t, server, feed.Options{Private: true, User: e2e.UserB})
	a.Client.Pause()
	b.Client.Pause()
	const backlog = 200
	db.Exec(t, `select realtime.send(jsonb_build_object('n', n, 'pad', repeat('x', 100000)), 'tick', 'feed') from generate_series(1, $1::int) n`, backlog)
	db.Exec(t, removeA+`select realtime.reauthorize('feed');`+send(backlog+1))
	e2e.Eventually(t, "A's channel to end while it reads nothing", func() bool { return server.Metric(t, "pgrealtime_channels") == 1 })

	a.Client.Resume()
	got := a.Read()
	for n := 1; n <= backlog && got == fmt.Sprint("message ", n); n++ {
		got = a.Read()
	}
	if !strings.Contains(got, "Unauthorized") {
		t.Errorf("after the earlier messages in order came %q, want the revocation", got)
	}
	b.Client.Resume()
	b.ExpectCommits(1, backlog+1)
}
