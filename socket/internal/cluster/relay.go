// Package cluster carries client broadcasts and presence between nodes over NATS.
//
// Any call of the NATS client may block for seconds while a server is slow, so
// the hub's goroutines make none: they leave work for the sender. The receiver
// handles all that arrives, in order. A third goroutine runs the rounds that
// joins wait for.
//
// A node's subjects all start with pgrealtime.DEPLOYMENT:
//
//	topic.DIGEST  broadcasts, for the nodes that have a channel on the topic
//	room.DIGEST   changes of presence, for the nodes that watch the room
//	all           hellos, beats and goodbyes
//	node.ID       what is meant for one node
//	absent.ID.*   where NATS reports that nobody listens on node.* or all
package cluster

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"encoding/hex"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/prometheus/client_golang/prometheus"

	"pgrealtime/socket/internal/hub"
	"pgrealtime/worker"
)

const (
	// maxWait is how long a join or a broadcast waits for NATS or another node.
	maxWait = 2 * time.Second
	// A node beats once per tick, and is gone after peerTimeout of silence.
	tick        = time.Second
	peerTimeout = 8 * time.Second
	// compareInterval is how often presence is compared with each other node. That
	// mends whatever was lost, noticed or not.
	compareInterval = 8 * time.Second
	// compareSpread keeps the comparisons with different nodes from falling together.
	compareSpread = 2 * time.Second
)

const subjectAll = "all"

func topicSubject(topic digest) string { return "topic." + hex.EncodeToString(topic[:]) }
func roomSubject(room digest) string   { return "room." + hex.EncodeToString(room[:]) }
func nodeSubject(id nodeID) string     { return "node." + id.String() }
func absentSubject(id nodeID) string   { return "absent." + id.String() + "." }

// Hub takes what other nodes send.
type Hub interface {
	Deliver(*hub.Broadcast)
	MergePresence(room hub.Room, changes map[string]*hub.Member)
}

// Relay is a node's end of the cluster. It implements hub.Relay.
type Relay struct {
	config  Config
	options []nats.Option
	id      nodeID
	log     *slog.Logger
	metrics *metrics

	conn   atomic.Pointer[nats.Conn]
	inbox  chan *nats.Msg // one for all subscriptions, which keeps a sender's order
	outbox outbox
	own    ownRooms
	mirror mirror
	// up is whether NATS is connected and answers. While not, nothing waits for it.
	up atomic.Bool
	// overflowed is set when the NATS client has found the inbox full.
	overflowed atomic.Bool

	wakeSender, wakeRounds signal
	// settle closes settled, once the other nodes are known or cannot be.
	settled chan struct{}
	settle  func()

	mu        sync.Mutex
	interests map[string]*interest // by subject
	changed   map[string]struct{}  // subjects that the sender has yet to subscribe to or leave
	tasks     []func(*sender)
	peers     map[nodeID]*peer
	// current is the round under way, or the last; next is the one that joins wait for.
	current, next *round
}

// interest is a subject that this node subscribes to.
type interest struct {
	holders int
	// ready is closed once the subscription is in force for every node.
	ready <-chan struct{}
}

// signal wakes a goroutine, and never blocks.
type signal chan struct{}

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// New checks the configuration and returns a relay that does nothing until Run.
func New(config Config, h Hub, log *slog.Logger, registry prometheus.Registerer) (*Relay, error) {
	var id [8]byte
	_, _ = rand.Read(id[:]) // it never fails
	r := &Relay{
		config: config, id: nodeID(binary.BigEndian.Uint64(id[:])), log: log, metrics: newMetrics(registry, log),
		inbox: make(chan *nats.Msg, inboxMessages), own: ownRooms{rooms: map[digest]*roster{}},
		mirror:     mirror{hub: h, rooms: map[digest]*watchedRoom{}},
		wakeSender: make(signal, 1), wakeRounds: make(signal, 1), settled: make(chan struct{}),
		interests: map[string]*interest{}, changed: map[string]struct{}{}, peers: map[nodeID]*peer{},
		current: newRound(0), next: newRound(1),
	}
	r.settle = sync.OnceFunc(func() { close(r.settled) })
	for _, subject := range []string{subjectAll, nodeSubject(r.id), absentSubject(r.id) + "*"} {
		r.interests[subject] = &interest{holders: 1}
	}
	var err error
	r.options, err = r.natsOptions()
	return r, err
}

