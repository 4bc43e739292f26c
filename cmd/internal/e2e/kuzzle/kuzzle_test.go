// Package kuzzle runs the suites of testdata/clients that drive stock kuzzle-sdk.
package kuzzle

import (
	"crypto/rand"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"testing"

	nats "github.com/nats-io/nats-server/v2/server"

	"pgrealtime/cmd/internal/e2e"
	"pgrealtime/sql/localdb/testdb"
)

func TestMain(m *testing.M) { os.Exit(e2e.Main(m)) }

// rights lets the suites allow each command and extension of a topic by itself.
const rights = `
	create table rights (member uuid, topic text, action text, primary key (member, topic, action));
	grant select on rights to authenticated;
	create policy hear on realtime.messages for select to authenticated using (
		exists (select from rights r where (r.member, r.topic, r.action) = (auth.uid(), realtime.topic(), 'select ' || extension)));
	create policy send on realtime.messages for insert to authenticated with check (
		exists (select from rights r where (r.member, r.topic, r.action) = (auth.uid(), realtime.topic(), 'insert ' || extension)));`

// stage is a database and a server for suites to run against.
type stage struct {
	db     *testdb.DB
	server *e2e.Server
	sqlURL string
}

func newStage(t *testing.T, db *testdb.DB, flags ...string) stage {
	t.Helper()
	db.Exec(t, rights)
	return stage{db, e2e.Serve(t, db.URL, append(flags, "--kuzzle")...), backend(t, func(r *http.Request) error {
		sql, err := io.ReadAll(r.Body)
		if err == nil {
			_, err = db.Pool.Exec(r.Context(), string(sql))
		}
		return err
	})}
}

// backend returns a URL at which a script has something done. The path is
// random, so that no other process can use it.
func backend(t *testing.T, do func(*http.Request) error) string {
	path, mux := "/"+rand.Text(), http.NewServeMux()
	mux.HandleFunc("POST "+path, func(w http.ResponseWriter, r *http.Request) {
		if err := do(r); err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
		}
	})
	server := httptest.NewServer(mux)
	t.Cleanup(server.Close)
	return server.URL + path
}

func (s stage) run(t *testing.T, suite string, more map[string]string) {
	t.Helper()
	env := map[string]string{"CLIENT": "supabase-current", "SERVER_URL": s.server.URL(""), "SQL_URL": s.sqlURL}
	maps.Copy(env, more)
	t.Log(e2e.Node(t, "kuzzle/"+suite+".test.js", env))
}

func TestSDK(t *testing.T) {
	t.Parallel()
	s := newStage(t, testdb.New(t))
	for _, suite := range []string{"documents", "messages", "users", "tokens", "docs"} {
		t.Run(suite, func(t *testing.T) {
			t.Parallel()
			s.run(t, suite, nil)
		})
	}
}

func TestRequests(t *testing.T) {
	t.Parallel()
	s := newStage(t, testdb.New(t), "--max-channels", "3", "--max-message-bytes", "64KiB", "--max-presence-bytes", "1KiB", "--max-json-depth", "20")
	s.run(t, "requests", nil)
	s.run(t, "requests", map[string]string{"TRANSPORT": "ws"})
	e2e.Eventually(t, "the channels to close", func() bool { return s.server.Metric(t, "pgrealtime_channels") == 0 })
	if got := s.server.Get(t, "/").Status; got != http.StatusNotFound {
		t.Errorf("/ without an upgrade answered %d", got)
	}
}

func TestCostlyFilters(t *testing.T) {
	t.Parallel()
	newStage(t, testdb.New(t), "--max-message-bytes", "512KiB").run(t, "filters", nil)
}

func TestStalledClient(t *testing.T) {
	t.Parallel()
	newStage(t, testdb.New(t), "--stall-timeout", "1s").run(t, "stall", map[string]string{"TRANSPORT": "ws"})
}

func TestFaults(t *testing.T) {
	t.Parallel()
	s := newStage(t, testdb.New(t), "--slot", "temporary")
	asked, restarted, finished := make(chan struct{}, 1), make(chan struct{}), make(chan struct{})
	restart := backend(t, func(r *http.Request) error {
		asked <- struct{}{}
		select {
		case <-restarted:
			return nil
		case <-r.Context().Done():
			return r.Context().Err()
		}
	})
	go func() {
		defer close(finished)
		t.Run("faults", func(t *testing.T) { s.run(t, "faults", map[string]string{"RESTART_URL": restart}) })
	}()
	defer func() { <-finished }()
	select {
	case <-asked:
		s.server.Restart(t)
		close(restarted)
	case <-finished:
	}
}

func TestTwoNodes(t *testing.T) {
	t.Parallel()
	broker, err := nats.NewServer(&nats.Options{Host: "127.0.0.1", Port: nats.RANDOM_PORT, NoLog: true, NoSigs: true})
	if err != nil {
		t.Fatal(err)
	}
	broker.Start()
	t.Cleanup(broker.Shutdown)
	if !broker.ReadyForConnections(e2e.Timeout) {
		t.Fatal("NATS did not start")
	}
	s := newStage(t, testdb.New(t), "--nats-url", broker.ClientURL())
	other := e2e.Serve(t, s.db.URL, "--kuzzle", "--nats-url", broker.ClientURL())
	s.run(t, "nodes", map[string]string{"OTHER_URL": other.URL("")})
}

func TestOffByDefault(t *testing.T) {
	t.Parallel()
	server := e2e.Serve(t, testdb.New(t).URL)
	for _, path := range []string{"/", "/kuzzle"} {
		if _, err := server.Dial(t, e2e.Options{URL: "ws://" + server.Addr + path}); err == nil {
			t.Errorf("%s took a connection without --kuzzle", path)
		}
	}
}
