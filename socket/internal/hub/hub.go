// Package hub is channels without a wire format: who is on which topic with
// what rights, broadcasts, and presence. Each protocol is a dialect on top of it.
//
// Locks are taken in this order: Channel.checking, Channel.tracking, a topic or
// a room, Channel.mu, the connection.
package hub

import (
	"context"
	"strings"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"golang.org/x/time/rate"

	"pgrealtime/policies"
	"pgrealtime/worker"
)

// MaxNameBytes is the longest topic or event name that a binary frame can hold.
const MaxNameBytes = 255

// TopicPrefix is what clients may put before a topic's name.
const TopicPrefix = "realtime:"

// Config holds the rules and limits of channels.
type Config struct {
	PrivateOnly           bool
	ReauthorizeInterval   time.Duration
	MaxMessageBytes       int
	MaxJSONDepth          int
	MaxPresenceBytes      int
	MaxChannels           int // per connection
	MaxBindings           int // per channel
	MaxBindingBytes       int // per connection
	JoinsPerSecond        int // per connection
	PersistsPerSecond     int // per user
	PersistBytesPerSecond int // per user
}

// Relay carries client broadcasts and presence to and from other nodes. What it
// receives it passes to Hub.Deliver and Hub.MergePresence.
type Relay interface {
	// Listen has the topic's broadcasts delivered until release is called. It
	// returns once they are, or after a bounded wait. It is called per channel.
	Listen(ctx context.Context, topic worker.Topic) (release func())
	// Watch does the same for a room, and returns once the members on other
	// nodes are known.
	Watch(ctx context.Context, room Room) (release func())
	// Broadcast sends a broadcast of this node. It must not keep b.
	Broadcast(b *Broadcast)
	// Track announces a member of this node, or that it has left if nil. It must
	// not block. The calls for one id come in order.
	Track(room Room, id string, member *Member)
}

// alone is the Relay of a single node.
type alone struct{}

func (alone) Listen(context.Context, worker.Topic) func() { return nil }
func (alone) Watch(context.Context, Room) func()          { return nil }
func (alone) Broadcast(*Broadcast)                        {}
func (alone) Track(Room, string, *Member)                 {}

// Hub is all the channels of a node. It is safe for concurrent use.
type Hub struct {
	Config
	Verifier *policies.Verifier
	Worker   *worker.Worker
	// Relay may be replaced before the first join.
	Relay Relay

	judge    *policies.Judge
	topics   registry[worker.Topic, audience]
	rooms    registry[Room, presence]
	persists quotas

	logLimit  *rate.Limiter
	logNotice rate.Sometimes
	metrics   struct {
		channels                       prometheus.Gauge
		refusals                       *prometheus.CounterVec
		broadcasts, changes, presences prometheus.Counter
	}

	mu      sync.Mutex
	private map[*Channel]struct{}
}

// New returns a hub for one node. Call Run.
func New(config Config, verifier *policies.Verifier, judge *policies.Judge, w *worker.Worker, metrics prometheus.Registerer) *Hub {
	h := &Hub{
		Config: config, Verifier: verifier, Worker: w, Relay: alone{}, judge: judge, private: map[*Channel]struct{}{},
		logLimit: rate.NewLimiter(100, 1000), logNotice: rate.Sometimes{Interval: time.Minute},
	}
	auto := promauto.With(metrics)
	h.metrics.channels = auto.NewGauge(prometheus.GaugeOpts{Name: "pgrealtime_channels", Help: "Joined channels."})
	h.metrics.refusals = auto.NewCounterVec(prometheus.CounterOpts{
		Name: "pgrealtime_refusals_total", Help: "Refused connections, joins, messages and requests, and ended channels, by reason.",
	}, []string{"reason"})
	deliveries := auto.NewCounterVec(prometheus.CounterOpts{
		Name: "pgrealtime_deliveries_total", Help: "Events queued for a channel, by kind.",
	}, []string{"kind"})
	h.metrics.broadcasts = deliveries.WithLabelValues("broadcast")
	h.metrics.changes = deliveries.WithLabelValues("change")
	h.metrics.presences = deliveries.WithLabelValues("presence")
	return h
}

// CheckTopic refuses a topic name that cannot be routed.
func (h *Hub) CheckTopic(topic worker.Topic) *Refusal {
	switch {
	case topic.Name == "":
		return Refuse(UnmatchedTopic, "the topic is empty; give it a name")
	case len(topic.Name) > MaxNameBytes:
		return Refuse(NameTooLong, "the topic is longer than %d bytes", MaxNameBytes)
	case topic.Private && strings.ContainsRune(topic.Name, 0):
		return Refuse(UnmatchedTopic, "a private topic cannot contain a NUL character, because Postgres text cannot")
	case !topic.Private && h.PrivateOnly:
		return Refuse(PrivateOnly, "this server takes private channels only (--private-only); set private: true")
	}
	return nil
}
