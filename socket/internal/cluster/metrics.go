package cluster

import (
	"log/slog"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"golang.org/x/time/rate"
)

// loss is why messages did not get from one node to another.
type loss string

const (
	lossOutage       loss = "outage"
	lossUnconfirmed  loss = "unconfirmed"
	lossOutboxFull   loss = "outbox_full"
	lossSlowConsumer loss = "slow_consumer"
	lossIncomplete   loss = "incomplete"
	lossTooLarge     loss = "too_large"
	lossVersion      loss = "unknown_version"
	lossMalformed    loss = "malformed"
)

var explanations = map[loss]string{
	lossOutage:       "broadcasts stay on this node, because NATS is down",
	lossUnconfirmed:  "broadcasts may not have left this node, because its connection to NATS broke",
	lossOutboxFull:   "broadcasts stay on this node, because NATS does not take them fast enough",
	lossSlowConsumer: "messages from other nodes are dropped, because they come faster than this node delivers them; add nodes or lower --max-messages-per-second",
	lossIncomplete:   "messages from other nodes are dropped, because NATS delivered them in part or out of order",
	lossTooLarge:     "messages from other nodes are dropped for their size; give every node the same --max-message-bytes",
	lossVersion:      "messages from other nodes are dropped, because their format version is unknown; run the same release on every node",
	lossMalformed:    "malformed messages from NATS are dropped; let only pgrealtime publish to its subjects",
}

// warnInterval is the least time between two warnings with the same text.
const warnInterval = 30 * time.Second

// metrics tells the operator what happens, in numbers and in the log.
type metrics struct {
	up, peers, subscriptions  prometheus.Gauge
	outages, unconfirmedJoins prometheus.Counter
	sent, received            traffic
	lost                      *prometheus.CounterVec

	log      *slog.Logger
	warnings sync.Map // *rate.Sometimes by text, of which there are few
}

// traffic counts messages by kind.
type traffic struct{ broadcasts, presence, control prometheus.Counter }

func (t *traffic) count(k kind) {
	switch k {
	case kindBroadcast:
		t.broadcasts.Inc()
	case kindMembers:
		t.presence.Inc()
	default:
		t.control.Inc()
	}
}

func newMetrics(registry prometheus.Registerer, log *slog.Logger) *metrics {
	auto := promauto.With(registry)
	gauge := func(name, help string) prometheus.Gauge {
		return auto.NewGauge(prometheus.GaugeOpts{Name: name, Help: help})
	}
	counter := func(name, help string) prometheus.Counter {
		return auto.NewCounter(prometheus.CounterOpts{Name: name, Help: help})
	}
	byKind := func(name, help string) traffic {
		kinds := auto.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, []string{"kind"})
		return traffic{kinds.WithLabelValues("broadcast"), kinds.WithLabelValues("presence"), kinds.WithLabelValues("control")}
	}
	m := &metrics{
		log:              log,
		up:               gauge("pgrealtime_nats_connected", "1 while NATS is connected and answers, else 0."),
		peers:            gauge("pgrealtime_cluster_peers", "Other nodes that this one hears from."),
		subscriptions:    gauge("pgrealtime_nats_subscriptions", "NATS subjects that this node subscribes to."),
		outages:          counter("pgrealtime_nats_outages_total", "Times that NATS went down for this node."),
		unconfirmedJoins: counter("pgrealtime_cluster_unconfirmed_joins_total", "Joins that gave up waiting for NATS or another node."),
		sent:             byKind("pgrealtime_cluster_sent_total", "Messages published to NATS, by kind."),
		received:         byKind("pgrealtime_cluster_received_total", "Messages from other nodes, by kind."),
		lost: auto.NewCounterVec(prometheus.CounterOpts{
			Name: "pgrealtime_cluster_lost_total", Help: "Messages that did not get from or to this node, by cause.",
		}, []string{"cause"}),
	}
	for cause := range explanations {
		m.lost.WithLabelValues(string(cause))
	}
	return m
}

func (m *metrics) lose(cause loss, messages int, attrs ...any) {
	if messages > 0 {
		m.lost.WithLabelValues(string(cause)).Add(float64(messages))
		m.warn(explanations[cause], append(attrs, "cause", string(cause))...)
	}
}

func (m *metrics) warn(text string, attrs ...any) {
	limit, _ := m.warnings.LoadOrStore(text, &rate.Sometimes{Interval: warnInterval})
	limit.(*rate.Sometimes).Do(func() { m.log.Warn(text, attrs...) })
}
