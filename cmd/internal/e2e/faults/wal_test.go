package faults

import (
	"context"
	"flag"
	"fmt"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/jackc/pgx/v5"

	"pgrealtime/cmd/internal/e2e"
	"pgrealtime/cmd/internal/e2e/feed"
	"pgrealtime/cmd/internal/e2e/proxy"
	"pgrealtime/sql/localdb/testdb"
)

var unpublishedMB = flag.Int("unpublished-mb", 64, "WAL to write to unpublished tables")

// fill writes about so many megabytes of WAL to an unpublished table.
func fill(megabytes int) string {
	return fmt.Sprintf(`do $$ begin
		create table if not exists filler (pad text);
		alter table filler alter pad set storage plain;
		for n in 1..%d loop
			insert into filler select repeat('x', 8000) from generate_series(1, 130);
			commit;
		end loop;
		truncate filler;
	end $$`, megabytes)
}

func TestUnpublishedWritesDoNotPileUp(t *testing.T) {
	db := isolated(t, map[string]string{"max_slot_wal_keep_size": "10GB"})
	s := stage(t, db, db.URL, "--resume-window", "2s")
	other, err := pgx.Connect(t.Context(), db.Server.URL("postgres"))
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = other.Close(t.Context()) }()
	if _, err := other.Exec(t.Context(), fill(*unpublishedMB/2)); err != nil {
		t.Fatal(err)
	}
	db.Exec(t, fill(*unpublishedMB/2))
	db.Exec(t, `checkpoint`) // It logs a point to restart from, as Postgres does every 15 s.

	const retained = `select max(pg_current_wal_lsn() - restart_lsn)::int8` + ownSlots
	e2e.Eventually(t, "the slots to let go of the WAL", func() bool { return testdb.Value[int](t, db, retained) < 1<<20 })
	e2e.Eventually(t, "the metric to say so", func() bool { return s.server.Metric(t, "pgrealtime_retained_wal_bytes") < 1<<20 })
	t.Logf("after %d MB, the slots retain %d bytes", *unpublishedMB, testdb.Value[int](t, db, retained))
	s.expectFlow()
}

func TestAStreamThatIsTooFarBehindGivesUpItsPlace(t *testing.T) {
	db := isolated(t, nil)
	s := stage(t, db, db.URL, "--max-wal-lag", "8MiB", "--stream-timeout", "1m")
	resume := suspend(t, testdb.Value[int](t, db, `select active_pid`+ownSlots+` and temporary`))
	s.commit(1)
	db.Exec(t, fill(12))
	s.server.WaitLog(t, "--max-wal-lag")
	resume()
	s.expectGap("--max-wal-lag", s.messages, s.rows)
	await(t, db, "the durable slot to follow", `select pg_current_wal_lsn() - confirmed_flush_lsn < 8 * 2^20`+ownSlots+` and not temporary`)
}

func TestSlotModes(t *testing.T) {
	db := isolated(t, map[string]string{"max_slot_wal_keep_size": "-1"})
	network := proxy.Start(t, proxy.Host(db.URL))
	s := stage(t, db, network.URL(db.URL))
	s.server.WaitLog(t, "using a temporary slot", "max_slot_wal_keep_size")
	awaitAnchors(t, db, 0)
	network.Cut()
	s.commit(1)
	network.Mend()
	s.expectGap(causeLostSlots, s.messages, s.rows)

	// auto follows the setting while it runs.
	configure(t, db, `set max_slot_wal_keep_size = '1GB'`)
	awaitAnchors(t, db, 1)
	configure(t, db, `reset max_slot_wal_keep_size`)
	awaitAnchors(t, db, 0)
	s.server.Stop(t)

	e2e.Serve(t, db.URL, "--slot", "durable").Stop(t)
	await(t, db, "the durable slot alone to be left", `select count(*) = 1 and not bool_or(temporary)`+ownSlots)

	configure(t, db, `set max_slot_wal_keep_size = '1GB'`)
	server := e2e.Serve(t, db.URL, "--slot", "temporary")
	awaitAnchors(t, db, 0)
	server.Kill()
	await(t, db, "no slot to be left", `select count(*) = 0`+ownSlots)
}

func TestTheServerNeverActsAsASynchronousStandby(t *testing.T) {
	db := isolated(t, map[string]string{"synchronous_commit": "local"})
	s := stage(t, db, db.URL)
	configure(t, db, `set synchronous_standby_names = 'FIRST 1 (replica, *)'`)
	s.awaitNotReady("synchronous_standby_names")
	await(t, db, "the stream to end", `select not exists (select from pg_stat_replication where state = 'streaming')`)
	if result := e2e.Run(t, "serve", "--database-url", db.URL, "--listen", "127.0.0.1:0"); result.ExitCode == 0 || !strings.Contains(result.Stderr, "synchronous_standby_names") {
		t.Errorf("a second server exited with %d: %s", result.ExitCode, result.Stderr)
	}
	first, last := s.commit(3)
	configure(t, db, `set synchronous_standby_names = 'replica'`)
	s.expect(first, last)

	// While that standby is away, a commit is streamed long before queries can see it.
	db.Exec(t, `alter policy owner on t using (exists (select from members where member = auth.uid()))`)
	done := make(chan error, 1)
	go func() {
		_, err := db.Pool.Exec(t.Context(), `set local synchronous_commit = on;
			insert into members values ('feed', '`+e2e.UserA+`'); insert into t (id) values (0)`)
		done <- err
	}()
	s.server.WaitLog(t, "not yet visible")
	configure(t, db, `reset synchronous_standby_names`)
	if err := <-done; err != nil {
		t.Fatal(err)
	}
	s.rows.Expect("row 0")
}

func TestAnOpenTransactionDelaysOnlyTheFirstSlot(t *testing.T) {
	db := isolated(t, nil)
	block := func() (pgx.Tx, int) {
		tx, err := db.Pool.Begin(t.Context())
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = tx.Rollback(context.Background()) })
		var pid int
		if err := tx.QueryRow(t.Context(), `insert into t (id) select min(least(id, 0)) - 1 from (select id from t union select 0) ids returning pg_backend_pid()`).Scan(&pid); err != nil {
			t.Fatal(err)
		}
		return tx, pid
	}
	tx, pid := block()
	s := &scene{t: t, db: db, server: e2e.Launch(t, db.URL)}
	s.awaitNotReady(fmt.Sprintf("pg_terminate_backend(%d)", pid))
	s.messages, s.rows = feed.Join(t, s.server, feed.Options{}), feed.Join(t, s.server, feed.Options{Rows: true})
	if s.messages.Options.From != "" {
		t.Errorf("a stream without a position gave a cursor: %s", s.messages.Joined)
	}
	s.messages.Client.Reply(s.messages.Broadcast("tick", `{"n": "live"}`)).OK(t)
	s.rows.Expect("message live")
	s.commit(1)
	if err := tx.Commit(t.Context()); err != nil {
		t.Fatal(err)
	}
	s.expectGap(causeLostSlots, s.messages, s.rows)

	block()
	s.server.Restart(t)
}

// suspend stops a process of the test's own cluster until resume is called.
func suspend(t *testing.T, pid int) (resume func()) {
	t.Helper()
	if err := syscall.Kill(pid, syscall.SIGSTOP); err != nil {
		t.Fatal(err)
	}
	resume = sync.OnceFunc(func() { _ = syscall.Kill(pid, syscall.SIGCONT) })
	t.Cleanup(resume)
	return resume
}
