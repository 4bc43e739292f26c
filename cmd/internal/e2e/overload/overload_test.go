// Package overload tests huge statements and storms of clients. With -full they have the sizes
// that docs/guarantees.md reports.
package overload

import (
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"pgrealtime/cmd/internal/e2e"
	"pgrealtime/cmd/internal/e2e/feed"
	"pgrealtime/sql/localdb/testdb"
)

var full = flag.Bool("full", false, "use a million rows and 5,000 clients")

func TestMain(m *testing.M) { os.Exit(e2e.Main(m)) }

// The tests take turns, because each one fills the machine.

func filled(t *testing.T, rows int) *testdb.DB {
	t.Helper()
	db := testdb.New(t)
	db.Exec(t, e2e.Table+e2e.OwnerRLS)
	db.Exec(t, `insert into t select n, $1, n, 'open', repeat('x', 100) from generate_series(1, $2::int) n`, e2e.UserA, rows)
	return db
}

// readRows reads changes, which must come in order, up to the given row or the first other frame.
func readRows(t *testing.T, client *e2e.Client, from, upto int) (next int, other e2e.Frame) {
	t.Helper()
	for next = from; next <= upto; {
		f := client.Wait("the next row", nil)
		if f.Event == "cursor" || f.Event == "system" && f.Text("status") == "ok" {
			continue
		} else if f.Event != "postgres_changes" {
			return next, f
		}
		var change struct {
			Data struct{ Record struct{ ID int } }
		}
		if err := json.Unmarshal(f.Payload, &change); err != nil || change.Data.Record.ID != next {
			t.Fatalf("want row %d, got %s (%v)", next, f, err)
		}
		next++
	}
	return next, other
}

func joinRows(t *testing.T, server *e2e.Server) *e2e.Client {
	t.Helper()
	payload := feed.Options{Rows: true}.Payload()
	delete(payload, "resume_from")
	return server.Connect(t, e2e.Options{}).Join(feed.Topic, payload).Client
}

func TestAReadingClientGetsAllOfALargeStatement(t *testing.T) {
	const rows = 100_000
	db := filled(t, rows)
	server := e2e.Serve(t, db.URL)
	reading, stalled := joinRows(t, server), joinRows(t, server)
	stalled.Pause()
	db.Exec(t, `update t set status = 'closed'`)

	next, _ := readRows(t, reading, 1, 1)
	reading.Push("phoenix", "heartbeat", nil)
	next, reply := readRows(t, reading, next, rows)
	if reply.Event != "phx_reply" {
		t.Fatalf("before row %d came %s, want the heartbeat's reply among the rows", next, reply)
	}
	closed := func() bool { return server.Metric(t, "pgrealtime_disconnects_total", `reason="stalled"`) == 1 }
	for next <= rows {
		var other e2e.Frame
		if next, other = readRows(t, reading, next, min(next+5000, rows)); other.Event != "" {
			t.Fatalf("before row %d came %s", next, other)
		}
		if closed() { // The close frame waits only so long for it.
			stalled.Resume()
		}
	}

	e2e.Eventually(t, "the stalled client to be closed", closed)
	stalled.Resume()
	if code, reason := stalled.WaitClosed(); code != 1008 || !strings.Contains(reason, "--stall-timeout") {
		t.Errorf("the stalled client was closed with %d %q", code, reason)
	}
	reading.Heartbeat()
}

func TestAStatementLargerThanTheHistoryStaysWithinTheCaps(t *testing.T) {
	rows, limit := 60_000, 4<<20
	if *full {
		rows, limit = 1_000_000, 256<<20
	}
	db := filled(t, rows)
	server := e2e.Serve(t, db.URL, "--max-history-bytes", fmt.Sprint(limit), "--max-queued-bytes", fmt.Sprint(limit), "--stall-timeout", "5m", "--idle-timeout", "10m")
	reading, stalled := joinRows(t, server), joinRows(t, server)
	stalled.Pause()
	db.Exec(t, `update t set status = 'closed'`)

	// readToGap returns how many rows came. A client gets them all, or is told.
	var history, queued, resident float64
	readToGap := func(client *e2e.Client) int {
		next, other := 1, e2e.Frame{}
		for next <= rows && other.Event == "" {
			next, other = readRows(t, client, next, min(next+rows/50, rows))
			history, queued = max(history, server.Metric(t, "pgrealtime_history_bytes")), max(queued, server.Metric(t, "pgrealtime_queued_bytes"))
			resident = max(resident, server.Metric(t, "process_resident_memory_bytes"))
		}
		if next <= rows && !strings.Contains(other.Text("message"), "gap") {
			t.Fatalf("before row %d came %s, want a gap notice", next, other)
		}
		return next - 1
	}
	read := readToGap(reading)
	end := testdb.Value[string](t, db, `select pg_current_wal_flush_lsn()::text`)
	e2e.Eventually(t, "the stream to pass the statement", func() bool {
		return testdb.Value[bool](t, db, `select count(*) = 1 from pg_replication_slots
			where temporary and database = current_database() and confirmed_flush_lsn >= $1::text::pg_lsn`, end)
	})
	stalled.Resume()
	if got := readToGap(stalled); got == rows {
		t.Errorf("all %d rows were kept for a client that read nothing", rows)
	}
	if history > float64(limit) || queued > float64(limit) {
		t.Errorf("the history took %.0f bytes and the queues %.0f, each with a limit of %d", history, queued, limit)
	}
	if status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", server.Process().Pid)); err == nil {
		_, peak, _ := strings.Cut(string(status), "VmHWM:")
		_, _ = fmt.Sscan(peak, &resident)
		resident *= 1024
	}
	t.Logf("the reading client got %d of %d rows; peaks in MiB: history %.0f, queues %.0f, resident %.0f", read, rows, history/(1<<20), queued/(1<<20), resident/(1<<20))
	if *full && resident > float64(2*(limit+limit)) {
		t.Errorf("resident memory passed twice the caps")
	}
}

