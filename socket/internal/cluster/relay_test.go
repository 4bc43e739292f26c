package cluster

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	natsd "github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"
	"go.uber.org/goleak"

	"pgrealtime/socket/internal/hub"
	"pgrealtime/worker"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const timeout = 45 * time.Second

// recorder stands where the hub does, so that a test can hold up delivery.
type recorder struct {
	delivered chan *hub.Broadcast
	stopped   <-chan struct{}
	members   map[string]*hub.Member
}

func (r *recorder) Deliver(b *hub.Broadcast) {
	select {
	case r.delivered <- b:
	case <-r.stopped:
	}
}

func (r *recorder) MergePresence(_ hub.Room, changes map[string]*hub.Member) {
	for id, member := range changes {
		if r.members[id] = member; member == nil {
			delete(r.members, id)
		}
	}
}

func (r *recorder) next(t *testing.T) *hub.Broadcast {
	t.Helper()
	select {
	case b := <-r.delivered:
		return b
	case <-time.After(timeout):
		t.Fatal("no broadcast came")
		return nil
	}
}

func newRelay(t *testing.T, url string, deployment func() string) (*Relay, *recorder) {
	t.Helper()
	h := &recorder{delivered: make(chan *hub.Broadcast), stopped: t.Context().Done(), members: map[string]*hub.Member{}}
	r, err := New(Config{URL: url, Deployment: deployment, MaxBytes: 4 << 20}, h, slog.New(slog.NewTextHandler(t.Output(), nil)), prometheus.NewRegistry())
	if err != nil {
		t.Fatal(err)
	}
	return r, h
}

// idleRelay is never run, so it connects to nothing.
func idleRelay(t *testing.T) (*Relay, *recorder) {
	return newRelay(t, "nats://127.0.0.1", named("test"))
}

func named(name string) func() string { return func() string { return name } }

func run(t *testing.T, relays ...*Relay) {
	var running sync.WaitGroup
	t.Cleanup(running.Wait)
	for _, r := range relays {
		running.Go(func() { r.Run(t.Context()) })
		eventually(t, "a connection", r.up.Load)
		r.AwaitPeers(t.Context())
	}
}

func startNATS(t *testing.T, maxPayload int32) string {
	t.Helper()
	server, err := natsd.NewServer(&natsd.Options{Host: "127.0.0.1", Port: natsd.RANDOM_PORT, NoSigs: true, MaxPayload: maxPayload})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(server.Shutdown)
	if server.Start(); !server.ReadyForConnections(timeout) {
		t.Fatal("NATS does not start")
	}
	return server.ClientURL()
}

func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), timeout)
	defer cancel()
	for !done() {
		select {
		case <-time.After(10 * time.Millisecond):
		case <-ctx.Done():
			t.Fatalf("waited %s for %s", timeout, what)
		}
	}
}

func value(metric prometheus.Metric) int {
	var m dto.Metric
	if err := metric.Write(&m); err != nil {
		panic(err)
	}
	return int(m.GetCounter().GetValue() + m.GetGauge().GetValue())
}

func lost(r *Relay, cause loss) int { return value(r.metrics.lost.WithLabelValues(string(cause))) }

var someTopic = worker.Topic{Name: "topic"}

func TestChunksFitASmallMaxPayload(t *testing.T) {
	t.Parallel()
	url := strings.TrimPrefix(startNATS(t, 1024), "nats://") // the scheme is optional
	a, _ := newRelay(t, url, named("test"))
	b, got := newRelay(t, url, named("test"))
	run(t, a, b)
	defer b.Listen(t.Context(), someTopic)()
	var sent []string
	for size := 970; size < 1030; size++ { // around the end of the first chunk, and of the second
		sent = append(sent, strings.Repeat(fmt.Sprint(size), size)[:size], strings.Repeat("x", size+1024-headerBytes))
	}
	for _, payload := range sent {
		a.Broadcast(&hub.Broadcast{Topic: someTopic, Payload: []byte(payload), Binary: true})
	}
	for _, want := range sent {
		if payload := got.next(t).Payload; string(payload) != want {
			t.Fatalf("got %d bytes, want %d", len(payload), len(want))
		}
	}
}

