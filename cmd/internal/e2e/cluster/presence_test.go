package cluster_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"pgrealtime/cmd/internal/e2e"
)

func (c trio) presence(t *testing.T) {
	ann := enter(t, c.a, "lobby", "ann")
	bob := watch(t, c.b, "lobby", "bob")
	bob.has("ann=here")
	bob.track("here")
	tab := enter(t, c.c, "lobby", "ann")
	tab.has("ann=here", "bob=here")
	// A node that watches the room already is as current.
	watch(t, c.a, "lobby", "").has("ann=here", "ann=here", "bob=here")
	for _, w := range []*watcher{ann, bob, tab} {
		w.await("ann=here", "ann=here", "bob=here")
	}

	bob.track("away")
	diff := ann.Next("presence_diff").Expect(t, "joins.bob.metas.0.state", `"away"`)
	diff.Expect(t, "joins.bob.metas.0.phx_ref_prev", diff.Get("leaves.bob.metas.0.phx_ref"))

	for n := range 50 {
		ann.Push("presence", fmt.Sprintf(`{"event": "track", "payload": {"state": "%d"}}`, n))
	}
	tab.await("ann=49", "ann=here", "bob=away")
	bob.Call("presence", `{"event": "untrack"}`).OK(t)
	ann.Client.Close()
	tab.await("ann=here")
	bob.await("ann=here")

	// A node that has stopped watching remembers nobody.
	bob.Call("phx_leave", nil).OK(t)
	tab.Call("phx_leave", nil).OK(t)
	awaitMetric(t, c.c, "pgrealtime_nats_subscriptions", 3)
	watch(t, c.b, "lobby", "").has()
}

// blind joins a channel that tracks and hears nothing.
func blind(client *e2e.Client, topic, key string) *e2e.Channel {
	return client.Join(topic, fmt.Sprintf(`{"config": {"broadcast": {"receive": false}, "presence": {"key": %q, "enabled": false}}}`, key))
}

func (c trio) largeState(t *testing.T) {
	var want []string
	for n := range 20 {
		key, state := fmt.Sprintf("%02d", n), strings.Repeat("x", 60_000)
		blind(c.a.Connect(t, e2e.Options{}), "wide", key).Track(e2e.JSON{"state": state}).OK(t)
		want = append(want, key+"="+state)
	}
	if got := watch(t, c.b, "wide", "").list(); !slices.Equal(got, want) {
		t.Errorf("the state has %d members, want all %d", len(got), len(want))
	}
}

// crowd counts messages. Every member of the room costs NATS at most one, and none is sent again
// for each joiner.
func (c trio) crowd(t *testing.T) {
	const members = 1000
	nodes := []*e2e.Server{c.a, c.b, c.c}
	sent := func() (sum float64) {
		for _, node := range nodes {
			sum += node.Metric(t, "pgrealtime_cluster_sent_total", `kind="presence"`)
		}
		return sum
	}
	var watchers []*watcher
	for _, node := range nodes {
		watchers = append(watchers, watch(t, node, "stadium", ""))
	}
	before := sent()
	var want []string
	var channels []*e2e.Channel
	for n := range members {
		key := fmt.Sprintf("%04d", n)
		channels, want = append(channels, blind(nodes[n%3].Connect(t, e2e.Options{}), "stadium", key)), append(want, key+"=in")
	}
	for _, ch := range channels {
		ch.Push("presence", `{"event": "track", "payload": {"state": "in"}}`)
	}
	for _, w := range watchers {
		w.await(want...)
	}
	for _, node := range nodes {
		for range 10 {
			watch(t, node, "stadium", "").await(want...)
		}
	}
	n := sent() - before
	t.Logf("%v presence messages crossed, and a watcher got %d diffs", n, watchers[0].diffs)
	if n > members+12 { // two comparisons of each pair of nodes may fall within the burst
		t.Errorf("%v presence messages crossed for %d members", n, members)
	}
}
