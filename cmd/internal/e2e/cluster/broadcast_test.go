package cluster_test

import (
	"bytes"
	"fmt"
	"net/http"
	"strings"
	"testing"

	natsd "github.com/nats-io/nats-server/v2/server"

	"pgrealtime/cmd/internal/e2e"
	"pgrealtime/sql/localdb/testdb"
)

// trio is three nodes that work. Its tests run one at a time, so that each can read the metrics.
type trio struct {
	db      *testdb.DB
	broker  *broker
	a, b, c *e2e.Server
}

func TestThreeNodes(t *testing.T) {
	t.Parallel()
	db, broker := testdb.New(t), startBroker(t, &natsd.Options{})
	db.Exec(t, e2e.Members)
	nodes := startNodes(t, db, broker.url(), broker.url(), broker.url())
	c := trio{db, broker, nodes[0], nodes[1], nodes[2]}

	t.Run("broadcasts arrive once and in each sender's order", c.order)
	t.Run("large and small messages keep their order", c.sizes)
	t.Run("every kind of frame crosses", c.frames)
	t.Run("a join's reply means that later broadcasts arrive", func(t *testing.T) { joinsAreLive(t, c.a, c.b, 100) })
	t.Run("any topic is safe and apart from the others", c.topics)
	t.Run("public and private stay apart", c.privacy)
	t.Run("a node receives only what it has channels for", c.interest)
	t.Run("database events do not cross", c.database)
	t.Run("presence is shared", c.presence)
	t.Run("a room's state may exceed a NATS message", c.largeState)
	t.Run("a thousand members track at once", c.crowd)
	for _, node := range nodes {
		awaitMetric(t, node, "pgrealtime_nats_subscriptions", 3) // its own, with every channel gone
		if lost := node.Metric(t, "pgrealtime_cluster_lost_total"); lost != 0 {
			t.Errorf("%v messages were lost", lost)
		}
		if strings.Contains(node.Log(), "will not cross") {
			t.Error("a node with NATS warns of the others")
		}
	}
}

func (c trio) order(t *testing.T) {
	const messages = 300
	channels := []*e2e.Channel{join(t, c.a, "order"), join(t, c.b, "order"), join(t, c.c, "order")}
	for n := range messages {
		for sender, ch := range channels {
			ch.Broadcast(fmt.Sprint(sender), fmt.Sprint(n))
		}
	}
	for me, ch := range channels {
		next := map[string]int{}
		for range 2 * messages {
			frame := ch.Next("broadcast")
			sender := frame.Text("event")
			if sender == fmt.Sprint(me) {
				t.Fatal("a sender hears itself")
			}
			frame.Expect(t, "payload", next[sender])
			next[sender]++
		}
	}
	response := c.b.Post(t, "/api/broadcast", e2e.Token("anon", ""),
		`{"messages": [{"topic": "order", "event": "first", "payload": {}}, {"topic": "order", "event": "second", "payload": {}}]}`)
	if response.Status != http.StatusAccepted {
		t.Fatal(response)
	}
	hear(t, "first", channels...)
	hear(t, "second", channels...)
}

// sizes has two nodes send at once, each on a public and a private topic.
func (c trio) sizes(t *testing.T) {
	c.db.Exec(t, `insert into members values ('sizes', $1)`, e2e.UserA)
	joinBoth := func(node *e2e.Server) [2]*e2e.Channel {
		client := node.Connect(t, e2e.Options{Key: e2e.User(e2e.UserA)})
		return [2]*e2e.Channel{client.Join("open sizes", nil), client.Join("sizes", `{"config": {"private": true}}`)}
	}
	senders, receiver := [][2]*e2e.Channel{joinBoth(c.a), joinBoth(c.b)}, joinBoth(c.c)
	sizes := []int{1, 4<<20 - 100, 0, 1 << 20, 7, 256<<10 - 40, 256 << 10, 2}
	payload := func(sender, n int) []byte {
		return bytes.Repeat(fmt.Append(nil, sender, "/", n), sizes[n]/3+1)[:sizes[n]]
	}
	for topic, ch := range receiver {
		for n := range sizes {
			for sender := range senders {
				senders[sender][topic].PushBinary(e2e.BinaryPush{Event: fmt.Sprint(sender), Payload: payload(sender, n)})
			}
		}
		var next [2]int
		for range 2 * len(sizes) {
			frame := ch.Next("broadcast")
			sender := int(frame.Text("event")[0] - '0')
			if !bytes.Equal(frame.Bytes, payload(sender, next[sender])) {
				t.Fatalf("on %q, message %d of sender %d is wrong; it has %d bytes", ch.Topic, next[sender], sender, len(frame.Bytes))
			}
			next[sender]++
		}
	}
}

func (c trio) frames(t *testing.T) {
	sender, modern := join(t, c.a, "realtime:frames"), join(t, c.b, "frames")
	old := c.c.Connect(t, e2e.Options{Version: e2e.V1}).Join("frames", nil)
	envelopes := []string{
		`{"type": "broadcast", "event": "text", "payload": {"n": 1.50}, "extra": [1]}`,
		`{"event": "bare"}`,
		fmt.Sprintf(`{"event": "large", "payload": %q}`, strings.Repeat("é", 600_000)),
	}
	for _, envelope := range envelopes {
		sender.Push("broadcast", envelope)
	}
	sender.PushBinary(e2e.BinaryPush{Event: "bytes", Payload: []byte{0, 0xff}})
	sender.PushBinary(e2e.BinaryPush{Event: "packed", JSON: true, Payload: []byte(`[true]`)})
	for _, ch := range []*e2e.Channel{modern, old} {
		for _, envelope := range envelopes {
			ch.Next("broadcast").Expect(t, "", envelope)
		}
	}
	if got := modern.Next("broadcast").Bytes; !bytes.Equal(got, []byte{0, 0xff}) {
		t.Errorf("the bytes are %x", got)
	}
	for _, ch := range []*e2e.Channel{modern, old} {
		ch.Next("broadcast").Expect(t, "event", `"packed"`).Expect(t, "payload", `[true]`)
	}
}

