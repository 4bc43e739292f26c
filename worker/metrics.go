package worker

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

type metrics struct {
	latency                             prometheus.Histogram
	lag, retained                       prometheus.Gauge
	mismatches, gaps, restarts, unknown prometheus.Counter
}

func newMetrics(w *Worker) metrics {
	auto := promauto.With(w.config.Metrics)
	gauge := func(name, help string) prometheus.GaugeOpts { return prometheus.GaugeOpts{Name: name, Help: help} }
	counter := func(name, help string) prometheus.Counter {
		return auto.NewCounter(prometheus.CounterOpts{Name: name, Help: help})
	}
	auto.NewGaugeFunc(gauge("pgrealtime_history_bytes", "Memory held by the history of recent events."),
		func() float64 { return float64(w.history.size()) })
	auto.NewGaugeFunc(gauge("pgrealtime_stream_up", "1 while the stream runs and has caught up."), func() float64 {
		if w.Ready() == nil {
			return 1
		}
		return 0
	})
	return metrics{
		latency: auto.NewHistogram(prometheus.HistogramOpts{
			Name:    "pgrealtime_commit_to_delivery_seconds",
			Help:    "Time from a commit, by the database's clock, until its events are queued for the clients that keep up.",
			Buckets: prometheus.ExponentialBuckets(0.00025, 4, 9),
		}),
		lag:        auto.NewGauge(gauge("pgrealtime_stream_lag_bytes", "WAL that is written but not yet streamed.")),
		retained:   auto.NewGauge(gauge("pgrealtime_retained_wal_bytes", "WAL that our replication slots keep on disk.")),
		mismatches: counter("pgrealtime_privacy_mismatches_total", "Messages that nobody heard because the channels of their topic disagree with them on private."),
		gaps:       counter("pgrealtime_gaps_total", "Channels that were told of a gap."),
		restarts:   counter("pgrealtime_stream_restarts_total", "Times that the stream broke off or could not start."),
		unknown:    counter("pgrealtime_unjudged_rows_total", "Row versions withheld because the WAL lacks a column that a policy reads."),
	}
}
