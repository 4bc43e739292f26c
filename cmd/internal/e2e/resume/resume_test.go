// Package resume tests cursors, gap notices and revocation.
package resume

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"pgrealtime/cmd/internal/e2e"
	"pgrealtime/cmd/internal/e2e/feed"
	"pgrealtime/cmd/internal/e2e/proxy"
	"pgrealtime/sql/localdb/testdb"
)

func TestMain(m *testing.M) { os.Exit(e2e.Main(m)) }

func start(t *testing.T, flags ...string) (*testdb.DB, *e2e.Server) {
	t.Helper()
	t.Parallel()
	db := testdb.New(t)
	db.Exec(t, e2e.Table+e2e.OwnerRLS+e2e.Members)
	return db, e2e.Serve(t, db.URL, flags...)
}

func TestEveryDatabaseEventCarriesACursor(t *testing.T) {
	db, server := start(t)
	for i, version := range []string{e2e.V1, e2e.V2} {
		payload := feed.Options{Rows: true}.Payload()
		delete(payload, "resume_from")
		client := server.Connect(t, e2e.Options{Version: version})
		plain := client.Join(feed.Topic, payload)
		asking := server.Connect(t, e2e.Options{Version: version}).Join(feed.Topic, feed.Options{Rows: true}.Payload())
		asking.Joined.Expect(t, "response.resumed", `false`)
		feed.Commit(t, db, i, i)

		seen := map[string]bool{}
		change := plain.Next("postgres_changes").Text("cursor")
		for _, cursor := range []string{plain.Joined.Text("response.cursor"), change, plain.Next("broadcast").Text("meta.cursor")} {
			if cursor == "" || len(cursor) > 64 || seen[cursor] {
				t.Errorf("protocol %s: the cursor %q is missing, too long or repeated", version, cursor)
			}
			seen[cursor] = true
		}
		for _, f := range client.Pending() {
			if f.Event == "cursor" {
				t.Errorf("a join without resume_from got %s", f)
			}
		}
		asking.Next("postgres_changes")
		asking.Client.Wait("the change's cursor as an event", func(f e2e.Frame) bool { return f.Event == "cursor" && f.Text("cursor") == change })
	}
}

func TestOnlyTheLastFrameOfAChangeMovesTheCursor(t *testing.T) {
	db, server := start(t)
	channel := server.Connect(t, e2e.Options{Key: e2e.User(e2e.UserA)}).Join("shapes", `{"resume_from": null, "config": {"postgres_changes": [
		{"event": "*", "table": "t", "select": ["room"]}, {"event": "*", "table": "t", "select": ["body"]}]}}`)
	feed.Commit(t, db, 1, 1)
	if first := channel.Next("postgres_changes"); first.Text("cursor") != "" {
		t.Errorf("the first frame moves the cursor: %s", first)
	}
	if last := channel.Next("postgres_changes"); last.Text("cursor") == "" {
		t.Errorf("the last frame has no cursor: %s", last)
	}
}

func TestAClientGetsWhatItMissed(t *testing.T) {
	for name, interrupt := range map[string]func(*testing.T, *feed.Reader, *e2e.Server){
		"cut off":      func(_ *testing.T, r *feed.Reader, _ *e2e.Server) { r.Client.Close() },
		"kill -9":      func(_ *testing.T, _ *feed.Reader, s *e2e.Server) { s.Kill() },
		"orderly stop": func(t *testing.T, _ *feed.Reader, s *e2e.Server) { s.Stop(t) },
	} {
		t.Run(name, func(t *testing.T) {
			db, server := start(t)
			readers := []*feed.Reader{feed.Join(t, server, feed.Options{}), feed.Join(t, server, feed.Options{Rows: true})}
			feed.Commit(t, db, 1, 3)
			for _, r := range readers {
				r.ExpectCommits(1, 3)
			}
			for _, r := range readers {
				interrupt(t, r, server)
			}
			feed.Commit(t, db, 4, 103)
			if name == "cut off" {
				awaitStreamed(t, db) // A fresh join starts at the stream's head.
			} else {
				server.Start(t) // Clients come back before it is ready.
			}
			fresh := feed.Join(t, server, feed.Options{Rows: true})
			for i, r := range readers {
				readers[i] = r.Resume(server)
			}
			feed.Commit(t, db, 104, 104)
			for _, r := range readers {
				r.ExpectCommits(4, 104)
			}
			fresh.ExpectCommits(104, 104)
		})
	}
}

