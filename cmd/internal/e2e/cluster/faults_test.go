package cluster_test

import (
	"net/url"
	"strings"
	"testing"
	"time"

	natsd "github.com/nats-io/nats-server/v2/server"

	"pgrealtime/cmd/internal/e2e"
	"pgrealtime/cmd/internal/e2e/proxy"
	"pgrealtime/sql/localdb/testdb"
)

func TestNodesThatStopOrAreKilled(t *testing.T) {
	t.Parallel()
	broker := startBroker(t, &natsd.Options{})
	nodes := startNodes(t, testdb.New(t), broker.url(), broker.url(), broker.url())
	a, b, c := nodes[0], nodes[1], nodes[2]
	ann := enter(t, a, "room", "ann")
	enter(t, b, "room", "bob")
	enter(t, c, "room", "cat")
	ann.await("ann=here", "bob=here", "cat=here")

	if code := b.Stop(t); code != 0 {
		t.Errorf("the node exits with %d", code)
	}
	ann.await("ann=here", "cat=here")
	awaitPeers(t, a, c)
	if a.WaitLog(t, "another node has stopped"); strings.Contains(a.Log(), "gone silent") {
		t.Error("it took a time-out to notice an orderly stop")
	}
	b.Restart(t)
	bob := enter(t, b, "room", "bob")
	bob.has("ann=here", "cat=here")

	c.Kill()
	enter(t, a, "another room", "ann")
	watch(t, b, "another room", "").has("ann=here")
	if strings.Contains(a.Log()+b.Log(), "does not answer") {
		t.Error("a join sat out the wait for a node that NATS knows to be gone")
	}
	ann.await("ann=here", "bob=here")
	bob.await("ann=here", "bob=here")
	a.WaitLog(t, "level=WARN", "gone silent")
	awaitPeers(t, a, b)
	say(t, ann.Channel, "still here")
	hear(t, "still here", bob.Channel)
}

func TestNATSRestarts(t *testing.T) {
	t.Parallel()
	db, broker := testdb.New(t), startBroker(t, &natsd.Options{})
	nodes := startNodes(t, db, broker.url(), broker.url())
	ann, bob, gone := enter(t, nodes[0], "room", "ann"), enter(t, nodes[1], "room", "bob"), enter(t, nodes[1], "room", "gone")
	ann.await("ann=here", "bob=here", "gone=here")

	broker.stop()
	for _, node := range nodes {
		node.WaitLog(t, "level=WARN", "NATS is down")
		awaitMetric(t, node, "pgrealtime_nats_connected", 0)
	}
	// A node starts, and gets ready, without NATS.
	nodes = append(nodes, e2e.Serve(t, db.URL, "--nats-url", broker.url()))
	nodes[2].WaitLog(t, "cannot connect to NATS")
	cat, neighbour := enter(t, nodes[2], "room", "cat"), join(t, nodes[0], "room")
	say(t, ann.Channel, "local")
	hear(t, "local", neighbour)
	awaitMetric(t, nodes[0], "pgrealtime_cluster_lost_total", 1, `cause="outage"`)
	nodes[0].WaitLog(t, "broadcasts stay on this node")
	db.Exec(t, `select realtime.send('{}', 'trigger', 'room', false)`)
	hear(t, "trigger", ann.Channel, bob.Channel, cat.Channel)
	gone.Client.Close()
	ann.track("changed")

	for _, state := range []string{"here", "back again"} {
		broker.start(t)
		for _, w := range []*watcher{ann, bob, cat} {
			w.await("ann=changed", "bob="+state, "cat=here")
		}
		say(t, ann.Channel, "after")
		hear(t, "after", bob.Channel, cat.Channel)
		broker.stop()
		bob.track("back again")
	}
	if n := nodes[0].Metric(t, "pgrealtime_nats_outages_total"); n < 2 {
		t.Errorf("%v outages are counted", n)
	}
}

