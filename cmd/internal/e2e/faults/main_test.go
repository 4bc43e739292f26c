// Package faults breaks the database, the network and the server, and tests that the stream heals
// with no gap or with a gap notice.
package faults

import (
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"

	"pgrealtime/cmd/internal/e2e"
	"pgrealtime/cmd/internal/e2e/feed"
	"pgrealtime/cmd/internal/e2e/proxy"
	"pgrealtime/migrations"
	"pgrealtime/sql/localdb"
	"pgrealtime/sql/localdb/testdb"
)

func TestMain(m *testing.M) { os.Exit(e2e.Main(m)) }

const (
	fixture        = e2e.Table + e2e.OwnerRLS + e2e.Members
	ownSlots       = ` from pg_replication_slots where database = current_database()`
	killWalsender  = `select pg_terminate_backend(active_pid, 30000)` + ownSlots + ` and temporary`
	recreateUsers  = `create publication supabase_realtime for table t`
	recreateOurs   = `call pgrealtime_meta.mend_publication()`
	causeReplaced  = "restored, promoted or replaced"
	causeLostSlots = "no replication slot kept the WAL"
)

// scene is a server with two joined channels, one of them with row changes.
type scene struct {
	t              *testing.T
	db             *testdb.DB
	server         *e2e.Server
	messages, rows *feed.Reader
	last           int // The last number committed.
}

func shared(t *testing.T) *testdb.DB {
	t.Helper()
	t.Parallel()
	db := testdb.New(t)
	db.Exec(t, fixture)
	return db
}

func isolated(t *testing.T, settings map[string]string) *testdb.DB {
	t.Helper()
	t.Parallel()
	db := testdb.Isolated(t, settings)
	db.Exec(t, fixture)
	return db
}

func stage(t *testing.T, db *testdb.DB, url string, flags ...string) *scene {
	t.Helper()
	s := &scene{t: t, db: db, server: e2e.Serve(t, url, flags...)}
	s.messages, s.rows = feed.Join(t, s.server, feed.Options{}), feed.Join(t, s.server, feed.Options{Rows: true})
	s.expectFlow()
	return s
}

// commit commits the next few numbers, and returns the first and the last.
func (s *scene) commit(count int) (first, last int) {
	s.t.Helper()
	first, s.last = s.last+1, s.last+count
	feed.Commit(s.t, s.db, first, s.last)
	return first, s.last
}

func (s *scene) expect(first, last int) {
	s.t.Helper()
	s.messages.ExpectCommits(first, last)
	s.rows.ExpectCommits(first, last)
}

func (s *scene) expectFlow() {
	s.t.Helper()
	s.expect(s.commit(2))
}

// expectGap checks that the readers are told, cannot resume, and get what commits afterwards.
func (s *scene) expectGap(cause string, readers ...*feed.Reader) {
	s.t.Helper()
	for _, r := range readers {
		r.ExpectGap(cause)
	}
	s.server.WaitReady(s.t)
	for _, r := range readers {
		r.Rejoin()
		r.Joined.Expect(s.t, "response.resumed", `false`)
	}
	s.expectFlow()
}

func (s *scene) awaitNotReady(cause string) {
	s.t.Helper()
	awaitNotReady(s.t, s.server, cause)
}

func awaitNotReady(t *testing.T, server *e2e.Server, cause string) {
	t.Helper()
	e2e.Eventually(t, "/readyz to name "+cause, func() bool {
		response := server.Get(t, "/readyz")
		return response.Status == http.StatusServiceUnavailable && strings.Contains(response.Body, cause)
	})
}

func await(t *testing.T, db *testdb.DB, what, sql string, args ...any) {
	t.Helper()
	e2e.Eventually(t, what, func() bool { return testdb.Value[bool](t, db, sql, args...) })
}

func awaitAnchors(t *testing.T, db *testdb.DB, count int) {
	t.Helper()
	await(t, db, "the number of durable slots", `select count(*) = $1`+ownSlots+` and not temporary and wal_status <> 'lost' and confirmed_flush_lsn is not null`, count)
}