func TestASlowNodeCountsWhatItDrops(t *testing.T) {
	t.Parallel()
	url := startNATS(t, 0)
	a, _ := newRelay(t, url, named("test"))
	b, got := newRelay(t, url, named("test"))
	b.inbox = make(chan *nats.Msg, 64)
	run(t, a, b)
	defer b.Listen(t.Context(), someTopic)()

	const messages = 1000
	for n := range messages {
		a.Broadcast(&hub.Broadcast{Topic: someTopic, Event: fmt.Sprintf("%04d", n)})
	}
	eventually(t, "the loss to be counted", func() bool { return lost(b, lossSlowConsumer) > 0 })
	var delivered int
	var last string
	eventually(t, "every message to be delivered or counted", func() bool {
		for {
			select {
			case m := <-got.delivered:
				if delivered++; m.Event <= last {
					t.Fatalf("%s comes after %s", m.Event, last)
				}
				last = m.Event
			default:
				return delivered+lost(b, lossSlowConsumer) >= messages // dropped beats count too
			}
		}
	})
}

func TestAFullOutboxDropsAndCounts(t *testing.T) {
	t.Parallel()
	r, _ := idleRelay(t)
	large := &hub.Broadcast{Topic: someTopic, Payload: make([]byte, outboxBytes/8)}
	for range 10 {
		r.Broadcast(large)
	}
	if n := lost(r, lossOutboxFull); n != 2 {
		t.Fatalf("%d are dropped, want 2", n)
	}
	// While NATS is up, a sender waits for room instead.
	r.up.Store(true)
	var sending sync.WaitGroup
	sending.Go(func() { r.Broadcast(large) })
	if batch, more := r.outbox.take(); len(batch) != 1 || !more {
		t.Fatalf("a batch has %d large messages", len(batch))
	}
	if sending.Wait(); len(r.outbox.messages) != 8 || lost(r, lossOutboxFull) != 2 {
		t.Fatalf("%d are queued and %d dropped, want 8 and 2", len(r.outbox.messages), lost(r, lossOutboxFull))
	}
}

// A database that is made anew changes the default name, on running nodes as on new ones.
func TestANodeFollowsItsDeploymentsName(t *testing.T) {
	t.Parallel()
	url := startNATS(t, 0)
	var name atomic.Value
	name.Store("before")
	old, got := newRelay(t, url, func() string { return name.Load().(string) })
	fresh, _ := newRelay(t, url, named("after"))
	run(t, old, fresh)
	defer old.Listen(t.Context(), someTopic)()
	name.Store("after")
	eventually(t, "the nodes to meet", func() bool { return value(fresh.metrics.peers) == 1 })
	fresh.Broadcast(&hub.Broadcast{Topic: someTopic, Event: "found"})
	if event := got.next(t).Event; event != "found" {
		t.Fatalf("got %q", event)
	}
}

func TestBadSettingsNameTheirFlagAndNoSecret(t *testing.T) {
	t.Parallel()
	const url, missing = "nats://127.0.0.1", "/no/such/file"
	for _, c := range []struct {
		flag, deployment string
		config           Config
	}{
		{"--nats-url", "d", Config{URL: "http://hush@127.0.0.1"}},
		{"--nats-url", "d", Config{URL: "nats://user:hush hush@127.0.0.1"}},
		{"--nats-url", "d", Config{URL: "nats://hush/hush@127.0.0.1"}},
		{"--nats-url", "d", Config{URL: "nats://hush#hush@127.0.0.1"}},
		{"--nats-url", "d", Config{URL: "nats://hush,hush@127.0.0.1"}},
		{"--nats-url", "d", Config{URL: url + ","}},
		{"--nats-ca", "d", Config{URL: url, CA: missing}},
		{"--nats-key", "d", Config{URL: url, Cert: missing}},
		{"--nats-credentials", "d", Config{URL: url, Credentials: "hush"}},
		{"--deployment", "a.>", Config{URL: url}},
	} {
		c.config.Deployment = named(c.deployment)
		_, err := New(c.config, nil, slog.Default(), prometheus.NewRegistry())
		if err == nil || !strings.Contains(err.Error(), c.flag) || strings.Contains(err.Error(), "hush") {
			t.Errorf("%+v gives %v", c.config, err)
		}
	}
}