func TestPartition(t *testing.T) {
	t.Parallel()
	db, broker := testdb.New(t), startBroker(t, &natsd.Options{})
	network := proxy.Start(t, broker.address())
	nodes := startNodes(t, db, broker.url(), broker.url(), network.URL(broker.url()))
	ann, bob, cat := enter(t, nodes[0], "room", "ann"), enter(t, nodes[1], "room", "bob"), enter(t, nodes[2], "room", "cat")
	for _, w := range []*watcher{ann, bob, cat} {
		w.await("ann=here", "bob=here", "cat=here")
	}

	network.Silence()
	say(t, cat.Channel, "swallowed")
	// Joins go on, on both sides, before either has noticed.
	enter(t, nodes[0], "new room", "ann")
	nodes[0].WaitLog(t, "another node does not answer")
	late := enter(t, nodes[2], "new room", "cat")
	awaitMetric(t, nodes[2], "pgrealtime_nats_connected", 0)
	say(t, ann.Channel, "majority")
	hear(t, "majority", bob.Channel)
	db.Exec(t, `select realtime.send('{}', 'trigger', 'room', false)`)
	hear(t, "trigger", ann.Channel, bob.Channel, cat.Channel)
	ann.track("changed")
	cat.track("alone")
	bob.await("ann=changed", "bob=here")
	cat.await("cat=alone")
	awaitMetric(t, nodes[2], "pgrealtime_cluster_lost_total", 1)

	network.Cut()
	network.Mend()
	for _, w := range []*watcher{ann, bob, cat} {
		w.await("ann=changed", "bob=here", "cat=alone")
	}
	late.await("ann=here", "cat=here")
	awaitPeers(t, nodes...)
	say(t, cat.Channel, "healed")
	hear(t, "healed", ann.Channel, bob.Channel)
}

// TestNATSCluster has a slow route between two servers, over which a subscription arrives later
// than a client's next message could.
func TestNATSCluster(t *testing.T) {
	t.Parallel()
	clustered := func(routes ...*url.URL) *natsd.Options {
		return &natsd.Options{Routes: routes, Cluster: natsd.ClusterOpts{Name: "test", Host: "127.0.0.1", Port: natsd.RANDOM_PORT, PoolSize: -1}}
	}
	first := startBroker(t, clustered())
	route := proxy.Start(t, first.ClusterAddr().String())
	route.Delay(10 * time.Millisecond)
	second := startBroker(t, clustered(natsd.RoutesFromStr(route.URL("nats://route"))...))
	e2e.Eventually(t, "the route", func() bool { return first.NumRoutes() > 0 && second.NumRoutes() > 0 })
	nodes := startNodes(t, testdb.New(t), first.url(), second.url())
	joinsAreLive(t, nodes[0], nodes[1], 20)
	ann, bob := enter(t, nodes[0], "room", "ann"), enter(t, nodes[1], "room", "bob")
	bob.has("ann=here")

	// What the route loses, no node's connection shows.
	route.Silence()
	ann.track("unheard")
	route.Cut()
	route.Mend()
	bob.await("ann=unheard", "bob=here")

	// The second node was given one server, and has learnt of the other from it.
	second.stop()
	bob.track("moved")
	ann.await("ann=unheard", "bob=moved")
	say(t, ann.Channel, "welcome")
	hear(t, "welcome", bob.Channel)
}

func TestMessagesThatANodeCannotRead(t *testing.T) {
	t.Parallel()
	db, broker := testdb.New(t), startBroker(t, &natsd.Options{})
	node := e2e.Serve(t, db.URL, "--nats-url", broker.url(), "--deployment", "test")
	small := e2e.Serve(t, db.URL, "--nats-url", broker.url(), "--deployment", "test", "--max-message-bytes", "4096")
	awaitPeers(t, node, small)
	sender, receiver := join(t, node, "room"), join(t, small, "room")

	other := broker.client(t)
	for _, data := range []string{"\x02a later format", "\x01too short", ""} {
		if err := other.Publish("pgrealtime.test.all", []byte(data)); err != nil {
			t.Fatal(err)
		}
	}
	awaitMetric(t, small, "pgrealtime_cluster_lost_total", 1, `cause="unknown_version"`)
	awaitMetric(t, small, "pgrealtime_cluster_lost_total", 2, `cause="malformed"`)
	small.WaitLog(t, "unknown format version 2", "run the same release")

	sender.PushBinary(e2e.BinaryPush{Event: "large", Payload: make([]byte, 1<<20)})
	say(t, sender, "small")
	hear(t, "small", receiver)
	awaitMetric(t, small, "pgrealtime_cluster_lost_total", 1, `cause="too_large"`)
}
