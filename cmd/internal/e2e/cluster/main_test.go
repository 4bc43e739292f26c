// Package cluster_test runs several nodes as processes against a real NATS server.
package cluster_test

import (
	"encoding/json"
	"flag"
	"fmt"
	"maps"
	"net"
	"os"
	"slices"
	"testing"

	natsd "github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"

	"pgrealtime/cmd/internal/e2e"
	"pgrealtime/sql/localdb/testdb"
)

func TestMain(m *testing.M) {
	// These tests mostly wait for time-outs, so more run at once than there are cores.
	if err := flag.Set("test.parallel", "5"); err != nil {
		panic(err)
	}
	os.Exit(e2e.Main(m))
}

// broker is a NATS server on loopback, which keeps its port across restarts.
type broker struct {
	*natsd.Server
	options *natsd.Options
}

// startBroker starts a server with the default limits, unless options say otherwise.
func startBroker(t testing.TB, options *natsd.Options) *broker {
	t.Helper()
	options.Host, options.Port, options.NoSigs = "127.0.0.1", natsd.RANDOM_PORT, true
	b := &broker{options: options}
	b.start(t)
	options.Port = b.Addr().(*net.TCPAddr).Port
	t.Cleanup(b.stop)
	return b
}

func (b *broker) start(t testing.TB) {
	t.Helper()
	var err error
	if b.Server, err = natsd.NewServer(b.options.Clone()); err != nil {
		t.Fatal(err)
	}
	if b.Start(); !b.ReadyForConnections(e2e.Timeout) {
		t.Fatal("NATS does not start")
	}
}

func (b *broker) stop() {
	b.Shutdown()
	b.WaitForShutdown()
}

func (b *broker) address() string { return fmt.Sprint("127.0.0.1:", b.options.Port) }
func (b *broker) url() string     { return "nats://" + b.address() }

// client connects the test itself.
func (b *broker) client(t testing.TB) *nats.Conn {
	t.Helper()
	conn, err := nats.Connect(b.url(), nats.Timeout(e2e.Timeout))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(conn.Close)
	return conn
}

// startNodes starts a node for each NATS URL, and waits until they know each other.
func startNodes(t testing.TB, db *testdb.DB, urls ...string) []*e2e.Server {
	t.Helper()
	var nodes []*e2e.Server
	for _, url := range urls {
		nodes = append(nodes, e2e.Serve(t, db.URL, "--nats-url", url))
	}
	awaitPeers(t, nodes...)
	return nodes
}

func awaitPeers(t testing.TB, nodes ...*e2e.Server) {
	t.Helper()
	for _, node := range nodes {
		awaitMetric(t, node, "pgrealtime_nats_connected", 1)
		awaitMetric(t, node, "pgrealtime_cluster_peers", float64(len(nodes)-1))
	}
}

func awaitMetric(t testing.TB, node *e2e.Server, name string, want float64, labels ...string) {
	t.Helper()
	e2e.Eventually(t, fmt.Sprint(name, labels, " to be ", want), func() bool { return node.Metric(t, name, labels...) == want })
}

const (
	plain        = `{"config": {"broadcast": {"ack": true}}}`
	withPresence = `{"config": {"broadcast": {"ack": true}, "presence": {"key": %q}}}`
)

func join(t testing.TB, node *e2e.Server, topic string) *e2e.Channel {
	t.Helper()
	return node.Connect(t, e2e.Options{}).Join(topic, plain)
}

// say broadcasts an event and waits for the acknowledgement.
func say(t testing.TB, ch *e2e.Channel, event string) {
	t.Helper()
	ch.Client.Reply(ch.Broadcast(event, `{}`)).OK(t)
}

// hear requires the next broadcast of each channel to be the event.
func hear(t testing.TB, event string, channels ...*e2e.Channel) {
	t.Helper()
	for _, ch := range channels {
		if got := ch.Next("broadcast").Text("event"); got != event {
			t.Fatalf("%q hears %q, want %q", ch.Topic, got, event)
		}
	}
}

// watcher follows a room as a client does, and fails on a diff that does not fit.
type watcher struct {
	*e2e.Channel
	t       testing.TB
	members map[string]string // "key=state" by phx_ref
	diffs   int
}

// enter joins a room, takes its state, and tracks {"state": "here"} under the key.
func enter(t testing.TB, node *e2e.Server, topic, key string) *watcher {
	t.Helper()
	w := watch(t, node, topic, key)
	w.track("here")
	return w
}

func watch(t testing.TB, node *e2e.Server, topic, key string) *watcher {
	t.Helper()
	w := &watcher{Channel: node.Connect(t, e2e.Options{}).Join(topic, fmt.Sprintf(withPresence, key)), t: t}
	w.members = w.read(w.Next("presence_state").Payload)
	return w
}

func (w *watcher) track(state string) {
	w.t.Helper()
	w.Track(e2e.JSON{"state": state}).OK(w.t)
}

func (w *watcher) read(data []byte) map[string]string {
	w.t.Helper()
	var keys map[string]struct {
		Metas []struct {
			Ref   string `json:"phx_ref"`
			State string
		}
	}
	if err := json.Unmarshal(data, &keys); err != nil {
		w.t.Fatal(err)
	}
	members := map[string]string{}
	for key, entry := range keys {
		for _, meta := range entry.Metas {
			members[meta.Ref] = key + "=" + meta.State
		}
	}
	return members
}

func (w *watcher) list() []string { return slices.Sorted(maps.Values(w.members)) }

// has requires the members to be these already, in sorted order.
func (w *watcher) has(want ...string) {
	w.t.Helper()
	if !slices.Equal(w.list(), want) {
		w.t.Fatalf("the room has %q, want %q", w.list(), want)
	}
}

// await applies diffs until the members are these, in sorted order.
func (w *watcher) await(want ...string) {
	w.t.Helper()
	for !slices.Equal(w.list(), want) {
		diff := w.Client.Wait(fmt.Sprintf("the members %.200s to become %.200s", fmt.Sprint(w.list()), fmt.Sprint(want)),
			func(f e2e.Frame) bool { return f.Event == "presence_diff" })
		w.diffs++
		for ref, member := range w.read(diff.Get("leaves")) {
			if w.members[ref] != member {
				w.t.Fatalf("%s leaves, but was not there", member)
			}
			delete(w.members, ref)
		}
		for ref, member := range w.read(diff.Get("joins")) {
			if w.members[ref] != "" {
				w.t.Fatalf("%s joins twice", member)
			}
			w.members[ref] = member
		}
	}
}