// Run relays until ctx ends, and then sends what is left and says goodbye. It
// outlasts every fault of NATS.
func (r *Relay) Run(ctx context.Context) {
	var goroutines sync.WaitGroup
	defer goroutines.Wait()
	goroutines.Go(func() { newReceiver(r).run(ctx) })
	goroutines.Go(func() { r.runRounds(ctx) })
	(&sender{Relay: r}).run(ctx)
}

// AwaitPeers returns once the other nodes are known, or after a bounded wait.
func (r *Relay) AwaitPeers(ctx context.Context) { wait(ctx, r.settled) }

// Listen implements hub.Relay.
func (r *Relay) Listen(ctx context.Context, topic worker.Topic) func() {
	subject := topicSubject(digestOf(topic, ""))
	r.mu.Lock()
	ready := r.hold(subject).ready
	r.mu.Unlock()
	r.await(ctx, ready)
	return func() { r.release(subject) }
}

// Watch implements hub.Relay. Even in a room that is watched already it waits for
// a round, which comes back behind all that was tracked elsewhere before the call.
func (r *Relay) Watch(ctx context.Context, room hub.Room) func() {
	id := digestOf(room.Topic, room.Name)
	subject := roomSubject(id)
	r.mirror.mu.Lock()
	r.mu.Lock()
	r.hold(subject)
	round := r.wantRound()
	if r.mirror.watch(id, room) {
		round.rooms[id] = struct{}{}
	}
	r.mu.Unlock()
	r.mirror.mu.Unlock()
	r.await(ctx, round.done)
	return func() {
		r.mirror.unwatch(id)
		r.release(subject)
	}
}

// Broadcast implements hub.Relay. It slows a client that sends faster than NATS takes.
func (r *Relay) Broadcast(b *hub.Broadcast) {
	size := headerBytes + len(b.Topic.Name) + len(b.Event) + max(len(b.Envelope), len(b.Payload)) + 32
	message := outgoing{topicSubject(digestOf(b.Topic, "")), broadcast{b}.appendTo(make([]byte, headerBytes, size))}
	if r.outbox.put(message, r.up.Load()) {
		r.wakeSender.raise()
	} else {
		r.metrics.lose(lossOutboxFull, 1)
	}
}

// Track implements hub.Relay.
func (r *Relay) Track(room hub.Room, id string, member *hub.Member) {
	r.own.set(digestOf(room.Topic, room.Name), id, member)
	r.wakeSender.raise()
}

// hold subscribes to a subject until release. The caller holds r.mu.
func (r *Relay) hold(subject string) *interest {
	i := r.interests[subject]
	if i == nil {
		i = &interest{ready: r.wantRound().done}
		r.interests[subject], r.changed[subject] = i, struct{}{}
		r.wakeSender.raise()
	}
	i.holders++
	return i
}

func (r *Relay) release(subject string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	i := r.interests[subject]
	if i.holders--; i.holders == 0 {
		delete(r.interests, subject)
		r.changed[subject] = struct{}{}
		r.wakeSender.raise()
	}
}

// await waits for a round on behalf of a join.
func (r *Relay) await(ctx context.Context, done <-chan struct{}) {
	if r.up.Load() && !wait(ctx, done) && ctx.Err() == nil {
		r.metrics.unconfirmedJoins.Inc()
		r.metrics.warn("NATS or another node is slow, so joins go on unconfirmed and may miss the first broadcasts from other nodes")
	}
}

// wait reports whether done was closed within maxWait.
func wait(ctx context.Context, done <-chan struct{}) bool {
	select {
	case <-done:
		return true
	default:
	}
	select {
	case <-done:
		return true
	case <-time.After(maxWait):
	case <-ctx.Done():
	}
	return false
}