func TestEveryPlaceInATransactionResumes(t *testing.T) {
	db, server := start(t)
	r := feed.Join(t, server, feed.Options{Rows: true})
	db.Exec(t, `
		insert into t (id, owner) values (1, '`+e2e.UserA+`'), (2, '`+e2e.UserB+`'), (3, '`+e2e.UserA+`');
		select realtime.send(jsonb_build_object('n', n), 'tick', 'feed', false) from generate_series(4, 5) n;
		insert into t (id, owner) values (6, '`+e2e.UserA+`')`)
	feed.Commit(t, db, 7, 7)
	for i, event := range []string{"row 1", "row 3", "message 4", "message 5", "row 6", "row 7", "message 7"} {
		if i == 3 {
			server.Kill()
			server.Start(t)
		}
		r = r.Resume(server)
		r.Expect(event)
	}
}

func TestResumeFollowsTodaysPolicies(t *testing.T) {
	db, server := start(t)
	db.Exec(t, `insert into members values ('feed', $1)`, e2e.UserA)
	rows, private := feed.Join(t, server, feed.Options{Rows: true}), feed.Join(t, server, feed.Options{Private: true})
	rows.Client.Close()
	private.Client.Close()
	feed.Commit(t, db, 1, 2)
	db.Exec(t, `alter policy owner on t using (owner = auth.uid() and room > 1); delete from members`)

	rows.Resume(server).Expect("message 1", "row 2", "message 2")
	server.Connect(t, e2e.Options{}).TryJoin(feed.Topic, private.Options.Payload()).Joined.Expect(t, "response.reason", `"private_unauthorized"`)
}

func TestOnlyStoredBroadcastsAreResumed(t *testing.T) {
	db, server := start(t)
	db.Exec(t, `insert into members values ('feed', $1)`, e2e.UserA)
	r, sender := feed.Join(t, server, feed.Options{Private: true}), feed.Join(t, server, feed.Options{Private: true})
	r.Client.Close()
	sender.Client.Reply(sender.Broadcast("tick", `{"n": 1}`)).OK(t)
	server.Post(t, "/api/broadcast/feed/events/tick?private=true", e2e.User(e2e.UserA), `{"n": 2}`)
	sender.Expect("message 2")
	server.Post(t, "/api/broadcast/feed/events/tick?private=true&persist=true", e2e.User(e2e.UserA), `{"n": 3}`)
	sender.Client.Reply(sender.PushBinary(e2e.BinaryPush{Event: "tick", Metadata: `{"persist": true}`, JSON: true, Payload: []byte(`{"n": 4}`)})).OK(t)
	r.Resume(server).Expect("message 3", "message 4")
}

func TestABadCursorJoinsWithoutResuming(t *testing.T) {
	db, server := start(t)
	other := testdb.New(t)
	foreign := feed.Join(t, e2e.Serve(t, other.URL), feed.Options{}).Options.From
	witness := feed.Join(t, server, feed.Options{})
	own := witness.Options.From
	feed.Commit(t, db, 1, 1)
	witness.ExpectCommits(1, 1)

	var readers []*feed.Reader
	ahead := own[:24] + "z" + own[25:] // A high byte of the LSN.
	for _, cursor := range []string{foreign, ahead, "nonsense", own[1:], own + "A", strings.Repeat("_", len(own)), strings.Repeat("é", 5000)} {
		r := feed.Join(t, server, feed.Options{From: cursor, Rows: true})
		r.Joined.Expect(t, "response.resumed", `false`)
		readers = append(readers, r)
	}
	for _, cursor := range []string{`7`, `{}`, `""`, `true`} {
		server.Connect(t, e2e.Options{}).Join(feed.Topic, `{"resume_from": `+cursor+`}`).Joined.Expect(t, "response.resumed", `false`)
	}
	feed.Commit(t, db, 2, 2)
	for _, r := range readers {
		r.ExpectCommits(2, 2)
	}
}

func TestTheWindowExpiresCursorsButNotQuietChannels(t *testing.T) {
	db, server := start(t, "--resume-window", "2s")
	old := feed.Join(t, server, feed.Options{})
	quiet := server.Connect(t, e2e.Options{}).Join("quiet", `{"resume_from": null}`)
	feed.Commit(t, db, 1, 1)
	first := old.Options
	old.ExpectCommits(1, 1)
	e2e.Eventually(t, "the history to expire", func() bool { return server.Metric(t, "pgrealtime_history_bytes") == 0 })
	feed.Join(t, server, first).Joined.Expect(t, "response.resumed", `false`)

	for range quiet.Client.Pending() {
		quiet.Next()
	}
	cursor := quiet.Next("cursor").Text("cursor")
	server.Connect(t, e2e.Options{}).Join("quiet", e2e.JSON{"resume_from": cursor}).Joined.Expect(t, "response.resumed", `true`)
}

