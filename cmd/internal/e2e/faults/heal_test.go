package faults

import (
	"fmt"
	"testing"

	"github.com/jackc/pgx/v5"

	"pgrealtime/cmd/internal/e2e"
	"pgrealtime/cmd/internal/e2e/feed"
	"pgrealtime/cmd/internal/e2e/proxy"
	"pgrealtime/sql/localdb/testdb"
)

func TestAKilledWalsenderLeavesNoGap(t *testing.T) {
	db := shared(t)
	s := stage(t, db, db.URL)
	db.Exec(t, killWalsender)
	s.expectFlow()

	// In the middle of a transaction, which comes again from its start.
	const rows = 20_000
	db.Exec(t, `insert into t (id, owner) select -n, $1 from generate_series(1, $2::int) n`, e2e.UserA, rows)
	for n := 1; n <= rows; n++ {
		if s.rows.Expect(fmt.Sprint("row ", -n)); n == 1 {
			db.Exec(t, killWalsender)
		}
	}
	s.expectFlow()
}

func TestARestartOfPostgresLeavesNoGap(t *testing.T) {
	db := isolated(t, nil)
	network := proxy.Start(t, proxy.Host(db.URL))
	s := stage(t, db, network.URL(db.URL))
	for _, crash := range []bool{false, true, true} {
		away := s.rows.Options
		if err := db.Server.Restart(t.Context(), crash); err != nil {
			t.Fatal(err)
		}
		network.Cut()
		db.Pool.Reset()
		first, last := s.commit(5)

		s.awaitNotReady("the stream is down")
		s.messages.Client.Reply(s.messages.Broadcast("tick", `{"n": "live"}`)).OK(t)
		s.rows.Expect("message live")
		network.Mend()
		s.expect(first, last)
		back := feed.Join(t, s.server, away)
		back.Joined.Expect(t, "response.resumed", `true`)
		back.ExpectCommits(first, last)
	}
}

func TestASilentNetworkLeavesNoGap(t *testing.T) {
	db := shared(t)
	network := proxy.Start(t, proxy.Host(db.URL))
	s := stage(t, db, network.URL(db.URL), "--stream-timeout", "3s")
	network.Silence()
	first, last := s.commit(5)
	s.server.WaitLog(t, "the stream is down", "--stream-timeout")
	network.Mend()
	s.expect(first, last)
	await(t, db, "the lost connection's slot to go", `select count(*) = 1`+ownSlots+` and temporary`)
}

func TestTheUsersPublicationComesBack(t *testing.T) {
	db := shared(t)
	s := stage(t, db, db.URL)
	db.Exec(t, `drop publication supabase_realtime`)
	s.messages.ExpectCommits(s.commit(3))
	expectGapAfterProblems(t, s.rows)
	s.rows.Client.TryJoin(feed.Topic, s.rows.Options.Payload()).Joined.Expect(t, "response.reason", `"pg_publication_missing"`)

	back := testdb.Value[string](t, db, `select pg_current_wal_flush_lsn()::text`)
	db.Exec(t, recreateUsers)
	s.rows.Rejoin()
	s.rows.Joined.Expect(t, "response.resumed", `false`)
	s.expectFlow()

	// A crash does not bring the gap back.
	await(t, db, "the durable slot to pass the gap", `select confirmed_flush_lsn >= $1::text::pg_lsn`+ownSlots+` and not temporary`, back)
	s.server.Kill()
	first, last := s.commit(2)
	s.server.Start(t)
	s.messages, s.rows = s.messages.Resume(s.server), s.rows.Resume(s.server)
	s.expect(first, last)
}

// expectGapAfterProblems allows for a notice that the table is not published, which may come first.
func expectGapAfterProblems(t *testing.T, r *feed.Reader) {
	t.Helper()
	r.Client.Wait("a gap notice", func(f e2e.Frame) bool { return f.Event == "phx_error" })
	for f := r.Next(); f.Text("extension") != "system"; f = r.Next() {
		if f.Event != "system" && f.Event != "cursor" {
			t.Fatalf("before the gap notice came %s", f)
		}
	}
}

func TestAStretchOfWALThatCannotBeStreamedIsPassed(t *testing.T) {
	for name, c := range map[string]struct {
		spoil, mend string
		broadcasts  bool // Whether those are lost too.
	}{
		"the user's publication was missing": {`drop publication supabase_realtime`, recreateUsers, false},
		"its row filter raised": {
			`alter publication supabase_realtime set table t where (1 / (id - id) > 0)`,
			`alter publication supabase_realtime set table t`, false,
		},
		"ours was missing":      {`drop publication pgrealtime_messages`, recreateOurs, true},
		"ours lacked its table": {`alter publication pgrealtime_messages drop table realtime.messages`, recreateOurs, true},
	} {
		t.Run(name, func(t *testing.T) {
			db := shared(t)
			network := proxy.Start(t, proxy.Host(db.URL))
			s := stage(t, db, network.URL(db.URL))
			network.Cut()
			db.Exec(t, c.spoil)
			first, last := s.commit(3)
			db.Exec(t, c.mend)
			network.Mend()
			if c.broadcasts {
				s.expectGap("pgrealtime_messages", s.messages, s.rows)
			} else {
				s.messages.ExpectCommits(first, last)
				s.expectGap("supabase_realtime", s.rows)
			}
		})
	}
}

