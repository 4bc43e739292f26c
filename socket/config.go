package socket

import (
	"net/http"
	"time"
)

// Config configures a Server. Each field has a flag of the same meaning, and
// every limit must be positive.
type Config struct {
	Listen string
	// MetricsListen, if set, moves /metrics to an address of its own, and adds
	// Go's profiler there.
	MetricsListen   string
	TLSCert, TLSKey string // files

	PrivateOnly     bool
	RESTServiceOnly bool
	Inspector       bool
	Kuzzle          bool
	// Routes are further handlers, by http.ServeMux pattern.
	Routes map[string]http.Handler

	// NATSURL, if set, joins this node to the others of its deployment.
	NATSURL                                    string
	NATSCredentials, NATSCA, NATSCert, NATSKey string // files
	// Deployment, if empty, is derived from the database.
	Deployment string

	ReauthorizeInterval time.Duration
	IdleTimeout         time.Duration
	StallTimeout        time.Duration
	ShutdownTimeout     time.Duration

	MaxConnections        int
	MaxQueuedBytes        int
	MaxMessageBytes       int
	MaxJSONDepth          int
	MaxPresenceBytes      int
	MaxChannels           int
	MaxBindingBytes       int
	MaxBindings           int
	MessagesPerSecond     int
	JoinsPerSecond        int
	PersistsPerSecond     int
	PersistBytesPerSecond int
}