func joinsAreLive(t *testing.T, from, to *e2e.Server, joins int) {
	sender, receiver := from.Connect(t, e2e.Options{}), to.Connect(t, e2e.Options{})
	for n := range joins {
		topic := fmt.Sprint("fresh ", n)
		out := sender.Join(topic, `{"config": {"broadcast": {"receive": false}}}`)
		in := receiver.Join(topic, nil)
		out.Broadcast("at once", `{}`)
		hear(t, "at once", in)
	}
}

func (c trio) topics(t *testing.T) {
	topics := []string{">", "*", "a", "A", "a.b", "a.*", "a.>", "a..b", ".", "a b", " a", "a\r\nPUB x 0\r\n", "a\x00", "ü🙂", "$SYS.x", strings.Repeat("x", 255)}
	sender, receiver := c.a.Connect(t, e2e.Options{}), c.b.Connect(t, e2e.Options{})
	var out, in []*e2e.Channel
	for _, topic := range topics {
		out, in = append(out, sender.Join(topic, plain)), append(in, receiver.Join(topic, nil))
	}
	for _, pass := range []string{"first ", "second "} {
		for n := range topics {
			say(t, out[n], fmt.Sprint(pass, n))
		}
		for n := range topics {
			hear(t, fmt.Sprint(pass, n), in[n])
		}
	}
}

func (c trio) privacy(t *testing.T) {
	c.db.Exec(t, `insert into members values ('both', $1)`, e2e.UserA)
	private := func(node *e2e.Server) *e2e.Channel {
		return node.Connect(t, e2e.Options{Key: e2e.User(e2e.UserA)}).
			Join("both", `{"config": {"private": true, "broadcast": {"ack": true}, "presence": {"key": "member"}}}`)
	}
	insider, listener := private(c.a), private(c.b)
	outsider, snoop := enter(t, c.a, "both", "outsider"), watch(t, c.b, "both", "")
	insider.Track(`{"state": "hidden"}`).OK(t)
	say(t, insider, "secret")
	say(t, outsider.Channel, "open")
	say(t, insider, "another secret")
	hear(t, "open", snoop.Channel)
	hear(t, "secret", listener)
	hear(t, "another secret", listener)
	listener.Next("presence_state").Expect(t, "", `{}`)
	listener.Next("presence_diff").Expect(t, "joins.member.metas.0.state", `"hidden"`)
	outsider.track("last")
	snoop.await("outsider=last")
	watch(t, c.c, "both", "").has("outsider=last")
}

func (c trio) interest(t *testing.T) {
	talker, other := enter(t, c.a, "busy", "a"), enter(t, c.b, "busy", "b")
	marker, idle := join(t, c.a, "marker"), join(t, c.c, "marker")
	// Tracking without watching, and having left, are no reasons to receive.
	c.c.Connect(t, e2e.Options{}).Join("busy", `{"config": {"broadcast": {"receive": false}, "presence": {"key": "c", "enabled": false}}}`).
		Track(`{"state": "blind"}`).OK(t)
	watch(t, c.c, "busy", "").Call("phx_leave", nil).OK(t)
	awaitMetric(t, c.c, "pgrealtime_nats_subscriptions", 4)
	join(t, c.c, "fresh") // its reply shows that NATS has seen the leave
	received := func(kind string) float64 {
		return c.c.Metric(t, "pgrealtime_cluster_received_total", `kind="`+kind+`"`)
	}
	broadcasts, presence := received("broadcast"), received("presence")

	talker.track("talking")
	say(t, talker.Channel, "not for c")
	hear(t, "not for c", other.Channel)
	other.await("a=talking", "b=here", "c=blind")
	say(t, marker, "marker")
	hear(t, "marker", idle)
	if b, p := received("broadcast")-broadcasts, received("presence")-presence; b != 1 || p != 0 {
		t.Errorf("the node received %v broadcasts and %v presence messages, want only the marker", b, p)
	}
}

func (c trio) database(t *testing.T) {
	c.db.Exec(t, `insert into members values ('stored', $1)`, e2e.UserA)
	var channels []*e2e.Channel
	sent := func() (sum float64) {
		for _, node := range []*e2e.Server{c.a, c.b, c.c} {
			sum += node.Metric(t, "pgrealtime_cluster_sent_total", `kind="broadcast"`)
		}
		return sum
	}
	for _, node := range []*e2e.Server{c.a, c.b, c.c} {
		channels = append(channels, node.Connect(t, e2e.Options{Key: e2e.User(e2e.UserA)}).Join("stored", `{"config": {"private": true}}`))
	}
	before := sent()
	c.db.Exec(t, `select realtime.send('{}', 'trigger', 'stored')`)
	hear(t, "trigger", channels...)
	channels[0].Client.Reply(channels[0].PushBinary(e2e.BinaryPush{Event: "kept", Metadata: `{"persist": true}`, JSON: true, Payload: []byte(`{}`)})).OK(t)
	c.db.Exec(t, `select realtime.send('{}', 'marker', 'stored')`)
	hear(t, "kept", channels[1:]...)
	hear(t, "marker", channels...)
	if n := sent() - before; n != 0 {
		t.Errorf("%v messages went to NATS", n)
	}
}