func user(i int) string { return fmt.Sprintf("00000000-0000-4000-8000-%012d", i) }

func TestAStormOfReconnectsQueuesForTheDatabase(t *testing.T) {
	clients := 400
	if *full {
		clients = 5000
	}
	const forEachUser = ` from generate_series(0, $1::int - 1) n, cast('00000000-0000-4000-8000-' || lpad(n::text, 12, '0') as uuid) u`
	db := testdb.New(t)
	db.Exec(t, e2e.Table+e2e.OwnerRLS+e2e.Members)
	db.Exec(t, `insert into members select 'feed', u`+forEachUser, clients)
	server := e2e.Serve(t, db.URL, "--pool-size", "6")

	// The application writes all along, so the head never stands still.
	var backends atomic.Int64
	var writer sync.WaitGroup
	ctx, stop := context.WithTimeout(t.Context(), 4*e2e.Timeout)
	defer func() { stop(); writer.Wait() }()
	writer.Go(func() {
		pace := time.NewTicker(10 * time.Millisecond)
		defer pace.Stop()
		for id := -1; ctx.Err() == nil; id-- {
			var count int64
			err := db.Pool.QueryRow(ctx, `insert into t (id) values ($1) returning
				(select count(*) from pg_stat_activity where datname = current_database() and application_name = 'pgrealtime')`, id).Scan(&count)
			if err != nil && ctx.Err() == nil {
				t.Errorf("the application's write failed: %v", err)
			}
			backends.Store(max(backends.Load(), count))
			<-pace.C
		}
	})

	connections, cursors := make([]*e2e.Client, clients), make([]string, clients)
	everybody := func(do func(i int) error) {
		t.Helper()
		var group errgroup.Group
		for i := range clients {
			group.Go(func() error { return do(i) })
		}
		if err := group.Wait(); err != nil {
			t.Fatal(err)
		}
	}
	receive := func(i int, event string) (e2e.Frame, error) {
		return connections[i].Receive(ctx, func(f e2e.Frame) bool { return f.Event == event })
	}
	join := func(i int) (err error) {
		if connections[i], err = server.Dial(t, e2e.Options{}); err != nil {
			return err
		}
		connections[i].StartJoin(feed.Topic, feed.Options{From: cursors[i], Private: true, Rows: true, User: user(i)}.Payload())
		reply, err := receive(i, "phx_reply")
		if err == nil && (reply.Text("status") != "ok" || cursors[i] != "" && reply.Text("response.resumed") != "true") {
			err = fmt.Errorf("client %d got %s", i, reply)
		}
		cursors[i] = reply.Text("response.cursor")
		return err
	}
	expectRow := func(offset int) func(int) error {
		return func(i int) error {
			f, err := receive(i, "postgres_changes")
			if err == nil && f.Text("data.record.id") != fmt.Sprint(offset+i) {
				err = fmt.Errorf("client %d got %s", i, f)
			}
			return err
		}
	}
	everybody(join)

	server.Kill()
	db.Exec(t, `insert into t (id, owner) select n, u`+forEachUser, clients)
	e2e.Eventually(t, "the killed server's connections to go", func() bool {
		return testdb.Value[int](t, db, `select count(*) from pg_stat_activity where datname = current_database() and application_name = 'pgrealtime'`) == 0
	})
	server.Start(t)
	began := time.Now()
	everybody(join)
	joined := time.Since(began)
	everybody(expectRow(0))
	resumed := time.Since(began)
	db.Exec(t, `select realtime.reauthorize()`)
	db.Exec(t, `insert into t (id, owner) select n + $1, u`+forEachUser, clients)
	everybody(expectRow(clients))

	t.Logf("%d clients joined again in %s and had what they missed after %s; a reauthorization of all took %s; at most %d database connections",
		clients, joined, resumed, time.Since(began)-resumed, backends.Load())
	if backends.Load() > 6+3+1 {
		t.Errorf("the server held %d connections, more than --pool-size, 3 for upkeep and the stream's", backends.Load())
	}
}