func TestAWindowOfZeroTurnsResumeOff(t *testing.T) {
	db, server := start(t, "--resume-window", "0")
	r := feed.Join(t, server, feed.Options{Rows: true})
	feed.Commit(t, db, 1, 1)
	r.ExpectCommits(1, 1)
	feed.Join(t, server, r.Options).Joined.Expect(t, "response.resumed", `false`)
}

func TestACrashWithoutAnAnchorDoesNotResume(t *testing.T) {
	db, server := start(t, "--slot", "temporary")
	r := feed.Join(t, server, feed.Options{Rows: true})
	feed.Commit(t, db, 1, 1)
	r = r.Resume(server)
	r.ExpectCommits(1, 1)
	server.Kill()
	feed.Commit(t, db, 2, 2)
	server.Restart(t)
	r = feed.Join(t, server, r.Options)
	r.Joined.Expect(t, "response.resumed", `false`)
	feed.Commit(t, db, 3, 3)
	r.ExpectCommits(3, 3)
}

func TestACursorAheadOfTheNodeWaitsForIt(t *testing.T) {
	db, ahead := start(t)
	network := proxy.Start(t, proxy.Host(db.URL))
	behind := e2e.Serve(t, network.URL(db.URL))
	r := feed.Join(t, ahead, feed.Options{})
	network.Cut()
	behind.WaitLog(t, "the stream is down")
	feed.Commit(t, db, 1, 4)
	r.ExpectCommits(1, 2)
	r = r.Resume(behind)
	network.Mend()
	r.ExpectCommits(3, 4)
}

func TestAChannelThatFallsOutOfTheHistoryIsTold(t *testing.T) {
	db, server := start(t, "--max-history-bytes", "2MiB", "--stall-timeout", "1m")
	r := feed.Join(t, server, feed.Options{})
	r.Client.Pause()
	db.Exec(t, `select realtime.send(jsonb_build_object('n', n, 'pad', repeat('x', 100000)), 'tick', 'feed', false) from generate_series(1, 300) n`)
	awaitStreamed(t, db)
	r.Client.Resume()
	got := r.Read()
	for n := 1; got == fmt.Sprint("message ", n); n++ {
		got = r.Read()
	}
	if !strings.Contains(got, "gap") || !strings.Contains(got, "--max-history-bytes") {
		t.Fatalf("after the messages in order came %q, want a gap notice", got)
	}
	r.Expect("phx_error")
	r.Rejoin()
	r.Joined.Expect(t, "response.resumed", `false`)
}

// awaitStreamed waits until the server has confirmed the WAL that is written now.
func awaitStreamed(t *testing.T, db *testdb.DB) {
	t.Helper()
	end := testdb.Value[string](t, db, `select pg_current_wal_flush_lsn()::text`)
	e2e.Eventually(t, "the stream to reach "+end, func() bool {
		return testdb.Value[bool](t, db, `select exists (select from pg_replication_slots
			where temporary and database = current_database() and confirmed_flush_lsn >= $1::text::pg_lsn)`, end)
	})
}

func TestAPassingFaultInACheckLosesNothing(t *testing.T) {
	db, server := start(t)
	db.Exec(t, `insert into members values ('feed', '`+e2e.UserA+`');
		alter policy owner on t using (exists (select from members where member = auth.uid()))`)
	rows, messages := feed.Join(t, server, feed.Options{Rows: true}), feed.Join(t, server, feed.Options{})
	lock := begin(t, db, `lock table members`)
	feed.Commit(t, db, 1, 5)
	messages.ExpectCommits(1, 5) // It does not wait for a row policy.
	if err := lock.Rollback(t.Context()); err != nil {
		t.Fatal(err)
	}
	rows.ExpectCommits(1, 5)
}

func TestAFrozenServerCatchesUp(t *testing.T) {
	db, server := start(t, "--stream-timeout", "2s")
	r := feed.Join(t, server, feed.Options{Rows: true})
	if err := server.Process().Signal(syscall.SIGSTOP); err != nil {
		t.Fatal(err)
	}
	thaw := func() { _ = server.Process().Signal(syscall.SIGCONT) }
	defer thaw()
	feed.Commit(t, db, 1, 10)
	e2e.Eventually(t, "Postgres to give up on the stream", func() bool {
		return testdb.Value[int](t, db, `select count(*) from pg_replication_slots where temporary and database = current_database()`) == 0
	})
	thaw()
	r.ExpectCommits(1, 10)
}