// dropAnchor tries again while a node advances the slot.
func dropAnchor(t *testing.T, db *testdb.DB) {
	t.Helper()
	e2e.Eventually(t, "the durable slot to be dropped", func() bool {
		_, err := db.Pool.Exec(t.Context(), `select pg_drop_replication_slot(slot_name)`+ownSlots+` and not temporary`)
		return err == nil
	})
}

func configure(t *testing.T, db *testdb.DB, change string) {
	t.Helper()
	db.Exec(t, "alter system "+change)
	db.Exec(t, `select pg_reload_conf()`)
}

// invalidateSlots makes Postgres remove the WAL that the slots keep.
func invalidateSlots(t *testing.T, db *testdb.DB) {
	t.Helper()
	configure(t, db, `set max_slot_wal_keep_size = '1MB'`)
	e2e.Eventually(t, "the slots to be invalidated", func() bool {
		db.Exec(t, `select pg_switch_wal()`)
		db.Exec(t, `checkpoint`)
		return testdb.Value[bool](t, db, `select coalesce(bool_and(wal_status = 'lost'), true)`+ownSlots+` and not temporary`)
	})
	configure(t, db, `reset max_slot_wal_keep_size`)
}

// site is a cluster whose files a test may copy and put back. The server reaches it through a
// proxy, and the test through another.
type site struct {
	*testdb.DB
	t              *testing.T
	dir            string
	network, admin *proxy.Proxy
}

func newSite(t *testing.T) *site {
	t.Helper()
	t.Parallel()
	s := &site{DB: &testdb.DB{}, t: t, dir: filepath.Join(t.TempDir(), "data"), network: proxy.Start(t, ""), admin: proxy.Start(t, "")}
	s.start()
	t.Cleanup(s.stop)
	direct := s.Server.URL("postgres")
	s.URL = s.network.URL(direct)
	err := migrations.Up(t.Context(), direct)
	if err == nil {
		s.Pool, err = pgxpool.New(t.Context(), s.admin.URL(direct)+"&pool_max_conns=8")
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Pool.Close)
	s.Exec(t, fixture)
	return s
}

func (s *site) start() {
	s.t.Helper()
	server, err := localdb.Start(s.t.Context(), localdb.Options{DataDir: s.dir, Settings: map[string]string{
		"fsync": "off", "restore_command": "false", "hot_standby": "off",
		"max_connections": "300", "max_replication_slots": "30", "max_wal_senders": "30",
	}})
	if err != nil {
		s.t.Fatal(err)
	}
	s.Server = server
	s.network.Aim(proxy.Host(server.URL("")))
	s.admin.Aim(proxy.Host(server.URL("")))
	if s.Pool != nil {
		s.Pool.Reset()
	}
}

func (s *site) stop() {
	s.t.Helper()
	s.network.Aim("") // Another test's cluster may get the port.
	s.admin.Aim("")
	if err := s.Server.Stop(); err != nil {
		s.t.Error(err)
	}
}

// offline runs a shell script in the data directory while the cluster is stopped.
func (s *site) offline(script string) {
	s.t.Helper()
	s.stop()
	cmd := exec.Command("sh", "-ec", script) //nolint:gosec // The scripts are the ones below.
	cmd.Dir = s.dir
	if output, err := cmd.CombinedOutput(); err != nil {
		s.t.Fatalf("%s: %v\n%s", script, err, output)
	}
	s.start()
}

// backUp copies the files, as a snapshot of the disk would.
func (s *site) backUp() { s.offline(`cp -Rp . ../backup`) }

// restore puts them back. The cluster keeps its identity, its timeline and its slots.
func (s *site) restore() { s.offline(`rm -r ./*; mv ../backup/* .; rm -r ../backup`) }

// promote ends a recovery on a new timeline and without slots, as the promotion of a standby does.
func (s *site) promote() {
	s.offline(`rm -rf pg_replslot/*; cp -p PG_VERSION recovery.signal`)
}