func TestOurPublicationIsPutBack(t *testing.T) {
	db := shared(t)
	s := stage(t, db, db.URL)
	db.Exec(t, `drop publication pgrealtime_messages; select realtime.send('{"n": 0}', 'tick', 'feed', false)`)
	await(t, db, "the publication", `select exists (select from pg_publication where pubname = 'pgrealtime_messages')`)
	s.expectGap("pgrealtime_messages", s.messages, s.rows)

	// While no server runs, so that only the WAL can tell.
	s.server.Kill()
	db.Exec(t, `drop publication pgrealtime_messages`)
	s.commit(1)
	s.server.Restart(t)
	s.messages, s.rows = feed.Join(t, s.server, s.messages.Options), feed.Join(t, s.server, s.rows.Options)
	s.messages.Joined.Expect(t, "response.resumed", `false`)
	s.expectFlow()
}

func TestWithoutMigrateOurPublicationWaitsForTheOperator(t *testing.T) {
	db := shared(t)
	s := stage(t, db, db.URL, "--migrate=false")
	db.Exec(t, `alter publication pgrealtime_messages set (publish = 'delete')`)
	db.Exec(t, `select realtime.send('{"n": 0}', 'tick', 'feed', false)`)
	s.awaitNotReady("pgrealtime migrate up")
	db.Exec(t, recreateOurs)
	s.expectGap("pgrealtime_messages", s.messages, s.rows)
}

func TestADroppedSlot(t *testing.T) {
	db := shared(t)
	network := proxy.Start(t, proxy.Host(db.URL))
	s := stage(t, db, network.URL(db.URL))
	dropAnchor(t, db)
	s.expectFlow()
	awaitAnchors(t, db, 1)
	db.Exec(t, killWalsender)
	s.expectFlow()

	network.Cut()
	dropAnchor(t, db)
	s.commit(3)
	network.Mend()
	s.expectGap(causeLostSlots, s.messages, s.rows)
	awaitAnchors(t, db, 1)
}

func TestAnInvalidatedSlotIsReplaced(t *testing.T) {
	db := isolated(t, nil)
	network := proxy.Start(t, proxy.Host(db.URL))
	s := stage(t, db, network.URL(db.URL))
	network.Cut()
	s.commit(3)
	invalidateSlots(t, db)
	network.Mend()
	s.expectGap(causeLostSlots, s.messages, s.rows)
	s.server.WaitLog(t, "dropped the durable slot", "invalidated=true")
	awaitAnchors(t, db, 1)
}

func TestARecreatedDatabaseIsAGap(t *testing.T) {
	db := shared(t)
	network := proxy.Start(t, proxy.Host(db.URL))
	s := stage(t, db, network.URL(db.URL))
	admin, err := pgx.Connect(t.Context(), db.Server.URL("postgres"))
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = admin.Close(t.Context()) }()
	network.Cut()
	e2e.Eventually(t, "the database to be dropped", func() bool {
		_, err := admin.Exec(t.Context(), `drop database `+db.Name+` with (force)`)
		return err == nil
	})
	network.Mend()
	s.awaitNotReady("does not exist")
	if _, err := admin.Exec(t.Context(), `create database `+db.Name+` strategy file_copy`); err != nil {
		t.Fatal(err)
	}
	db.Pool.Reset()
	s.server.WaitReady(t)
	db.Exec(t, fixture)
	s.messages.ExpectGap("")
	expectGapAfterProblems(t, s.rows)
	for _, r := range []*feed.Reader{s.messages, s.rows} {
		r.Rejoin()
		r.Joined.Expect(t, "response.resumed", `false`)
	}
	s.expectFlow()
}

func TestAPromotedOrRestoredDatabaseIsAGap(t *testing.T) {
	site := newSite(t)
	s := stage(t, site.DB, site.URL)
	site.promote()
	s.expectGap(causeReplaced, s.messages, s.rows)

	// The restored WAL ends before the stream's head.
	site.backUp()
	s.expect(s.commit(20))
	site.restore()
	s.expectGap(causeReplaced, s.messages, s.rows)

	// It has passed the head by the time that the stream is back.
	site.backUp()
	s.expectFlow()
	site.network.Cut()
	site.restore()
	s.commit(200)
	site.network.Mend()
	s.expectGap(causeReplaced, s.messages, s.rows)

	// The same, with a server that knows nothing of the past.
	site.backUp()
	s.expect(s.commit(20))
	cursors := []feed.Options{s.messages.Options, feed.Join(t, s.server, feed.Options{}).Options}
	s.server.Kill()
	site.restore()
	s.commit(200)
	s.server.Restart(t)
	for _, options := range cursors {
		feed.Join(t, s.server, options).Joined.Expect(t, "response.resumed", `false`)
	}
}
